"""Sparse matrices between the variables, and their products with the samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels._core import glasso as _glasso
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import raise_if_cancelled

_BATCH = 1 << 21  # entries of the matrices that are solved at a time


@dataclass(frozen=True, eq=False)
class Sparse:
    """A square matrix, by its nonzero entries."""

    size: int
    rows: Ints
    columns: Ints
    values: Floats

    __array_ufunc__ = None  # so that NumPy leaves ``array @ self`` to the method below

    def __rmatmul__(self, matrix: Floats) -> Floats:
        return _glasso.times_sparse(matrix, self.rows, self.columns, self.values)

    @cached_property
    def diagonal(self) -> Floats:
        own = self.rows == self.columns
        return np.asarray(np.bincount(self.rows[own], self.values[own], self.size), np.float64)

    def dense(self) -> Floats:
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = self.values
        return matrix


@dataclass(frozen=True, eq=False)
class Symmetric:
    """A symmetric matrix, by its diagonal and its nonzero entries above that."""

    diagonal: Floats
    source: Ints
    target: Ints
    values: Floats

    @classmethod
    def of_diagonal(cls, diagonal: Floats) -> "Symmetric":
        return cls(diagonal, np.zeros(0, int), np.zeros(0, int), np.zeros(0))

    @cached_property
    def entries(self) -> Sparse:
        own = np.arange(len(self.diagonal))
        return Sparse(
            len(own),
            np.concatenate([own, self.source, self.target]),
            np.concatenate([own, self.target, self.source]),
            np.concatenate([self.diagonal, self.values, self.values]),
        )

    def standardized(self) -> Floats:
        """Return ``values`` for the matrix scaled to a unit diagonal."""
        scale = np.maximum(self.diagonal, 1e-300) ** -0.5
        return np.asarray(self.values * scale[self.source] * scale[self.target])

    def largest_eigenvalue(self) -> float:
        """Estimate it by eight power iterations, for the matrix scaled to a unit diagonal."""
        scale = np.maximum(self.diagonal, 1e-300) ** -0.5
        vector, size = np.cos(np.arange(len(scale)) * 2.0), 1.0
        for _ in range(8):
            vector = scale * ((scale * vector)[None] @ self.entries)[0]
            size = max(float(np.linalg.norm(vector)), 1e-300)
            vector /= size
        return size

    def products(self, samples: Floats) -> Floats:
        """Return ``samples.T @ samples`` at the places of ``values``."""
        return _glasso.pair_products(samples, self.source, self.target)


def nodewise(
    correlation: Floats, neighbors: Symmetric, most: int, samples: Floats
) -> tuple[Sparse, Floats, Floats]:
    """Regress each variable on at most so many of its strongest neighbors, without a penalty.

    Return the columns of the precision matrix that the regressions imply, the samples times those,
    and the samples' leverages.
    """
    entries, p = neighbors.entries, len(correlation)
    # Within each column: the neighbors from the strongest, and then the variable itself.
    is_own = entries.rows == entries.columns
    order = np.lexsort((np.where(is_own, 1.0, -np.abs(entries.values)), entries.columns))
    columns = entries.columns[order]
    kept = is_own[order] | (np.arange(len(order)) - np.searchsorted(columns, columns) < most)
    rows, columns = entries.rows[order][kept], columns[kept]
    starts = np.searchsorted(columns, np.arange(p + 1))
    n = len(samples)
    series = np.zeros((p, n + -n % _glasso.NODEWISE_TILE))
    series[:, :n] = samples.T
    values, residuals, leverage = _glasso.nodewise(correlation, series, rows, starts)
    return Sparse(p, rows, columns, values), residuals[:, :n].T, leverage[:, :n].T / n


def pair_precisions(
    correlation: Floats, uses: Mask, source: Ints, target: Ints
) -> tuple[Floats, Ints]:
    """Return each pair's (2, 2) precision given the variables that either ``uses``, and how many.

    Row j of ``uses`` marks the variables of j's regression, with j itself.
    """
    blocks, counts = np.empty((len(source), 2, 2)), np.empty(len(source), int)
    sizes = np.count_nonzero(uses, axis=1)
    bounds = sizes[source] + sizes[target]
    order = np.argsort(-bounds, kind="stable")
    while len(order):
        raise_if_cancelled()
        largest = bounds[order[0]]
        batch, order = np.split(order, [max(_BATCH // max(largest**2, len(uses)), 1)])
        ends, every = np.column_stack([source[batch], target[batch]]), np.arange(len(batch))
        given = uses[ends[:, 0]] | uses[ends[:, 1]]
        given[every[:, None], ends] = False
        counts[batch] = own = np.count_nonzero(given, axis=1)
        # The pair comes first. Shorter sets are padded with independent variables.
        is_real = np.arange(-2, own.max()) < own[:, None]
        members = np.zeros(is_real.shape, int)
        members[:, :2], members[:, 2:][is_real[:, 2:]] = ends, np.nonzero(given)[1]
        matrices = correlation[members[:, :, None], members[:, None]]
        matrices *= is_real[:, :, None] & is_real[:, None]
        diagonal = np.arange(is_real.shape[1])
        matrices[:, diagonal, diagonal] = 1 + 1e-9  # keeps copies of a variable apart
        blocks[batch] = np.linalg.solve(matrices, np.eye(len(diagonal), 2)[None])[:, :2]
    return blocks, counts
