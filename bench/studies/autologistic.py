"""Section 5 of Shin et al. (2019), and the data that break its assumptions."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import netfield as nf
from bench.report import Table, with_error
from bench.studies import autologistic_data
from bench.studies.calibration import pooled
from bench.studies.checks import check_table

PROCESS = nf.designs.autologistic()
UNEQUAL = nf.AutologisticProcess(
    [-2.5],
    PROCESS.eta0,
    PROCESS.eta1,
    baselines=[-1, 1, -0.4, 0.4, 0.7, -0.7, 0.1, -0.1],
    sites=PROCESS.sites,
)
RATES = -np.log1p(-np.geomspace(0.01, 0.27, 5))
PUBLISHED_MEANS = {"eta0[7,8]": 2.99, "eta0[5,7]": 1.18}
PUBLISHED_RMSE = {False: (0.0040, 0.0087, 0.0925), True: (0.0081, 0.0335, 0.4461)}


def fit_one(rng, **settings):
    """As in the paper: 500 subjects followed to the end, with a nonnegative lasso."""
    model = nf.AutologisticNetwork(**{"nonnegative": True, **settings})
    return model.fit(PROCESS.simulate(500, rng=rng), rng=rng)


def interval_tables(quick, n_jobs):
    truth, rows, means, failures = PROCESS.params, [], [], []
    runs = {
        "default": ({"nonnegative": False}, 500),
        'method="paper"': ({"method": "paper"}, 200),
    }
    for label, (settings, n) in runs.items():
        n = 30 if quick else n
        study = nf.replicate(lambda rng, s=settings: fit_one(rng, **s), n, rng=2019, n_jobs=n_jobs)
        failures += [f"{label}: {len(study.failures)} replicates failed"] * bool(
            len(study.failures)
        )
        for group in ("Intercept", "eta0", "eta1"):
            names = truth.index[truth.index.str.startswith(group)]
            coverage, cells = pooled(study.estimates, study.bse, truth, names)
            rows.append({"Fit": label, "Replicates": n, "Parameters": group, **cells})
            if label == "default" and not quick and not 0.93 <= coverage <= 0.97:
                failures.append(f"{group} is covered in {coverage:.3f}")
        means.append(study.estimates[list(PUBLISHED_MEANS)].mean().rename(label))
    note = "95% intervals, from 500 subjects followed until all 8 sites are 1."
    yield Table("The paper's study", rows, note, failures)
    known = {"Truth": truth[list(PUBLISHED_MEANS)], "Published": PUBLISHED_MEANS}
    table = pd.concat([pd.DataFrame(known), *means], axis=1).rename_axis("Parameter")
    yield Table("Mean estimates that the paper prints", table)


def transition_probabilities(process, moves):
    table = np.empty(len(moves))
    for state in np.unique(moves[:, 0], axis=0):
        rows = np.flatnonzero((moves[:, 0] == state).all(axis=1))
        onsets = moves[rows, 1][:, state == 0]
        table[rows] = process.transition(state)._table()[onsets @ 2 ** np.arange(onsets.shape[1])]
    return table


def rmse_table(quick, n_jobs):
    states = PROCESS.simulate(500, rng=0).states
    moves = np.stack([states[:, :-1], states[:, 1:]], axis=2).reshape(-1, 2, 8)
    moves = moves[~np.isnan(moves).any(axis=(1, 2))].astype(int)
    moves, counts = np.unique(moves, axis=0, return_counts=True)
    truth = transition_probabilities(PROCESS, moves)

    def errors(rng, lagged):
        found = transition_probabilities(fit_one(rng, lagged=lagged).process, moves)
        return {str(i): error for i, error in enumerate(found - truth)}

    n, rows = 10 if quick else 100, []
    study = nf.replicate(errors, n, scenarios={"lagged": [False, True]}, rng=8, n_jobs=n_jobs)
    for lagged, published in PUBLISHED_RMSE.items():
        rmse = np.repeat(np.sqrt((study.estimates.loc[lagged] ** 2).mean()), counts)
        row = {"Model": "lagged (8)" if lagged else "autologistic (1)"}
        for name, value in zip(("mean", "median", "max"), published, strict=True):
            row |= {name.title(): float(rmse.agg(name)), f"Published {name}": value}
        rows.append(row)
    note = (
        f"Over {n} replicates, at each transition of one panel. The paper prints only part of its "
        "true network, and the rest is filled in, so compare the gap between the models, not "
        "the values. Its medians exceed its means, which suggests that the two are swapped."
    )
    worse = ["the lagged model predicts better"] * (rows[0]["Mean"] > rows[1]["Mean"])
    return Table("RMSE of transition probabilities", rows, note, worse)


def replicated(function, n, quick, n_jobs, seed):
    """Return a study's numbers. A replicate that fails would bias them, so none may."""
    study = nf.replicate(function, 10 if quick else n, rng=seed, n_jobs=n_jobs)
    assert not len(study.failures), study.failures
    return study


