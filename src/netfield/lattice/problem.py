"""The pseudo-likelihood of one model on one data set, in well-scaled parameters.

The parameters are in the kernel's order: covariates, past neighbors, lags, then neighbor classes.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, TypeVar

import numpy as np

from netfield.inference.sandwich import sandwich
from netfield.kernels.lattice.neighbor_graph import Neighbors, Reach, sums
from netfield.kernels.lattice.pseudolikelihood import (
    Blocks,
    Column,
    PseudoLikelihood,
    SandwichParts,
)
from netfield.kernels.lattice.slabs import slabs
from netfield.kernels.objective import Objective
from netfield.lattice.cells import Cells
from netfield.lattice.regressors import Regressors
from netfield.lattice.structure import Structure
from netfield.runtime.arrays import Floats, read_only
from netfield.tables.arrays import require_distinct

_Item = TypeVar("_Item")


class PastTerms(NamedTuple):
    """The standardized sums over each class of past neighbors."""

    names: list[str]
    graphs: tuple[Reach, ...]
    columns: list[Column]
    means: list[float]
    scales: list[float]


class SpatialTerms(NamedTuple):
    """Each block's part of the neighbor classes, and their mean degrees."""

    structure: Structure
    windows: list[tuple[Neighbors, ...]]
    degrees: tuple[float, ...]


class SharedColumns:
    """What all neighborhoods share on one data set, cut into the kernel's blocks."""

    def __init__(
        self, cells: Cells, regressors: Regressors, structures: Sequence[Structure]
    ) -> None:
        self.cells, self.regressors, self.names = cells, regressors, regressors.names
        bandwidth = max((graph.bandwidth() for s in structures for graph in s.graphs), default=0)
        self.blocks = Blocks(cells.term.shape, bandwidth)
        self.flags = self.blocks.flags(cells.lagged(0), cells.seen, cells.term)
        self.covariates = [
            self.blocks.ones(),
            *map(self.blocks.column, regressors.standardized[1:]),
        ]
        self.lags = [self.blocks.column(cells.lagged(s + 1)) for s in range(structures[0].lags)]

    def with_covariates(self, columns: dict[str, Floats]) -> Self:
        """Return a copy with more covariates, which are well scaled and broadcast to the cells."""
        shared, shape = copy(self), self.cells.term.shape
        added = [self.blocks.column(np.broadcast_to(each, shape)) for each in columns.values()]
        shared.covariates, shared.names = [*self.covariates, *added], (*self.names, *columns)
        return shared

    def past(self, structure: Structure) -> PastTerms:
        terms = PastTerms(structure.past_names, structure.past_graphs, [], [], [])
        for graph in structure.past_graphs:
            before = self.cells.lagged(1)
            # Any shift and scale near the mean and SD will do, so the first slab gives them.
            sample = sums(graph, before[slabs(before)[0]])
            mean, scale = float(sample.mean()), float(sample.std()) or 1.0
            counts = np.empty(before.shape)
            for rows in slabs(before):
                counts[rows] = (
                    (sums(graph, before[rows]) if rows.start else sample) - mean
                ) / scale
            terms.means.append(mean)
            terms.scales.append(scale)
            terms.columns.append(self.blocks.column(counts))
        return terms

    def spatial(self, structure: Structure) -> SpatialTerms:
        degrees = tuple(float(graph.degrees().mean()) for graph in structure.graphs)
        return SpatialTerms(structure, self.blocks.windows(structure.graphs), degrees)


