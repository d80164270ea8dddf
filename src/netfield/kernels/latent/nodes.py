"""The likelihood and the published EM of the latent network logistic regression, on arrays."""

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.kernels._core import latent as _latent
from netfield.kernels._core.latent import (
    null_likelihood,
    rough_score_terms,
    score_terms,
    susceptible_sums,
)
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, SizeLimitError

__all__ = ["LatentNodes", "null_likelihood", "rough_score_terms", "score_terms", "susceptible_sums"]

MAX_COLUMNS = 2_000


class LatentNodes:
    """The nodes' outcomes and their three sets of columns, checked once for many evaluations.

    Each set has the shape (columns, nodes). The first of ``own`` is the intercept, and
    ``neighbors`` holds the neighbor sums of the others.
    """

    def __init__(
        self, outcome: ArrayLike, own: ArrayLike, neighbors: ArrayLike, susceptibility: ArrayLike
    ) -> None:
        self.outcome = checks.bits(outcome, "outcome", (None,)).astype(np.float64)
        count = len(self.outcome)
        own = checks.floats(own, "own", (None, count))
        susceptibility = checks.floats(susceptibility, "susceptibility", (None, count))
        if not (len(own) and len(susceptibility)):
            raise DataError("own and susceptibility each need a column, for the intercept.")
        if 2 * len(own) + len(susceptibility) > MAX_COLUMNS:
            raise SizeLimitError(
                f"Twice the covariates plus those of susceptibility may be {MAX_COLUMNS:,} at "
                "most. Reduce them, for instance to principal components."
            )
        neighbors = checks.floats(neighbors, "neighbors", (len(own) - 1, count))
        self.columns = np.concatenate([own, neighbors, susceptibility])
        self.own, self.susceptibility = self.columns[: len(own)], self.columns[2 * len(own) - 1 :]
        self.neighbors = self.columns[len(own) : 2 * len(own) - 1]

    def likelihood(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, gradient and Hessian, with a coefficient for each column."""
        return _latent.likelihood(self.columns, self.outcome, len(self.own), coef)

    def angle_likelihood(
        self, point: Floats, precision: float, begin: int, end: int
    ) -> tuple[float, Floats, Floats]:
        """Return the same at (angle, intercept, u, gamma), over a range of nodes.

        The own slopes are ``cos(angle) * u`` and the neighbors' are ``sin(angle) * u``. The value
        is less ``precision * |gamma|^2 / 2``.
        """
        data = self.columns, self.outcome, len(self.own)
        return _latent.angle_likelihood(*data, point, precision, begin, end)

    def em(
        self, start: Floats, units: Floats, tolerance: float, max_rounds: int
    ) -> tuple[Floats, int, bool]:
        """Return (delta, beta, gamma), the rounds taken, and whether the iteration settled.

        It has settled when a round moves ``units @ (delta, beta, gamma)`` by under ``tolerance``.
        """
        own = len(self.own)
        return _latent.em(self.columns, self.outcome, own, start, units, tolerance, max_rounds)
