"""Newton's method in a trust region, for a smooth log-likelihood that need not be concave.

The parameters should be of order one, as the coefficients of standardized covariates are.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import dasum
from scipy.linalg.lapack import dposv, dsyev

from netfield.kernels.trust_region import trust_step
from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

# Returns the value, gradient and Hessian in new arrays. A NaN or -inf value rejects the point.
Objective: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]

_ROUNDING = 1e-13  # of a long sum, relative to its value
_IDLE_STEPS = 3  # steps that gain no more than rounding, before the search gives up
_SINGULAR = 1e-13  # the smallest curvature, relative to the largest, that counts as any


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


def _is_usable(value: float, gradient: Floats, hessian: Floats) -> bool:
    size = dasum(gradient) + dasum(hessian.ravel()) if len(gradient) else 0.0
    return math.isfinite(value + size)


def _is_curved(hessian: Floats) -> bool:
    """Tell real curvature from rounding, which can carry a singular matrix through Cholesky."""
    curvatures = dsyev(-hessian, compute_v=False)[0]
    return bool(curvatures[0] > _SINGULAR * curvatures[-1])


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
    point = np.array(start, dtype=np.float64)
    value, gradient, hessian = objective(point)
    if not _is_usable(value, gradient, hessian):
        return Maximum(point, -math.inf, hessian, False, 1)
    if not len(point):
        return Maximum(point, value, hessian, True, 1)
    evaluations, idle = 1, 0
    while True:
        raise_if_cancelled()
        reach = max(radius, tolerance)
        step, length, gain, is_newton = trust_step(gradient, hessian, reach, radius, _SINGULAR)
        proposal = point + step
        if is_newton and length <= tolerance:
            return Maximum(proposal, value + gain, hessian, _is_curved(hessian), evaluations)
        if evaluations >= max_evaluations or idle >= _IDLE_STEPS or radius < least_radius:
            return Maximum(point, value, hessian, False, evaluations)
        for peak in known if is_newton else ():
            if 0 <= peak.value - value < 1 and peak.distance(proposal) < 0.05:
                return peak
            # With much data, a standard error is far finer than the ends need be told apart.
            if value <= peak.value and math.dist(proposal, peak.point) <= 10 * tolerance:
                return peak

        trial = objective(proposal)
        evaluations += 1
        rounding = _ROUNDING * (1 + abs(value))
        idle = idle + 1 if gain <= rounding else 0
        gained = trial[0] - value if _is_usable(*trial) else -math.inf
        agreement = (gained + rounding) / (gain + rounding)
        # The usual trust-region rule: accept any real gain, and resize by how well it was foreseen.
        if agreement > 0.01:
            point, (value, gradient, hessian) = proposal, trial
        if agreement < 0.25:
            radius = max(length / 3, 1e-30)
        elif agreement > 0.75:
            radius = max(radius, 2 * length)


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
