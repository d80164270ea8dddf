"""What a graph stores: its nodes, with their outcomes and covariates, and its edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from netfield.containers.graph.edges import Edges
from netfield.runtime.arrays import Floats, Ints
from netfield.tables.columns.column import fold


@dataclass(frozen=True, eq=False)
class Network:
    """The record of a Graph: an ``outcome`` of 0, 1 or NaN and ``covariates`` for each node."""

    outcome: Floats
    covariates: pd.DataFrame
    edges: Edges

    @property
    def nodes(self) -> "pd.Index[Any]":
        return self.covariates.index

    @property
    def n_edges(self) -> int:
        return int(self.edges.matrix.nnz) // (1 if self.edges.directed else 2)

    def take(self, nodes: Ints) -> "Network":
        """Return the nodes at these positions, and the edges among them."""
        matrix = sparse.csr_array(self.edges.matrix[nodes][:, nodes])
        edges = self.edges._replace(matrix=matrix, self_loops=0, repeats=0)
        return Network(self.outcome[nodes], self.covariates.take(nodes), edges)

    def from_neighbors(self, values: Floats, aggregate: str) -> Floats:
        """Return the "sum" or "mean" of (nodes, k) values over those who influence each node."""
        incoming: Any = self.edges.matrix.T if self.edges.directed else self.edges.matrix
        # One column at a time is no slower, and lets Ctrl-C in.
        sums: Floats = (
            np.array([incoming @ column for column in values.T]).reshape(values.shape[::-1]).T
        )
        if aggregate == "mean":
            total = abs(incoming) @ np.ones(len(self.nodes))
            sums /= np.where(total > 0, total, 1.0)[:, None]
        return sums

    def degree(self) -> Floats:
        """Return how many nodes influence each one, or their total weight."""
        if not (self.edges.weighted or self.edges.directed):
            return np.diff(self.edges.matrix.indptr).astype(np.float64)
        return self.from_neighbors(np.ones((len(self.nodes), 1)), "sum")[:, 0]

    def variables(self, *formulas: object) -> pd.DataFrame:
        """Return the covariates, with ``degree`` if a formula names it and they have none."""
        named = any("degree" in str(formula) for formula in formulas)
        if not named or any(fold(name) == "degree" for name in self.covariates):
            return self.covariates
        return self.covariates.assign(degree=self.degree())

    def describe_edges(self) -> str:
        kinds = ["weighted"] * self.edges.weighted + ["directed"] * self.edges.directed
        return " ".join([f"{self.n_edges:,}", *kinds])
