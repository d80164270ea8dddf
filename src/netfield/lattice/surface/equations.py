"""The mixed-model equations of one round: Newton's step, and the score of the surface's shape.

M is the information about the surface at the sites, and K its prior covariance.
"""

from typing import NamedTuple

import numpy as np

from netfield.lattice.surface.expansion import Expansion
from netfield.lattice.surface.posterior import Posterior
from netfield.runtime.arrays import Floats


class Probes(NamedTuple):
    """Hutchinson's (sites, k) random signs, scaled so that ``left @ right.T`` has mean k I."""

    left: Floats
    right: Floats


class NewtonStep(NamedTuple):
    move: Floats  # of the coefficients
    surface: Floats
    inverse: Floats  # of the information about the coefficients, with the surface free
    pull: Floats  # K^-1 surface
    probed: Floats  # (M + K^-1)^-1 times the left probes


class ShapeScore(NamedTuple):
    """For log variance, log reach, and a nugget: the variance of single sites.

    ``slopes`` says how the coefficients follow each, and ``explained`` how much of the information
    they take in doing so. ``moves`` says how the surface follows each.
    """

    score: Floats
    information: Floats
    slopes: Floats
    explained: Floats
    moves: Floats


def newton_step(
    at: Expansion, posterior: Posterior, point: Floats, surface: Floats, probes: Probes
) -> NewtonStep:
    """Solve for the coefficients and the surface together, with the latter eliminated."""
    working, size = at.site_score + at.site_information @ surface, len(point)
    solved = posterior.times(np.column_stack([at.on_sites, working, probes.left]))
    falls, alone = solved[:, :size], solved[:, size]
    ridge = np.eye(size)[-1]  # a unit prior keeps the first maps' coefficient, the last, finite
    inverse = np.linalg.inv(at.information + np.diag(ridge) - at.of_sites.T @ falls)
    move = inverse @ (at.score - ridge * point + (surface - alone) @ at.of_sites)
    surface = alone - falls @ move
    pull = working - at.on_sites @ move - at.site_information @ surface
    return NewtonStep(move, surface, inverse, pull, solved[:, size + 1 :])


def shape_score(
    at: Expansion, posterior: Posterior, step: NewtonStep, probes: Probes, shifts: Floats
) -> ShapeScore:
    """Return scores and average information (Gilmour, Thompson and Cullis 1995).

    With P = M - M (M + K^-1)^-1 M and a = K^-1 s, a score is (a' dK a - tr(P dK)) / 2. ``shifts``
    are the (sites, 3) derivatives of the surface's mean.
    """
    information = at.site_information
    trace = (information @ step.probed - probes.left) / probes.left.shape[1]
    left = np.column_stack([step.pull, trace])
    right = np.column_stack([step.pull, information @ probes.right])
    changes = posterior.prior.slopes(right)
    score = np.array([np.vdot(left, each) for each in changes]) / 2 + step.pull @ shifts
    directions = np.column_stack([*(each[:, 0] for each in changes), shifts])
    free = directions - posterior.times(information @ directions)
    products = directions.T @ (information @ free)
    average, both = products[:3, :3] / 2 + products[3:, 3:], free[:, :3] + free[:, 3:]
    slopes = -step.inverse @ (at.of_sites.T @ both)
    explained = -(both.T @ at.on_sites) @ slopes
    return ShapeScore(score, (average + average.T) / 2, slopes, (explained + explained.T) / 2, both)
