"""The distribution of what is hidden, given a network: EM's E-step.

A whitened sample is ``y = D c + e``, where e has the sparse precision P. Each column of D is the
direction in which a shared cause c moves the variables. For the total of a composition it is known,
a 1 for each part, and the total has a flat prior (Fang et al. 2017). For a factor it is estimated,
as the loadings, and the factor is standard normal. Some cells of y may be hidden too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from netfield.kernels.dense import gram
from netfield.kernels.precision.blocked import subtract_products
from netfield.kernels.precision.sparse import Symmetric
from netfield.runtime.arrays import Floats, Mask

_STEPS = 2  # of subspace iteration, in a round of EM
_LEAST_FACTOR = 1e-3  # its variance over the noise along it; at zero its direction would be lost


@dataclass(frozen=True, eq=False)
class Imputation:
    """The distribution of hidden cells and causes, given the pilot network's ``precision``.

    It describes whitened and standardized samples. With no hidden cell, ``expected_covariance`` is
    exact. With some it is an approximation: whitening mixes a subject's samples, and yet each
    whitened cell is taken to be just as hidden as the cell in its place.
    """

    precision: Symmetric
    hidden_share: Floats | None  # (samples, variables): 0 if known, 1 if missing, censored between
    totals: Floats  # (variables, compositions)
    loadings: Floats  # (variables, factors)

    @cached_property
    def directions(self) -> Floats:
        """D: the totals' first, and then the factors'."""
        return np.hstack([self.totals, self.loadings])

    @cached_property
    def _prior(self) -> Floats:
        return np.diag(np.repeat([0.0, 1.0], [self.totals.shape[1], self.loadings.shape[1]]))

    def _times_precision(self, columns: Floats) -> Floats:
        return (columns.T @ self.precision.entries).T if columns.size else columns

    @cached_property
    def _information(self) -> Floats:
        """M = D'P D plus the prior's: the precision of the causes, given a whole sample."""
        return np.asarray(self.directions.T @ self._times_precision(self.directions) + self._prior)

    @cached_property
    def _weights(self) -> Floats:
        """W = P D inv(M), by which a sample's residuals estimate its causes."""
        return self._times_precision(self.directions) @ np.linalg.inv(self._information)

    @property
    def entropy(self) -> float:
        """What the causes add to twice a sample's log-likelihood, if all its cells are known."""
        totals = self.totals.shape[1] * (1 + np.log(2 * np.pi))
        return float(totals - np.linalg.slogdet(self._information)[1])

    def less_causes(self, residuals: Floats) -> Floats:
        """Return the residuals less their samples' expected causes."""
        return np.asarray(residuals - residuals @ self._weights @ self.directions.T)

    def expected_totals(self, residuals: Floats) -> Floats:
        """Return what the totals are expected to add to each cell."""
        return np.asarray(residuals @ self._weights[:, : self.totals.shape[1]] @ self.totals.T)

    def without_priors(self) -> "Imputation":
        """Treat the factors as totals, of which nothing is known beforehand.

        Their loadings were fitted, so the data say nothing of the network along them.
        """
        return replace(self, totals=self.directions, loadings=self.loadings[:, :0])

    def with_better_loadings(self, scatter: Floats) -> "Imputation":
        """Move toward the loadings that are most likely given the network (Joreskog 1967).

        They are the leading eigenvectors of S P, once the totals are projected out of P. Each step
        of subspace iteration takes time quadratic in the variables.
        """
        if not self.loadings.size:
            return self
        known = replace(self, loadings=self.loadings[:, :0])
        variance = np.zeros((len(scatter), 1))  # that the filled-in cells lack
        if self.hidden_share is not None:
            variance[:, 0] = self.hidden_share.mean(axis=0) / self.precision.diagonal

        def pulled(columns: Floats) -> Floats:
            return self._times_precision(known.less_causes(columns.T).T)

        basis = self.loadings
        for _ in range(_STEPS):
            pulls = pulled(basis)
            basis = np.linalg.qr(known.less_causes((scatter @ pulls + variance * pulls).T).T)[0]
        pulls = pulled(basis)
        sizes, axes = linalg.eigh(pulls.T @ (scatter @ pulls + variance * pulls), basis.T @ pulls)
        loadings = basis @ axes * np.sqrt(np.maximum(sizes - 1, _LEAST_FACTOR))
        return replace(self, loadings=np.ascontiguousarray(loadings[:, ::-1]))

    def expected_covariance(self, covariance: Floats, rows: Mask | None = None) -> Floats:
        """Turn the covariance S of the filled-in ``rows`` into that expected of their e.

        Taking off the expected causes gives (I - D W') S (I - W D'). To that are added the variance
        of the causes, and that of the hidden cells. The matrix is overwritten.
        """
        hidden = self.hidden_share
        if hidden is not None and rows is not None:
            hidden = hidden[rows]
        # Parts that move together exactly would shrink each other's variances without end.
        ridge = 1e-8 * covariance.diagonal().mean()
        if self.directions.size:
            # The product above is S - D U' - U D', with U = S W - D W'S W / 2.
            across = covariance @ self._weights
            inner = self._weights.T @ across
            if hidden is None:
                inner += np.linalg.inv(self._information)
            else:
                gram(self._errors_of_causes(hidden), onto=covariance)
            subtract_products(covariance, self.directions, across - self.directions @ inner / 2)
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

    def _errors_of_causes(self, hidden: Floats) -> Floats:
        """Return rows whose Gram matrix is the covariance that the unknown causes add.

        An error in a sample's cause shifts its known cells along the cause's direction. It shifts a
        hidden cell only through that cell's regression on the known ones. Each sample's rows are
        those shifts, times a root of its causes' covariance.
        """
        known, diagonal, entries = 1 - hidden, self.precision.diagonal, self.precision.entries
        (n, p), directions = hidden.shape, self.directions.T

        def pulled(shifts: Floats) -> Floats:
            return (shifts.reshape(-1, p) @ entries).reshape(shifts.shape)

        shifts = known[:, None] * directions  # (samples, causes, variables)
        regressed = shifts - pulled(shifts) / diagonal
        shifts += hidden[:, None] * regressed
        regressed -= directions
        information = pulled(shifts) @ shifts.swapaxes(1, 2)
        information += (regressed * (known * hidden * diagonal)[:, None]) @ regressed.swapaxes(1, 2)
        information += self._prior + 1e-9 * diagonal.min() * np.eye(len(directions))
        roots = np.linalg.inv(np.linalg.cholesky(n * information))
        return np.asarray((roots @ shifts).reshape(-1, p))
