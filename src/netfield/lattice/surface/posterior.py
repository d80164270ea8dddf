"""A surface's prior, and the normal approximation to it given the maps, as linear operators."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from netfield.lattice.surface.basis import Basis
from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

_RESIDUAL = 1e-4  # relative; the next Newton step makes up for it
_MOST_STEPS = 2000  # a safeguard: the steps needed grow as the root of a knot's information


class Prior(NamedTuple):
    """The covariance K = variance * correlations + nugget * I."""

    knots: Basis
    variance: float
    nugget: float

    def factor(self) -> Any:
        """Return a sparse F with K = F F'."""
        smooth = np.sqrt(self.variance) * self.knots.matrix
        if not self.nugget:
            return smooth
        single = np.sqrt(self.nugget) * sparse.identity(smooth.shape[0])
        return sparse.csr_array(sparse.hstack([smooth, single]))

    def slopes(self, values: Floats) -> list[Floats]:
        """Multiply values by the derivatives of K in log variance, log reach and the nugget."""
        knots, variance, _ = self
        return [
            variance * knots.correlate(values),
            variance * knots.correlate_slope(values),
            values,
        ]


class Posterior:
    """With information M and the prior K = F F', this is (M + K^-1)^-1 = F (F'MF + I)^-1 F'."""

    def __init__(self, prior: Prior, information: Any) -> None:
        self.prior, self._factor = prior, prior.factor()
        self._information = information
        self._by_knot = self._factor.T.tocsr() @ (information @ self._factor)

    def times(self, values: Floats) -> Floats:
        """Multiply (sites, k) values by the covariance."""
        product: Floats = self._factor @ self._solve(self._factor.T @ values)
        return product

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw an error of the surface, from a draw of its score and one of its prior."""
        # A dominant diagonal makes M a sum of squares: one for each pair, and one for each site.
        pairs, diagonal = sparse.triu(self._information, 1).tocoo(), self._information.diagonal()
        ends, sizes = np.r_[pairs.row, pairs.col], np.abs(pairs.data)
        noise, n = np.sqrt(sizes) * rng.standard_normal(len(sizes)), len(diagonal)
        rest = np.maximum(diagonal - np.bincount(ends, np.tile(sizes, 2), n), 0)
        score = np.sqrt(rest) * rng.standard_normal(n)
        score += np.bincount(ends, np.r_[noise, np.sign(pairs.data) * noise], n)
        right = self._factor.T @ score + rng.standard_normal(self._factor.shape[1])
        error: Floats = self._factor @ self._solve(right[:, None])[:, 0]
        return error

    def _solve(self, right: Floats) -> Floats:
        """Solve (F'MF + I) x = right by conjugate gradients. SciPy's take one column at a time."""

        def dots(first: Floats, second: Floats) -> Floats:
            return np.asarray(np.einsum("ij,ij->j", first, second) + np.finfo(float).tiny)

        solution, residual, direction = np.zeros(right.shape), right.copy(), right.copy()
        size = dots(residual, residual)
        goal = _RESIDUAL**2 * size + 2 * np.finfo(float).tiny
        for _ in range(_MOST_STEPS):
            if np.all(size <= goal):
                break
            raise_if_cancelled()
            image = self._by_knot @ direction
            image += direction
            length = size / dots(direction, image)
            solution += length * direction
            residual -= length * image
            size, before = dots(residual, residual), size
            direction *= size / before
            direction += residual
        return solution
