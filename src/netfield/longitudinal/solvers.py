"""Two small optimizers: Newton's method in a box, and an accelerated fixed-point iteration."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from netfield.runtime.arrays import Floats

Function = Callable[[Floats], float]
_Result = TypeVar("_Result")

_STEP = 2e-3  # of finite differences, in parameters that are logarithms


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
    point = np.clip(start, low, high)
    value = function(point)
    for _ in range(max_steps):
        gradient, hessian = derivatives(function, point, value)
        free = ~((point <= low) & (gradient >= 0) | (point >= high) & (gradient <= 0))
        curvature, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        slope = axes.T @ gradient[free]
        # Along each axis: downhill even where the function is concave, and by at most 2.
        step = np.zeros(len(point))
        step[free] = -axes @ (slope / np.maximum(np.abs(curvature), np.abs(slope) / 2 + 1e-12))
        promised = -gradient @ step
        for _ in range(20):
            trial = np.clip(point + step, low, high)
            if promised < 1e-5:  # a gain this small is lost in the deviance's rounding
                return trial, True
            if (reached := function(trial)) < value:
                break
            step /= 2
        else:
            return point, bool(promised < 1e-2)
        point, value = trial, reached
    return point, False


def accelerated_em(
    update: Callable[[Floats], tuple[Floats, float, _Result]], state: Floats, max_cycles: int = 200
) -> tuple[_Result, bool]:
    """Run EM with squared extrapolation (Varadhan and Roland 2008).

    ``update`` returns the next state, the log-likelihood of the given one, and a result.
    """
    reach, previous = 4.0, -np.inf
    for _ in range(max_cycles):
        first, height, result = update(state)
        if height - previous < 1e-6:
            return result, True
        second, previous_height, result = update(first)
        change, bend = first - state, second - 2 * first + state
        length = float(np.clip(np.sqrt(change @ change / (bend @ bend + 1e-300)), 1.0, reach))
        with np.errstate(all="ignore"):
            try:
                leap, landed, _ = update(state + 2 * length * change + length**2 * bend)
            except np.linalg.LinAlgError:
                landed = -np.inf
        is_better = landed >= previous_height and np.isfinite(leap).all()
        state, reach = (leap, max(reach, 4 * length)) if is_better else (second, max(length / 4, 1))
        previous = height
    return result, False
