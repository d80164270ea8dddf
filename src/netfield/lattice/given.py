"""Neighbors that are given as a matrix, a graph or edges, and how their labels meet the sites."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites
from netfield.containers.graph.edges import edges_from_table
from netfield.containers.graph.graph import Graph
from netfield.containers.graph.sources import ENDS, edge_table, spatial_weights
from netfield.kernels.lattice import neighbor_graph
from netfield.kernels.lattice.neighbor_graph import Adjacency
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing, shown
from netfield.tables.labelled import covers, is_numbered, label_places
from netfield.tables.table import Table, read_table


@dataclass(frozen=True, eq=False)
class LabelledGraph:
    """A matrix whose row i holds who acts on ``labels[i]``.

    The order of a NetworkX graph's nodes is an accident, so it is not ``ordered``.
    """

    matrix: Any
    labels: "pd.Index[Any]"
    ordered: bool = True
    doubts: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<graph of {self.matrix.nnz:,} links among {listing(self.labels, 3)}>"


@dataclass(frozen=True, eq=False)
class ListedEdges:
    """A table of edges. It says nothing of the sites that have none."""

    frame: pd.DataFrame
    directed: bool

    def __repr__(self) -> str:
        return f"<table of {len(self.frame):,} edges>"


@dataclass(frozen=True, eq=False)
class PlacedGraph:
    """A matrix in the order of some sites. If names placed it, ``source`` can serve other sites."""

    matrix: Adjacency
    source: LabelledGraph | None = None
    doubts: tuple[str, ...] = ()


def _index(labels: Any) -> "pd.Index[Any]":
    index: pd.Index[Any] = pd.Index(list(labels), tupleize_cols=False)
    return index


def _from_networkx(graph: Any, name: str, weighted: bool) -> LabelledGraph:
    networkx, doubts = sys.modules["networkx"], []
    has_weights = any(weight != 1 for _, _, weight in graph.edges(data="weight", default=1))
    if weighted and has_weights and not graph.is_directed():
        doubts.append(
            f"The edges of {name} have weights, but those of an undirected NetworkX graph each "
            "count 1. To use the weights, pass graph.to_directed()."
        )
    if not len(graph):
        raise DataError(f"{name} has no nodes.")
    if weighted and has_weights and graph.is_directed():
        matrix = networkx.to_scipy_sparse_array(graph)
    else:
        matrix = networkx.to_scipy_sparse_array(graph, weight=None) != 0
    return LabelledGraph(matrix.T, _index(graph), False, tuple(doubts))


def _from_frame(frame: pd.DataFrame, name: str) -> Any:
    rows, columns = _index(frame.index), _index(frame.columns)
    if len(rows) != len(columns):
        return frame.to_numpy()
    if covers(order := label_places(rows, columns)):
        return LabelledGraph(frame.to_numpy()[:, order], rows)
    # R writes the names 1, 2, ... of columns as X1, X2, ..., and a file may have none for rows.
    if 2 * np.sum(order >= 0) > len(rows) and not (is_numbered(rows) or is_numbered(columns)):
        raise DataError(
            f"{name} has the row {shown(rows[int(np.argmin(order))])} but no such column, or has "
            "it twice. Give the rows and the columns the same names, each once."
        )
    return LabelledGraph(frame.to_numpy(), columns if is_numbered(rows) else rows)


def checked(value: Any, name: str, weighted: bool) -> "Adjacency | LabelledGraph | ListedEdges":
    """Return a checked copy of a graph. Only if ``weighted`` may it have weights or directions."""
    if isinstance(value, ListedEdges):
        return ListedEdges(value.frame, weighted)
    is_word = isinstance(value, str) and not Path(value).suffix and not Path(value).exists()
    if not is_word and (table := edge_table(value, name)) is not None:
        kept = {table.find(each): each for each in (*ENDS, "weight") if each in table}
        frame = table.to_pandas()[list(kept)]
        return ListedEdges(frame.rename(columns=kept), weighted)
    if isinstance(value, Graph):
        value = LabelledGraph(value.adjacency.T, value.nodes)
    elif "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph):
        value = _from_networkx(value, name, weighted)
    elif weights := spatial_weights(value):
        value = weights[0] if weights[1] is None else LabelledGraph(weights[0], weights[1])
    elif isinstance(value, pd.DataFrame):
        value = _from_frame(value, name)
    check = neighbor_graph.weights if weighted else neighbor_graph.adjacency
    if isinstance(value, LabelledGraph):
        return LabelledGraph(check(value.matrix, name), value.labels, value.ordered, value.doubts)
    if not hasattr(value, "shape") and not (
        isinstance(value, list) and value and isinstance(value[0], list)
    ):
        raise TypeError(
            f"{name} must be a shape such as netfield.neighbors.cross(1, 1), a matrix, a Graph, "
            f"a table of edges, a NetworkX graph, libpysal weights, or a dict of those by class; "
            f"got {shown(value)}."
        )
    return check(value, name)


def _by_name(labels: "pd.Index[Any]", maps: Maps, name: str) -> list[Ints]:
    """Return each site's row, under every naming of the sites that the labels cover."""
    names = maps.site_names()
    if isinstance(labels[0], tuple):
        sites = maps.sites
        names = [_index(each) for each in (*names, map(tuple, sites.coords), sites.labels())]
    found = [label_places(each, labels) for each in names]
    if not any(map(covers, found)) and labels.dtype.kind not in "iu":
        for each, rows in zip(names, found, strict=True):
            if (rows < 0).any() and 2 * np.sum(rows >= 0) > len(rows):
                lacking = listing(map(shown, each[rows < 0]), 3)
                raise DataError(
                    f"{name} lacks the sites {lacking}. Add them, or check their names."
                )
    return [rows for rows in found if covers(rows)]


