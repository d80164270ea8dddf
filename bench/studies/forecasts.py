"""How often the intervals of ``forecast_table`` hold the true risk, and what they cost."""

import time
import warnings

import numpy as np

import netfield as nf
from bench.report import Table, duration, with_error

_REPLICATES, _STEPS = 200, 2
_COORDS, _AROUND = np.argwhere(np.ones((15, 15))), nf.neighbors.cross(1, 1)


def of_panels(process, model, new_visits):
    """Fit 300 subjects, and forecast the same 30 new ones in every replicate."""
    new = process.simulate(30, new_visits, rng=0)
    if isinstance(process, nf.AutologisticProcess):
        truth = np.array([process.forecast(state, _STEPS) for state in new.states[:, -1]])
    else:
        truth = process._forecaster(new, _STEPS, None, None, 1)(process, 0)  # with any death

    def one(rng):
        fit = model.fit(process.simulate(300, 6, rng=rng), rng=rng)
        return fit.forecast_table(new, _STEPS, rng=rng), truth

    return one


def of_maps(surface):
    place = 0.6 * surface * np.sin(_COORDS[:, 0] / 2.5) * np.cos(_COORDS[:, 1] / 2.5)
    process = nf.LatticeProcess(
        _COORDS,
        neighbors=_AROUND,
        beta={"Intercept": -1.4, "place": 1.0},
        spatial=0.5,
        temporal=0.5,
        covariates={"place": place},
    )
    model = nf.LatticeAutologistic(neighbors=_AROUND, surface=surface)

    def one(rng):
        field = process.simulate(8, rng=rng)
        table = model.fit(field, rng=rng).forecast_table(_STEPS, draws=30, rng=rng)
        return table, process.forecast(field, _STEPS, draws=600, rng=rng)

    return one


def designs():
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    uneven = nf.AutologisticProcess([-2.0], 0.8 * chain, 1.2 * chain, baselines=[-1, 0, 0, 1])
    links, death = 1.2 * np.eye(3, k=1), {"Intercept": -3.0, 0: 1.0}
    noisy = nf.HiddenMarkovProcess(-2.3, links, 0.05, 0.05)
    mortal = nf.HiddenMarkovProcess(-2.3, links, 0.05, 0.05, time="continuous", death=death)
    lasso = nf.AutologisticNetwork()
    # A hidden Markov forecast does not read the penalty.
    steps, hazards = (nf.HiddenMarkovNetwork(penalty=0.0, time=t) for t in ("steps", "continuous"))
    return {
        "Autologistic, the paper's 8 sites": of_panels(nf.designs.autologistic(), lasso, 2),
        "Autologistic, 4 sites with unequal baselines": of_panels(uneven, lasso, 2),
        "Hidden Markov, 3 sites": of_panels(noisy, steps, 3),
        "Hidden Markov, with deaths in continuous time": of_panels(mortal, hazards, 3),
        "Lattice": of_maps(surface=False),
        "Lattice, with a surface": of_maps(surface=True),
    }


def coverage(quick, n_jobs):
    rows, failures = [], []
    for name, design in designs().items():

        def one(rng, design=design):
            warnings.simplefilter("ignore", nf.NetfieldWarning)
            table, truth = design(rng)
            truth = truth.ravel()
            held = (table["lower"] <= truth) & (truth <= table["upper"])
            uncertain = (truth > 0.01) & (truth < 0.99)
            width = (table["upper"] - table["lower"])[uncertain].mean()
            return {"width": width, "held": np.where(uncertain, held, np.nan)}

        study = nf.replicate(one, 3 if quick else _REPLICATES, rng=30, n_jobs=n_jobs)
        held = study.estimates.drop(columns="width")
        share = held.mean(axis=1)
        rows.append(
            {
                "Design": name,
                "Replicates": len(held),
                "Coverage": with_error(share.mean(), share.sem()),
                "Lowest of any risk": f"{held.mean().min():.2f}",
                "Mean width": f"{study.estimates['width'].mean():.2f}",
            }
        )
        if len(study.failures):
            failures.append(f"{name}: {len(study.failures)} replicates raised an error")
        if not quick and not 0.92 <= share.mean() <= 0.97:
            failures.append(f"{name}: covers {share.mean():.3f}")
    note = (
        "Panels have 300 subjects and 6 visits, and the risks are those of 30 new subjects, with 2 "
        "visits (autologistic) or 3. Fields have 8 maps of 15 by 15 sites, and are forecast with "
        "`draws=30`, against a truth from 600. Coverage is the mean over all true risks between "
        "0.01 and 0.99, one and two steps ahead, and should lie between 0.92 and 0.97. A single "
        "risk's coverage has a Monte Carlo error of 0.015, and each design has hundreds of risks."
    )
    return Table("Coverage of 95% intervals", rows, note, failures)


def cost(quick):
    lattice = nf.LatticeAutologistic(neighbors=nf.neighbors.cross(1, 2))
    cases = {
        "Autologistic, 500 subjects, 8 sites, 4 visits": (
            nf.AutologisticNetwork(),
            nf.designs.autologistic().simulate(500, 4, rng=0),
        ),
        "Lattice, 16 maps of 400 sites": (lattice, nf.designs.lattice().simulate(rng=0)),
    }
    if not quick:
        cases["Hidden Markov, 926 subjects, 16 sites, 7 visits"] = (
            nf.HiddenMarkovNetwork(),
            nf.designs.hidden_markov().simulate(926, 7, rng=0),
        )
    rows, failures = [], []
    for name, (model, data) in cases.items():
        fit = model.fit(data, rng=0)
        plain, table = seconds(fit.forecast), seconds(fit.forecast_table)
        times = {"`forecast`": duration(plain), "`forecast_table`": duration(table)}
        rows.append({"Design": name, **times, "Ratio": table / plain})
        if not quick and table > 20 * plain:
            failures.append(f"{name}: the table costs {table / plain:.1f} forecasts")
    note = "One step ahead with the default `draws`, in CPU time: the median of two seconds' calls."
    return Table("Cost at the papers' sizes", rows, note, failures)


def seconds(call):
    times = []
    while sum(times) < 2:
        start = time.process_time()
        call(rng=0)
        times.append(time.process_time() - start)
    return float(np.median(times))


def tables(quick, n_jobs):
    yield coverage(quick, n_jobs)
    yield cost(quick)
