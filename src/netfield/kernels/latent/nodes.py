"""The likelihood and the published EM of the latent network logistic regression, on arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from netfield.kernels import checks
from netfield.kernels._core import latent as _latent
from netfield.kernels._core.latent import null_likelihood
from netfield.kernels.objective import Objective
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, SizeLimitError

__all__ = ["LatentNodes", "SusceptibilityGrid", "null_likelihood"]

MAX_COLUMNS = 2_000

_NONE_KEPT = np.empty(0)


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
        return _latent.likelihood(self.columns, self.outcome, len(self.own))(coef)

    def angle_likelihood(self, precision: float, begin: int, end: int) -> Objective:
        """Return the likelihood of (angle, intercept, u, gamma), over a range of nodes.

        The own slopes are ``cos(angle) * u`` and the neighbors' are ``sin(angle) * u``. The value
        is less ``precision * |gamma|^2 / 2``.
        """
        data = self.columns, self.outcome, len(self.own)
        return _latent.angle_likelihood(*data, precision, begin, end)

    def em(
        self, start: Floats, units: Floats, tolerance: float, max_rounds: int
    ) -> tuple[Floats, int, bool]:
        """Return (delta, beta, gamma), the rounds taken, and whether the iteration settled.

        It has settled when a round moves ``units @ (delta, beta, gamma)`` by under ``tolerance``.
        """
        own = len(self.own)
        return _latent.em(self.columns, self.outcome, own, start, units, tolerance, max_rounds)


class SusceptibilityGrid:
    """The nodes' chances of being susceptible at each row of ``gammas``, and sums over them.

    With ``keep``, the chances that ``sums`` finds serve all later calls on the same nodes.
    """

    def __init__(self, columns: Floats, gammas: Floats, keep: bool = False) -> None:
        self._columns, self._gammas, self._keep = columns, np.ascontiguousarray(gammas), keep
        self._kept: dict[tuple[int, int], Floats] = {}

    def __len__(self) -> int:
        return len(self._gammas)

    def sums(self, weights: Floats, nodes: slice) -> Floats:
        """Return the (points, weights) totals of each weight times the chances."""
        grid, span = (self._columns, self._gammas), (nodes.start, nodes.stop)
        if self._keep and span not in self._kept:
            self._kept[span] = _latent.chances(*grid, *span)
        return _latent.susceptible_sums(*grid, self._kept.get(span, _NONE_KEPT), weights, *span)

    def terms(
        self,
        leverage: tuple[Floats, Floats, Floats],
        factors: tuple[Floats, Floats],
        nodes: slice,
        points: Ints | slice,
        exact: bool,
    ) -> tuple[Floats, NDArray[Any]]:
        """Return four moments of the leverages at some points, and each one times two factors.

        ``leverage`` has the own columns, their shifts at every point, and three rows by node: the
        pull, and the weights of the leverage's square and cube. ``factors`` are by point and by
        node. The moments are the sums of the leverage times the latter, of the squares of those,
        and of the two weighted powers. Unless ``exact``, the products are in single precision.
        """
        (own, shifts, by_node), (scale, factor) = leverage, factors
        span, is_whole = (
            (nodes.start, nodes.stop),
            isinstance(points, slice) and points == slice(None),
        )
        kept = self._kept.get(span, _NONE_KEPT) if is_whole else _NONE_KEPT
        grid = self._columns, self._gammas[points], kept
        kernel = _latent.score_terms if exact else _latent.rough_score_terms
        return kernel(*grid, own, shifts[points], by_node, scale[points], factor, *span)
