"""Edge tables of network fits, and their export to NetworkX."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.inference.estimates import Estimates, fdr_adjusted
from netfield.runtime.arrays import Ints
from netfield.runtime.extras import optional
from netfield.runtime.settings import count, number


def edge_table(
    estimates: Estimates,
    rows: Ints,
    sites: Iterable[Any],
    source: Ints,
    target: Ints,
    alpha: float,
    kinds: NDArray[np.str_] | None = None,
) -> pd.DataFrame:
    """Return the Wald table of the given parameters, with their sites and adjusted p-values."""
    wald = {name: column[rows] for name, column in estimates.columns(alpha).items()}
    labels = pd.Index(list(sites), tupleize_cols=False)
    ends = {"source": labels.take(source), "target": labels.take(target)}
    kind = {} if kinds is None else {"kind": kinds}
    return pd.DataFrame({**ends, **kind, **wald, "fdr": fdr_adjusted(wald["pvalue"])})


def thinned(edges: pd.DataFrame, fdr: float | None, top: int | None) -> pd.DataFrame:
    """Keep the edges at a false discovery rate, and of those the ``top`` largest."""
    if fdr is not None:
        edges = edges[edges["fdr"] <= number(fdr, "fdr", 0.0, 1.0)]
    if top is None:
        return edges
    largest = np.argsort(-np.abs(edges["estimate"].to_numpy(float)), kind="stable")
    return edges.iloc[np.sort(largest[: count(top, "top")])]


def to_networkx(edges: pd.DataFrame, nodes: Iterable[Any], *, directed: bool = False) -> Any:
    """Return a graph of all the nodes, with the table's other columns as edge attributes."""
    networkx = optional("networkx", "networkx")
    graph = networkx.DiGraph() if directed else networkx.Graph()
    graph.add_nodes_from(nodes)
    rows = edges.to_dict("records")
    graph.add_edges_from((row.pop("source"), row.pop("target"), row) for row in rows)
    return graph
