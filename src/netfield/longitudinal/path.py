"""The graphical lasso as this model poses it: its weights, a rough pilot, and a path's parts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netfield.kernels.precision.solver import (
    GlassoResult,
    GlassoSolver,
    walk_path,
)
from netfield.kernels.precision.sparse import Symmetric
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.runtime.arrays import Floats, Mask

# Both were set by trial.
_PILOT_GAP = 1e-3  # a pilot's duality gap for each variable, over its squared penalty
_REWEIGHTING = 3.0  # an edge as large as the penalty keeps 1 / (1 + this) of its penalty


def screening_penalty(samples: int, variables: int) -> float:
    """Return about the largest correlation that a variable has with any other by chance.

    As a penalty, it lets through about one false neighbor a variable, or fewer.
    """
    return float(np.sqrt(2 * np.log(variables) / samples))


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Which entries of the precision matrix the penalty touches, and on what scale."""

    allowed: Mask  # the candidate pairs
    standardize: bool
    penalize_diagonal: bool

    @property
    def allows_all(self) -> bool:
        return bool(np.count_nonzero(self.allowed) >= len(self.allowed) * (len(self.allowed) - 1))

    def weights(self, covariance: Floats) -> Floats:
        """Return each entry's factor of the penalty; infinite for a pair that is no candidate."""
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


class PilotLasso:
    """A rough graphical lasso at one penalty, on standardized variables. It is never reported.

    It serves to fill in hidden values.
    """

    def __init__(self, allowed: Mask, penalty: float) -> None:
        self._shrinkage, self._penalty = Shrinkage(allowed, True, False), penalty
        self._solver: GlassoSolver | None = None

    def fit(self, covariance: Floats, reweighted_by: Symmetric | None = None) -> Symmetric:
        """Solve, with less penalty on an earlier network's strong edges (Zou and Li 2008).

        Shrunk edges would pull hidden cells too little toward their neighbors, and those neighbors
        would then seem to be linked to each other.
        """
        penalty, weights = self._penalty, self._shrinkage.weights(covariance)
        if reweighted_by is not None:
            divisor = 1 + _REWEIGHTING * np.abs(reweighted_by.standardized()) / max(penalty, 1e-6)
            weights[reweighted_by.source, reweighted_by.target] /= divisor
            weights[reweighted_by.target, reweighted_by.source] /= divisor
        tolerance = max(_PILOT_GAP * penalty**2, 1e-9)
        if self._solver is None:
            self._solver = GlassoSolver(covariance, weights, penalty, tolerance)
        else:
            self._solver.renew(covariance, weights)
        found = self._solver.solve(penalty, rough_tolerance=10 * tolerance)
        if not found.n_edges:
            self._solver = None  # only a new one splits the problem into its isolated variables
        return Symmetric(found.diagonal, found.source, found.target, found.values)


@dataclass(frozen=True, eq=False)
class PathSegment:
    """Consecutive penalties that share one estimate of the rates, and their networks.

    The default's whole path is one segment; under ``method="paper"`` each penalty has its own. The
    networks are keyed by the index of their penalty, and those that no rule needed are lacking.
    """

    completed: CompletedData
    penalties: Floats
    networks: dict[int, GlassoResult]
