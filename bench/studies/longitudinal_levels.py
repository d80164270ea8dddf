"""The networks within and between subjects, where subjects have lasting levels."""

import numpy as np

import netfield as nf
from bench.report import Table
from bench.studies.longitudinal_data import Model, cells, run
from bench.worlds import series


def levels_replicate(rng, subjects, within, between):
    """Five pairs of 20 variables have one partial correlation within subjects, and one between."""
    truths = [series.network(series.FIVE_PAIRS, size) for size in (within, between)]
    days = np.sort(
        [rng.choice(series.YEAR, series.SAMPLES, replace=False) for _ in range(subjects)]
    )
    values = series.stationary(rng, truths[0], days)[0] + series.correlated(
        rng, (subjects, 1), truths[1]
    )
    data = nf.Longitudinal(np.vstack(values), np.arange(days.size) // series.SAMPLES, days.ravel())
    fit, result = Model(levels=True).fit(data), {}
    tables = {"Within": fit.edges(all_pairs=True), "Between": fit.between_subjects()}
    for (name, pairs), truth in zip(tables.items(), truths, strict=True):
        true = truth[pairs["source"], pairs["target"]]
        covered = (pairs["lower"] < true) & (true < pairs["upper"])
        result[f"{name} / truth"] = np.mean(pairs["debiased"][true != 0] / true[true != 0])
        result[f"{name}, coverage"] = covered[true != 0].mean()
        result[f"{name}, no edge"] = covered[true == 0].mean()
    return result


def levels(n, n_jobs):
    rows, failures = [], []
    for subjects, within, between in [(40, 0.3, -0.6), (40, 0.4, 0.4), (160, 0.3, -0.6)]:
        design = {"subjects": subjects, "within": within, "between": between}
        found = run(levels_replicate, n, n_jobs, **design)
        rows.append({name.capitalize(): value for name, value in design.items()} | cells(found))
        for name, value in found.mean().items():
            low, high = (0.9, 1.1) if "/" in name else (0.92, 0.97)
            if n >= 100 and not low <= value <= high:
                failures.append(f"{name} is {value:.3f} ({subjects} subjects, {within}, {between})")
    note = (
        f"{n} replicates of 20 variables with `levels=True`. A subject has 10 samples, and its "
        "level is half of the variance. Five pairs have the partial correlations shown. The ratios "
        "must lie within 10% of 1, and the coverage of true and of absent edges within 92-97%."
    )
    return Table("Networks within and between subjects", rows, note, failures)
