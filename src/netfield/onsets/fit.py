"""What the fits of the two lasso-penalized network models share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from netfield.inference.fit import Fit
from netfield.inference.path import PenaltyPath
from netfield.networks.edges import thinned

KINDS = ("network", "heatmap", "path")

_EDGES_IN_SUMMARY = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LassoNetworkFit(Fit):
    """A fit with a penalty, its path and an edge table."""

    _choice: PenaltyPath
    _facts: Mapping[str, Any]

    @property
    def penalty(self) -> float:
        """The lasso's penalty, as given or chosen."""
        return self._choice.penalty

    @property
    def path(self) -> pd.DataFrame:
        """A row for each ``penalty`` tried, with ``n_edges`` (also ``nonzero``) and ``deviance``.

        Under a rule there is its ``criterion`` too; for cross-validation that is the held-out
        deviance per row, with its standard error ``se``.
        """
        return self._choice.table()

    @abstractmethod
    def edges(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each candidate effect."""

    def _kept_edges(self, fdr: float | None, top: int | None = None) -> pd.DataFrame:
        """Return the effects that the lasso kept, or else those at a false discovery rate."""
        edges = self.edges()
        return thinned(edges[edges["penalized"] != 0] if fdr is None else edges, fdr, top)

    def _edge_section(self, alpha: float) -> dict[str, pd.DataFrame]:
        edges = self.edges(alpha)
        found = edges[edges["fdr"] < alpha].sort_values("pvalue", kind="stable")
        heading = f"Effects with FDR below {alpha:g}: {len(found)} of {len(edges)}"
        if len(found) > _EDGES_IN_SUMMARY:
            heading += f" (the first {_EDGES_IN_SUMMARY}; see edges())"
        shown = found.drop(columns=["pvalue", "penalized"]).head(_EDGES_IN_SUMMARY)
        return {heading: shown.reset_index(drop=True)}
