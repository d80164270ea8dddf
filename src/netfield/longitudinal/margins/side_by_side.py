"""Minimizes many deviances of a few parameters at once, such as one for each variable.

One call of the function evaluates them all, which a general optimizer could not exploit. The
tolerances are in units of deviance, in which a step of one standard error gains 1.
"""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

# From (variables, parameters), the deviances with the variables on the last axis.
Deviances = Callable[[Floats], Floats]

_STEP = 2e-3  # of finite differences, in parameters that are logarithms


def derivatives_each(function: Deviances, points: Floats) -> tuple[Floats, Floats]:
    """Return the gradient of each term, with the parameters last, and each variable's Hessian."""
    size, value = points.shape[1], function(points)
    steps = _STEP * np.eye(size)
    above = np.stack([function(points + step) - value for step in steps], axis=-1)
    below = np.stack([function(points - step) - value for step in steps], axis=-1)
    bend = (above + below).reshape(-1, *points.shape).sum(axis=0)
    hessian = bend[:, :, None] * np.eye(size)
    for k, other in combinations(range(size), 2):
        step = steps[k] + steps[other]
        both = function(points + step) + function(points - step) - 2 * value
        crossed = both.reshape(-1, len(points)).sum(axis=0) - bend[:, k] - bend[:, other]
        hessian[:, k, other] = hessian[:, other, k] = crossed / 2
    return (above - below) / (2 * _STEP), hessian / _STEP**2


def best_each(function: Deviances, candidates: list[Floats]) -> Floats:
    """Return for each variable the candidate at which its deviance is least."""
    best = np.argmin([function(points) for points in candidates], axis=0)
    return np.asarray(np.array(candidates)[best, np.arange(len(best))])


def minimize_each(
    function: Deviances, points: Floats, low: Floats, high: Floats, max_steps: int = 100
) -> tuple[Floats, bool]:
    """Take bounded Newton steps for all variables at once. Return whether all converged, too."""
    points, value = points.copy(), function(points)
    promised = np.full(len(points), np.inf)
    for _ in range(max_steps):
        raise_if_cancelled()
        gradient, hessian = derivatives_each(function, points)
        free = ~((points <= low) & (gradient >= 0) | (points >= high) & (gradient <= 0))
        curvature, axes = np.linalg.eigh(hessian * free[:, :, None] * free[:, None])
        slope = np.einsum("jka,jk->ja", axes, gradient * free)
        # Along each axis: downhill even where the function is concave, and by at most 2.
        along = slope / np.maximum(np.abs(curvature), np.abs(slope) / 2 + 1e-9)
        step, promised = -np.einsum("jka,ja->jk", axes, along), np.sum(slope * along, axis=1)
        moved, waiting = np.zeros(len(points), bool), promised > 1e-5
        for share in 0.25 ** np.arange(6):
            if not waiting.any():
                break
            trial = np.clip(points + share * step, low, high)
            reached = function(trial)
            better = waiting & (reached < value)
            points[better], value[better] = trial[better], reached[better]
            moved, waiting = moved | better, waiting & ~better
        if not moved.any():
            break
    return points, bool(promised.max() < 1e-2)


def snap_each(function: Deviances, points: Floats, low: Floats, high: Floats) -> Floats:
    """Move to a bound what is no worse there: the likelihood levels off, and steps stop short."""
    enough = function(points) + 1e-3
    for k, bound in product(range(len(low)), (high, low)):
        moved = np.where(np.arange(len(low)) == k, bound, points)
        points = np.where((function(moved) < enough)[:, None], moved, points)
    return points