def _by_number(given: LabelledGraph, n_sites: int) -> list[Ints]:
    """Return the readings of labels that count the sites, in some order, from 0 or from 1."""
    labels = given.labels
    if len(labels) != n_sites or labels.dtype.kind not in "iu" or labels.min() not in (0, 1):
        return []
    if labels.max() - labels.min() + 1 != n_sites or (labels.min() and not given.ordered):
        return []
    return [np.arange(n_sites), labels.argsort()] if given.ordered else [labels.argsort()]


def _mean_distance(matrix: Adjacency, sites: Sites) -> float:
    """Return the mean distance between neighbors."""
    first, second = matrix.nonzero()
    if not (sites.located and len(first)) or np.any(sites.plots[first] != sites.plots[second]):
        return np.inf
    near = ~(sites.strays[first] | sites.strays[second])
    return float(np.abs(sites.coords[first[near]] - sites.coords[second[near]]).sum() / len(first))


def _placed_by_labels(given: LabelledGraph, maps: Maps, name: str) -> PlacedGraph:
    n_sites, labels = len(maps.sites), given.labels
    named, numbered = _by_name(labels, maps, name), _by_number(given, n_sites)
    from_zero = bool(numbered) and (is_numbered(labels) or (not given.ordered and not labels.min()))
    if named and maps.sites.id_column is not None:  # the field has said what names its sites
        numbered, from_zero = [], False
    readings = numbered + named if from_zero else named + numbered
    if not readings:
        return _as_listed(given, n_sites, name)
    distinct = list({rows.astype(np.int64).tobytes(): rows for rows in readings}.values())
    matrices = [given.matrix[rows][:, rows] for rows in distinct]
    doubts, best = given.doubts, 0
    if any((each - matrices[0]).count_nonzero() for each in matrices[1:]):
        # Numbers may be names or positions. Neighbors are near one another only if rightly read.
        reach = np.array([_mean_distance(each, maps.sites) for each in matrices])
        if np.sort(reach)[0] < np.sort(reach)[1] / 2:
            best = int(reach.argmin())
        elif len(named) != 1 or from_zero:
            doubts += (
                f"The labels of {name} match the sites in several ways, as positions or as the "
                "values of a column, and may have been misread. Give it labels of text that one "
                "column of the table has too, or pass a bare matrix in the order of the sites.",
            )
    is_named = any(np.array_equal(distinct[best], rows) for rows in named)
    return PlacedGraph(matrices[best], given if is_named and not from_zero else None, doubts)


