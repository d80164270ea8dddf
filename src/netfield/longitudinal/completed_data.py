"""The data as the graphical lasso sees them: whitened in time, with hidden values filled in.

Filled-in values vary less than the true ones. ``Imputation`` adds the variance that they lack.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netfield.kernels.dense import gram
from netfield.kernels.precision.blocked import subtract_outer_sum
from netfield.kernels.precision.solver import GlassoResult, deviance
from netfield.kernels.precision.sparse import Symmetric
from netfield.longitudinal.margins.rates import Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Imputation:
    """The distribution of hidden cells and totals, given the pilot network's ``precision``.

    It describes whitened and standardized samples. A sample's total has a flat prior (Fang et al.
    2017). With no hidden cell, ``expected_covariance`` is EM's exact E-step. With some it is an
    approximation: whitening mixes a subject's samples, and yet each whitened cell is taken to be
    just as hidden as the cell in its place.
    """

    precision: Symmetric
    hidden_share: Floats | None  # (samples, variables): 0 if known, 1 if missing, censored between
    has_totals: bool

    @cached_property
    def _row_sums(self) -> Floats:
        """P 1, for the precision P. A total's variance, given its sample's ratios, is 1 / 1'P 1."""
        entries = self.precision.entries
        return np.asarray(np.bincount(entries.rows, entries.values), dtype=np.float64)

    @property
    def total_weights(self) -> Floats:
        """The weights w = P 1 / 1'P 1, by which a sample's residuals estimate its total."""
        return np.asarray(self._row_sums / self._row_sums.sum())

    @property
    def total_entropy(self) -> float:
        """Twice the entropy of a whitened sample's total, if all its cells are known."""
        return float(1 + np.log(2 * np.pi / self._row_sums.sum()))

    def less_totals(self, residuals: Floats) -> Floats:
        """Return the residuals less their samples' expected totals."""
        if not self.has_totals:
            return residuals
        return np.asarray(residuals - (residuals @ self.total_weights)[:, None])

    def expected_covariance(
        self, covariance: Floats, rows: Mask | None = None, dtype: type = float
    ) -> Floats:
        """Turn the covariance S of the filled-in ``rows`` into that expected of their true values.

        Taking off the expected totals gives (I - 1 w') S (I - w 1'). To that are added the variance
        of the totals, and that of the hidden cells. The matrix is overwritten, and products are
        taken in ``dtype``.
        """
        hidden = self.hidden_share
        if hidden is not None and rows is not None:
            hidden = hidden[rows]
        # Parts that move together exactly would shrink each other's variances without end.
        ridge = 1e-8 * covariance.diagonal().mean()
        if self.has_totals:
            # The product above is S - 1 u' - u 1', with u = S w - w'S w / 2.
            u = covariance @ self.total_weights
            u -= u @ self.total_weights / 2
            if hidden is None:
                u -= 0.5 / self._row_sums.sum()  # adds the total's variance to every entry
            else:
                gram(self._total_loadings(hidden).astype(dtype, copy=False), onto=covariance)
            subtract_outer_sum(covariance, u)
        if hidden is not None:
            own = self._covariance_of_cells(hidden).entries
            covariance[own.rows, own.columns] += own.values
        covariance.flat[:: len(covariance) + 1] += ridge
        return covariance

    def _covariance_of_cells(self, hidden: Floats) -> Symmetric:
        """Return the hidden cells' covariance given the known ones, averaged over the samples.

        It is the inverse of their block of P, to first order in the edges: 1 / P_jj on the
        diagonal, and -P_jl / (P_jj P_ll) off it.
        """
        precision, variance = self.precision, 1 / self.precision.diagonal
        links = precision.products(hidden) * precision.values / len(hidden)
        links *= variance[precision.source] * variance[precision.target]
        linked = replace(precision, diagonal=hidden.mean(axis=0) * variance, values=links)
        # Shrunk so that it stays semidefinite.
        return replace(linked, values=-links / max(linked.largest_eigenvalue() - 1, 1.0))

    def _total_loadings(self, hidden: Floats) -> Floats:
        """Return rows whose Gram matrix is the covariance that the unknown totals add.

        An error in a sample's total shifts its known cells by as much. It shifts a hidden cell only
        through that cell's regression on the known ones. Each row is those shifts, times the
        standard error of the total.
        """
        known, diagonal, entries = 1 - hidden, self.precision.diagonal, self.precision.entries
        regressed = known - known @ entries / diagonal
        loadings = known + hidden * regressed
        information = np.einsum("ij,ij->i", loadings @ entries, loadings)
        information += (known * hidden * (1 - regressed) ** 2) @ diagonal
        loadings /= np.sqrt(len(hidden) * np.maximum(information, 1e-9 * diagonal.min()))[:, None]
        return np.asarray(loadings)


@dataclass(frozen=True, eq=False)
class CompletedData:
    """Samples with a value in every cell, the rates that whiten them, and so their covariance."""

    samples: Samples
    rates: Rates
    imputation: Imputation | None = None  # None if nothing was hidden
    converged: bool = True  # the EM behind ``imputation``

    @cached_property
    def whitened(self) -> Whitened:
        return self.rates.whiten(self.samples)

    @property
    def mean(self) -> Floats:
        """The mean's coefficients, for the standardized design and values."""
        return self.whitened.mean

    @cached_property
    def standard_covariance(self) -> Floats:
        """The expected covariance of the whitened residuals, for the standardized values."""
        if self.imputation is None:
            return self.whitened.own_covariance
        return self.imputation.expected_covariance(self.whitened.covariance(self.mean))

    @cached_property
    def covariance(self) -> Floats:
        """The same in the data's units: the S of the graphical lasso."""
        return self._in_units(self.standard_covariance)

    def _in_units(self, covariance: Floats) -> Floats:
        scale = self.samples.scale
        return covariance if np.all(scale == 1) else covariance * np.outer(scale, scale)

    def covariance_of(self, mean: Floats, subjects: Mask) -> Floats:
        """Return the covariance of some subjects about a mean, in the data's units."""
        covariance = self.whitened.covariance(mean, subjects)
        if self.imputation is not None:
            rows = subjects[self.samples.subject]
            covariance = self.imputation.expected_covariance(covariance, rows)
        return self._in_units(covariance)

    def log_likelihood(self, network: GlassoResult) -> float:
        """Return the paper's (6), with its constant; with anything hidden, EM's objective."""
        n, p = self.samples.values.shape
        gaussian = n * (deviance(network, self.covariance) + p * np.log(2 * np.pi))
        if self.imputation is not None and self.imputation.has_totals:
            gaussian, p = gaussian - n * self.imputation.total_entropy, p - 1
        in_time = p * self.whitened.log_det.sum()
        return float(-(gaussian + in_time) / 2 - self.rates.posterior.divergence)
