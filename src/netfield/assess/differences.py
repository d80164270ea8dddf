"""Tests whether groups share their edges: one at a time, and all at once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_LEVEL = 0.05  # a test at this level or below loses nothing by the early stop


def by_group(tables: Sequence[pd.DataFrame], column: str) -> Floats:
    """Return (pairs, groups) values."""
    return np.column_stack([table[column].to_numpy(float) for table in tables])


def heterogeneity(tables: Sequence[pd.DataFrame]) -> Floats:
    """Return Cochran's Q of each pair; NaN unless every group estimates it."""
    # Near a correlation of 1 its own standard error vanishes, and that of Fisher's z does not.
    columns = ("z", "z_se") if "z" in tables[0] else ("estimate", "se")
    estimates, errors = (by_group(tables, column) for column in columns)
    weights = np.where(errors > 0, errors, np.nan) ** -2.0
    common = np.sum(weights * estimates, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return np.asarray(np.sum(weights * (estimates - common) ** 2, axis=1))


def overall(statistics: Floats) -> float:
    """Return twice the log of the pairs' mean likelihood ratio; NaN if no pair has one.

    It follows the largest statistic when one stands out, and their mean when none does.
    """
    known = statistics[~np.isnan(statistics)]
    return float(2 * special.logsumexp(known / 2, b=1 / len(known))) if len(known) else math.nan


class Permuted(NamedTuple):
    pvalue: float  # of all pairs at once; NaN if none has a statistic
    used: int
    failed: int  # permutations that could not be fitted
    pair_pvalues: Floats


def permutation_test(
    statistics: Callable[[int, np.random.Generator | None], Floats], most: int, run: Run
) -> Permuted:
    """Set the pairs' statistics against those of groups that are dealt at random.

    ``statistics(seed, rng)`` deals by ``rng``, or keeps the true groups if that is None. A pair's
    p-value is the share of all pairs in all deals, the true one included, that reach its statistic
    (Storey and Tibshirani 2003). The permutations stop once so many have reached the overall
    statistic that its p-value cannot come out small (Besag and Clifford 1991).
    """
    first, *seeds = run.rng.integers(2**63, size=most + 1).tolist()
    own, enough = statistics(first, None), math.ceil(_LEVEL * (most + 1))
    observed = overall(own)
    if math.isnan(observed):
        return Permuted(math.nan, 0, 0, own)

    def tally(values: Floats) -> tuple[float, int, Floats]:
        known = np.sort(values[~np.isnan(values)])
        reaching = len(known) - np.searchsorted(known, own * (1 - 1e-9))
        return overall(known), len(known), np.where(np.isnan(own), np.nan, reaching)

    def permuted(seed: int) -> tuple[float, int, Floats]:
        return tally(statistics(seed, np.random.default_rng(seed)))

    threads, used, reached, failed = Run(n_jobs=run.n_jobs), 0, 0, 0
    _, pooled, reaching = tally(own)
    batch = 1 if run.n_jobs == 1 else 2 * run.n_jobs
    for start in run.track(range(0, most, batch), "Permutations"):
        for value, size, counts in threads.map(permuted, seeds[start : start + batch], ""):
            failed += math.isnan(value)
            used += not math.isnan(value)
            reached += value >= observed - 1e-9 * abs(observed)
            pooled, reaching = pooled + size, reaching + counts
            if reached == enough:
                return Permuted(reached / used, used, failed, reaching / pooled)
    return Permuted((reached + 1) / (used + 1), used, failed, reaching / pooled)
