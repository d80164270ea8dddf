"""The profile-likelihood confidence set for delta, traced along its angle."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import ndtri

from netfield.inference.maximize import Maximum, maximize
from netfield.latent.likelihood import Likelihood
from netfield.runtime.arrays import Floats

Pieces: TypeAlias = tuple[tuple[float, float], ...]

_LONGEST_STRIDE = 0.3  # radians; a longer one could lose the ridge that the profile follows
_CLOSE = 3e-3  # standard errors from the end, whence one Newton step leaves about its square


class _Ridge:
    """The best of the other parameters at each angle, each found from the last."""

    def __init__(self, likelihood: Likelihood, top: Maximum) -> None:
        self._likelihood = likelihood
        self._point, self._hessian = top.point.copy(), top.hessian
        self._gradient = np.zeros(len(top.point))

    def _at_fixed_angle(self, others: Floats) -> tuple[float, Floats, Floats]:
        self._point[1:] = others
        value, self._gradient, self._hessian = self._likelihood(self._point)
        return value, self._gradient[1:], self._hessian[1:, 1:]

    def move_to(self, angle: float) -> tuple[float, float]:
        """Return the profile's value and slope."""
        _, tangent, failed = dposv(-self._hessian[1:, 1:], self._hessian[0, 1:])
        shift = tangent * (0.0 if failed else angle - self._point[0])
        shift /= max(1.0, math.sqrt(shift @ shift) / 2)
        self._point[0] = angle
        best = maximize(self._at_fixed_angle, self._point[1:] + shift, tolerance=1e-3, radius=1.0)
        slope = self._gradient[0] + self._hessian[0, 1:] @ (best.point - self._point[1:])
        self._point[1:] = best.point
        return best.value, float(slope)


def _end_of_arc(likelihood: Likelihood, top: Maximum, best: float, z: float, side: int) -> float:
    """Return how far the angle can turn to one side before the profile falls by ``z^2 / 2``."""
    ridge = _Ridge(likelihood, top)
    inside, outside = 0.0, math.inf
    wald = math.sqrt((z**2 - 2 * (best - top.value)) * top.covariance[0, 0])
    turn = min(wald, _LONGEST_STRIDE)
    while inside < math.pi and outside - inside > 1e-9:
        value, slope = ridge.move_to(top.point[0] + side * turn)
        root = math.sqrt(2 * max(best - value, 0.0))
        inside, outside = (turn, outside) if root < z else (inside, turn)
        # Newton's method on the root of the deviance, which is close to linear.
        proposal = turn + (z - root) * root / (-side * slope) if side * slope < 0 else math.inf
        if abs(z - root) < _CLOSE and inside <= proposal <= min(outside, turn + _LONGEST_STRIDE):
            return proposal
        if math.isinf(outside):
            turn = min(proposal if proposal > turn else math.inf, turn + _LONGEST_STRIDE)
        else:
            width = outside - inside
            trusted = inside + width / 100 < proposal < outside - width / 100
            turn = proposal if trusted else inside + width / 2
    return inside


def confidence_set(likelihood: Likelihood, maxima: Sequence[Maximum], alpha: float) -> Pieces:
    """Return the disjoint intervals of the deltas that a likelihood-ratio test keeps.

    ``maxima`` are converged, folded and highest first. An arc around one may pass through
    infinity, and then gives two rays. The result is in the data's units.
    """
    z, best = -float(ndtri(alpha / 2)), maxima[0].value
    half = math.pi / 2
    arcs: list[tuple[float, float]] = []
    for top in maxima:
        angle = top.point[0]
        if best - top.value >= z**2 / 2 or any(low <= angle <= high for low, high in arcs):
            continue
        high = angle + _end_of_arc(likelihood, top, best, z, 1)
        if high - angle >= math.pi:
            return ((-math.inf, math.inf),)
        low = angle - _end_of_arc(likelihood, top, best, z, -1)
        arcs += [(low + turns * math.pi, high + turns * math.pi) for turns in (-1, 0, 1)]

    merged: list[tuple[float, float]] = []
    for low, high in sorted(arc for arc in arcs if arc[0] < half and arc[1] > -half):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(merged.pop()[1], high)
        merged.append((low, high))

    def delta(angle: float) -> float:
        unit = float(likelihood.problem.units[0, 0])
        return unit * math.tan(angle) if abs(angle) < half else math.copysign(math.inf, angle)

    return tuple((delta(low), delta(high)) for low, high in merged)


def describe(pieces: Pieces) -> str:
    """Write a confidence set in words."""

    def piece(low: float, high: float) -> str:
        if math.isinf(low):
            return "any value" if math.isinf(high) else f"below {high:.4g}"
        return f"above {low:.4g}" if math.isinf(high) else f"{low:.4g} to {high:.4g}"

    return ", or ".join(piece(low, high) for low, high in pieces)
