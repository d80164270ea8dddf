"""Standard errors of each variable's own rate, and the test of whether one rate serves all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.estimates import Estimates
from netfield.longitudinal.margins.quadrature import RatePosterior
from netfield.longitudinal.margins.rates import RateModel, Rates
from netfield.longitudinal.margins.side_by_side import derivatives_each
from netfield.longitudinal.margins.uncertainty import (
    SHARE_NOUNS,
    WIDER_BOUNDS,
    is_uncorrelated,
    variance_ratio,
)
from netfield.longitudinal.margins.whitened import whiten
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import BoundaryWarning, MisfitWarning, NetfieldWarning, listing

_LEVEL = 0.001  # of the test; strict, since every default fit runs it
# A standard deviation of the log rates that misstates slow variables' own by about an eighth.
_SPREAD_THAT_MATTERS = 0.25


def _centered(scores: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return (subjects, variables, parameters) scores for a sandwich.

    Second comes their concentration: the sum of the subjects' squared shares of the observations.
    """
    leverage = (counts / counts.sum(axis=0))[:, :, None]
    left = np.sqrt(np.maximum(1 - leverage, 1e-9))  # a subject's leverage shrinks its own score
    return (scores - leverage * scores.sum(axis=0)) / left, np.sum(leverage**2, axis=0)


def variable_estimates(
    model: RateModel, rates: Rates, covariance: Floats
) -> tuple[Estimates, list[NetfieldWarning]]:
    """Return each variable's log rate and shares, in the data's units, and what is doubtful."""
    samples, points, (low, high) = model.samples, rates.points, model.box
    p, size = points.shape
    scores, bread = derivatives_each(
        lambda at: model.at(at).whiten(samples).subject_deviances(), points
    )
    is_white = is_uncorrelated(samples, points[:, 0], rates.shares.nugget)
    free = (points > low) & (points < high) & ~is_white[:, None]
    bread = np.where(free[:, :, None] & free[:, None], bread, np.eye(size))
    is_flat = np.linalg.eigvalsh(bread)[:, 0] < 1e-3
    bread[is_flat], free[is_flat] = np.eye(size), False

    inverse = np.linalg.inv(bread)
    scores, concentration = _centered(scores * free, samples.counts)
    robust = np.sum(np.einsum("jkl,ijl->ijk", inverse, scores) ** 2, axis=0)
    ratio, freedom = variance_ratio(robust, 2 * np.einsum("jkk->jk", inverse), concentration)
    values = np.column_stack([points[:, 0] - samples.log_unit, special.expit(points[:, 1:])])
    slope = np.where(np.arange(size) == 0, 1.0, values * (1 - values))  # from a logit to a share
    roots = np.linalg.cholesky(2 * inverse) * np.where(free, slope * ratio**0.5, np.nan)[:, :, None]
    # Two variables' estimates are correlated as the squares of their values are.
    overlap = covariance**2 / np.outer(covariance.diagonal(), covariance.diagonal())
    joint = np.einsum("jka,lma,jl->kjml", roots, roots, overlap).reshape(p * size, p * size)
    kinds = ("log_tau", *rates.names)
    names = tuple(f"{kind}[{name}]" for kind in kinds for name in samples.nodes.names)
    estimates = Estimates(names, values.T.ravel(), joint, freedom.T.ravel())

    def doubt(which: Mask, what: str, *options: Mapping[str, Any]) -> list[NetfieldWarning]:
        shown = listing(map(repr, samples.nodes.names[which].tolist()), 5)
        warning = with_remedy(BoundaryWarning(what.format(shown)), Remedy(*options))
        return [warning] if which.any() else []

    held = ~free[:, 0] & ~is_white & (low[0] < high[0])
    is_on_bound = np.isin(points[held, 0], model.bounds).any()
    return estimates, [
        *doubt(is_white, "{} shows no serial correlation, so its tau has only a lower limit."),
        *doubt(
            held,
            "tau of {} is on a bound or a flat likelihood, and has no standard error.",
            *([WIDER_BOUNDS] if is_on_bound else []),
        ),
        *(
            warning
            for name, is_free in zip(rates.names, free.T[1:], strict=True)
            for warning in doubt(
                free[:, 0] & ~is_free,
                f"The {SHARE_NOUNS[name]} of {{}} is estimated at zero, and has no standard error.",
            )
        ),
    ]


def unequal_rate_warnings(model: RateModel, rates: Rates) -> list[NetfieldWarning]:
    """Warn where the variables' rates differ by more than chance, and by enough to matter.

    Each variable's rate is estimated by one step from the shared one. Cochran's Q tests those
    steps, and DerSimonian and Laird's (1986) estimate gives their spread beyond chance.
    """
    samples, (low, high) = model.samples, model.bounds
    p, subjects = len(samples.scale), len(samples.schedule.sizes)
    if not low < rates.coef[0] < high:
        return []

    def deviances(points: Floats) -> Floats:
        posterior = RatePosterior.at(points[0, 0], subjects)
        return whiten(samples, posterior, rates.shares).subject_deviances()

    scores, bread = derivatives_each(deviances, np.full((p, 1), rates.coef[0]))
    # A variable's own curvature depends on its rate; under the hypothesis all have the same.
    counts = np.broadcast_to(samples.counts.sum(axis=0), p)
    curvature = bread.sum() * counts / counts.sum()
    if not bread.sum() > 1e-3:
        return []
    steps = -scores.sum(axis=0)[:, 0] / curvature
    robust = np.sum(_centered(scores, samples.counts)[0][:, :, 0] ** 2, axis=0) / curvature**2
    weights = 1 / np.maximum(robust, 2 / curvature)
    statistic = weights @ (steps - weights @ steps / weights.sum()) ** 2
    variance = (statistic - (p - 1)) / (weights.sum() - weights @ weights / weights.sum())
    if special.chdtrc(p - 1, statistic) > _LEVEL or variance < _SPREAD_THAT_MATTERS**2:
        return []
    slowest, fastest = samples.nodes.names[np.argsort(steps)[[0, -1]]].tolist()
    message = (
        f"The variables do not share one rate: {slowest!r} keeps its level longest, and "
        f"{fastest!r} loses it soonest. One rate misstates their variances, and predicts them "
        "badly."
    )
    # Unequal noise looks like unequal rates, so both are freed, unless the power has no nugget.
    remedy = Remedy({"rates": "variable", "nugget": True}, {"rates": "variable"})
    return [with_remedy(MisfitWarning(message), remedy)]
