"""The penalized likelihood, in coordinates in which an infinite delta is an ordinary point.

The data often fix ``delta * beta`` better than either factor. That leaves a ridge along which delta
runs to infinity and comes back from minus infinity as beta changes sign. So, with ``delta =
tan(angle)``, a node's own covariates get the coefficients ``cos(angle) * u`` and its neighbors'
get ``sin(angle) * u``. A point is (angle, intercept, u, gamma), all in standard units.
"""

import math
from dataclasses import replace

import numpy as np

from netfield.inference.maximize import Maximum
from netfield.latent.problem import Problem
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_NODES_A_TASK = 2**15  # fixed, so that the order of the sums does not depend on n_jobs


def embeddings(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """Return the maps to the kernel's coefficients: of the intercept and gamma, own, neighbors."""
    size, slopes = len(problem.names), len(problem.nodes.neighbors)
    fixed, own, neighbors = np.zeros((3, len(problem.nodes.columns), size))
    fixed[0, 1] = 1.0
    np.fill_diagonal(own[1 : 1 + slopes, 2:], 1.0)
    np.fill_diagonal(neighbors[1 + slopes : 1 + 2 * slopes, 2:], 1.0)
    np.fill_diagonal(fixed[1 + 2 * slopes :, 2 + slopes :], 1.0)
    return fixed, own, neighbors


class Likelihood:
    """An objective for ``maximize``: the log-likelihood plus the log of gamma's normal prior."""

    def __init__(self, problem: Problem, prior_sd: float | None, n_jobs: int = 1) -> None:
        self.problem = problem
        self._fixed, self._own, self._neighbors = embeddings(problem)
        self._slopes = slice(2, problem.beta.stop)
        self._turning = slice(1, 2 * len(problem.nodes.own) - 1)  # of the kernel's coefficients
        self._precision = np.zeros((len(problem.names),) * 2)
        if prior_sd is not None:
            np.fill_diagonal(self._precision[problem.gamma, problem.gamma], prior_sd**-2.0)
        self._run = Run(n_jobs=n_jobs)

    def penalty(self, point: Floats) -> float:
        return float(point @ self._precision @ point) / 2

    def _untied(self, coef: Floats) -> tuple[float, Floats, Floats]:
        nodes = self.problem.nodes
        count = len(nodes.outcome)
        if count <= _NODES_A_TASK:
            return nodes.likelihood(coef, 0, count)
        parts = self._run.map(
            lambda begin: nodes.likelihood(coef, begin, min(begin + _NODES_A_TASK, count)),
            range(0, count, _NODES_A_TASK),
            "Likelihood",
        )
        values, gradients, hessians = zip(*parts, strict=True)
        return math.fsum(values), np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        cos, sin = math.cos(point[0]), math.sin(point[0])
        jacobian = self._fixed + cos * self._own + sin * self._neighbors
        turn = cos * self._neighbors - sin * self._own  # the Jacobian's derivative in the angle
        coef = jacobian.dot(point)
        jacobian[:, 0] = turn.dot(point)
        value, score, curvature = self._untied(coef)

        hessian = jacobian.T.dot(curvature).dot(jacobian) - self._precision
        hessian[0] += score.dot(turn)
        hessian[0, 0] -= score[self._turning].dot(coef[self._turning])
        hessian[:, 0] = hessian[0]
        pull = self._precision.dot(point)
        return value - pull.dot(point) / 2, score.dot(jacobian) - pull, hessian

    def folded(self, end: Maximum) -> Maximum:
        """Bring the angle into [-pi/2, pi/2]: half a turn only changes the sign of u."""
        turns = round(end.point[0] / math.pi)
        signs = np.ones(len(end.point))
        signs[self._slopes] = (-1.0) ** turns
        point = signs * end.point
        point[0] -= turns * math.pi
        return replace(end, point=point, hessian=end.hessian * np.outer(signs, signs))

    def parameters(self, point: Floats) -> tuple[Floats, Floats]:
        """Return (delta, beta, gamma) at a point, and their Jacobian."""
        cos, sin = math.cos(point[0]), math.sin(point[0])
        factors = np.ones(len(point))
        factors[self._slopes] = cos
        theta, jacobian = factors * point, np.diag(factors)
        theta[0], jacobian[0, 0] = sin / cos, cos**-2
        jacobian[self._slopes, 0] = -sin * point[self._slopes]
        return theta, jacobian
