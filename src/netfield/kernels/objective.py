"""Compiled functions with two derivatives, which the optimizer climbs without coming back here.

``objective(point, order)`` returns the value, the gradient and the Hessian; those beyond the order
are empty. ``objective.leading(scale)`` is the function of the first parameters in those units,
with any others at 0.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

from netfield.kernels._core.optimize import Objective, maximize, sum_of
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

__all__ = ["Objective", "maximize", "summed"]


def summed(parts: Sequence[Objective], n_jobs: int) -> Objective:
    """Return the sum of some parts. It is taken in their order, however many threads share them."""
    if n_jobs == 1 or len(parts) == 1:
        return sum_of(parts)

    def on_threads(point: Floats, order: int) -> tuple[float, Floats, Floats]:
        found = Run(n_jobs=n_jobs).map(lambda part: part(point, order), parts, "")
        value, gradient, hessian = (reduce(add, each) for each in zip(*found, strict=True))
        return value, gradient, hessian

    return Objective(on_threads, parts[0].size)
