"""What hidden cells and unknown totals add to a covariance, beyond their expected values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netfield.kernels.dense import blocks, gram
from netfield.kernels.precision.sparse import Symmetric
from netfield.runtime.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Unseen:
    """The law of the unseen under a pilot ``precision``, for whitened and standardized samples.

    A sample's total has a flat prior (Fang et al. 2017). With no hidden cell this is EM's exact
    step. With some, it treats a cell's hiddenness as its whitened sample's.
    """

    precision: Symmetric
    hiddenness: Floats | None  # (samples, variables)
    has_totals: bool

    def times(self, rows: Floats) -> Floats:
        """Return the rows times the precision."""
        return self.precision.entries.after(rows)

    @cached_property
    def _row_sums(self) -> Floats:
        entries = self.precision.entries
        return np.asarray(np.bincount(entries.rows, entries.values), dtype=np.float64)

    @property
    def total_weights(self) -> Floats:
        """The weights by which a sample's residuals estimate its total."""
        return np.asarray(self._row_sums / self._row_sums.sum())

    def net(self, residuals: Floats) -> Floats:
        """Return the residuals less their samples' expected totals."""
        if not self.has_totals:
            return residuals
        return np.asarray(residuals - (residuals @ self.total_weights)[:, None])

    def complete(self, covariance: Floats, rows: Mask | None = None, kind: type = float) -> Floats:
        """Turn the covariance of some samples' expected values into their expected covariance.

        The matrix is overwritten. ``kind`` is the type of number in which products are taken.
        """
        hidden = (
            self.hiddenness if rows is None or self.hiddenness is None else self.hiddenness[rows]
        )
        # Parts that move together exactly would shrink each other's variances without end.
        ridge = 1e-8 * covariance.diagonal().mean()
        if self.has_totals:
            shared = covariance @ self.total_weights
            shared -= shared @ self.total_weights / 2
            if hidden is None:
                shared -= 0.5 / self._row_sums.sum()
            else:
                gram(self._loadings(hidden).astype(kind, copy=False), onto=covariance)
            for block in blocks(len(shared)):
                covariance[block] -= shared + shared[block, None]
        if hidden is not None:
            own = self._of_cells(hidden).entries
            covariance[own.rows, own.columns] += own.values
        covariance.flat[:: len(covariance) + 1] += ridge
        return covariance

    def _of_cells(self, hidden: Floats) -> Symmetric:
        """Return the hidden cells' own covariance, to first order in the edges between them."""
        precision, variance = self.precision, 1 / self.precision.diagonal
        links = precision.products(hidden) * precision.values / len(hidden)
        links *= variance[precision.source] * variance[precision.target]
        linked = replace(precision, diagonal=hidden.mean(axis=0) * variance, values=links)
        # Shrunk so that it stays semidefinite.
        return replace(linked, values=-links / max(linked.largest_eigenvalue() - 1, 1.0))

    def _loadings(self, hidden: Floats) -> Floats:
        """Return rows whose Gram matrix is the covariance that comes from the totals.

        Known cells carry a sample's total, and hidden ones only as far as they follow those.
        """
        known, diagonal = 1 - hidden, self.precision.diagonal
        followed = known - self.times(known) / diagonal
        loadings = known + hidden * followed
        information = np.einsum("ij,ij->i", self.times(loadings), loadings)
        information += (known * hidden * (1 - followed) ** 2) @ diagonal
        loadings /= np.sqrt(len(hidden) * np.maximum(information, 1e-9 * diagonal.min()))[:, None]
        return np.asarray(loadings)

    @property
    def entropy(self) -> float:
        """Twice the entropy of a whitened sample's total, if all its cells are known."""
        return float(1 + np.log(2 * np.pi / self._row_sums.sum()))