@lru_cache(64)
def _scales(n_columns: int, degrees: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return each parameter's scale, and their products. A neighbor sum's SD is ~sqrt(degree)."""
    scale = np.array([1.0] * n_columns + [degree**-0.5 for degree in degrees])
    return read_only(scale), read_only(np.outer(scale, scale))


@dataclass(eq=False)
class LatticeProblem:
    """The objective that the estimators maximize.

    A point holds the coefficients of the standardized columns, then the scaled couplings.
    """

    workspace: SharedColumns
    spatial: SpatialTerms
    past: PastTerms
    n_jobs: int = 1

    def __post_init__(self) -> None:
        shared, structure = self.workspace, self.spatial.structure
        columns = [*shared.covariates, *self.past.columns, *shared.lags]
        self.kernel = PseudoLikelihood(
            shared.blocks, self.spatial.windows, columns, shared.flags, self.n_jobs
        )
        self.names = [
            *shared.names,
            *self.past.names,
            *structure.temporal_names,
            *structure.spatial_names,
        ]
        require_distinct(self.names, "coefficients", "Rename that covariate.")
        self.n_columns = len(columns)
        self.centering = structure.centering
        # How many leading coefficients enter the centering.
        depends_on = {"two-step": len(columns), "one-step": len(columns) - len(shared.lags)}
        self.n_centering = depends_on.get(self.centering, 0)
        self.scale, self._scales = _scales(len(columns), self.spatial.degrees)

    @classmethod
    def alone(
        cls, cells: Cells, regressors: Regressors, structure: Structure, n_jobs: int = 1
    ) -> Self:
        """Return the problem of one structure, which shares its workspace with no other."""
        workspace = SharedColumns(cells, regressors, [structure])
        return cls(workspace, workspace.spatial(structure), workspace.past(structure), n_jobs)

    def with_covariates(
        self, columns: Sequence[Floats], point: Floats, coefficient: float
    ) -> tuple["LatticeProblem", Floats]:
        """Return the problem with further covariates, and a point with their coefficient."""
        first = len(self.workspace.covariates)
        shared = self.workspace.with_covariates(
            {f"({first + j})": c for j, c in enumerate(columns)}
        )
        return replace(self, workspace=shared), np.insert(
            point, first, [coefficient] * len(columns)
        )

    def columns_at(self, t: int) -> Floats:
        """Return the (sites, columns) of one modelled map, as the kernel has them."""
        cells, past = self.workspace.cells, self.past
        exposures = zip(past.graphs, past.means, past.scales, strict=True)
        return np.column_stack(
            [
                *self.workspace.regressors.standardized[:, t],
                *((sums(graph, cells.lagged(1)[t]) - mean) / sd for graph, mean, sd in exposures),
                *(cells.lagged(s + 1)[t] for s in range(self.spatial.structure.lags)),
            ]
        )

    def center(self, point: Floats) -> Floats:
        """Return the coefficients of the centering's logit; all zero centers at one half."""
        if self.n_centering == self.n_columns:
            return point[: self.n_centering]
        center = np.zeros(0 if self.centering == "none" else self.n_columns)
        center[: self.n_centering] = point[: self.n_centering]
        return center

    @cached_property
    def objective(self) -> Objective:
        """The log pseudo-likelihood, with derivatives that follow the centering."""
        return self.kernel.objective(self.scale, self.center(0 * self.scale), self.n_centering)

    @cached_property
    def rough(self) -> Objective:
        """The same in single precision."""
        center = self.center(0 * self.scale)
        return self.kernel.objective(self.scale, center, self.n_centering, rough=True)

    def frozen(self, center: Floats, rough: bool = False) -> Objective:
        """Return the objective with the centering held fixed, which is a logistic regression's."""
        return self.kernel.objective(self.scale, center, 0, rough)

    def value(self, point: Floats) -> float:
        return self.objective(point, 0)[0]

    def sandwich_parts(self, point: Floats) -> SandwichParts:
        """Return the variance of the gradient, in which neighbors' scores are correlated."""
        return self.kernel.sandwich_parts(
            point * self.scale, self.center(point), self.n_centering, self.spatial.structure.union
        )

    def sandwich(self, parts: SandwichParts) -> Floats:
        """Return the covariance of the maximum at which the parts were taken."""
        return sandwich(parts.information * self._scales, parts.meat * self._scales)

    @property
    def reported_names(self) -> tuple[str, ...]:
        return tuple(self._as_reported(self.names))

    def reported(self, point: Floats) -> Floats:
        """Return the values of those parameters, in the data's units. The map is linear."""
        transform = self.workspace.regressors.transform
        values, k = (point * self.scale).tolist(), len(transform)
        values[:k] = transform.dot(point[:k]).tolist()
        past = zip(self.past.means, self.past.scales, strict=True)
        for j, (mean, scale) in enumerate(past, len(self.workspace.covariates)):
            values[j] /= scale
            values[0] -= mean * values[j]
        return np.array(self._as_reported(values))

    def _as_reported(self, items: list[_Item]) -> list[_Item]:
        """Move the lags after the neighbor classes."""
        first_lag, end = self.n_columns - self.spatial.structure.lags, self.n_columns
        return items[:first_lag] + items[end:] + items[first_lag:end]

    def as_regression(self, raw: Floats) -> tuple[Floats, Floats]:
        """Return the terms' raw columns, with neighbors centered at one half, and their states."""
        cells, structure = self.workspace.cells, self.spatial.structure
        term = cells.term
        deviations = cells.seen * (cells.lagged(0) - 0.5)
        columns = [
            *(np.broadcast_to(column, term.shape)[term] for column in raw),
            *(sums(graph, cells.lagged(1))[term] for graph in self.past.graphs),
            *(cells.lagged(s + 1)[term] for s in range(structure.lags)),
            *(sums(graph, deviations)[term] for graph in structure.graphs),
        ]
        return np.column_stack(columns), cells.lagged(0)[term].astype(float)
