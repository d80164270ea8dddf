"""Networks along a path of penalties: from rates estimated first, or as the paper alternates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netfield.kernels.precision.solver import (
    GlassoResult,
    Solver,
    dense_precision,
    deviance,
    walk_path,
)
from netfield.kernels.precision.sparse import Symmetric
from netfield.longitudinal.margins.rates import RateModel, Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.whitened import Whitened
from netfield.longitudinal.unseen import Unseen
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.run import Run

_MAX_ROUNDS = 500
_SETTLED = 1e-4  # the relative change at which the paper's algorithms stop
_ROUGH_GAP = 1e-3  # times the squared penalty: enough for a pilot
_RELIEF = 3.0  # how fast a pilot's penalty fades on an edge, as that grows


def screening_penalty(samples: int, variables: int) -> float:
    """Return the penalty that lets about one false neighbor a variable through, or fewer."""
    return float(np.sqrt(2 * np.log(variables) / samples))


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Which entries of the precision matrix the penalty touches, and on what scale."""

    allowed: Mask  # the candidate pairs
    standardize: bool
    penalize_diagonal: bool

    def weights(self, covariance: Floats) -> Floats:
        # Weights of sd * sd equal standardizing, and leave the result in the data's units.
        scale = np.sqrt(covariance.diagonal()) if self.standardize else np.ones(len(covariance))
        weights = np.outer(scale, scale)
        weights[~self.allowed] = np.inf
        np.fill_diagonal(weights, scale**2 * self.penalize_diagonal)
        return weights

    def largest_penalty(self, covariance: Floats) -> float:
        """Return the least penalty that leaves no edge."""
        ratios = self.weights(covariance)
        np.fill_diagonal(ratios, np.inf)
        np.divide(covariance, ratios, out=ratios)
        return float(max(ratios.max(), -ratios.min())) or 1.0

    def solve(self, covariance: Floats, penalties: Floats) -> Iterator[GlassoResult]:
        """Yield the networks, each solved only when it is asked for."""
        return walk_path(covariance, self.weights(covariance), penalties)


class Pilot:
    """Rough networks on standardized variables, which only screen or fill in."""

    def __init__(self, allowed: Mask, penalty: float) -> None:
        self._shrinkage, self._penalty = Shrinkage(allowed, True, False), penalty
        self._solver: Solver | None = None

    def fit(self, covariance: Floats, relieved: Symmetric | None = None) -> Symmetric:
        """Solve with the penalty lifted from an earlier network's strong edges (Zou and Li 2008).

        Shrunk edges would fill in hidden cells too timidly, and leave their neighbors to explain
        each other.
        """
        penalty, weights = self._penalty, self._shrinkage.weights(covariance)
        if relieved is not None:
            relief = 1 + _RELIEF * np.abs(relieved.standardized()) / max(penalty, 1e-6)
            weights[relieved.source, relieved.target] /= relief
            weights[relieved.target, relieved.source] /= relief
        tolerance = max(_ROUGH_GAP * penalty**2, 1e-9)
        if self._solver is None:
            self._solver = Solver(covariance, weights, penalty, tolerance)
        else:
            self._solver.renew(covariance, weights)
        found = self._solver.solve(penalty, sketched_to=10 * tolerance)
        if not found.n_edges:
            self._solver = None  # a new one sees that each variable stands alone
        return Symmetric(found.diagonal, found.source, found.target, found.values)


@dataclass(frozen=True, eq=False)
class Stage:
    """The data as whitened by one estimate of the rates, and what was unseen in them."""

    samples: Samples
    rates: Rates
    unseen: Unseen | None = None
    settled: bool = True  # whether the EM behind ``unseen`` converged

    @cached_property
    def whitened(self) -> Whitened:
        return self.rates.whiten(self.samples)

    @property
    def mean(self) -> Floats:
        return self.whitened.mean

    @cached_property
    def standard_covariance(self) -> Floats:
        if self.unseen is None:
            return self.whitened.own_covariance
        return self.unseen.complete(self.whitened.covariance(self.mean))

    @cached_property
    def covariance(self) -> Floats:
        """In the data's units."""
        return self._in_units(self.standard_covariance)

    def _in_units(self, covariance: Floats) -> Floats:
        scale = self.samples.scale
        return covariance if np.all(scale == 1) else covariance * np.outer(scale, scale)

    def covariance_of(self, mean: Floats, subjects: Mask) -> Floats:
        """Return the covariance of some subjects about a mean, in the data's units."""
        covariance = self.whitened.covariance(mean, subjects)
        if self.unseen is not None:
            covariance = self.unseen.complete(covariance, subjects[self.samples.subject])
        return self._in_units(covariance)

    def log_likelihood(self, network: GlassoResult) -> float:
        """Return the paper's (6), with its constant; with anything unseen, EM's objective."""
        n, p = self.samples.values.shape
        gaussian = n * (deviance(network, self.covariance) + p * np.log(2 * np.pi))
        if self.unseen is not None and self.unseen.has_totals:
            gaussian, p = gaussian - n * self.unseen.entropy, p - 1
        return float(-(gaussian + p * self.whitened.log_det.sum()) / 2 - self.rates.law.divergence)


@dataclass(frozen=True, eq=False)
class Stretch:
    """The penalties that share a stage, and their networks. The default's path is one stretch.

    The networks are keyed by their places among the penalties, and some may be lacking.
    """

    stage: Stage
    penalties: Floats
    networks: dict[int, GlassoResult]


def alternate(model: RateModel, shrinkage: Shrinkage, stage: Stage, penalty: float) -> Stretch:
    """Run Algorithm 1, 2 or 3 at one penalty: the network given the rates, and back."""
    samples, penalties = model.samples, np.array([penalty])
    (network,) = shrinkage.solve(stage.covariance, penalties)
    for _ in range(_MAX_ROUNDS):
        before, precision = (
            stage.rates,
            dense_precision(network) * np.outer(samples.scale, samples.scale),
        )
        residuals = samples.residuals(stage.mean) @ np.linalg.cholesky(precision)
        stage = Stage(samples, rates := model.given_network(before, residuals))
        earlier, (network,) = network, shrinkage.solve(stage.covariance, penalties)
        scale = np.sqrt(network.diagonal)
        moved = dense_precision(network) - dense_precision(earlier)
        changes = [
            np.abs(rates.coef - before.coef).max(),
            abs(rates.nugget - before.nugget),
            np.abs(moved / np.outer(scale, scale)).max(),
        ]
        if max(changes) < _SETTLED:
            break
    else:
        stage = Stage(samples, replace(stage.rates, converged=False))
    return Stretch(stage, penalties, {0: network})


def published_top(model: RateModel, shrinkage: Shrinkage, stage: Stage) -> float:
    """Return a penalty that leaves no edge even after tau has moved, which inflates covariances."""
    penalty = shrinkage.largest_penalty(stage.covariance)
    for _ in range(20):
        reached = alternate(model, shrinkage, stage, penalty)
        if not reached.networks[0].n_edges:
            break
        stage = reached.stage
        penalty = 1.01 * shrinkage.largest_penalty(stage.covariance)
    return penalty


def published_path(
    model: RateModel, shrinkage: Shrinkage, stage: Stage, penalties: Floats, run: Run
) -> list[Stretch]:
    """Alternate at each penalty, starting from the rates of the one before."""
    path = []
    for penalty in run.track(penalties, "Penalties"):
        path.append(alternate(model, shrinkage, stage, penalty))
        stage = path[-1].stage
    return path
