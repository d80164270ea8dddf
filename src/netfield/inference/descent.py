"""Newton's method with a line search, for losses that are convex or nearly so.

The caller solves for the step, so a large Hessian is factored once and never decomposed. For a
likelihood with several maxima, use ``maximize``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

Function = Callable[[Floats], float]

# Of finite differences, in parameters that are logarithms. A second difference divides the
# function's rounding by the square of this, so it cannot be much smaller.
_STEP = 2e-3


def descend(
    function: Function,
    newton: Callable[[Floats, float], tuple[Floats, Floats]],
    start: Floats,
    tolerance: float,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
    max_steps: int = 100,
) -> tuple[Floats, float]:
    """Minimize a function; ``newton(point, value)`` returns the gradient and the step there.

    Return the point, and the fall that its last step promised: below ``tolerance`` on success.
    """
    point = np.clip(start, *bounds)
    value, promised = function(point), np.inf
    for _ in range(max_steps):
        raise_if_cancelled()
        gradient, step = newton(point, value)
        promised = float(-gradient @ step)
        if promised < tolerance:
            return np.clip(point + step, *bounds), promised
        # Halve the step until it gains a tenth of what its slope promises (Armijo's rule).
        for share in 0.5 ** np.arange(50):
            trial = np.clip(point + share * step, *bounds)
            enough = value + 1e-13 * abs(value) + 0.1 * min(gradient @ (trial - point), 0.0)
            if (reached := function(trial)) <= enough:
                break
        else:
            break
        if reached >= value - 1e-13 * abs(value) and share < 1:
            break  # only rounding is left to gain
        point, value = trial, reached
    return point, promised


def derivatives(
    function: Callable[[Floats], Any], point: Floats, value: Any
) -> tuple[Floats, Floats]:
    """Return the gradient of each of a function's terms, and the Hessian of their sum."""
    steps = _STEP * np.eye(len(point))
    above = np.array([function(point + step) for step in steps])
    below = np.array([function(point - step) for step in steps])
    bend = (above + below - 2 * value).reshape(len(point), -1).sum(axis=1)
    hessian = np.diag(bend)
    for i in range(len(point)):
        for j in range(i):
            both = function(point + steps[i] + steps[j]) + function(point - steps[i] - steps[j])
            hessian[i, j] = hessian[j, i] = (np.sum(both - 2 * value) - bend[i] - bend[j]) / 2
    return (above - below) / (2 * _STEP), hessian / _STEP**2


def minimize(
    function: Function, start: Floats, low: Floats, high: Floats, max_steps: int = 100
) -> tuple[Floats, bool]:
    """Minimize a deviance in a few bounded parameters. Return them, and whether it converged."""

    def newton(point: Floats, value: float) -> tuple[Floats, Floats]:
        gradient, hessian = derivatives(function, point, value)
        free = ~((point <= low) & (gradient >= 0) | (point >= high) & (gradient <= 0))
        curvature, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        slope = axes.T @ gradient[free]
        # Along each axis: downhill even where the function is concave, and by at most 2.
        step = np.zeros(len(point))
        step[free] = -axes @ (slope / np.maximum(np.abs(curvature), np.abs(slope) / 2 + 1e-12))
        return gradient, step

    # A gain below the tolerance is lost in the rounding of finite differences.
    point, promised = descend(function, newton, start, 1e-5, (low, high), max_steps)
    return point, promised < 1e-2
