"""The profile-likelihood confidence set for delta, traced along its angle."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg.blas import ddot, dnrm2
from scipy.linalg.lapack import dposv
from scipy.special import chdtri, ndtri

from netfield.inference.maximize import Maximum, maximize
from netfield.latent.likelihood import PenalizedLikelihood
from netfield.latent.problem import LatentProblem
from netfield.runtime.arrays import Floats

Intervals: TypeAlias = tuple[tuple[float, float], ...]

UNBOUNDED: Intervals = ((-math.inf, math.inf),)

_LONGEST_STRIDE = 0.3  # radians; a longer one could lose the ridge that the profile follows
_MOST_STRIDES = 100  # a safeguard: eleven of the longest cover every delta
_CLOSE = 3e-3  # standard errors from the bound; a last Newton step leaves about its square
_POLE = 1e-5  # an angle this near to a right one stands for an infinite delta


class _ProfilePath:
    """The best of the other parameters at each angle, each found from the last."""

    def __init__(self, likelihood: PenalizedLikelihood, top: Maximum) -> None:
        self._likelihood = likelihood
        self._point, self._hessian = top.point, top.hessian
        self._gradient = np.zeros(len(top.point))

    def _guess(self, angle: float) -> Floats:
        """Predict the best point at an angle from the path's tangent, bent to suit large deltas.

        There u stays level if the data fix delta * beta, and grows as 1 / cos if they fix beta.
        """
        _, tangent, failed = dposv(-self._hessian[1:, 1:], self._hessian[0, 1:])
        guess, slopes, before = self._point.copy(), self._likelihood.slopes, float(self._point[0])
        power, ratio = 1.0, math.cos(before) / math.cos(angle)
        if not failed:
            growth = guess[slopes] * math.tan(before)
            of_slopes = tangent[slopes.start - 1 : slopes.stop - 1]  # the angle has no place in it
            power = min(max(ddot(of_slopes, growth) / (ddot(growth, growth) + 1e-100), 0.0), 1.0)
            of_slopes -= power * growth
            turn = angle - before
            guess[1:] += tangent * (turn / max(1.0, abs(turn) * dnrm2(tangent) / 2))
        guess[slopes] *= abs(ratio) ** power * (-1 if ratio < 0 and power > 0.5 else 1)
        guess[0] = angle
        return guess

    def move_to(self, angle: float) -> tuple[float, float]:
        """Return the profile's value and slope."""
        guess = self._guess(angle)
        scale, slopes = np.ones(len(guess)), self._likelihood.slopes
        scale[slopes] = max(4.0, *map(abs, guess[slopes].tolist())) / 4
        scale = scale[1:]
        square = scale[:, None] * scale

        def objective(others: Floats) -> tuple[float, Floats, Floats]:
            guess[1:] = scale * others
            value, self._gradient, self._hessian = self._likelihood.objective(guess)
            return value, self._gradient[1:] * scale, self._hessian[1:, 1:] * square

        best = maximize(objective, guess[1:] / scale, tolerance=1e-3, radius=1, max_evaluations=50)
        self._point = np.concatenate([[angle], scale * best.point])
        return best.value, float(self._gradient[0] + self._hessian[0] @ (self._point - guess))


def _end_of_arc(
    likelihood: PenalizedLikelihood, top: Maximum, best: float, z: float, side: int
) -> float:
    """Return how far the angle can turn to one side before the profile falls by ``z^2 / 2``."""
    ridge = _ProfilePath(likelihood, top)
    pole = math.pi / 2 - side * float(top.point[0])
    inside, outside = 0.0, math.inf
    proposal = math.sqrt((z**2 - 2 * (best - top.value)) * top.covariance[0, 0])
    for _ in range(_MOST_STRIDES):
        if inside >= math.pi or outside - inside < 1e-4 * inside:
            break
        if math.isfinite(outside):
            margin = (outside - inside) / 100
            trusted = inside + margin < proposal < outside - margin
            turn = proposal if trusted else (inside + outside) / 2
        else:
            turn = min(proposal if proposal > inside else math.inf, inside + _LONGEST_STRIDE)
            gap = pole - inside
            if gap > _POLE:  # near the pole, strides are tenfold changes of delta
                turn = min(turn, pole - gap / 10)
            else:
                turn = min(turn, pole + (_POLE if gap >= 0 else -10 * gap))
        value, slope = ridge.move_to(top.point[0] + side * turn)
        root = math.sqrt(2 * max(best - value, 0.0))
        if root >= z and inside <= pole < turn:
            return pole
        inside, outside = (turn, outside) if root < z else (inside, turn)
        # Newton's method on the root of the deviance, which is close to linear.
        proposal = turn + (z - root) * root / (-side * slope) if side * slope < 0 else math.inf
        near = abs(proposal - turn) < min(turn, abs(pole - turn)) / 10
        if abs(z - root) < _CLOSE and near:
            return proposal
    return min(outside, math.pi)


def admits_zero(problem: LatentProblem, best: float, alpha: float) -> bool:
    """Tell whether delta = 0 fits. Gamma drops out there too, so it adds degrees of freedom."""
    freedom = 1 + len(problem.nodes.susceptibility)
    return bool(2 * (best - problem.null.loglik) < chdtri(freedom, alpha))


def confidence_set(
    likelihood: PenalizedLikelihood, maxima: Sequence[Maximum], alpha: float
) -> Intervals:
    """Return the disjoint intervals of the deltas that a likelihood-ratio test keeps.

    ``maxima`` are converged, folded and highest first. An arc around one may pass through
    infinity, and then gives two rays. If 0 fits, the nearest arc is stretched to it. The result
    is in the data's units.
    """
    z, best = -float(ndtri(alpha / 2)), maxima[0].value
    half = math.pi / 2 - 1e-12
    arcs: list[tuple[float, float]] = []
    for top in maxima:
        angle = top.point[0]
        if best - top.value >= z**2 / 2 or any(low <= angle <= high for low, high in arcs):
            continue
        high = angle + _end_of_arc(likelihood, top, best, z, 1)
        if high - angle >= math.pi:
            return UNBOUNDED
        low = angle - _end_of_arc(likelihood, top, best, z, -1)
        arcs += [(low + turns * math.pi, high + turns * math.pi) for turns in (-1, 0, 1)]

    arcs = [(low, high) for low, high in arcs if low < half and high > -half]
    if admits_zero(likelihood.problem, best, alpha):
        low, high = min(arcs, key=lambda arc: max(arc[0], -arc[1]))
        arcs.append((min(low, 0.0), max(high, 0.0)))

    merged: list[tuple[float, float]] = []
    for low, high in sorted(arcs):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(merged.pop()[1], high)
        merged.append((low, high))

    def delta(angle: float) -> float:
        unit = float(likelihood.problem.units[0, 0])
        return unit * math.tan(angle) if abs(angle) < half else math.copysign(math.inf, angle)

    return tuple((delta(low), delta(high)) for low, high in merged)


def describe(pieces: Intervals) -> str:
    """Write a confidence set in words."""

    def piece(low: float, high: float) -> str:
        if math.isinf(low):
            return "any value" if math.isinf(high) else f"below {high:.4g}"
        return f"above {low:.4g}" if math.isinf(high) else f"{low:.4g} to {high:.4g}"

    return ", or ".join(piece(low, high) for low, high in pieces)
