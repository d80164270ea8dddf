"""The size and power of ``compare``, for the three models whose data have subjects."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import netfield as nf
from bench.harness import data_dir
from bench.report import Table, with_error
from bench.studies.longitudinal_real import COUNTS, read_counts
from netfield.assess.differences import heterogeneity, permutation_test
from netfield.inference.refits import Refitter, pairs
from netfield.runtime.run import Run

# The overall test is exact with any number of permutations, and 19 is the cheapest.
_PERMUTATIONS = 19


def chain(size, first):
    """Each site acts on the next; the first link is ``first`` times as strong as the others."""
    links = np.eye(size, k=1)
    links[0, 1] = first
    return links


def autologistic(first, faster):
    links = chain(4, first) + chain(4, first).T
    return nf.AutologisticProcess([-2.0 + 0.7 * faster], 0.8 * links, 1.2 * links), 200, 7


def hidden_markov(first, faster):
    return nf.HiddenMarkovProcess(-2.3 + 0.7 * faster, 1.5 * chain(3, first), 0.05, 0.05), 200, 7


def longitudinal(first, faster):
    precision = np.eye(10) - 0.4 * (chain(10, first) + chain(10, first).T)
    return nf.LongitudinalProcess(precision, 0.5 * 2**faster, mean=float(faster)), 20, 10


MODELS = {
    "Autologistic, 4 sites, 200 subjects a group": (nf.AutologisticNetwork(), autologistic, 600),
    "Hidden Markov, 3 sites, 200 subjects a group": (nf.HiddenMarkovNetwork(), hidden_markov, 400),
    "Longitudinal, 10 variables, 20 subjects a group": (
        nf.LongitudinalGlasso(),
        longitudinal,
        600,
    ),
}
# The second group's settings, its share of the replicates, and how often the test may reject.
SECOND_GROUP = {
    "is alike": ((1, 0), 1, (0.03, 0.07)),
    "is faster": ((1, 1), 1 / 2, (0.0, 0.08)),
    "lacks one link": ((0, 0), 1 / 8, (0.0, 1.0)),
}


def trial(design, second, rng):
    frames = []
    for arm, settings in enumerate([(1, 0), second]):
        process, subjects, visits = design(*settings)
        frame = process.simulate(subjects, visits, rng=rng).to_frame()
        frames.append(frame.assign(arm=arm, subject=frame["subject"] + arm * subjects))
    frame, keys = pd.concat(frames), {"subject": "subject", "time": "time"}
    if isinstance(process, nf.LongitudinalProcess):
        return nf.Longitudinal.from_wide(frame, variables=process.variables, **keys)
    return nf.Panel.from_wide(frame, sites=process.sites, **keys)


def treated(rng, first, shift):
    """Give 20 subjects, who have levels, six samples before a treatment and six after it."""
    roots = [np.linalg.cholesky(np.linalg.inv(longitudinal(k, 0)[0].precision)) for k in (1, first)]
    values = rng.normal(size=(20, 12, 10))
    for t in range(12):
        values[:, t] = values[:, t] @ roots[t // 6].T
        if t:
            values[:, t] = 0.6 * values[:, t - 1] + 0.8 * values[:, t]
    values += 0.5 * rng.normal(size=(20, 1, 10))
    values[:, 6:] += shift
    subject, time = np.divmod(np.arange(240), 12)
    return nf.Longitudinal(np.vstack(values), subject, time, covariates={"period": time // 6})


def periods(quick, n_jobs):
    rows, failures = [], []
    designs = {
        "is alike": (1, 0, 400),
        "has other means": (1, 2, 400),
        "lacks one link": (0, 0, 100),
    }
    for label, (first, shift, n) in designs.items():

        def one(rng, first=first, shift=shift):
            return rejections(nf.LongitudinalGlasso(), treated(rng, first, shift), "period", rng)

        study = nf.replicate(one, 3 if quick else n, rng=17, n_jobs=n_jobs)
        rows.append({"The second period": label, **shares(study)})
        share = study.estimates["overall"].mean()
        if len(study.failures) or (first and not quick and not 0.03 <= share <= 0.07):
            failures.append(
                f"second period {label}: rejects {share:.3f}, {len(study.failures)} errors"
            )
    note = (
        "The longitudinal chain, in 20 subjects with six samples in each period. The subjects have "
        "levels of SD 0.5, which the default model leaves out. Other means are higher by 2."
    )
    return Table("Comparisons of two periods", rows, note, failures)


def random_halves(folder, n):
    """Random splits are each other's permutations, so each is fitted only once."""
    rows, failures = [], []
    for name in COUNTS:
        data = nf.microbiome.log_ratio(read_counts(folder / name))
        quick, rng = Refitter(nf.LongitudinalGlasso(), data, quick=True), np.random.default_rng(17)
        found = []
        for _ in range(n):
            first = rng.permutation(len(data.subjects)) % 2 == 0
            halves = (quick.fit(data.subset(subjects=half), 0) for half in (first, ~first))
            found.append(heterogeneity(list(map(pairs, halves))))
        named = np.zeros((n, 2), bool)
        for k, own in enumerate(found):
            others = (found[other] for other in rng.permutation(n) if other != k)

            def statistics(_, dealer, own=own, others=others):
                return own if dealer is None else next(others)

            permuted = permutation_test(statistics, n - 1, Run(k)).pair_pvalues
            for column, pvalues in enumerate([permuted, stats.chi2.sf(own, 1)]):
                adjusted = stats.false_discovery_control(pvalues[~np.isnan(own)])
                named[k, column] = adjusted.min().round(12) <= 0.05
        statistic = np.concatenate(found)
        rows.append(
            {
                "Data": f"`{name}`",
                "Pairs": len(found[0]),
                "Some pair at FDR 0.05": f"{named[:, 0].sum()} of {n}",
                "The same without permutations": f"{named[:, 1].sum()} of {n}",
                "Wald p < 0.05": np.mean(statistic[~np.isnan(statistic)] > stats.chi2.isf(0.05, 1)),
            }
        )
        if n >= 100 and named[:, 0].mean() > 0.1:
            failures.append(f"over 10% of the splits of {name} name a pair")
    note = (
        f"{n} random splits of the subjects, with the default model. Each split is tested as "
        "`compare` tests it, with the other splits as its permutations. The last two columns "
        "rest on the halves' own standard errors alone; the last is the share of all pairs."
    )
    return Table("Random halves of public counts", rows, note, failures)


