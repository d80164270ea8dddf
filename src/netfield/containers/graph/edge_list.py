"""Reads a table of edges, which may have no header."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning
from netfield.tables.columns.column import spell
from netfield.tables.outliers import wild
from netfield.tables.table import Table, as_table, read_table, without_header

_AMONG = "the table of nodes"


def _holds_nodes(links: Table, columns: list[Any], nodes: "pd.Index[Any]") -> list[bool]:
    """Tell for each of these columns whether its first cell is the name of a node."""
    return [
        name in links and links.positions(name, nodes, _AMONG, strict=False)[0] >= 0
        for name in columns
    ]


def _resolve_header(
    links: Table, ends: list[Any], nodes: "pd.Index[Any]"
) -> tuple[Table, list[Any]]:
    """Decide whether the first line is a header. Return the table, and its two end columns."""
    if all(name in links for name in ends):
        is_numbered = all(spell(name) == str(j) for j, name in enumerate(links.names))
        bare = without_header(links) if is_numbered else None
        if bare is not None and len(bare) > len(links) and all(_holds_nodes(bare, ends, nodes)):
            warnings.warn(
                "The first line of the edges is taken for a header, but it could be an edge. If it "
                "is one, pass nf.read_table(edges, header=False); if not, name the columns.",
                DataWarning,
                stacklevel=4,
            )
        return links, ends
    positions = [0, 1] if ends == ["source", "target"] else ends
    if not all(isinstance(each, int) for each in positions):
        return links, ends
    if all(isinstance(name, int) for name in links.names):
        return links, positions
    bare = without_header(links)
    if bare is not None and any(_holds_nodes(bare, positions, nodes)):
        return bare, positions
    return links, ends


def _column(links: Table, name: Hashable) -> Any:
    """Return a column's real name. A whole number that names none is a position."""
    if isinstance(name, int) and name not in links and 0 <= name < len(links.names):
        return links.names[name]
    return links.find(name)


def read_edge_list(
    edges: Any, nodes: "pd.Index[Any]", source: Hashable, target: Hashable, weight: Hashable
) -> tuple[Ints, Ints, Floats | None]:
    """Return the positions of each edge's ends among the nodes, and any weights."""
    links = edges if isinstance(edges, Table) else read_table(edges)
    links, ends = _resolve_header(links, [source, target], nodes)
    source, target = (_column(as_table(links), name) for name in ends)
    if source == target:
        raise DataError(f"source and target both name the column {source!r}.")
    first, second = (links.positions(name, nodes, _AMONG) for name in (source, target))
    if weight is None:
        return first, second, None
    weights = links.numbers(_column(links, weight))
    # Strengths have long tails, so only a lone value of the other sign is suspect.
    if weights.min() < 0 and (far := np.flatnonzero(wild(weights) & (weights < 0))).size:
        warnings.warn(
            f"The weight in {links.place(far[0])} is {weights[far[0]]:g}, far below the others. If "
            "that is a code for no data, correct it or leave the edge out.",
            DataWarning,
            stacklevel=3,
        )
    return first, second, weights
