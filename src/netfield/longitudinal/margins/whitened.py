"""Samples without their serial correlation, and each variable's least squares on them.

Least squares on whitened samples are generalized least squares on the original ones. With rates by
subject, the samples are whitened once for each quadrature point of the rate. Each such copy is a
"layer", weighted so that a sum over the layers is a posterior expectation.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels import dense
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.quadrature import RatePosterior
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.shares import Shares
from netfield.longitudinal.margins.working_mean import WorkingMean
from netfield.runtime.arrays import Floats, Mask


def whiten(
    samples: Samples, posterior: RatePosterior, shares: Shares, speeds: Floats | None = None
) -> "Whitened":
    """Whiten with one filter for all variables if they allow it, and else with one for each."""
    if speeds is None and samples.pseudo is None:
        return _SharedFilter(samples, posterior, float(shares.nugget), float(shares.level))
    p = len(samples.scale)
    law = np.full(p, shares.nugget), shares.level, np.ones(p) if speeds is None else speeds
    if samples.working_mean is None:
        return _FilterByVariable(samples, posterior, *law)
    return _FilterAboutWorkingMean(samples, posterior, *law, samples.working_mean)


@dataclass(frozen=True, eq=False)
class Whitened(ABC):
    """Whitened samples. Results are in the units of the standardized values."""

    samples: Samples
    posterior: RatePosterior

    @abstractmethod
    def _filter(self, values: Floats) -> Floats:
        """Return (layers, samples, variables), not yet weighted."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """The mean's coefficients, by generalized least squares."""

    @abstractmethod
    def mean_of(self, subjects: Mask) -> Floats:
        """Return the mean's coefficients from some of the subjects."""

    @property
    @abstractmethod
    def gram(self) -> Floats:
        """(variables or 1, terms, terms): the products of the whitened design."""

    @property
    @abstractmethod
    def squares(self) -> Floats:
        """Each variable's residual sum of squares."""

    @abstractmethod
    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        """Return what least squares need from some of the subjects, and ``log_dets``."""

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        return self._sum_products(True)

    @property
    def log_dets(self) -> Floats:
        """(subjects, variables or 1): of each series' correlation matrix."""
        return self._products[1]

    @cached_property
    def log_det(self) -> Floats:
        """Each subject's log determinant, on average over the variables."""
        return np.asarray(self.log_dets.mean(axis=1))

    def _weighted(self, layers: Floats) -> Floats:
        if len(layers) > 1:
            layers *= np.sqrt(self.posterior.weights)[:, self.samples.subject, None]
        return layers

    def residuals(self, mean: Floats) -> Floats:
        """Return (layers, samples, variables)."""
        return self._weighted(self._filter(self.samples.residuals(mean)))

    def whiten(self, values: Floats) -> Floats:
        """Whiten any (samples, variables), on average over the layers."""
        return _sum_layers(self._weighted(self._weighted(self._filter(values))))

    def innovations(self, mean: Floats) -> Floats:
        """Return one row of residuals for each sample: their mean over the layers."""
        return self.whiten(self.samples.residuals(mean))

    def covariance(self, mean: Floats, subjects: Mask | None = None) -> Floats:
        """Return the covariance of the whitened residuals."""
        layers = self.residuals(mean)
        if subjects is not None:
            layers = layers[:, subjects[self.samples.subject]]
        layers /= np.sqrt(layers.shape[1])
        return dense.gram(layers.reshape(-1, layers.shape[2]))

    @cached_property
    def own_covariance(self) -> Floats:
        """The covariance of all subjects, about their ``mean``."""
        return self.covariance(self.mean)

    def _by_subject(self, layers: Floats) -> Floats:
        return np.add.reduceat(_sum_layers(layers), self.samples.schedule.starts[:-1])

    def mean_scores(self) -> tuple[Floats, Floats]:
        """Return each subject's score for the mean, and its share of the information.

        Both are (subjects, terms, variables).
        """
        residuals, scores, shares = self._mean_residuals(), [], []
        for k in range(self.samples.n_means):
            term = np.broadcast_to(self._whitened_term(k), residuals.shape)
            scores.append(self._by_subject(term * residuals))
            shares.append(self._by_subject(term * term))
        information = np.stack(shares, axis=1)
        return np.stack(scores, axis=1), information / information.sum(axis=0)

    def _whitened_term(self, k: int) -> Floats:
        column = np.broadcast_to(self.samples.design[:, k, None], self.samples.values.shape)
        return self._weighted(self._filter(column))

    def _mean_residuals(self) -> Floats:
        return self.residuals(self.mean)

    def mean_error_root(self) -> Floats:
        """Return R such that a typical variable's mean has covariance ``variance * R @ R.T``."""
        root = np.linalg.cholesky(self.gram.mean(axis=0))
        return np.asarray(np.linalg.inv(root).T, dtype=np.float64)

    def log_sd(self) -> Floats:
        """Return each variable's log standard deviation, as REML estimates it."""
        return np.asarray(
            np.log((self.squares + self.samples.extra_observations) / self.samples.freedom) / 2
        )

    @cached_property
    def redundancy(self) -> float:
        """How many times a likelihood that takes the variables as independent overcounts.

        It is the sum of squared correlations over the number of variables. Products of distinct
        samples estimate that without bias.
        """
        p = len(self.squares)
        rows = self.residuals(self.mean).reshape(-1, p) / np.sqrt(self.squares)
        own = np.sum(np.einsum("ij,ij->i", rows, rows) ** 2)
        if 2 * len(rows) < p:
            total = np.sum(dense.gram(rows.T) ** 2)
        else:
            scale = len(self.samples.subject) / self.squares
            total = np.sum(scale @ self.own_covariance**2 * scale)
        return float(np.clip(p * (total - own) / (p * p - own), 1.0, p))

    def _volumes(self) -> Floats:
        return np.asarray(self.log_dets.sum(axis=0) + np.linalg.slogdet(self.gram)[1])

    def deviances(self) -> Floats:
        """Return -2 log of each variable's REML likelihood, taken alone."""
        squares = self.squares + self.samples.extra_observations
        return np.asarray(self.samples.freedom * np.log(squares) + self._volumes())

    def subject_deviances(self) -> Floats:
        """Split ``deviances`` among the subjects; REML's common terms go by their sizes."""
        log_variance, counts = 2 * self.log_sd(), self.samples.counts
        squares = self._by_subject(self.residuals(self.mean) ** 2)
        own = squares * np.exp(-log_variance) + counts * log_variance + self.log_dets
        return np.asarray(own + counts / counts.sum(axis=0) * (self.deviances() - own.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class _SharedFilter(Whitened):
    """One filter serves all variables, and the design."""

    nugget: float
    level: float

    def _filter(self, values: Floats) -> Floats:
        rates = np.exp(self.posterior.log_rates)
        return self.samples.schedule.whiten(values, rates, self.nugget, self.level)[0]

    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        samples, posterior = self.samples, self.posterior
        sums, log_det = samples.schedule.products(
            samples.columns,
            np.exp(posterior.log_rates),
            self.nugget,
            posterior.weights * subjects,
            samples.n_means,
            self.level,
        )
        return sums, (posterior.weights * log_det).sum(axis=0)[:, None]

    @property
    def gram(self) -> Floats:
        return self._products[0][None, :-1, : self.samples.n_means]

    @cached_property
    def mean(self) -> Floats:
        across = self._products[0][:-1, self.samples.n_means :]
        return np.asarray(np.linalg.solve(self.gram[0], across), dtype=np.float64)

    def mean_of(self, subjects: Mask) -> Floats:
        gram, across = np.hsplit(self._sum_products(subjects)[0][:-1], [self.samples.n_means])
        # A category may be absent from these subjects.
        return np.asarray(np.linalg.lstsq(gram, across, rcond=1e-13)[0], dtype=np.float64)

    @cached_property
    def squares(self) -> Floats:
        sums = self._products[0][:, self.samples.n_means :]
        left = sums[-1] - np.einsum("kj,kj->j", sums[:-1], self.mean)
        if np.all(left > 1e-3 * sums[-1]):
            return np.asarray(left)
        # The covariates explain so much that the difference has lost digits.
        return np.asarray(np.sum(self.residuals(self.mean) ** 2, axis=(0, 1)))


@dataclass(frozen=True, eq=False)
class _FilterByVariable(Whitened):
    """Each variable has its own filter, since its rate or its hidden cells are its own."""

    nuggets: Floats
    levels: Floats | float
    speeds: Floats

    def _series(self) -> list[SerialLaw]:
        schedule = self.samples.schedule
        return [
            SerialLaw(schedule, np.exp(row), self.speeds, self.nuggets, self.levels)
            for row in self.posterior.log_rates
        ]

    def _filter(self, values: Floats) -> Floats:
        return np.array([each.whiten(values, self.samples.noise)[0] for each in self._series()])

    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        samples, grams, log_dets = self.samples, [], []
        for series, weights in zip(self._series(), self.posterior.weights, strict=True):
            gram, log_det = series.products(
                samples.design, samples.packed_values, samples.noise, weights * subjects
            )
            grams.append(gram)
            log_dets.append(weights[:, None] * log_det)
        # The ridge settles a term that a variable's known cells say nothing about.
        ridge = np.diag(np.append(np.full(samples.n_means, 1e-9), 0.0))
        return sum(grams, ridge), np.sum(log_dets, axis=0)

    @property
    def gram(self) -> Floats:
        return self._products[0][:, :-1, :-1]

    @cached_property
    def mean(self) -> Floats:
        return _least_squares(self._products[0])

    def mean_of(self, subjects: Mask) -> Floats:
        return _least_squares(self._sum_products(subjects)[0])

    @cached_property
    def squares(self) -> Floats:
        last = self._products[0][:, -1]
        left = last[:, -1] - np.einsum("jk,kj->j", last[:, :-1], self.mean)
        return np.asarray(np.maximum(left, 1e-14 * last[:, -1]))


@dataclass(frozen=True, eq=False)
class _FilterAboutWorkingMean(_FilterByVariable):
    """The mean comes from a working filter, so only the residuals go through each variable's own.

    The restricted likelihood is then approximate: the terms take an equal share of every sample.
    That is exact where all subjects have the same times and design.
    """

    working: WorkingMean

    @property
    def _expected(self) -> Floats:
        pseudo = self.samples.pseudo
        return self.samples.values if pseudo is None or pseudo.expected is None else pseudo.expected

    @cached_property
    def mean(self) -> Floats:
        pseudo = self.samples.pseudo
        if pseudo is None or pseudo.mean is None:
            return self.working.fit(self.samples.values)
        return pseudo.mean

    def mean_of(self, subjects: Mask) -> Floats:
        return self.working.fit(self._expected, subjects[self.samples.subject])

    @property
    def gram(self) -> Floats:
        return self.working.gram[None]

    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        residuals = self.samples.residuals(self.mean)
        whitened = [each.whiten(residuals, self.samples.noise) for each in self._series()]
        layers, log_dets = (np.array(each) for each in zip(*whitened, strict=True))
        squares = np.sum(self._weighted(layers) ** 2, axis=(0, 1))
        return squares, np.einsum("gi,gij->ij", self.posterior.weights, log_dets)

    @cached_property
    def squares(self) -> Floats:
        return np.maximum(self._products[0], 1e-300)

    def _volumes(self) -> Floats:
        left = 1 - self.samples.n_means / len(self.samples.subject)
        return np.asarray(left * self.log_dets.sum(axis=0))

    def _whitened_term(self, k: int) -> Floats:
        return self.working.white_design[None, :, k, None]

    def _mean_residuals(self) -> Floats:
        return self.working.whiten(self._expected - self.samples.design @ self.mean)[None]


def _sum_layers(layers: Floats) -> Floats:
    return np.asarray(layers[0] if len(layers) == 1 else layers.sum(axis=0))


def _least_squares(gram: Floats) -> Floats:
    return np.asarray(np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0].T)
