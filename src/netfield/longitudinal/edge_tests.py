"""A test and an interval for the partial correlation of every candidate pair.

Each variable is regressed, without a penalty, on the neighbors that a graphical lasso screens for
it. The products of two variables' residuals then correct their entry for what the screen left out
(Liu 2013). The variance is that of the Gaussian model, raised where the products scatter more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from netfield.inference.estimates import fdr_adjusted
from netfield.kernels.dense import gram
from netfield.kernels.precision.sparse import nodewise
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.path import Pilot, Shrinkage, Stage, screening_penalty
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.settings import number

_LARGEST = 1 - 1e-9  # of a partial correlation
_SAMPLES_A_PIECE, _MOST_PIECES = 80, 6  # of the course in time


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


def edge_tests(stage: Stage, shrinkage: Shrinkage, times: Floats) -> EdgeTests:
    """Test all candidate pairs. Neither the chosen penalty nor its rule enters."""
    stage = replace(stage, samples=_with_time_course(stage.samples, times))
    samples, unseen = stage.samples, stage.unseen
    (n, p), pairs = samples.values.shape, np.nonzero(np.triu(shrinkage.allowed))
    source, target = pairs
    scale = stage.standard_covariance.diagonal() ** -0.5
    correlation = stage.standard_covariance * scale * scale[:, None]
    screen = Pilot(shrinkage.allowed, screening_penalty(n, p)).fit(correlation)
    innovations = stage.whitened.innovations(stage.mean)
    net = (innovations if unseen is None else unseen.net(innovations)) * scale
    most = (n - samples.n_means) // 3
    implied, residuals, leverage = nodewise(correlation, screen, most, net)
    columns, sizes = implied.dense(), np.bincount(implied.columns) - 1
    diagonal, overlap = columns.diagonal(), implied.after(implied.after(correlation).T)[pairs]
    z = _fisher(columns[pairs] + columns.T[pairs] - overlap, diagonal[source] * diagonal[target])

    squares = np.maximum(np.mean(residuals**2, axis=0), 1e-12 * diagonal)
    information = np.ones(len(source))
    if unseen is not None:
        # EM's step from the pilot falls short by the share of the information that is unseen.
        seen = np.minimum(squares / diagonal, 1.0)
        information, own = seen[source] * seen[target], unseen.precision.diagonal
        pilot = _fisher(unseen.precision.entries.dense()[pairs], own[source] * own[target])
        z = pilot + (z - pilot) / information
    # A sample far out pulls the regressions toward itself, and so hides its own residual.
    residuals /= np.maximum(1 - leverage, 0.01)
    inflation, noise = _inflation(stage, residuals, source, target)
    freedom = np.maximum(n - samples.n_means - 1 - (sizes[source] + sizes[target]) / 2, 1.0)
    error = np.sqrt(inflation / (information * freedom))
    return EdgeTests(source, target, z, error, noise)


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


def _inflation(stage: Stage, residuals: Floats, source: Ints, target: Ints) -> tuple[Floats, float]:
    """Return each pair's variance over the Gaussian model's, and its degrees of freedom.

    The scatter of the products between samples allows for heavy tails. That between subjects
    allows for serial correlation too, but is noisy where they are few. So it is shrunk toward the
    first, times their mean ratio, as far as the ratio varies no more between pairs than by chance.
    """
    schedule, n = stage.samples.schedule, len(residuals)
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
    trust = 1 - 2 / subjects / max(float(ratios.var()) / typical**2, 2 / subjects)
    inflation = by_sample * (trust * ratios + (1 - trust) * typical)
    # Satterthwaite's rule, for the pair's own ratio and for the mean of all.
    noise = (trust**2 + (1 - trust**2) / len(source)) / subjects
    return np.maximum(inflation, 1.0), min(1 / noise, float(n))
