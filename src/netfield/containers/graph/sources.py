"""Recognizes the forms of a graph that are no matrix: a table of edges, and libpysal's weights."""

import os
from typing import Any, Protocol

import pandas as pd

from netfield.formulas.broadcast import is_table
from netfield.runtime.arrays import SparseMatrix
from netfield.runtime.errors import DataError, listing
from netfield.tables.table import Table, read_table

ENDS = ("source", "target")


class SpatialWeights(Protocol):
    """Those of libpysal."""

    @property
    def sparse(self) -> SparseMatrix: ...


def spatial_weights(value: Any) -> "tuple[SparseMatrix, pd.Index[Any] | None] | None":
    """Return the matrix of libpysal's weights, whose row i holds who acts on i, and any labels."""
    if not type(value).__module__.startswith("libpysal"):
        return None
    ids = value.id_order if hasattr(value, "id_order") else value.unique_ids
    return value.sparse, None if ids is None else pd.Index(list(ids), tupleize_cols=False)


def edge_table(value: Any, name: str) -> Table | None:
    """Return a table with the columns source and target; None for what may be a matrix."""
    if not is_table(value):
        return None
    if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
        headings = {str(column).strip().lower() for column in value.columns}
        if not headings.issuperset(ENDS) or value.index.equals(value.columns):
            return None
    table = value if isinstance(value, Table) else read_table(value)
    if all(end in table for end in ENDS):
        return table
    if isinstance(value, str | os.PathLike | Table) or len(table) != len(table.names):
        raise DataError(
            f"{name} must be a square matrix, or a table of edges with the columns 'source' and "
            f"'target'; it has {len(table):,} rows of {listing(map(repr, table.names), 4)}. "
            "Rename them, or use Graph.from_tables."
        )
    return None
