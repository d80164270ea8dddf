"""The container for a network whose nodes have covariates and a binary outcome."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from netfield.containers.container import Container, chosen, holding
from netfield.containers.graph.edge_list import read_edge_list
from netfield.containers.graph.edges import (
    Edges,
    edges_from_matrix,
    edges_from_pairs,
    edges_from_table,
    square_matrix,
)
from netfield.containers.graph.network import Network
from netfield.containers.graph.sources import SpatialWeights, edge_table, spatial_weights
from netfield.formulas.broadcast import (
    in_label_order,
    in_subject_order,
    indexes_in_step,
    is_table,
    named_columns,
)
from netfield.runtime.arrays import Floats, Matrix, read_only
from netfield.runtime.errors import DataError, DataWarning
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import (
    as_names,
    as_numbers,
    as_states,
    require_same_order,
)
from netfield.tables.columns.column import objects
from netfield.tables.inputs import (
    CovariateValues,
    Label,
    Labels,
    NetworkxGraph,
    Selection,
    TableLike,
    Values,
)
from netfield.tables.labelled import is_numbered, label_order
from netfield.tables.table import as_table
from netfield.tables.totals import require_no_total_row


class Graph(Container[Network]):
    """Nodes with a binary outcome and covariates, and the edges between them.

    A node whose outcome is unknown stays out of a fit, but lends its covariates to its neighbors
    and gets predictions. Self-loops and repeated edges are dropped and counted, with a warning.

    Parameters
    ----------
    outcome : array_like, shape (nodes,), or None
        0/1, -1/1, booleans or yes/no; NaN where unknown. None makes every outcome unknown.
    adjacency : matrix, libpysal weights, Graph, or table of edges
        A nonzero ``adjacency[source, target]`` is an edge. A table has the columns ``source``,
        ``target`` and perhaps ``weight``, and its nodes are ``nodes``, or the outcome's index.
    covariates : table or array_like, optional
        A row for each node, in order. An array's columns are named ``x1``, ``x2``, ....
    nodes : sequence, optional
        The nodes' names; by default 0, 1, ....
    weighted : bool, default False
        Use the matrix's values as weights. Otherwise every edge counts 1.
    directed : bool, default False
        Let only the source influence the target. Otherwise an edge acts both ways.
    positive : optional
        The outcome that means 1, where the two values do not say.

    See Also
    --------
    Graph.from_tables, Graph.from_networkx
    """

    def __init__(
        self,
        outcome: Values | None,
        adjacency: "Matrix | SpatialWeights | Graph | TableLike",
        covariates: CovariateValues | None = None,
        *,
        nodes: Labels | None = None,
        weighted: bool = False,
        directed: bool = False,
        positive: Label = None,
    ) -> None:
        flags = bool(directed), bool(weighted)
        if (links := edge_table(adjacency, "adjacency")) is not None:
            names, by_node = _listed_nodes(nodes, outcome), None
            edges = edges_from_table(links, names, "the nodes", *flags)
        else:
            (matrix, labels), by_node = _labelled_matrix(adjacency), adjacency
            names = as_names(labels if nodes is None else nodes, matrix.shape[0], "nodes")
            if labels is not None:
                _require_node_order(labels.to_series(), names, "adjacency")
            edges = edges_from_matrix(matrix, names, *flags)
        given = {"outcome": outcome, "adjacency": by_node, "covariates": covariates}
        orders = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
        trusted = indexes_in_step(names, nodes, covariates)
        for what, index in orders.items():
            if not (isinstance(names, pd.RangeIndex) or any(map(index.equals, trusted))):
                _require_node_order(given[what], names, what)
        for first, second in combinations(orders, 2):
            require_same_order(orders[first], orders[second], f"{first} and {second}")
        axes = [names, *orders.values(), *getattr(by_node, "axes", ())[1:]]
        axes = [e for e in axes if not is_numbered(e) and not any(map(e.equals, trusted))]
        if isinstance(covariates, Mapping) and not isinstance(names, pd.RangeIndex):
            covariates = in_subject_order(covariates, names, trusted, strict=False)
        elif axes:
            covariates = in_label_order(covariates, axes[0])
        table = _covariates(covariates, len(names))
        _require_one_order(axes, table)
        self._record = _network(
            names,
            interruptibly(lambda: _outcome(outcome, len(names), positive), len(names)),
            table,
            edges,
        )

    @classmethod
    def from_tables(
        cls,
        nodes: TableLike,
        edges: TableLike,
        *,
        node: Hashable,
        outcome: Hashable | None,
        source: Hashable = "source",
        target: Hashable = "target",
        weight: Hashable | None = None,
        directed: bool = False,
        positive: Label = None,
    ) -> Self:
        """Read a table of nodes and a table of edges.

        Parameters
        ----------
        nodes, edges : table
            Data frames, or paths of CSV, TSV or Excel files. The nodes keep their order, and
            their other columns become covariates.
        node : str
            The column of identifiers, which may be text or have gaps.
        outcome : str or None
            The column of outcomes, empty where unknown. None makes every outcome unknown.
        source, target : str or int
            The columns of ``edges`` that hold identifiers of nodes, by name or by position from 0.
            In a file with no header they are the first two by default.
        weight : str or int, optional
            The column of weights. By default every edge counts 1.
        directed, positive
            As for `Graph`.

        Returns
        -------
        Graph

        Raises
        ------
        DataError
            If a node is listed twice, or an edge names a node that is not listed.
        """
        table = as_table(nodes)
        require_no_total_row(table, node)
        codes, labels = table.labels(node)
        names = labels.take(codes)
        if len(labels) < len(names):
            row = int(np.argmax(names.duplicated()))
            raise DataError(
                f"Column {table.find(node)!r} repeats the node {names.tolist()[row]!r} in "
                f"{table.place(row)}. Give each node one row."
            )
        first, second, weights = read_edge_list(edges, names, source, target, weight)
        unknown = np.full(len(names), np.nan)
        network = _network(
            names,
            unknown if outcome is None else table.states([outcome], positive)[:, 0],
            table.covariates([node, outcome]),
            edges_from_pairs(first, second, weights, names, bool(directed)),
        )
        return holding(cls, network)

    @classmethod
    def from_networkx(
        cls,
        graph: NetworkxGraph,
        outcome: Hashable | None,
        *,
        weight: Hashable | None = None,
        directed: bool = False,
        positive: Label = None,
    ) -> Self:
        """Read a NetworkX graph, whose other node attributes become covariates.

        Parameters
        ----------
        graph : networkx.Graph, DiGraph, MultiGraph or MultiDiGraph
        outcome : str or None
            The node attribute that holds the outcome; a node without it has an unknown one.
        weight : str, optional
            The edge attribute that holds the weight. By default every edge counts 1.
        directed, positive
            As for `Graph`.

        Returns
        -------
        Graph
        """
        if not hasattr(graph, "adj"):
            raise TypeError(f"graph must be a NetworkX graph, not a {type(graph).__name__}.")
        if not len(graph):
            raise DataError("The graph has no nodes.")
        if directed and not graph.is_directed():
            raise DataError("directed=True needs a directed graph, such as a networkx.DiGraph.")
        names = as_names(graph, len(graph), "nodes")
        frame = pd.DataFrame([attributes for _, attributes in graph.nodes(data=True)], names)
        table = as_table(frame)
        position = {name: i for i, name in enumerate(graph)}
        ends = np.array([(position[u], position[v]) for u, v in graph.edges()], np.intp)
        weights = None
        if weight is not None:
            for u, v, attributes in graph.edges(data=True):
                if weight not in attributes:
                    raise DataError(f"The edge ({u!r}, {v!r}) has no attribute {weight!r}.")
            found = objects(value for _, _, value in graph.edges(data=weight))
            weights = as_numbers(found, str(weight))
        first, second = ends.reshape(-1, 2).T
        unknown = np.full(len(names), np.nan)
        network = _network(
            names,
            unknown if outcome is None else table.states([outcome], positive)[:, 0],
            table.covariates([outcome]),
            edges_from_pairs(first, second, weights, names, bool(directed)),
        )
        return holding(cls, network)

    def with_outcome(self, outcome: Values | None, positive: Label = None) -> Self:
        """Return the same network with other outcomes, for instance with some held out.

        Parameters
        ----------
        outcome, positive
            As for `Graph`.

        Returns
        -------
        Graph
        """
        _require_node_order(outcome, self._record.nodes, "outcome")
        states = _outcome(outcome, len(self._record.nodes), positive)
        return holding(type(self), replace(self._record, outcome=states))

    def subset(self, *, nodes: Selection) -> Self:
        """Keep some of the nodes, and the edges among them.

        The nodes that are left out no longer lend their covariates to their neighbors. To leave
        out only their outcomes, use `with_outcome`.

        Parameters
        ----------
        nodes : sequence
            Their names, or a truth value for each of ``graph.nodes``.

        Returns
        -------
        Graph
            A new graph, with the nodes in the order that they have in this one.
        """
        return holding(type(self), self._record.take(chosen(nodes, self._record.nodes, "nodes")))

    @property
    def nodes(self) -> "pd.Index[Any]":
        """The names of the nodes, in the order of every array."""
        return self._record.nodes.copy()

    @property
    def outcome(self) -> Floats:
        """0, 1 or NaN (unknown) for each node. Read-only."""
        return read_only(self._record.outcome)

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates, indexed by node."""
        return self._record.covariates.copy()

    @property
    def adjacency(self) -> "sparse.csr_array[np.float64]":
        """A copy of the sparse [source, target] matrix; symmetric unless the graph is directed."""
        return self._record.edges.matrix.copy()

    @property
    def directed(self) -> bool:
        """Whether an edge acts only from its source to its target."""
        return self._record.edges.directed

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self._record.nodes)

    @property
    def n_edges(self) -> int:
        """The number of edges kept; an undirected edge counts once."""
        return self._record.n_edges

    @property
    def n_self_loops(self) -> int:
        """The number of self-loops dropped."""
        return self._record.edges.self_loops

    @property
    def n_repeated_edges(self) -> int:
        """The number of repeated edges dropped."""
        return self._record.edges.repeats

    def _cells(self) -> int:
        return self._record.covariates.size + len(self._record.outcome) + self._record.n_edges

    def __repr__(self) -> str:
        known = np.count_nonzero(~np.isnan(self._record.outcome))
        edges = self._record.describe_edges()
        return f"<Graph: {self.n_nodes:,} nodes, {known:,} with an outcome; {edges} edges>"


