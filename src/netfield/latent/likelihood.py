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
from netfield.kernels.objective import summed
from netfield.latent.problem import LatentProblem
from netfield.runtime.arrays import Floats

_NODES_A_TASK = 2**14  # fixed, so that the order of the sums does not depend on n_jobs
_WORTH_THREADS = 2**22  # values; fewer take about as long as starting the threads


class PenalizedLikelihood:
    """Its ``objective`` is the log-likelihood plus the log of gamma's normal prior."""

    def __init__(self, problem: LatentProblem, prior_sd: float | None, n_jobs: int = 1) -> None:
        self.problem = problem
        self.slopes = slice(2, problem.beta.stop)
        self._precision = 0.0 if prior_sd is None else prior_sd**-2.0
        nodes, count = problem.nodes, len(problem.nodes.outcome)
        parts = [  # the prior counts in the first
            nodes.angle_likelihood(
                0.0 if begin else self._precision, begin, min(begin + _NODES_A_TASK, count)
            )
            for begin in range(0, count, _NODES_A_TASK)
        ]
        self.objective = summed(parts, n_jobs if nodes.columns.size >= _WORTH_THREADS else 1)

    def penalty(self, point: Floats) -> float:
        gamma = point[self.problem.gamma]
        return self._precision * float(gamma @ gamma) / 2

    def folded(self, end: Maximum) -> Maximum:
        """Bring the angle into [-pi/2, pi/2]: half a turn only changes the sign of u."""
        turns = round(end.point[0] / math.pi)
        signs = np.ones(len(end.point))
        signs[self.slopes] = (-1.0) ** turns
        point = signs * end.point
        point[0] -= turns * math.pi
        return replace(end, point=point, hessian=end.hessian * np.outer(signs, signs))

    def parameters(self, point: Floats) -> tuple[Floats, Floats]:
        """Return (delta, beta, gamma) at a point, and their Jacobian."""
        cos, sin = math.cos(point[0]), math.sin(point[0])
        factors = np.ones(len(point))
        factors[self.slopes] = cos
        theta, jacobian = factors * point, np.diag(factors)
        theta[0], jacobian[0, 0] = sin / cos, cos**-2
        jacobian[self.slopes, 0] = -sin * point[self.slopes]
        return theta, jacobian
