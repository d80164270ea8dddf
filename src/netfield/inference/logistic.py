"""Plain logistic regression that finds separation and names its cause."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from netfield.formulas.standardize import z_scores
from netfield.inference.estimates import Estimates
from netfield.inference.maximize import maximize
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import (
    ConvergenceWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)

# In a search that did not converge, a logit past this (odds of 1.5e-8) is on its way to infinity.
_CERTAIN = 18.0


@dataclass(frozen=True, eq=False)
class Logistic:
    """A logistic regression.

    ``coef`` is always finite, so it can predict or start another search. ``estimates`` has NaN for
    what is not estimable, and valid results for the rest. ``separated`` names the variables that
    predict some outcomes without error. ``converged`` is False whenever ``warnings`` has one.
    """

    coef: Floats
    estimates: Estimates
    loglik: float
    converged: bool
    separated: tuple[str, ...] = ()
    warnings: tuple[NetfieldWarning, ...] = ()


def _separates_alone(column: Floats, outcome: Floats) -> bool:
    ones, zeros = column[outcome > 0], column[outcome < 1]
    if not (len(ones) and len(zeros)):
        return bool(np.ptp(column) == 0)  # one outcome throughout is the intercept's doing
    return bool(np.ptp(column) > 0 and (ones.min() >= zeros.max() or ones.max() <= zeros.min()))


def _diagnose(
    columns: Floats, uncertain: Mask, hessian: Floats, back: Floats
) -> tuple[Mask, Floats]:
    """Return the coefficients that the uncertain rows leave free, and the others' covariance."""
    kept = columns[:, uncertain]
    spreads, axes = np.linalg.eigh(kept @ kept.T)
    flat = spreads <= 1e-12 * spreads[-1]
    free = np.linalg.norm(back @ axes[:, flat], axis=1) > 1e-6 * np.linalg.norm(back, axis=1)
    firm = axes[:, ~flat]
    return free, firm @ np.linalg.pinv(firm.T @ -hessian @ firm, hermitian=True) @ firm.T


def fit_logistic(
    matrix: Floats,
    outcome: Floats,
    names: Sequence[str],
    *,
    weights: Floats | None = None,
    offset: Floats | None = None,
) -> Logistic:
    """Maximize ``sum(weights * (outcome * logit - log(1 + exp(logit))))``.

    Here ``logit = matrix @ coef + offset``, and the matrix brings its own intercept. For binomial
    counts, pass the shares of successes as the outcome and the numbers of trials as the weights.
    """
    if weights is not None and not weights.all():
        used = weights > 0
        matrix, outcome, weights = matrix[used], outcome[used], weights[used]
        offset = None if offset is None else offset[used]
    scores, back = z_scores(matrix)
    columns = scores.T
    mass = np.ones(len(outcome)) if weights is None else weights
    weighted = columns if weights is None else columns * weights

    def logits(coef: Floats) -> Floats:
        return coef @ columns if offset is None else coef @ columns + offset

    def objective(coef: Floats) -> tuple[float, Floats, Floats]:
        # In terms of the less likely outcome, so that tiny residuals keep their precision.
        logit = logits(coef)
        odds = np.exp(-np.abs(logit))
        unlikely = odds / (1 + odds)
        miss = outcome - ~np.signbit(logit)
        value = mass @ (miss * logit - np.log1p(odds))
        gradient = weighted @ (miss + np.copysign(unlikely, logit))
        return float(value), gradient, (weighted * (unlikely * (unlikely - 1))) @ columns.T

    end = maximize(objective, np.zeros(len(columns)), radius=10.0)
    coef = back @ end.point
    if end.converged:
        estimates = Estimates(tuple(names), coef, back @ end.covariance @ back.T)
        return Logistic(coef, estimates, end.value, True)

    uncertain = np.abs(logits(end.point)) < _CERTAIN
    free, covariance = _diagnose(columns, uncertain, end.hessian, back)
    covariance = back @ covariance @ back.T
    covariance[free] = covariance[:, free] = np.nan
    estimates = Estimates(tuple(names), np.where(free, np.nan, coef), covariance)
    lost = [names[j] for j in np.flatnonzero(free).tolist()]
    separated: list[str] = []
    warning: NetfieldWarning
    if not lost:
        warning = ConvergenceWarning("The logistic regression did not converge.")
    elif uncertain.all():
        warning = NotEstimableWarning(
            f"{listing(lost)}: not estimable, since the rows in use cannot tell their effects "
            "apart. Leave out a covariate."
        )
    else:
        alone = [
            n for j, n in enumerate(names) if free[j] and _separates_alone(matrix[:, j], outcome)
        ]
        separated = alone or lost
        warning = NotEstimableWarning(
            f"Separation: some outcomes are predicted without error by {listing(separated)}, so "
            f"there is no finite estimate of {listing(lost)}. Leave out or coarsen that covariate."
        )
    return Logistic(coef, estimates, end.value, False, tuple(separated), (warning,))
