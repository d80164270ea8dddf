"""A test and an interval for the partial correlation of every candidate pair.

The tests take the data less any course in time that subjects share (course.py). The selected
network does not, and plays no part here.

1. A graphical lasso at the screening penalty proposes neighbors for each variable.
2. Each variable is regressed on its neighbors, without a penalty. The partial correlation of two
   variables that are not neighbors is the correlation of their residuals (Liu 2013).
3. That of two neighbors is taken given the neighbors of both, so that it is a true correlation
   however the two sets differ.
4. Tests and intervals are for Fisher's z of the partial correlation. Its variance is that of the
   Gaussian model, 1 / (degrees of freedom), raised where the residuals' products scatter more, and
   where some of the data are hidden or are themselves estimates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from netfield.inference.estimates import fdr_adjusted
from netfield.kernels.dense import gram
from netfield.kernels.precision.solver import GlassoResult, GlassoSolver
from netfield.kernels.precision.sparse import Sparse, Symmetric, nodewise, pair_precisions
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.course import Detrended
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.margins.levels import between_design
from netfield.longitudinal.path import Shrinkage, screening_penalty
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.settings import number

_LARGEST = 1 - 1e-9  # of a partial correlation
_SCREEN_GAP = 1e-8  # the duality gap; a rough solution's neighbors would move with its noise
_FEWEST_ROWS = 3  # a pair of which less is known is not tested


@dataclass(frozen=True, eq=False)
class EdgeTests:
    """An entry for each candidate pair, by source and then by target; NaN if it is not tested."""

    source: Ints
    target: Ints
    z: Floats  # Fisher's, of the partial correlation
    error: Floats  # of z
    freedom: float  # of Student's t

    @cached_property
    def estimate(self) -> Floats:
        return np.tanh(self.z)

    @property
    def se(self) -> Floats:
        return self.error * (1 - self.estimate**2)

    @cached_property
    def pvalues(self) -> Floats:
        return np.asarray(2 * special.stdtr(self.freedom, -np.abs(self.z) / self.error))

    @cached_property
    def fdr(self) -> Floats:
        return fdr_adjusted(self.pvalues)

    def rows(self, source: Ints, target: Ints) -> Ints:
        """Return where some of the pairs stand."""
        width = np.int64(self.target.max(initial=0) + 1)
        return np.searchsorted(self.source * width + self.target, source * width + target)

    def columns(self, rows: Ints, alpha: float) -> dict[str, Floats]:
        quantile = special.stdtrit(self.freedom, number(alpha, "alpha", 0.0, 1.0) / 2)
        center, reach = self.z[rows], -quantile * self.error[rows]
        return {
            "debiased": self.estimate[rows],
            "se": self.se[rows],
            "lower": np.tanh(center - reach),
            "upper": np.tanh(center + reach),
            "pvalue": self.pvalues[rows],
            "fdr": self.fdr[rows],
        }


def edge_table(
    tests: EdgeTests,
    network: GlassoResult,
    stability: Floats | None,
    names: "pd.Index[Any]",
    alpha: float,
    all_pairs: bool,
) -> pd.DataFrame:
    """Return the network's edges, the strongest first, and then perhaps the other pairs."""
    scale = network.diagonal**-0.5
    estimate = -network.values * scale[network.source] * scale[network.target]
    order = np.argsort(-np.abs(estimate), kind="stable")
    rows = tests.rows(network.source[order], network.target[order])
    selected = {"estimate": estimate, "precision": network.values, "stability": stability}
    if all_pairs:
        rest = np.delete(np.arange(len(tests.source)), rows)
        rows = np.append(rows, rest[np.argsort(tests.pvalues[rest], kind="stable")])
    columns: dict[str, Any] = {
        "source": names.take(tests.source[rows]),
        "target": names.take(tests.target[rows]),
    }
    for name, values in selected.items():
        if values is not None:
            absent = np.full(len(rows) - len(order), np.nan if name == "stability" else 0.0)
            columns[name] = np.append(values[order], absent)
    return pd.DataFrame(columns | tests.columns(rows, alpha))