def _as_listed(given: LabelledGraph, n_sites: int, name: str) -> PlacedGraph:
    labels = listing(map(shown, given.labels), 3)
    if not given.ordered:
        raise DataError(
            f"The nodes of {name} ({labels}) must be the sites' names in a column of their table, "
            f"their positions 0 to {n_sites - 1}, or their coordinates as (x, y). Relabel them "
            "with networkx.relabel_nodes."
        )
    doubt = (
        f"The labels of {name} ({labels}) are in no column of the field, so its rows are taken to "
        "be in the order of the sites. Keep the sites' names in their table, or in covariates=, to "
        "have them matched; or pass a bare matrix in that order."
    )
    return PlacedGraph(given.matrix, None, (doubt,))


def _placed_edges(given: ListedEdges, maps: Maps, name: str) -> PlacedGraph:
    """Read the edges under the one naming of the sites that holds all their ends."""
    table, namings = read_table(given.frame), maps.site_names()
    namings = namings or [pd.RangeIndex(len(maps.sites))]
    ends = [_ends(table, each) for each in namings]
    whole = {each.tobytes() for each in ends if each.min(initial=0) >= 0}
    if len(whole) > 1:
        raise DataError(
            f"The edges of {name} match the sites in several ways, as row labels or as the values "
            "of a column. Say which column names the sites, with site= when reading the field."
        )
    nodes = namings[int(np.argmax([np.sum(each >= 0) for each in ends]))]
    edges = edges_from_table(table, nodes, "the field's sites", given.directed, "weight" in table)
    # A table may list an edge that acts both ways from each of its ends.
    repeats, doubts = edges.repeats * given.directed, []
    if edges.self_loops or repeats:
        doubts.append(f"Dropped {edges.self_loops:,} self-loops and {repeats:,} repeats in {name}.")
    check = neighbor_graph.weights if given.directed else neighbor_graph.adjacency
    return PlacedGraph(check(edges.matrix.T, name), None, tuple(doubts))


def _ends(table: Table, nodes: "pd.Index[Any]") -> Ints:
    if not nodes.is_unique:
        return np.full(1, -1)
    return np.concatenate([table.positions(end, nodes, "", strict=False) for end in ENDS])


def nodes_of(given: Any) -> "pd.Index[Any] | None":
    """Return all the nodes of a checked graph; None for a shape, or for a table of edges."""
    if isinstance(given, LabelledGraph):
        return given.labels
    return pd.RangeIndex(given.shape[0]) if hasattr(given, "shape") else None


def place(given: "Adjacency | LabelledGraph | ListedEdges", maps: Maps, name: str) -> PlacedGraph:
    """Put a checked graph in the order of a field's sites: by its labels, if it has any."""
    if isinstance(given, ListedEdges):
        placed = _placed_edges(given, maps, name)
    elif isinstance(given, LabelledGraph):
        placed = _placed_by_labels(given, maps, name)
    else:
        placed = PlacedGraph(given)
    sites, rows = maps.sites, placed.matrix.shape[0]
    if rows != len(sites):
        raise DataError(f"{name} has {rows} rows, but there are {len(sites)} sites.")
    if sites.plot_labels is not None:
        first, second = placed.matrix.nonzero()
        if (across := np.flatnonzero(sites.plots[first] != sites.plots[second])).size:
            ends = (sites.describe(each[across[0]]) for each in (first, second))
            raise DataError(
                f"{name} joins {' to '.join(ends)}, but plots are independent. Remove that edge, "
                "or leave out the plots."
            )
    return placed


def moved(placed: PlacedGraph, old: Sites, maps: Maps, name: str) -> PlacedGraph:
    """Place a graph on other sites: by its labels if they placed it, or else by the sites'."""
    if placed.source is not None and _by_name(placed.source.labels, maps, name):
        return place(placed.source, maps, name)
    rows = _rows_among(maps.sites, old, f"{name} is a graph that")
    return PlacedGraph(placed.matrix[rows][:, rows])


def carried(surface: Floats, old: Sites, new: Sites) -> Floats:
    """Return a surface at other sorted sites, which must be among its own."""
    if old.equals(new):
        return surface
    return new.to_sorted(old.from_sorted(surface)[_rows_among(new, old, "surface")])


def _rows_among(new: Sites, old: Sites, what: str) -> Ints:
    rows = label_places(_index(new.labels()), _index(old.labels()))
    if not covers(rows):
        raise DataError(
            f"The fit's {what} lacks the site {new.describe(int(np.argmin(rows)))}. Use the sites "
            "that were fitted."
        )
    return rows
