"""Pools the intervals of a group of parameters over the replicates of a study."""

import numpy as np
from scipy import stats

from bench.report import with_error


def pooled(estimates, errors, truth, names):
    """Return a group's coverage, and the cells of its row.

    The parameters of one replicate are dependent, so Monte Carlo errors come from each replicate's
    mean. A parameter without an interval counts as not covered.
    """
    gap = estimates[names] - truth[names]
    covered = (gap.abs() <= stats.norm.ppf(0.975) * errors[names]).mean(axis=1)
    bias = gap.mean(axis=1)
    return covered.mean(), {
        "Bias": with_error(bias.mean(), bias.sem(), 4),
        "SD": float(np.mean(estimates[names].std())),
        "Mean SE": float(np.mean(errors[names].mean())),
        "Coverage": with_error(covered.mean(), covered.sem()),
    }