def _network(
    nodes: "pd.Index[Any]", outcome: Floats, covariates: pd.DataFrame, edges: Edges
) -> Network:
    if edges.self_loops or edges.repeats:
        hint = " An edge listed in both directions counts as repeated, unless directed=True."
        warnings.warn(
            f"Dropped {edges.self_loops:,} self-loops and {edges.repeats:,} repeated edges."
            f"{hint if edges.repeats and not edges.directed else ''}",
            DataWarning,
            stacklevel=3,
        )
    covariates.index = nodes
    return Network(outcome, covariates, edges)


def _labelled_matrix(given: Any) -> "tuple[sparse.csr_array[np.float64], pd.Index[Any] | None]":
    if isinstance(given, Graph):
        return given.adjacency, given.nodes
    if weights := spatial_weights(given):
        return sparse.csr_array(square_matrix(weights[0]).T), weights[1]
    return square_matrix(given), None


def _listed_nodes(nodes: Any, outcome: Any) -> "pd.Index[Any]":
    """Return the nodes of a table of edges, which itself omits those that have no edge."""
    if nodes is None and outcome is None:
        raise DataError("A table of edges needs nodes=, or an outcome for each node.")
    if nodes is None:
        nodes = outcome.index if isinstance(outcome, pd.Series) else range(len(outcome))
    listed = list(nodes)
    return as_names(listed, len(listed), "nodes")


