"""Samples without their serial correlation, and each variable's least squares on them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels import dense
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.quadrature import Posterior
from netfield.longitudinal.margins.samples import Samples
from netfield.runtime.arrays import Floats, Mask


def whiten(
    samples: Samples, law: Posterior, nugget: Floats | float, speeds: Floats | None = None
) -> "Whitened":
    """Whiten once for each node of the law, weighted so that sums are expectations."""
    if speeds is None and samples.stand_ins is None:
        return _Together(samples, law, float(nugget))
    p = len(samples.scale)
    return _Apart(samples, law, np.full(p, nugget), np.ones(p) if speeds is None else speeds)


@dataclass(frozen=True, eq=False)
class Whitened(ABC):
    """Results are in the units of the standardized values."""

    samples: Samples
    law: Posterior

    @abstractmethod
    def _filter(self, values: Floats) -> Floats:
        """Return (nodes, samples, variables), not yet weighted."""

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """The mean's coefficients, by generalized least squares."""

    @abstractmethod
    def mean_of(self, subjects: Mask) -> Floats:
        """Return the same from some of the subjects."""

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
            layers *= np.sqrt(self.law.weights)[:, self.samples.subject, None]
        return layers

    def residuals(self, mean: Floats) -> Floats:
        """Return (nodes, samples, variables)."""
        return self._weighted(self._filter(self.samples.residuals(mean)))

    def innovations(self, mean: Floats) -> Floats:
        """Return one row of residuals for each sample: their mean over the nodes."""
        return _sum_layers(self._weighted(self.residuals(mean)))

    def covariance(self, mean: Floats, subjects: Mask | None = None, kind: type = float) -> Floats:
        """Return that of the residuals, with their products taken in a ``kind`` of number."""
        layers = self.residuals(mean)
        if subjects is not None:
            layers = layers[:, subjects[self.samples.subject]]
        layers /= np.sqrt(layers.shape[1])
        return dense.gram(layers.reshape(-1, layers.shape[2]).astype(kind, copy=False))

    @cached_property
    def own_covariance(self) -> Floats:
        """That of all subjects, about their ``mean``."""
        return self.covariance(self.mean)

    def _by_subject(self, layers: Floats) -> Floats:
        return np.add.reduceat(_sum_layers(layers), self.samples.schedule.starts[:-1])

    def mean_scores(self) -> tuple[Floats, Floats]:
        """Return each subject's score for the mean, and its share of the information.

        Both are (subjects, terms, variables).
        """
        residuals, scores, shares = self.residuals(self.mean), [], []
        for column in self.samples.design.T:
            term = self._weighted(
                self._filter(np.broadcast_to(column[:, None], residuals.shape[1:]))
            )
            scores.append(self._by_subject(term * residuals))
            shares.append(self._by_subject(term * term))
        information = np.stack(shares, axis=1)
        return np.stack(scores, axis=1), information / information.sum(axis=0)

    def mean_spread(self) -> Floats:
        """Return R such that a typical variable's mean has covariance ``variance * R @ R.T``."""
        root = np.linalg.cholesky(self.gram.mean(axis=0))
        return np.asarray(np.linalg.inv(root).T, dtype=np.float64)

    def log_sd(self) -> Floats:
        """Return each variable's log standard deviation, as REML estimates it."""
        return np.asarray(np.log((self.squares + self.samples.prior) / self.samples.freedom) / 2)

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

    def deviances(self) -> Floats:
        """Return -2 log of each variable's REML likelihood, taken alone."""
        volume = self.log_dets.sum(axis=0) + np.linalg.slogdet(self.gram)[1]
        return np.asarray(self.samples.freedom * np.log(self.squares + self.samples.prior) + volume)

    def subject_deviances(self) -> Floats:
        """Split ``deviances`` among the subjects; what is nobody's goes by their sizes."""
        log_variance, counts = 2 * self.log_sd(), self.samples.counts
        squares = self._by_subject(self.residuals(self.mean) ** 2)
        own = squares * np.exp(-log_variance) + counts * log_variance + self.log_dets
        return np.asarray(own + counts / counts.sum(axis=0) * (self.deviances() - own.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class _Together(Whitened):
    """One filter serves all variables, and the design."""

    nugget: float

    def _filter(self, values: Floats) -> Floats:
        return self.samples.schedule.whiten(values, np.exp(self.law.nodes), self.nugget)[0]

    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        samples, law = self.samples, self.law
        sums, log_det = samples.schedule.products(
            samples.columns, np.exp(law.nodes), self.nugget, law.weights * subjects, samples.n_means
        )
        return sums, (law.weights * log_det).sum(axis=0)[:, None]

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
class _Apart(Whitened):
    """Each variable has its own filter: for its rate, or for the noise of its stand-ins."""

    nuggets: Floats
    speeds: Floats

    def _series(self) -> list[SerialLaw]:
        schedule = self.samples.schedule
        return [
            SerialLaw(schedule, np.exp(row), self.speeds, self.nuggets) for row in self.law.nodes
        ]

    def _filter(self, values: Floats) -> Floats:
        return np.array([each.whiten(values, self.samples.noise)[0] for each in self._series()])

    def _sum_products(self, subjects: Mask | bool) -> tuple[Floats, Floats]:
        samples, grams, log_dets = self.samples, [], []
        for series, weights in zip(self._series(), self.law.weights, strict=True):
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


def _sum_layers(layers: Floats) -> Floats:
    return np.asarray(layers[0] if len(layers) == 1 else layers.sum(axis=0))


def _least_squares(gram: Floats) -> Floats:
    return np.asarray(np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0].T)