def fitted(panel, rng, **settings):
    """Fit quietly; the fit keeps its warnings."""
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        return nf.AutologisticNetwork(**settings).fit(panel, rng=rng)


def any_effect(fit):
    return float((fit.edges()["fdr"] < 0.05).any())


def share(values):
    return with_error(values.mean(), values.sem())


def small_panel_table(quick, n_jobs, n=500):
    rows, failures = [], []
    for design, process in (("paper's", PROCESS), ("unequal baselines", UNEQUAL)):
        baselines = (process.beta[0] + process.baselines).rename("baseline[{}]".format)
        truth = pd.concat([process.params, baselines])
        for subjects in (30, 60, 120, 500):

            def one(rng, process=process, subjects=subjects):
                fit = fitted(process.simulate(subjects, 7, rng=rng), rng, penalty=0.01)
                table = fit.baselines[["estimate", "se"]].rename("baseline[{}]".format)
                return fit, table, {"converged": fit.converged}

            study = replicated(one, n, quick, n_jobs, 14)
            row = {"Design": design, "Subjects": subjects}
            for group in ("Intercept", "baseline", "eta0", "eta1"):
                names = truth.index[truth.index.str.startswith(group)]
                coverage, cells = pooled(study.estimates, study.bse, truth, names)
                row[group] = cells["Coverage"]
                low, high = (0.90, 1.0) if subjects == 30 else (0.92, 0.98)
                if not low <= coverage <= high:
                    failures.append(f"{design}, {subjects}: {group} is covered in {coverage:.3f}")
            for group in ("eta0", "eta1"):
                names = truth.index[truth.index.str.startswith(group) & (truth != 0)]
                ratio = (study.estimates[names] / truth[names]).mean(axis=1)
                row[f"{group} / truth"] = share(ratio)
                if subjects >= 60 and abs(ratio.mean() - 1) > 0.05:
                    failures.append(f"{design}, {subjects}: {group} is {ratio.mean():.3f} of truth")
            rows.append(row | {"Converged": f"{study.estimates['converged'].mean():.3f}"})
    note = (
        f"{n} replicates a row, of 7 visits. A parameter with no estimate counts as not covered. "
        "The ratios are means over the nonzero effects. Unequal baselines run from -3.5 to -1.5."
    )
    return Table("Coverage of 95% intervals, and bias", rows, note, failures * (not quick))


def independent_sites(rng, subjects, rates, uneven, visits=5):
    """Exponential onsets. Uneven gaps are gamma, with a mean of 1 and a variance of 1/2."""
    gaps = rng.gamma(2.0, 0.5, (subjects, visits)) if uneven else np.ones((subjects, visits))
    times = gaps.cumsum(axis=1)
    onsets = rng.exponential(size=(subjects, 1, len(rates))) / rates
    table = pd.DataFrame((onsets <= times[..., None]).reshape(-1, len(rates)))
    table = table.assign(subject=np.repeat(np.arange(subjects), visits), time=times.ravel())
    return nf.Panel.from_wide(table, subject="subject", time="time", sites=range(len(rates)))