def _require_node_order(value: Any, nodes: "pd.Index[Any]", what: str) -> None:
    if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(nodes):
        return
    order = label_order(value.index, nodes, what, strict=False)
    if order is not None and np.any(np.diff(order) < 0):
        raise DataError(
            f"{what} and the nodes have the same labels in different orders, but are matched by "
            "position. Put them in one order."
        )


def _require_one_order(axes: list["pd.Index[Any]"], covariates: pd.DataFrame) -> None:
    """Refuse names that come in two orders: on any axis, or in a column of text."""
    for other in axes[1:]:
        require_same_order(axes[0], other, "The inputs")
    for name, column in covariates.items() if axes else ():
        if column.dtype.kind == "O":
            require_same_order(axes[0], pd.Index(column), f"The nodes and the column {name!r}")


def _require_rows(rows: int, count: int, name: str) -> None:
    if rows != count:
        raise DataError(f"{name} has {rows:,} rows, but the graph has {count:,} nodes.")


def _outcome(outcome: Any, count: int, positive: Any) -> Floats:
    if outcome is None:
        return np.full(count, np.nan)
    states = as_states(outcome, "outcome", 1, positive=positive)
    _require_rows(len(states), count, "outcome")
    return states


def _covariates(covariates: Any, count: int) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=pd.RangeIndex(count))
    table = as_table(covariates if is_table(covariates) else named_columns(covariates, axes=0))
    _require_rows(len(table), count, "covariates")
    return table.covariates()