def edge_tests(detrended: Detrended, allowed: Mask, untestable: Mask) -> EdgeTests:
    """Test all candidate pairs. Neither the chosen penalty nor its rule enters."""
    completed, (n, p) = detrended.data, detrended.data.shape
    source, target = pairs = np.nonzero(np.triu(allowed))
    scale = completed.standard_covariance.diagonal() ** -0.5
    correlation = completed.standard_covariance * scale * scale[:, None]
    penalty, weights = screening_penalty(n, p), Shrinkage(allowed, True, False).weights(correlation)
    if completed.error_covariance is not None:  # errors make chance correlations larger
        penalty *= 1 + float(np.median(completed.error_covariance.diagonal() * scale**2))
    screen = GlassoSolver(correlation, weights, penalty, _SCREEN_GAP).solve(penalty)
    neighbors = Symmetric(screen.diagonal, screen.source, screen.target, screen.values)

    spare = n - _mean_terms(completed) - detrended.days
    rows = completed.less_causes(completed.innovations) * scale
    # A regression on at most a third as many neighbors leaves most degrees of freedom to the test.
    implied, residuals, leverage = nodewise(correlation, neighbors, spare // 3, rows)
    z, given = _partial_correlations(correlation, implied, source, target)

    diagonal, variances = implied.diagonal, np.mean(residuals**2, axis=0)
    noise = np.ones(len(source))
    if completed.error_covariance is not None:
        errors = completed.less_causes(completed.less_causes(completed.error_covariance).T)
        errors = ((errors * scale * scale[:, None]) @ implied).T @ implied
        variances = np.maximum(variances - errors.diagonal(), 1e-12 * diagonal)
        noise = _noise_inflation(gram(residuals) / n, errors, variances, source, target)
    information = np.ones(len(source))
    if (imputation := completed.imputation) is not None:
        # Filled-in values agree with the pilot, so z lies too near the pilot's: it moves only the
        # observed share of the way. That share is the part of the residual variance that was not
        # imputed, and it scales the variance of z too.
        observed = np.clip(variances / diagonal, 1e-12, 1.0)
        information, own = observed[source] * observed[target], imputation.precision.diagonal
        pilot = _fisher(imputation.precision.entries.dense()[pairs], own[source] * own[target])
        z = pilot + (z - pilot) / information

    # Leave-one-out residuals, since an outlying sample pulls the regressions toward itself.
    residuals /= np.maximum(1 - leverage, 0.01)
    inflation, t_freedom = _variance_inflation(completed.schedule, residuals, source, target)
    # Rows with errors have their Gaussian variance estimated too, and a second floor would add up.
    inflation = np.maximum(inflation, 1.0 if completed.error_covariance is None else 0.5)
    worth = information / noise
    error = np.sqrt(inflation / (worth * np.maximum(spare - 1 - given, 1.0)))
    is_unknown = untestable[source] | untestable[target] | (worth < 1) & (worth * n < _FEWEST_ROWS)
    z[is_unknown] = error[is_unknown] = np.nan
    return EdgeTests(source, target, z, error, t_freedom)


def _mean_terms(completed: CompletedData) -> int:
    """Count the terms that cost rows. Contrasts are free of those that describe subjects."""
    free = between_design(completed.samples).shape[1] if completed.rates.has_levels else 0
    return completed.samples.n_means - free


def _partial_correlations(
    correlation: Floats, implied: Sparse, source: Ints, target: Ints
) -> tuple[Floats, Floats]:
    """Return each pair's z, and how many variables it is given.

    The columns B of ``implied`` are the regressions, so B'S B holds their residuals' products.
    """
    diagonal, sizes = implied.diagonal, np.bincount(implied.columns) - 1
    products = ((correlation @ implied).T @ implied)[source, target]
    z = _fisher(-products, diagonal[source] * diagonal[target])
    given = (sizes[source] + sizes[target]) / 2
    uses = implied.dense().T != 0
    linked = np.flatnonzero(uses[source, target] | uses[target, source])
    blocks, given[linked] = pair_precisions(correlation, uses, source[linked], target[linked])
    z[linked] = _fisher(blocks[:, 0, 1], blocks[:, 0, 0] * blocks[:, 1, 1])
    return z, given


def _fisher(entries: Floats, diagonals: Floats) -> Floats:
    """Return z from entries of a precision matrix, and the products of their diagonal entries."""
    return np.asarray(np.arctanh(np.clip(-entries / np.sqrt(diagonals), -_LARGEST, _LARGEST)))


def _noise_inflation(
    whole: Floats, errors: Floats, variances: Floats, source: Ints, target: Ints
) -> Floats:
    """Return the variance of z from rows with errors, over that from exact rows (delta method).

    ``whole`` is the residuals' covariance, and ``errors`` the errors' part of it.
    """
    scale = np.sqrt(variances[source] * variances[target])
    first, second = (whole.diagonal()[end] / variances[end] for end in (source, target))
    both = whole[source, target] / scale
    true = np.clip(both - errors[source, target] / scale, -0.95, 0.95)
    variance = first * second + both**2 - 2 * true * both * (first + second)
    variance += true**2 * (first**2 + second**2 + 2 * both**2) / 2
    return np.asarray(np.maximum(variance / (1 - true**2) ** 2, 1.0))


def _variance_inflation(
    schedule: SampleSchedule, residuals: Floats, source: Ints, target: Ints
) -> tuple[Floats, float]:
    """Return each pair's variance over the Gaussian model's, and its degrees of freedom.

    There are two sandwich estimates, from the products of the pair's residuals. The one by sample
    allows for heavy tails. The one by subject allows for serial correlation too, but is noisy where
    subjects are few. So each pair's ratio of the second to the first is shrunk toward the mean
    ratio of all pairs (empirical Bayes): wholly, if the ratios vary no more than a chi-square on
    that many subjects would.
    """
    n = len(residuals)
    residuals = residuals / np.sqrt(np.maximum(np.mean(residuals**2, axis=0), 1e-300))
    mean = gram(residuals) / n
    shared = mean[source, target] ** 2  # a product of two standard normals has variance 1 + r^2
    by_sample = (gram(residuals**2)[source, target] / n - shared) / (1 + shared)
    by_sample = np.maximum(by_sample, 1e-12)
    concentration = float(np.sum((schedule.sizes / n) ** 2))
    if len(schedule.sizes) == 1 or not len(source):
        return by_sample, float(n)
    scatter = schedule.pair_scatter(residuals, mean)[source, target]
    ratios = scatter / (n * (1 - concentration) * (1 + shared) * by_sample)
    subjects, typical = max(1 / concentration - 1, 1.0), max(float(ratios.mean()), 1e-12)
    own_weight = 1 - 2 / subjects / max(float(ratios.var()) / typical**2, 2 / subjects)
    inflation = by_sample * (own_weight * ratios + (1 - own_weight) * typical)
    # Satterthwaite's rule, for the pair's own ratio and for the mean of all.
    noise = (own_weight**2 + (1 - own_weight**2) / len(source)) / subjects
    return inflation, min(1 / noise, float(n))
