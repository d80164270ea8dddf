"""The subjects' lasting levels, as data for a network of their own.

A subject's level is estimated by generalized least squares. The covariance of those estimates is
that of the levels, plus their sampling covariance, which the network within subjects gives.
"""

from dataclasses import replace

import numpy as np

from netfield.kernels.dense import gram
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.margins.levels import between_design
from netfield.longitudinal.margins.quadrature import RatePosterior
from netfield.longitudinal.margins.rates import Rates
from netfield.longitudinal.margins.shares import Shares
from netfield.longitudinal.margins.whitened import whiten
from netfield.runtime.arrays import Floats

_LEAST_EIGENVALUE = 0.01  # of the levels' covariance, for estimates of variance 1


def estimated_levels(within: CompletedData) -> CompletedData:
    """Return data with one row for each subject. Any totals are still to be imputed."""
    samples, rates = within.samples, within.rates.centered()
    starts, design = samples.schedule.starts[:-1], between_design(samples)
    m, terms = design.shape
    series = whiten(samples, rates.posterior, Shares(rates.shares.nugget), rates.speeds)
    ones = series.whiten(np.ones(samples.values.shape))
    weights = ones / np.add.reduceat(ones**2, starts)[samples.subject]
    levels = np.add.reduceat(weights * series.innovations(within.mean), starts)
    error = within.scatter(within.mean) * gram(weights) * (m - terms) / m**2

    rows = replace(
        samples,
        columns=np.hstack([design, levels]),
        n_means=terms,
        schedule=SampleSchedule(np.zeros(m), np.arange(m + 1), 1),
        working_mean=None,
    )
    found = CompletedData(rows, Rates(np.zeros(1), np.zeros(0), (), RatePosterior.at(0.0, m)))
    scatter = found.whitened.own_covariance
    return replace(found, error_covariance=scatter - _definite(scatter - error, scatter + error))


def _definite(covariance: Floats, units: Floats) -> Floats:
    """Raise the eigenvalues that chance made too small, with ``units`` setting the scale."""
    scale = np.sqrt(np.outer(units.diagonal(), units.diagonal()))
    sizes, axes = np.linalg.eigh(covariance / scale)
    return np.asarray(gram(np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE))[:, None] * axes.T) * scale)
