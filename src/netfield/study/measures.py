"""How well estimators did over one scenario's replicates, with Monte Carlo errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.runtime.arrays import Floats, Mask
from netfield.study.outcome import FIELDS

_OWN_INTERVAL_ALPHA = 0.05


def measures(numbers: Mapping[str, Floats], truth: Floats, alpha: float) -> dict[str, NDArray[Any]]:
    """Return the summary's columns, from a (replicates, parameters) matrix for each field."""
    estimate = numbers.get("estimate", np.empty((0, len(truth))))
    found = np.isfinite(estimate)
    se = numbers.get("se", np.broadcast_to(np.nan, estimate.shape))
    # A measure without replicates, or without a truth, comes out as NaN.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean, mean_mcse = _mean(estimate, found)
        results = {
            "mean": (mean, mean_mcse),
            "bias": (mean - truth, np.where(np.isnan(truth), np.nan, mean_mcse)),
            "sd": _sd(estimate - mean, found),
            "mean_se": _mean(se, found & np.isfinite(se)),
            "rmse": _root(*_mean((estimate - truth) ** 2, found)),
            **_decisions(numbers, estimate, se, truth, alpha),
        }
    return {
        "truth": truth,
        **{name: value for name, (value, _) in results.items()},
        **{f"{name}_mcse": error for name, (_, error) in results.items()},
        "n": found.sum(axis=0),
        "missing": (~found).sum(axis=0),
    }


def wald(estimate: Floats, se: Floats | float) -> dict[str, Floats]:
    """Return the 95% interval and the p-value that a standard error implies."""
    with np.errstate(all="ignore"):
        reach = -special.ndtri(_OWN_INTERVAL_ALPHA / 2) * se
        pvalue = 2 * special.ndtr(-np.abs(estimate / se))
        return {"lower": estimate - reach, "upper": estimate + reach, "pvalue": pvalue}


def completed(numbers: Mapping[str, Floats], shape: tuple[int, int]) -> dict[str, Floats]:
    """Return every field, with Wald's interval and test wherever `measures` would use them."""
    given = {field: numbers.get(field, np.full(shape, np.nan)) for field in FIELDS}
    has_own = ~np.isnan(given["lower"]) & ~np.isnan(given["upper"])
    for field, implied in wald(given["estimate"], given["se"]).items():
        given[field] = np.where(has_own | ~np.isnan(given[field]), given[field], implied)
    return given


def _decisions(
    numbers: Mapping[str, Floats], estimate: Floats, se: Floats, truth: Floats, alpha: float
) -> dict[str, tuple[Floats, Floats]]:
    """Return coverage and rejection rates. Wald's stand in for missing intervals and tests."""
    found = np.isfinite(estimate)
    reach = -special.ndtri(alpha / 2) * se
    covered, has_interval = np.abs(estimate - truth) <= reach, ~np.isnan(se)
    rejected, has_test = np.abs(estimate) > reach, ~np.isnan(se)
    if "lower" in numbers:
        lower, upper = numbers["lower"], numbers["upper"]
        own = ~np.isnan(lower) & ~np.isnan(upper)
        if alpha == _OWN_INTERVAL_ALPHA:
            covered = np.where(own, (lower <= truth) & (truth <= upper), covered)
            rejected = np.where(own, (lower > 0) | (upper < 0), rejected)
            has_interval, has_test = has_interval | own, has_test | own
        elif (has_interval & ~own).any():  # only Wald's can be had at another level
            has_interval = has_interval & ~own.any(axis=0)
        else:
            raise ValueError(
                "The replicates gave intervals of their own, which count as 95% intervals, so "
                "alpha must be 0.05. For another level, return estimates and standard errors alone."
            )
    if "pvalue" in numbers:
        own = ~np.isnan(numbers["pvalue"])
        rejected, has_test = np.where(own, numbers["pvalue"] <= alpha, rejected), has_test | own
    return {
        "coverage": _rate(covered, found & has_interval & ~np.isnan(truth)),
        "rejection": _rate(rejected, found & has_test),
    }


def _mean(values: Floats, used: Mask) -> tuple[Floats, Floats]:
    n = used.sum(axis=0)
    mean = values.sum(axis=0, where=used) / n
    return mean, np.sqrt(((values - mean) ** 2).sum(axis=0, where=used) / (n * (n - 1)))


def _sd(deviations: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Return the standard deviation, and an error for it that allows for heavy tails."""
    n = used.sum(axis=0)
    squares = deviations**2
    variance = squares.sum(axis=0, where=used) / np.maximum(n - 1, 0)
    fourth = (squares**2).sum(axis=0, where=used) / n
    return _root(variance, np.sqrt((fourth - variance**2 * (n - 3) / (n - 1)) / n))


def _root(square: Floats, error: Floats) -> tuple[Floats, Floats]:
    """Take a square root, and carry the error through by the delta method."""
    root = np.sqrt(square)
    return root, np.where(root == 0, error, error / (2 * root))


def _rate(hits: Mask, used: Mask) -> tuple[Floats, Floats]:
    n = used.sum(axis=0)
    rate = (hits & used).sum(axis=0) / n
    return rate, np.sqrt(rate * (1 - rate) / n)