def rejections(model, data, by, rng):
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    result = nf.compare(model, data, by, rng, permutations=_PERMUTATIONS)
    some = (result.edges()["fdr"] <= 0.05).any()
    return {"overall": float(result.pvalue <= 0.05), "edges": float(some)}


def shares(study):
    share, error = study.estimates.mean(), study.estimates.sem()
    return {
        "Replicates": len(study.estimates),
        "Overall test rejects": with_error(share["overall"], error["overall"]),
        "Some pair at FDR 0.05": with_error(share["edges"], error["edges"]),
    }


def groups(quick, n_jobs):
    rows, failures = [], []
    for name, (model, design, n) in MODELS.items():
        for label, (second, part, (low, high)) in SECOND_GROUP.items():

            def one(rng, model=model, design=design, second=second):
                return rejections(model, trial(design, second, rng), "arm", rng)

            study = nf.replicate(one, 3 if quick else int(n * part), rng=17, n_jobs=n_jobs)
            share = study.estimates.mean()
            rows.append({"Model": name, "The second group": label, **shares(study)})
            if len(study.failures):
                failures.append(f"{name}: {len(study.failures)} replicates raised an error")
            if not quick and not low <= share["overall"] <= high:
                failures.append(f"{name}, second group {label}: rejects {share['overall']:.3f}")
    note = (
        "Each network is a chain. A faster group has the same network, with onsets at twice the "
        "odds, or with twice the rate and another mean. A missing link is an `eta0` of 0.8 with an "
        "`eta1` of 1.2, an effect of 1.5, or a partial correlation of 0.4. The tests are at 5%, "
        f"with {_PERMUTATIONS} permutations; the default of 199 has the same size and more power."
    )
    return Table("Comparisons of two groups", rows, note, failures)


def tables(quick, n_jobs):
    yield groups(quick, n_jobs)
    yield periods(quick, n_jobs)
    if folder := data_dir():
        yield random_halves(folder, 2 if quick else 100)
