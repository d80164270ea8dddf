"""Algorithms 1 to 3 of Zhou et al. (2024), which ``method="paper"`` runs.

At each penalty they alternate two steps: the graphical lasso given the rates, and the rates given
that network. They differ only in the second step, ``RateModel.given_network``: one rate for all,
exponential rates by subject, or those with covariates.
"""

from dataclasses import replace

import numpy as np

from netfield.kernels.precision.solver import GlassoResult, dense_precision
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.margins.rates import RateModel, Rates
from netfield.longitudinal.path import PathSegment, Shrinkage
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_TOLERANCE = 1e-4  # on a round's change in any log rate, nugget or standardized precision
_MAX_ROUNDS = 500  # a guard; reaching it gives a ConvergenceWarning


def published_path(
    model: RateModel, shrinkage: Shrinkage, start: CompletedData, penalties: Floats, run: Run
) -> list[PathSegment]:
    """Alternate at each penalty, starting from the rates of the one before."""
    path = []
    for penalty in run.track(penalties, "Penalties"):
        path.append(_alternate(model, shrinkage, start, penalty))
        start = path[-1].completed
    return path


def largest_published_penalty(
    model: RateModel, shrinkage: Shrinkage, start: CompletedData
) -> float:
    """Return a penalty that leaves no edge even after tau has fallen, which inflates S."""
    penalty = shrinkage.largest_penalty(start.covariance)
    for _ in range(20):
        reached = _alternate(model, shrinkage, start, penalty)
        if not reached.networks[0].n_edges:
            break
        start = reached.completed
        penalty = 1.01 * shrinkage.largest_penalty(start.covariance)
    return penalty


def _alternate(
    model: RateModel, shrinkage: Shrinkage, data: CompletedData, penalty: float
) -> PathSegment:
    """Run the algorithm at one penalty, from the rates of ``data``."""
    samples, penalties = model.samples, np.array([penalty])
    (network,) = shrinkage.solve(data.covariance, penalties)
    for _ in range(_MAX_ROUNDS):
        before = data.rates, network
        precision = dense_precision(network) * np.outer(samples.scale, samples.scale)
        independent = samples.residuals(data.mean) @ np.linalg.cholesky(precision)
        data = CompletedData(samples, model.given_network(data.rates, independent))
        (network,) = shrinkage.solve(data.covariance, penalties)
        if _largest_change(*before, data.rates, network) < _TOLERANCE:
            break
    else:
        data = CompletedData(samples, replace(data.rates, converged=False))
    return PathSegment(data, penalties, {0: network})


def _largest_change(
    old_rates: Rates, old_network: GlassoResult, rates: Rates, network: GlassoResult
) -> float:
    scale = np.sqrt(network.diagonal)
    moved = dense_precision(network) - dense_precision(old_network)
    changes = [
        np.abs(rates.coef - old_rates.coef).max(),
        np.abs(rates.shares.nugget - old_rates.shares.nugget).max(),
        np.abs(moved / np.outer(scale, scale)).max(),
    ]
    return float(max(changes))
