"""The hidden Markov network's exact likelihood: on public panels, beside msm, and beside Numba."""

import warnings

import numpy as np
import pandas as pd

import netfield as nf
from bench.harness import OURS, against_release, agree, compare, data_dir, options, wanted
from bench.memory import capacity, longest_pause
from bench.peers import RPeer

SIGNS = {
    "pbc_visits.csv": ("day", ["ascites", "hepato", "spiders", "edema"]),
    "paquid_visits.csv": ("years", ["cognition", "dependency", "depression", "dementia"]),
}
_MSM = """
visits <- data.frame(subject = c(subject), time = c(time), state = c(state))
fit <- msm(state ~ time, subject, data = visits, qmatrix = 0.2 * allowed,
           deathexact = if (dies) nrow(allowed) else FALSE,
           control = list(fnscale = nrow(visits), maxit = 1000))
"""


def public_row(file):
    time, sites = SIGNS[file]
    table = pd.read_csv(data_dir() / file)
    table[sites] = np.ceil(table[sites])  # edema has a grade of 0.5
    panel = nf.Panel.from_wide(table, subject="id", time=time, sites=sites)

    def fit():
        found = nf.HiddenMarkovNetwork().fit(panel, rng=0)
        return np.array([found.params, found.bse]) * (1 if found.converged else np.nan)

    def check(results):
        (ours, errors), (theirs, _) = results.values()
        gap = np.nanmax(np.abs(ours - theirs) / errors)
        return bool(gap < 1), f"estimates within {gap:.2f} standard errors"

    work = f"Default fit of `{file}`"
    return against_release(work, fit, check=check, required=5, aim=30, repeat=True)


def msm_row(work, panel, model, table, allowed, free, **targets):
    """msm has no network, so it gets the joint states, and a rate for each allowed transition.

    That is ``free`` more parameters than netfield has, which gain about half as much likelihood.
    """
    dies = int("end" in panel.to_frame())
    peer = RPeer("msm", _MSM, "-fit$minus2loglik / 2", allowed=allowed, dies=dies, **table)

    def check(results):
        ours, theirs = results[OURS], float(np.ravel(results["msm"])[0])
        words = f"log-likelihood {ours:.2f}; msm {theirs:.2f}, with {free} more parameters"
        return bool(ours > theirs - 0.05 - 2 * free), words

    def fit():
        return model.fit(panel, rng=0).log_likelihood

    return compare(work, fit, {"msm": peer}, check=check, once=("msm",), **targets)


def irregular_row():
    table = pd.read_csv(data_dir() / "irregular_visits.csv")
    subject, time, *sites = table.columns
    panel = nf.Panel.from_wide(table, subject=subject, time=time, sites=sites)
    start, site = np.nonzero(np.arange(8)[:, None] >> np.arange(3) & 1 == 0)
    allowed = np.zeros((8, 8))
    allowed[start, start + 2**site] = 1
    columns = {
        "subject": table[subject],
        "time": table[time],
        "state": table[sites] @ [1, 2, 4] + 1,
    }
    model = nf.HiddenMarkovNetwork(false_positive=0, false_negative=0)
    work = "`irregular_visits.csv`: three sites in continuous time"
    return msm_row(work, panel, model, columns, allowed, 3, required=500, aim=3000)


def heart_row():
    table = pd.read_csv(data_dir() / "heart_transplant_visits.csv")
    panel = nf.Panel.from_wide(
        table, subject="id", time="years", sites=["cav"], end="end", died="died"
    )
    deaths = table.query("died == 1").drop_duplicates("id").eval("years = end").assign(cav=2)
    rows = pd.concat([table, deaths]).sort_values(["id", "years"], kind="stable")
    rows = rows[rows.duplicated("id", keep=False)]  # msm refuses a subject who is seen once
    columns = {"subject": rows["id"], "time": rows["years"], "state": rows["cav"] + 1}
    model = nf.HiddenMarkovNetwork(recovery=True, false_positive=0, false_negative=0)
    allowed = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]])
    work = "`heart_transplant_visits.csv`: recovery and death"
    return msm_row(work, panel, model, columns, allowed, 0, required=20, aim=100)


def recovering(sites, subjects=500):
    process = nf.HiddenMarkovProcess(
        -2.3, np.eye(sites, k=1), 0.04, 0.04, 0.15, time="continuous", recovery=-1.5
    )
    times = np.random.default_rng(0).gamma(2.0, 0.5, (subjects, 6)).cumsum(axis=1)
    return process, process.simulate(subjects, times=times, rng=0)


def pass_row(n=8):
    work = f"One pass with all scores: 500 subjects, {n} sites, recovery"
    if not wanted(work):
        return None
    from netfield.kernels.onsets.joint_states import MixedLikelihood, Records, Tables

    process, panel = recovering(n)
    states, gaps = panel.states.astype(np.int8), np.diff(panel.times, axis=1, prepend=0.0)
    subjects, visits, ones = *gaps.shape, np.ones((gaps.size, 1))
    starts, alive = np.arange(subjects + 1) * visits, np.zeros(subjects, bool)
    records = Records(
        starts, states.reshape(-1, n), gaps.ravel(), alive, ones, ones[:subjects], True
    )
    onset, rest = (
        np.vstack([process.baseline, process.effect]),
        np.repeat([-1.7, -1.5, -3.2], [n, n, 2 * n]),
    )
    values = np.r_[onset.ravel(), rest]
    unused = np.full(n * n + 1 + n, -1)  # pairs among the first states, and death
    index = np.insert(np.arange(len(values)), onset.size + n, unused)
    mixed = MixedLikelihood(records, np.empty((subjects, 1, 1, 0)), np.zeros((subjects, 1, 1)), 1)
    by_longest_gap = [np.argsort(-gaps[:, 1:].max(axis=1))]

    def in_numba():
        from bench.exact_peer import scores

        return scores(states, gaps, onset, *np.split(rest, [n, 2 * n, 3 * n]))

    return compare(
        work,
        lambda: mixed(Tables(values, index, True, False), by_longest_gap).scores,
        {"the same algorithm in Numba": in_numba},
        check=agree(1e-6),
        required=5,
        aim=15,
    )


def fit_recovering(sites):
    panel, model = recovering(sites)[1], nf.HiddenMarkovNetwork(recovery=True)
    return lambda: longest_pause(lambda: model.fit(panel, rng=0, progress=True))


def tables():
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    if data_dir():
        yield from map(public_row, SIGNS)
    if options.serving:
        return
    if data_dir():
        yield irregular_row()
        yield heart_row()
    yield pass_row()
    yield capacity("A fit with recovery: 500 subjects, 12 sites", fit_recovering, 12, most=2e9)
