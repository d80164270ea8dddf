"""The data as the graphical lasso sees them: independent rows, with hidden values filled in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels.precision.series import PseudoObservations
from netfield.kernels.precision.solver import GlassoResult, deviance
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.hidden.imputation import Imputation
from netfield.longitudinal.margins.rates import Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.shares import DIFFUSE_LEVEL
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class CompletedData:
    """Samples with a value in every cell, the rates that whiten them, and so their covariance.

    Whitening gives an independent row for each sample. Where subjects have levels, the rows are
    contrasts, and a subject's first sample gives none.
    """

    samples: Samples
    rates: Rates
    imputation: Imputation | None = None  # None if nothing was hidden
    converged: bool = True  # the EM behind ``imputation``
    cells: PseudoObservations | None = None  # as that EM left them
    error_covariance: Floats | None = None  # of rows that are estimates; the network leaves it out

    @cached_property
    def whitened(self) -> Whitened:
        return self.rates.whiten(self.samples)

    @cached_property
    def _within(self) -> Whitened:
        return self.rates.whiten_within(self.samples) if self.rates.has_levels else self.whitened

    @property
    def mean(self) -> Floats:
        """The mean's coefficients, for the standardized design and values."""
        return self.whitened.mean

    @cached_property
    def rows(self) -> Mask:
        """The samples that give a row."""
        rows = np.ones(len(self.samples.subject), bool)
        rows[self.samples.schedule.starts[:-1]] = not self.rates.has_levels
        return rows

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of variables."""
        return int(self.rows.sum()), len(self.samples.scale)

    @cached_property
    def schedule(self) -> SampleSchedule:
        """The times of the rows, for the subjects that have any."""
        whole = self.samples.schedule
        if not self.rates.has_levels:
            return whole
        starts = np.unique(whole.starts - np.arange(len(whole.starts)))
        return SampleSchedule(whole.times[self.rows], starts, whole.power)

    @cached_property
    def innovations(self) -> Floats:
        """The rows, for the standardized values and with the causes still in them."""
        innovations = self._within.innovations(self.mean)
        return innovations[self.rows] if self.rates.has_levels else innovations

    def less_causes(self, rows: Floats) -> Floats:
        """Return what rows say of the network, whatever their totals and factors are."""
        if self.imputation is None or not self.imputation.directions.size:
            return rows
        return self.imputation.without_priors().less_causes(rows)

    def scatter(self, mean: Floats, subjects: Mask | None = None) -> Floats:
        """Return the covariance of the rows as they are filled in, or of some subjects' rows."""
        scatter = self._within.covariance(mean, subjects)
        if self.rates.has_levels:
            rows = self.rows if subjects is None else self.rows[subjects[self.samples.subject]]
            scatter *= len(rows) / max(rows.sum(), 1)
        return scatter if self.error_covariance is None else scatter - self.error_covariance

    @cached_property
    def standard_covariance(self) -> Floats:
        """The covariance that the network describes, for the standardized values."""
        if self.imputation is not None:
            return self.imputation.expected_covariance(self.scatter(self.mean), self.rows)
        is_plain = not self.rates.has_levels and self.error_covariance is None
        return self.whitened.own_covariance if is_plain else self.scatter(self.mean)

    @cached_property
    def covariance(self) -> Floats:
        """The same in the data's units: the S of the graphical lasso."""
        return self._in_units(self.standard_covariance)

    def _in_units(self, covariance: Floats) -> Floats:
        scale = self.samples.scale
        return covariance if np.all(scale == 1) else covariance * np.outer(scale, scale)

    @property
    def loadings(self) -> Floats:
        """(variables, factors), in the data's units. Each factor's largest loading is positive."""
        if self.imputation is None:
            return np.zeros((len(self.samples.scale), 0))
        loadings = self.imputation.loadings.copy()
        for members, _ in self.samples.nodes.compositions:
            loadings[members] -= loadings[members].mean(axis=0)  # the rest is part of the total
        largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0)
        return np.asarray(loadings * np.sign(largest) * self.samples.scale[:, None])

    def covariance_of(self, mean: Floats, subjects: Mask) -> Floats:
        """Return the covariance of some subjects about a mean, in the data's units."""
        covariance, rows = self.scatter(mean, subjects), self.rows & subjects[self.samples.subject]
        if self.imputation is not None and rows.any():
            covariance = self.imputation.expected_covariance(covariance, rows)
        return self._in_units(covariance)

    @cached_property
    def log_det(self) -> Floats:
        """Each subject's log determinant of the correlation in time that gave its rows."""
        return self._within.log_det - self.rates.has_levels * float(np.log(DIFFUSE_LEVEL))

    def log_likelihood(self, network: GlassoResult) -> float:
        """Return the paper's (6), with its constant; with anything hidden, EM's objective."""
        n, p = self.shape
        gaussian = n * (deviance(network, self.covariance) + p * np.log(2 * np.pi))
        if self.imputation is not None:
            gaussian, p = (
                gaussian - n * self.imputation.entropy,
                p - self.imputation.totals.shape[1],
            )
        return float(-(gaussian + p * self.log_det.sum()) / 2 - self.rates.posterior.divergence)
