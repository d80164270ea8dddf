"""Lets the lattice model take a graph, as a single map whose sites are the nodes."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from netfield.containers.container import holding, record_of
from netfield.containers.field.covariates import FieldCovariates, read_covariates
from netfield.containers.field.field import Field
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites, UnlocatedSites
from netfield.containers.graph.graph import Graph
from netfield.containers.graph.network import Network
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError

_Data = TypeVar("_Data", bound=Field | Graph)


class GraphSites(UnlocatedSites):
    """Sites that have names and edges."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.nodes)
        self.adjacency = network.edges.matrix

    def labels(self) -> "pd.Index[Any]":
        return super().labels().rename("node")

    def equals(self, other: Sites) -> bool:
        return isinstance(other, GraphSites) and other.adjacency is self.adjacency


@dataclass(frozen=True, eq=False)
class _NodeMap(Maps):
    def variables(
        self, first: int, end: int, known_times: "pd.Index[Any] | None" = None
    ) -> FieldCovariates:
        return self.covariates

    def time_names(self) -> list[Any]:
        return []


def as_maps(data: Field | Graph, formula: object = None) -> Maps:
    """Return a field's record, or the same for a graph with what the formula may name."""
    if isinstance(data, Field):
        return record_of(data)
    network = record_of(data)
    if network.edges.directed:
        raise DataError(
            "The lattice model needs an undirected graph: outcomes at one time have no joint law "
            "if a node acts on another that does not act on it. Leave out directed=True."
        )
    if np.any(network.edges.matrix.data != 1):
        raise DataError(
            "In the lattice model two nodes are either neighbors or not, but the graph has "
            "weights. Build it without weight= or weighted=True."
        )
    columns = read_covariates(dict(network.variables(formula).items()), 1, len(network.nodes))
    return _NodeMap(
        network.outcome[None], GraphSites(network), pd.RangeIndex(1, name="time"), columns
    )


def states_of(data: Field | Graph) -> Floats:
    """Return the (times, sites) states."""
    return data.states if isinstance(data, Field) else data.outcome[None]


def with_states(data: _Data, states: Floats) -> _Data:
    """Return the same field or graph with other (times, sites) states."""
    if isinstance(data, Graph):
        return holding(type(data), replace(record_of(data), outcome=states[0]))
    return holding(type(data), replace(as_maps(data), states=states))
