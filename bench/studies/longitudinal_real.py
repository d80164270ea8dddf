"""The longitudinal glasso on public counts and laboratory values."""

import warnings

import numpy as np
import pandas as pd

import netfield as nf
from bench.harness import data_dir
from bench.report import Table, with_error
from bench.studies.longitudinal_data import PLAIN, Model, run
from netfield.microbiome import log_ratio

# Each file's subject, its time, and its first column of counts.
COUNTS = {
    "dietswap_counts.csv": ("subject", "timepoint", 8),
    "vaginal_counts.csv": ("Subect_ID", "GA_Days", 9),
    "ecam_counts.csv": ("studyid", "day_of_life", 6),
}
LABORATORY = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]


def read_counts(path):
    subject, time, first = COUNTS[path.name]
    table = pd.read_csv(path).dropna(subset=time)
    return nf.Longitudinal.from_wide(
        table, subject=subject, time=time, variables=table.columns[first:], duplicates="mean"
    )


def shuffled(data, rng):
    """Give each variable's series to other subjects, of about as many samples.

    Subjects are grouped by their numbers of samples, and cut to the fewest of their group.
    """
    rows = sorted(pd.Series(data.time).groupby(np.asarray(data.subject)).indices.values(), key=len)
    values, kept = data.values.copy(), []
    for group in np.array_split(np.arange(len(rows)), max(len(rows) // 10, 1)):
        block = np.array([rows[i][: len(rows[group[0]])] for i in group])
        for j in range(values.shape[1]):
            values[block, j] = data.values[rng.permutation(block), j]
        kept += list(block.ravel())
    kept = [row for row in kept if values[row].any()]
    return nf.Longitudinal(
        values[kept], data.subject[kept], data.time[kept], variables=data.variables
    )


def is_reported(pairs):
    return (pairs["estimate"] != 0) & (pairs["fdr"] <= 0.05)


def shuffle_replicate(rng, counts):
    pairs = Model().fit(log_ratio(shuffled(counts, rng))).edges(all_pairs=True)
    return {"reported": is_reported(pairs).sum(), "small": np.mean(pairs["pvalue"] < 0.05)}


def halves_replicate(rng, ratios):
    first = rng.permutation(len(ratios.subjects)) % 2 == 0
    one, other = (
        Model()
        .fit(ratios.subset(subjects=half))
        .edges(all_pairs=True)
        .set_index(["source", "target"])
        .sort_index()
        for half in (first, ~first)
    )
    found = is_reported(one).astype(int) + is_reported(other)
    return {"found": found.sum(), "same": found[one["debiased"] * other["debiased"] > 0].sum()}


def networks(folder, n, splits, n_jobs):
    rows, failures = [], []
    for name in ("vaginal_counts.csv", "ecam_counts.csv"):
        counts = read_counts(folder / name)
        ratios = log_ratio(counts)
        pairs = Model().fit(ratios).edges(all_pairs=True)
        null = run(shuffle_replicate, n, n_jobs, counts=counts)
        found, same = run(halves_replicate, splits, n_jobs, ratios=ratios).sum()
        rows.append(
            {
                "Data": f"`{name}`",
                "Pairs": len(pairs),
                "Selected": int(np.sum(pairs["estimate"] != 0)),
                "Reported": int(is_reported(pairs).sum()),
                "Reported, shuffled": with_error(
                    null["reported"].mean(), null["reported"].sem(), 2
                ),
                "p < 0.05, shuffled": with_error(null["small"].mean(), null["small"].sem()),
                "Reported in a half": f"{found / (2 * splits):.1f}",
                "Same sign in the other": f"{same:.0f} of {found:.0f}",
            }
        )
        if n >= 100 and null["reported"].mean() > 1:
            failures.append(f"shuffled {name} gives more than one edge")
    note = (
        f"Default settings, with repeated times averaged. Each of {n} shuffles gives every taxon's "
        "series to other subjects, among about ten subjects with the most similar numbers of "
        "samples, cut to the shortest. That keeps each taxon's persistence, its zeros and its "
        f"course in time. The last two columns are over both halves of {splits} random splits of "
        "the subjects."
    )
    return Table("Public counts", rows, note, failures)


def laboratory(folder):
    table = pd.read_csv(folder / "pbc_visits.csv")
    data = nf.Longitudinal(np.log(table[LABORATORY]), table["id"], table["day"])
    models = {
        "Plain glasso": PLAIN,
        "Default": Model(),
        '`rates="variable"`': Model(rates="variable"),
        '`rates="variable", nugget=True`': Model(rates="variable", nugget=True),
    }
    result = nf.cross_validate(models, data, folds=5, rng=0, n_jobs=1)
    rows = [
        {"Model": name, "Score": with_error(*result.loc[name, ["score", "se"]])} for name in models
    ]
    note = (
        f"The logarithms of seven values in all {len(data.time):,} samples of `pbc_visits.csv`, of "
        f"which {np.isnan(data.values).mean():.0%} are missing. The score is the mean log density "
        "of a cell in five folds of held-out patients; higher is better."
    )
    is_better = result.loc["Default", "score"] > result.loc["Plain glasso", "score"]
    return Table("Public laboratory values", rows, note, [] if is_better else ["plain is better"])


def tables(quick, n_jobs):
    if folder := data_dir():
        with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
            found = networks(folder, *((2, 1) if quick else (100, 20)), n_jobs), laboratory(folder)
        yield from found
