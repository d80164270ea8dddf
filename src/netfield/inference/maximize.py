"""Newton's method in a trust region, for a smooth log-likelihood that need not be concave.

The parameters should be of order one, as the coefficients of standardized covariates are.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from netfield.kernels import objective as compiled
from netfield.runtime.arrays import Floats

# Returns the value, gradient and Hessian. A NaN or -inf value rejects the point. A compiled one is
# climbed without a return to Python.
Objective: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a search ended.

    It has ``converged`` only if the Hessian is negative definite and Newton's step is negligible,
    so a saddle, a flat ridge and a slope that levels off toward infinity all report False.
    ``starts`` counts the searches that ended here.
    """

    point: Floats
    value: float
    hessian: Floats
    converged: bool
    evaluations: int
    starts: int = 1

    @property
    def covariance(self) -> Floats:
        """The inverse of minus the Hessian; NaN unless that is positive definite."""
        _, inverse, failed = dposv(-self.hessian, np.eye(len(self.point)))
        return np.full_like(self.hessian, np.nan) if failed else (inverse + inverse.T) / 2

    def distance(self, point: Floats) -> float:
        """Return the squared distance to a point, in standard errors."""
        gap = point - self.point
        return -float(gap @ self.hessian @ gap)


def maximize(
    objective: Objective,
    start: Floats,
    *,
    tolerance: float = 1e-6,
    radius: float = 4.0,
    max_evaluations: int = 200,
    least_radius: float = 0.0,
    known: Sequence[Maximum] = (),
) -> Maximum:
    """Climb from the start to a local maximum.

    The search ends when Newton's step is shorter than ``tolerance``. That step is still taken, so
    the point is good to about the tolerance squared. ``radius`` bounds the first step. A search
    that is about to arrive at one of the ``known`` maxima returns that very object. It gives up
    once its radius is below ``least_radius``, as happens where the objective is noisy.
    """
    native = (
        objective
        if isinstance(objective, compiled.Objective)
        else compiled.Objective(lambda point, _: objective(point), len(start))
    )
    peaks = [(peak.point, peak.value, peak.hessian) for peak in known]
    limits = tolerance, radius, max_evaluations, least_radius
    end = compiled.maximize(native, start, *limits, peaks)
    return known[end[0]] if end[0] >= 0 else Maximum(*end[1:])


def distinct_maxima(
    objective: Objective,
    starts: Iterable[Floats],
    *,
    tolerance: float = 1e-6,
    radius: float = 4.0,
    max_evaluations: int = 200,
    least_radius: float = 0.0,
) -> list[Maximum]:
    """Climb from each start, and return the distinct ends, highest first.

    Ends that did not converge are kept: if one is highest, no maximum found is the global one.
    """
    ends: list[Maximum] = []
    for start in starts:
        end = maximize(
            objective,
            start,
            tolerance=tolerance,
            radius=radius,
            max_evaluations=max_evaluations,
            least_radius=least_radius,
            known=[earlier for earlier in ends if earlier.converged],
        )
        for i, earlier in enumerate(ends):
            if end is earlier or np.abs(end.point - earlier.point).max() <= 100 * tolerance:
                kept = earlier if earlier.converged else end
                ends[i] = replace(kept, starts=earlier.starts + 1)
                break
        else:
            ends.append(end)
    return sorted(ends, key=lambda end: -end.value)
