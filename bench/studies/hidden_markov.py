"""The hidden Markov network under both clocks, with and without frailty, and beside Algorithm 1.

Shin et al. (2021) have no simulation study, so there are no published values to set beside these.
"""

from dataclasses import dataclass, field

import numpy as np

import netfield as nf
from bench.harness import data_dir
from bench.report import Table, with_error
from bench.studies import hidden_markov_data
from bench.studies.calibration import pooled
from bench.studies.checks import check_table

MUSCLES = nf.designs.hidden_markov()


def chain(time, frailty_sd=0.0):
    """Four sites, each with an effect of 1.5 on the next, seen with 5% errors."""
    effect = np.diag([1.5] * 3, 1)
    return nf.HiddenMarkovProcess(-2.5, effect, 0.05, 0.05, 0.15, time=time, frailty_sd=frailty_sd)


def visit_times(n_subjects, rng):
    """Seven visits, whose gaps are gamma with shape 2 and mean 1."""
    return rng.gamma(2.0, 0.5, (n_subjects, 7)).cumsum(axis=1)


@dataclass(frozen=True)
class Design:
    """``held`` says whether the estimates must meet the targets: the default's, on its model."""

    name: str
    process: nf.HiddenMarkovProcess
    n_subjects: int
    replicates: int
    settings: dict = field(default_factory=dict)
    held: bool = True
    unseen: int = 0  # visits before the first that is recorded

    def fit(self, rng):
        times = visit_times(self.n_subjects, rng) if self.process.time == "continuous" else None
        panel = self.process.simulate(self.n_subjects, 7 + self.unseen, rng=rng, times=times)
        if self.unseen:
            panel = nf.Panel(panel.states[:, self.unseen :])
        return nf.HiddenMarkovNetwork(**self.settings).fit(panel, rng=rng)

    def one(self, rng):
        fit = self.fit(rng)
        warned = any(isinstance(warning, nf.MisfitWarning) for warning in fit.warnings)
        return fit, {"converged": float(fit.converged), "warned": float(warned)}

    def groups(self):
        truth, effect = self.process.params, self.process.effect
        effects = truth.index[truth.index.str.startswith("effect")]
        reverse = ((effect.T != 0) & (effect == 0))[~np.eye(len(effect), dtype=bool)]
        sizes = sorted(set(truth[effects]) - {0.0}, reverse=True)
        return {
            **{f"effects of {size}": effects[truth[effects] == size] for size in sizes},
            "reverse effects": effects[reverse],
            "all effects": effects,
            "baselines": truth.index[truth.index.str.startswith("baseline")],
            "error rates": ["false_positive", "false_negative"],
            **({"frailty SD of 1": ["frailty_sd"]} if "frailty" in self.settings else {}),
        }


FRAILTY, PAIRS, PAPER = {"frailty": True}, {"initial": "pairs"}, {"method": "paper"}
DESIGNS = (
    Design("Chain, continuous", chain("continuous"), 800, 200),
    Design("Muscles, 300 subjects", MUSCLES, 300, 200),
    Design("Chain with frailty, continuous", chain("continuous", 1.0), 800, 200, FRAILTY),
    Design("Chain with frailty, steps", chain("steps", 1.0), 800, 200, FRAILTY),
    Design("Chain with frailty ignored, continuous", chain("continuous", 1.0), 800, 200, {}, False),
    Design("Chain with frailty ignored, steps", chain("steps", 1.0), 800, 200, {}, False),
    Design("Chain, steps, entered late", chain("steps"), 800, 200, PAIRS, unseen=3),
    Design("Muscles, 926 subjects", MUSCLES, 926, 60),
    Design('Muscles, 926 subjects, `method="paper"`', MUSCLES, 926, 30, PAPER, False),
)


def estimate_rows(design, study):
    truth, rows, faults = design.process.params, [], []
    for group, names in design.groups().items():
        coverage, cells = pooled(study.estimates, study.bse, truth, names)
        rows.append({"Design": design.name, "Parameters": group, **cells})
        bias = (study.estimates[names] - truth[names]).mean(axis=1)
        if group.startswith("effects of") and abs(bias.mean()) > 0.05 * truth[names].mean():
            faults.append(f"{group} have a bias of {bias.mean():.3f}")
        if group == "reverse effects" and abs(bias.mean()) > max(3 * bias.sem(), 0.02):
            faults.append(f"{group} average {bias.mean():.3f}")
        if "effects" in group and not 0.92 <= coverage <= 0.97:
            faults.append(f"{group} are covered in {coverage:.3f}")
    return rows, faults * design.held


def warning_row(design, study):
    found, sd = study.estimates, design.process.frailty_sd
    share, tested = found["warned"].mean(), not design.settings
    row = {
        "Design": design.name,
        "Replicates": len(found),
        "Not converged": int((1 - found["converged"]).sum()),
        "Misfit warning": with_error(share, found["warned"].sem()) if tested else None,
    }
    faults = [f"{len(study.failures)} replicates failed"] * bool(len(study.failures))
    if tested and (share < 0.9 if sd else share > 0.05):
        faults.append(f"a misfit warning fires in {share:.1%}")
    return row, faults


def design_tables(design, quick, n_jobs):
    study = nf.replicate(design.one, 3 if quick else design.replicates, rng=2021, n_jobs=n_jobs)
    (rows, faults), (row, more) = estimate_rows(design, study), warning_row(design, study)
    failures = [f"{design.name}: {fault}" for fault in faults + more if not quick]
    yield Table("Estimates and 95% intervals", rows, failures=failures)
    yield Table("Convergence, and the tests of the fit", [row])


def recovering(rng):
    """The chain on a grid, but each site at 1 goes back to 0 with a chance of 0.15 a step."""
    process, states = chain("steps"), np.empty((400, 7, 4), dtype=bool)
    states[:, 0] = rng.random((400, 4)) < process.initial
    for t in range(1, 7):
        risk = 1 / (1 + np.exp(-process.baseline - states[:, t - 1] @ process.effect))
        states[:, t] = rng.random((400, 4)) < np.where(states[:, t - 1], 0.85, risk)
    return nf.HiddenMarkovNetwork().fit(
        nf.Panel(states ^ (rng.random(states.shape) < 0.05)), rng=rng
    )


def checks(quick, n_jobs):
    right = {
        f"Chain, {time}": Design("", chain(time), 400, 0).fit for time in ("steps", "continuous")
    }
    wrong = {"Chain whose sites recover": recovering}
    return check_table(right, wrong, 150, quick, n_jobs, "Each panel has 400 subjects.")


def tables(quick, n_jobs):
    for design in DESIGNS:
        yield from design_tables(design, quick, n_jobs)
    yield checks(quick, n_jobs)
    if data_dir():
        yield hidden_markov_data.table()
