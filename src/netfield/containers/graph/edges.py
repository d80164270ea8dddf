"""Turns a list of edges, or a matrix, into the clean adjacency matrix of a graph."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from netfield.containers.graph.sources import ENDS
from netfield.kernels import checks
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import require_same_order
from netfield.tables.table import Table


class Edges(NamedTuple):
    """A [source, target] matrix without self-loops or stored zeros, and what was dropped."""

    matrix: "sparse.csr_array[np.float64]"
    directed: bool
    weighted: bool
    self_loops: int
    repeats: int


def edges_from_pairs(
    source: Ints, target: Ints, weights: Floats | None, nodes: "pd.Index[Any]", directed: bool
) -> Edges:
    """Read edges between positions in ``nodes``. A weight of zero means no edge."""
    return interruptibly(lambda: _from_pairs(source, target, weights, nodes, directed), len(source))


def _from_pairs(
    source: Ints, target: Ints, weights: Floats | None, nodes: "pd.Index[Any]", directed: bool
) -> Edges:
    kept = source != target
    self_loops = len(kept) - int(kept.sum())
    if weights is not None:
        kept &= weights != 0
        weights = weights[kept]
    source, target = source[kept].astype(np.int32), target[kept].astype(np.int32)
    if not directed:
        source, target = np.minimum(source, target), np.maximum(source, target)

    def summed(values: Floats) -> "sparse.csr_array[np.float64]":
        return sparse.csr_array((values, (source, target)), shape=(len(nodes), len(nodes)))

    matrix = summed(np.ones(len(source)))
    repeats = len(source) - matrix.nnz
    matrix.data = (matrix.data if weights is None else summed(weights).data) / matrix.data
    if weights is not None and repeats:
        for e in np.flatnonzero(~np.isclose(matrix[source, target], weights, 1e-12, 0)):
            first, second = nodes[[source[e], target[e]]].tolist()
            raise DataError(
                f"The edge between {first!r} and {second!r} is given with different weights. "
                f"Combine them into one{'' if directed else ', or pass directed=True'}."
            )
    if not directed:
        matrix = sparse.csr_array(matrix + matrix.T)
    return Edges(matrix, directed, weights is not None, self_loops, repeats)


def edges_from_table(
    table: Table, nodes: "pd.Index[Any]", among: str, directed: bool, weighted: bool
) -> Edges:
    """Read the columns source and target, and if ``weighted`` the column weight."""
    source, target = (table.positions(end, nodes, among) for end in ENDS)
    weights = table.numbers("weight") if weighted else None
    return edges_from_pairs(source, target, weights, nodes, directed)


def edges_from_matrix(
    matrix: "sparse.csr_array[np.float64]", nodes: "pd.Index[Any]", directed: bool, weighted: bool
) -> Edges:
    """Read the result of ``square_matrix``, which this may change."""
    return interruptibly(lambda: _from_matrix(matrix, nodes, directed, weighted), matrix.nnz)


def _from_matrix(
    matrix: "sparse.csr_array[np.float64]", nodes: "pd.Index[Any]", directed: bool, weighted: bool
) -> Edges:
    matrix.eliminate_zeros()
    if not weighted:
        matrix.data = np.ones(matrix.nnz)
    if not matrix.diagonal().any() and (directed or _is_symmetric(matrix)):
        return Edges(matrix, directed, weighted, 0, 0)
    pairs = matrix.tocoo()
    weights = pairs.data if weighted else None
    # An entry and its mirror image are one edge, not a repeat.
    return edges_from_pairs(pairs.row, pairs.col, weights, nodes, directed)._replace(repeats=0)


def square_matrix(adjacency: Any) -> "sparse.csr_array[np.float64]":
    """Return a checked sparse copy of a dense or sparse square matrix."""
    if hasattr(adjacency, "adj"):
        raise TypeError("adjacency must be a matrix. For a NetworkX graph, use from_networkx.")
    if isinstance(adjacency, pd.DataFrame) and adjacency.shape[0] == adjacency.shape[1]:
        require_same_order(adjacency.index, adjacency.columns, "adjacency's rows and columns")
    cells = getattr(adjacency, "size", 0)  # of a sparse matrix, those stored
    matrix = interruptibly(
        lambda: checks.csr(adjacency, "adjacency"), cells if isinstance(cells, int) else 0
    )
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise DataError(
            f"adjacency must have a row and a column for each node, but its shape is "
            f"{matrix.shape}. For a list of edges, use Graph.from_tables."
        )
    return matrix


def _is_symmetric(matrix: "sparse.csr_array[np.float64]") -> bool:
    mirror = matrix.tocsc()
    return all(
        np.array_equal(getattr(matrix, part), getattr(mirror, part))
        for part in ("indptr", "indices", "data")
    )
