"""A test and an interval for the partial correlation of every candidate pair.

1. A pilot graphical lasso proposes neighbors for each variable.
2. Each variable is regressed on its neighbors, without a penalty. That gives a column of a matrix
   B which estimates the precision matrix.
3. With S the correlation matrix, B + B' - B'S B removes the first-order bias of a neighbor that the
   pilot missed (Liu 2013). B'S B holds the mean products of two variables' residuals.
4. Tests and intervals are for Fisher's z of the partial correlation. Its variance is that of the
   Gaussian model, 1 / (degrees of freedom), raised where those products scatter more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from netfield.inference.estimates import fdr_adjusted
from netfield.kernels.dense import gram
from netfield.kernels.precision.sparse import nodewise
from netfield.longitudinal.completed_data import CompletedData
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.path import PilotLasso, Shrinkage, screening_penalty
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.settings import number

_LARGEST = 1 - 1e-9  # of a partial correlation
# The broken line in time gets a piece for so many samples, so it costs few degrees of freedom.
_SAMPLES_A_PIECE, _MOST_PIECES = 80, 6


@dataclass(frozen=True, eq=False)
class EdgeTests:
    """An entry for each candidate pair, by source and then by target."""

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


def edge_tests(completed: CompletedData, shrinkage: Shrinkage, times: Floats) -> EdgeTests:
    """Test all candidate pairs. Neither the chosen penalty nor its rule enters."""
    completed = replace(completed, samples=_with_time_course(completed.samples, times))
    samples, imputation = completed.samples, completed.imputation
    (n, p), pairs = samples.values.shape, np.nonzero(np.triu(shrinkage.allowed))
    source, target = pairs
    scale = completed.standard_covariance.diagonal() ** -0.5
    correlation = completed.standard_covariance * scale * scale[:, None]
    screen = PilotLasso(shrinkage.allowed, screening_penalty(n, p)).fit(correlation)
    innovations = completed.whitened.innovations(completed.mean)
    standard = (innovations if imputation is None else imputation.less_totals(innovations)) * scale
    most_neighbors = (n - samples.n_means) // 3  # leaves most degrees of freedom to the test
    implied, residuals, leverage = nodewise(correlation, screen, most_neighbors, standard)
    columns, sizes = implied.dense(), np.bincount(implied.columns) - 1
    diagonal, overlap = columns.diagonal(), ((correlation @ implied).T @ implied)[pairs]
    z = _fisher(columns[pairs] + columns.T[pairs] - overlap, diagonal[source] * diagonal[target])

    squares = np.maximum(np.mean(residuals**2, axis=0), 1e-12 * diagonal)
    information = np.ones(len(source))
    if imputation is not None:
        # Filled-in values agree with the pilot, so z lies too near the pilot's: it moves only the
        # observed share of the way. That share is the part of the residual variance that was not
        # imputed, and it scales the variance of z too.
        observed = np.minimum(squares / diagonal, 1.0)
        information, own = observed[source] * observed[target], imputation.precision.diagonal
        pilot = _fisher(imputation.precision.entries.dense()[pairs], own[source] * own[target])
        z = pilot + (z - pilot) / information
    # Leave-one-out residuals, since an outlying sample pulls the regressions toward itself.
    residuals /= np.maximum(1 - leverage, 0.01)
    inflation, t_freedom = _variance_inflation(completed, residuals, source, target)
    freedom = np.maximum(n - samples.n_means - 1 - (sizes[source] + sizes[target]) / 2, 1.0)
    error = np.sqrt(inflation / (information * freedom))
    return EdgeTests(source, target, z, error, t_freedom)


def _fisher(entries: Floats, diagonals: Floats) -> Floats:
    """Return z from entries of a precision matrix, and the products of their diagonal entries."""
    return np.asarray(np.arctanh(np.clip(-entries / np.sqrt(diagonals), -_LARGEST, _LARGEST)))


def _with_time_course(samples: Samples, times: Floats) -> Samples:
    """Add to the mean's design a broken line in the time, and one in the number of the visit.

    Variables that follow a course which all subjects share would otherwise seem to be linked.
    """
    n, design = len(times), samples.design
    visits = np.arange(n) - samples.schedule.starts[samples.subject]
    pieces = min(n // _SAMPLES_A_PIECE, _MOST_PIECES)
    if not pieces or len(samples.schedule.sizes) == 1:
        return samples
    # Change is fastest at the start, as after a birth or a treatment, so the knots crowd there.
    shares = (np.arange(pieces) / pieces) ** 2
    clocks = (times, visits) if pieces > 2 else (times,)
    lines = np.hstack([np.maximum(x[:, None] - np.quantile(x, shares), 0.0) for x in clocks])
    lines /= np.maximum(np.linalg.norm(lines, axis=0), 1e-300)
    axes, sizes, _ = np.linalg.svd(lines - design @ (design.T @ lines / n), full_matrices=False)
    added = axes[:, sizes > 1e-6] * np.sqrt(n)
    columns = np.hstack([design, added, samples.values])
    return replace(samples, columns=columns, n_means=samples.n_means + added.shape[1])


def _variance_inflation(
    completed: CompletedData, residuals: Floats, source: Ints, target: Ints
) -> tuple[Floats, float]:
    """Return each pair's variance over the Gaussian model's, and its degrees of freedom.

    There are two sandwich estimates, from the products of the pair's residuals. The one by sample
    allows for heavy tails. The one by subject allows for serial correlation too, but is noisy where
    subjects are few. So each pair's ratio of the second to the first is shrunk toward the mean
    ratio of all pairs (empirical Bayes): wholly, if the ratios vary no more than a chi-square on
    that many subjects would. The result is never below 1.
    """
    schedule, n = completed.samples.schedule, len(residuals)
    residuals = residuals / np.sqrt(np.maximum(np.mean(residuals**2, axis=0), 1e-300))
    mean = gram(residuals) / n
    shared = mean[source, target] ** 2
    by_sample = (gram(residuals**2)[source, target] / n - shared) / (1 + shared)
    by_sample = np.maximum(by_sample, 1e-12)
    concentration = float(np.sum((schedule.sizes / n) ** 2))
    if len(schedule.sizes) == 1 or not len(source):
        return np.maximum(by_sample, 1.0), float(n)
    scatter = schedule.pair_scatter(residuals, mean)[source, target]
    ratios = scatter / (n * (1 - concentration) * (1 + shared) * by_sample)
    subjects, typical = max(1 / concentration - 1, 1.0), max(float(ratios.mean()), 1e-12)
    own_weight = 1 - 2 / subjects / max(float(ratios.var()) / typical**2, 2 / subjects)
    inflation = by_sample * (own_weight * ratios + (1 - own_weight) * typical)
    # Satterthwaite's rule, for the pair's own ratio and for the mean of all.
    noise = (own_weight**2 + (1 - own_weight**2) / len(source)) / subjects
    return np.maximum(inflation, 1.0), min(1 / noise, float(n))
