"""Section 5 of Shin et al. (2019): estimates, intervals and transition probabilities."""

import numpy as np
import pandas as pd

import netfield as nf
from bench.report import Table
from bench.studies.calibration import pooled

PROCESS = nf.designs.autologistic()
PUBLISHED_MEANS = {"eta0[7,8]": 2.99, "eta0[5,7]": 1.18}
PUBLISHED_RMSE = {False: (0.0040, 0.0087, 0.0925), True: (0.0081, 0.0335, 0.4461)}


def fit_one(rng, **settings):
    """As in the paper: 500 subjects followed to the end, with a nonnegative lasso."""
    model = nf.AutologisticNetwork(**{"nonnegative": True, **settings})
    return model.fit(PROCESS.simulate(500, rng=rng), rng=rng)


def interval_tables(quick, n_jobs):
    truth, rows, means, failures = PROCESS.params, [], [], []
    runs = {
        "default": ({"nonnegative": False}, 1000),
        'method="paper"': ({"method": "paper"}, 1000),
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
    note = "500 subjects and 8 sites, with the penalty chosen by cross-validation."
    yield Table("95% intervals", rows, note, failures)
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


def tables(quick, n_jobs):
    yield from interval_tables(quick, n_jobs)
    yield rmse_table(quick, n_jobs)