def false_network_table(quick, n_jobs, n=500):
    designs = {
        "5 sites at 1% to 27%": (RATES, False, (60, 500, 4000)),
        "5 sites at 10%, uneven gaps": (np.full(5, 0.105), True, (60, 500)),
        "5 sites at 1% to 27%, uneven gaps": (RATES, True, (60, 500)),
        "8 sites at 2%": (np.full(8, 0.02), False, (120,)),
    }
    rows, failures = [], []
    for design, (rates, uneven, sizes) in designs.items():
        for subjects in sizes:

            def one(rng, arguments=(subjects, rates, uneven)):
                panel = independent_sites(rng, *arguments)
                fit = fitted(panel, rng, penalty=0.01)
                misfit = any(isinstance(each, nf.MisfitWarning) for each in fit.warnings)
                return {"any": any_effect(fit), "misfit": misfit}

            def published(rng, arguments=(subjects, rates, uneven)):
                panel = independent_sites(rng, *arguments)
                return any_effect(fitted(panel, rng, penalty=0.001, method="paper"))

            found = replicated(one, n, quick, n_jobs, 1400).estimates
            paper = replicated(published, n // 10, quick, n_jobs, 1400).estimates["value"]
            cells = {
                "Fits with a false effect": found["any"],
                "MisfitWarning": found["misfit"],
                'The same, method="paper"': paper,
            }
            rows.append(
                {"Sites": design, "Subjects": subjects} | {k: share(v) for k, v in cells.items()}
            )
            if found["any"].mean() > 0.07 and not quick:
                failures.append(f"{design}, {subjects}: {found['any'].mean():.1%} have an effect")
    note = (
        f"The share of {n} fits with any effect at a false discovery rate of 0.05, though the "
        "sites are independent; 5 visits. The default's effects do not depend on the penalty. "
        f'The last column is `method="paper"` at a penalty of 0.001, in {n // 10} fits.'
    )
    return Table("Independent sites", rows, note, failures)


def with_frailty(rng, process, subjects, sd):
    """The subject's effect is a covariate that the fit is not told of."""
    beta = {"Intercept": process.beta[0], "speed": sd}
    varied = nf.AutologisticProcess(beta, process.eta0, process.eta1)
    return varied.simulate(subjects, 7, covariates={"speed": rng.normal(size=subjects)}, rng=rng)


def frailty_table(quick, n_jobs, n=200):
    rows, failures = [], []
    alone = nf.AutologisticProcess([-2.0], *np.zeros((2, 8, 8)))
    for design, process in (("independent", alone), ("paper's", PROCESS)):
        for subjects, sd in ((120, 0), (120, 1), (500, 0), (500, 0.5), (500, 1)):

            def one(rng, arguments=(process, subjects, sd)):
                fit = fitted(with_frailty(rng, *arguments), rng, penalty=0.01)
                warned = any("progress faster" in str(each) for each in fit.warnings)
                edges = fit.edges()
                null = arguments[0].params.to_numpy()[1:] == 0
                return {"warned": warned, "false": np.sum((edges["fdr"] < 0.05) & null)}

            found = replicated(one, n, quick, n_jobs, 15).estimates
            warned = found["warned"].mean()
            row = {"Sites": design, "Subjects": subjects, "SD": sd, "Warns": share(found["warned"])}
            rows.append(row | {"False effects": found["false"].mean()})
            if (sd == 0 and warned > 0.05) or (sd == 1 and warned < 0.9):
                failures.append(f"{design}, {subjects}, SD {sd}: {warned:.1%} warn")
    note = (
        f"{n} replicates a row, of 8 sites and 7 visits. Each subject adds a normal effect to "
        "every baseline. False effects are the mean number at a false discovery rate of 0.05."
    )
    return Table("The warning that subjects differ", rows, note, failures * (not quick))


def forecast_table(quick, n_jobs, n=200):
    rows = []
    new = PROCESS.simulate(1000, 7, rng=0)
    before = new.states[:, :-1]
    states, which = np.unique(before.reshape(-1, 8), axis=0, return_inverse=True)
    truth = np.array([PROCESS.transition(state).marginals for state in states])
    truth, at_risk = truth[which.ravel()].reshape(before.shape), before == 0
    first = at_risk & (np.arange(6) == 0)[:, None]
    parts = {"All visits": at_risk, "First step": first, "Later steps": at_risk & ~first}
    for subjects in (30, 60, 120):

        def one(rng, subjects=subjects):
            fit = fitted(PROCESS.simulate(subjects, 7, rng=rng), rng)
            risk = fit.predict(new).to_numpy().reshape(new.states.shape)[:, 1:]
            return {name: risk[cells].sum() / truth[cells].sum() for name, cells in parts.items()}

        found = replicated(one, n, quick, n_jobs, 4).estimates
        rows.append({"Subjects": subjects} | {name: share(found[name]) for name in parts})
    note = (
        "The mean risk from `penalized` over the true one, a step ahead, in 1,000 new subjects; "
        f"the paper's design, with 7 visits and {n} replicates."
    )
    return Table("Forecasts from small panels", rows, note)


def recovering(rng, subjects=500, chance=0.05):
    """Fit the first onsets of sites that return to 0, and check what was recorded."""
    states = np.zeros((subjects, 7, 8), dtype=bool)
    states[:, 0] = rng.random((subjects, 8)) < 0.25
    for visit in range(1, 7):
        risk = np.where(states[:, visit - 1], 1 - chance, special.expit(-2.0))
        states[:, visit] = rng.random((subjects, 8)) < risk
    panel = nf.Panel(states)
    return fitted(panel.absorbing(), rng, penalty=0.01), panel


def checks(quick, n_jobs, n=200):
    right = {
        "the paper's: 500 subjects, followed until every site is 1": lambda rng: fitted(
            PROCESS.simulate(500, rng=rng), rng
        ),
        "unequal rates and uneven gaps, 120 subjects": lambda rng: fitted(
            independent_sites(rng, 120, RATES, True), rng
        ),
    }
    wrong = {
        "sites recover, 5% at each visit; `absorbing()` is fitted": recovering,
        "subjects differ, SD 1": lambda rng: fitted(with_frailty(rng, PROCESS, 500, 1.0), rng),
    }
    return check_table(right, wrong, n, quick, n_jobs)


def tables(quick, n_jobs):
    yield false_network_table(quick, n_jobs)
    yield small_panel_table(quick, n_jobs)
    yield forecast_table(quick, n_jobs)
    yield frailty_table(quick, n_jobs)
    yield checks(quick, n_jobs)
    yield from autologistic_data.tables(quick, n_jobs)
    yield from interval_tables(quick, n_jobs)
    yield rmse_table(quick, n_jobs)
