"""The graphical lasso's solver, which trusts its arguments, and its results."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels._core import glasso as _glasso
from netfield.kernels.dense import cholesky, inverse_from_factor
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, SizeLimitError

MAX_VARIABLES = 5_000
TOLERANCE = 1e-12
MAX_SWEEPS = 1000
_LARGEST_ALL_DOUBLE = 60  # variables; past that, most sweeps are in single precision
_LARGEST_LAPACK_CALL = 2_500  # a larger matrix is factored in steps, between which Ctrl-C works


@dataclass(frozen=True, eq=False, repr=False)
class GlassoResult:
    """The solution of the graphical lasso at one penalty.

    Attributes
    ----------
    diagonal : ndarray, shape (variables,)
        The diagonal of ``precision``.
    source, target, values : ndarray, shape (edges,)
        The row, the column and the value of each nonzero entry above the diagonal.
    log_det : float
        The log determinant of ``precision``.
    gap : float
        The duality gap: the objective is at most this far above its minimum.
    sweeps : int
        Passes over the variables, in the component that took the most.
    converged : bool
        Whether the gap met the tolerance.
    """

    diagonal: Floats
    source: Ints
    target: Ints
    values: Floats
    log_det: float
    gap: float
    sweeps: int
    converged: bool

    @property
    def n_edges(self) -> int:
        """The number of nonzero entries above the diagonal."""
        return len(self.values)

    @cached_property
    def precision(self) -> Floats:
        """The symmetric, positive definite estimate. It is kept sparse until first read."""
        return dense_precision(self)

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of ``precision``."""
        scale = np.outer(self.diagonal**-0.5, self.diagonal**-0.5)
        inverse = inverse_from_factor(cholesky(self.precision * scale))
        return np.asarray((inverse + inverse.T) * scale / 2, dtype=np.float64)

    def __repr__(self) -> str:
        size = len(self.diagonal)
        return f"<GlassoResult: {size} variables, {self.n_edges} edges, gap {self.gap:.1e}>"


def dense_precision(result: GlassoResult) -> Floats:
    """Return a new precision matrix. Unlike ``precision``, the result does not keep it."""
    matrix = np.diag(result.diagonal)
    matrix[result.source, result.target] = matrix[result.target, result.source] = result.values
    return matrix


def deviance(result: GlassoResult, covariance: Floats) -> float:
    """Return ``trace(covariance @ precision) - log_det``."""
    edges = covariance[result.source, result.target] @ result.values
    return float(covariance.diagonal() @ result.diagonal + 2 * edges - result.log_det)


def check_size(variables: int) -> None:
    """Refuse a problem past the limit."""
    if variables > MAX_VARIABLES:
        raise SizeLimitError(
            f"There are {variables:,} variables, and the graphical lasso is limited to "
            f"{MAX_VARIABLES:,}. Drop or pool the rare ones first."
        )


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise DataError(
            f"The graphical lasso fails: {error}. With fewer samples than variables, or "
            "collinear variables, it needs a larger penalty or fewer unpenalized pairs."
        ) from None


class GlassoSolver:
    """Solves one penalty at a time, starting each from the last. An infinite weight forces a zero.

    The matrices are not copied, and must not change while it is in use.
    """

    def __init__(
        self,
        covariance: Floats,
        weights: Floats,
        least_penalty: float,
        tolerance: float = TOLERANCE,
    ) -> None:
        sizes = _LARGEST_ALL_DOUBLE, _LARGEST_LAPACK_CALL
        with _explaining_failure():
            self._kernel = _glasso.GlassoSolver(
                covariance, weights, least_penalty, tolerance, MAX_SWEEPS, *sizes
            )

    def renew(self, covariance: Floats, weights: Floats) -> None:
        """Go on with matrices that are close to the last."""
        with _explaining_failure():
            self._kernel.renew(covariance, weights)

    def solve(self, penalty: float, rough_tolerance: float | None = None) -> GlassoResult:
        """Solve to the tolerance, or only until a sweep changes each variable by a rough one.

        A rough solution of a large problem has no log determinant or gap, and may not be positive
        definite.
        """
        with _explaining_failure():
            return GlassoResult(*self._kernel.solve(penalty, rough_tolerance))


def walk_path(covariance: Floats, weights: Floats, penalties: Floats) -> Iterator[GlassoResult]:
    """Solve for falling penalties, each when it is asked for."""
    if len(penalties):
        yield from map(GlassoSolver(covariance, weights, penalties[-1]).solve, penalties)
