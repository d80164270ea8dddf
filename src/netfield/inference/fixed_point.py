"""Speeds up an EM iteration."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from netfield.runtime.arrays import Floats

_Result = TypeVar("_Result")

_MOST_CYCLES = 200


def accelerated_em(
    update: Callable[[Floats], tuple[Floats, float, _Result]], state: Floats
) -> tuple[_Result, bool]:
    """Run EM with squared extrapolation (Varadhan and Roland 2008).

    ``update`` returns the next state, the log-likelihood of the given one, and a result.
    """
    reach, previous = 4.0, -np.inf
    for _ in range(_MOST_CYCLES):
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
