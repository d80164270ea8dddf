"""Forecasts as labelled tables, with intervals that count the uncertainty of the parameters.

The forecast is repeated at a few draws of the parameters, and the interval is Student's, on the
scale of log odds. The draws are balanced: their mean is the estimate, and their covariance is that
of the estimates, exactly if they outnumber the parameters and else in expectation. A forecast that
samples does so anew at each draw, so its own Monte Carlo error is counted too.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import lapack

from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import NotEstimableWarning, SizeLimitError, listing
from netfield.runtime.run import Run
from netfield.runtime.settings import number

_DRAWS = 16  # with the forecast itself and the table, they cost under 20 forecasts
_MOST_ROWS = 5_000_000  # each is held for every draw
_UNKNOWN_SD = 2.5  # the scale of the weak prior of Gelman et al. (2008) for a log odds ratio


class Uncertainty(NamedTuple):
    """The errors of the parameters are ``root`` times independent standard normals."""

    root: Floats
    unknown: Sequence[str] = ()  # the parameters whose variance is assumed


def uncertainty(names: Sequence[str], covariance: Floats, unknown: Mask) -> Uncertainty:
    """Factor a covariance. What has none is fixed, unless it is ``unknown``."""
    covariance = np.where(np.isnan(covariance), 0.0, covariance)
    covariance[unknown, unknown] = _UNKNOWN_SD**2
    errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.where(errors > 0, errors, np.inf)
    correlation = covariance / scale / scale[:, None]
    np.fill_diagonal(correlation, errors > 0)  # or rounding picks the pivots, and so the draws
    # Pivoting, since a covariance from few subjects or replicates is singular.
    factor, order, rank, _ = lapack.dpstrf(correlation, 1e-8, lower=True)
    root = errors[:, None] * np.tril(factor)[np.argsort(order), :rank]
    return Uncertainty(root, list(compress(names, unknown)))


def forecast_table(
    labels: Mapping[str, "pd.Index[Any]"],
    risk: Floats,
    moved: Callable[[Floats], Floats],
    errors: Uncertainty,
    alpha: float,
    run: Run,
    center: Floats | None = None,
) -> pd.DataFrame:
    """Tabulate ``risk``, whose axes have these labels.

    ``moved`` forecasts with its argument added to the estimates. ``center`` is the forecast at the
    estimates themselves, if ``risk`` is not; an interval is stretched to hold both.
    """
    tail = 1 - number(alpha, "alpha", 1e-12, 1.0) / 2
    if risk.size > _MOST_ROWS:
        raise SizeLimitError(
            f"The table would have {risk.size:,} rows, and the limit is {_MOST_ROWS:,}. Take fewer "
            "steps or subjects at a time, or use forecast."
        )
    if errors.unknown:
        message = (
            f"The data do not settle {listing(errors.unknown)}. The intervals give each a standard "
            f"deviation of {_UNKNOWN_SD} around its value in process. That is an assumption, so "
            "doubt the interval of any risk that rests on one."
        )
        warnings.warn(message, NotEstimableWarning, stacklevel=5)
    size = errors.root.shape[1]
    normal = run.rng.standard_normal((_DRAWS, size))
    left, _, right = np.linalg.svd(normal - normal.mean(axis=0), full_matrices=False)
    rank = min(size, _DRAWS - 1)
    basis, spanned = left[:, :rank], rank / size
    shifts = np.sqrt((_DRAWS - 1) / spanned) * basis @ right[:rank] @ errors.root.T
    risks = np.empty((1 + _DRAWS, risk.size))
    risks[0] = (risk if center is None else center).ravel()
    for row, shift in enumerate(run.track(list(shifts), "Intervals"), 1):
        risks[row] = moved(shift).ravel()
    lower, upper = _interval(risks, basis, spanned, tail)
    places, point = np.indices(risk.shape).reshape(risk.ndim, -1), risk.ravel()
    keys = {name: index.take(at) for (name, index), at in zip(labels.items(), places, strict=True)}
    bounds = {"lower": np.minimum(lower, point), "upper": np.maximum(upper, point)}
    return pd.DataFrame(keys | {"risk": point} | bounds)


def _interval(risks: Floats, basis: Floats, spanned: float, tail: float) -> Floats:
    """Return the two limits for each column of risks: one at the estimates, then one a draw.

    The draws combine the columns of ``basis``, and span a share of the parameters' directions.
    """
    limits = np.tile(risks[0], (2, 1))
    varies = np.any(risks != risks[0], axis=0)
    risks = risks[:, varies]
    # A sampled risk can be just 0 or 1. It counts as half as far from there as the nearest other.
    margin = np.minimum(risks, 1 - risks)
    least = np.maximum(np.where(margin > 0, margin, 0.5).min(axis=0) / 2, 1e-15)
    logits = special.logit(risks.clip(least, 1 - least))
    spread, freedom = logits[1:] - logits[1:].mean(axis=0), _DRAWS - 1
    total = np.sum(spread**2, axis=0) + 1e-300
    # The balance makes exact only the share of the variance that is linear in the parameters.
    # Satterthwaite's degrees of freedom are then freedom / (1 - exact), and a quantile of t is
    # nearly linear in their inverse.
    rest = 1 - np.sum((basis.T @ spread) ** 2, axis=0) / total
    linear = np.clip(1 - rest * freedom / max(freedom - basis.shape[1], 1), 0.0, 1.0)
    exact = spanned * linear**2
    quantile = exact * special.ndtri(tail) + (1 - exact) * special.stdtrit(freedom, tail)
    reach = quantile * np.sqrt(total / freedom)
    limits[:, varies] = special.expit([logits[0] - reach, logits[0] + reach])
    return limits
