"""What the fits of the two lasso-penalized network models share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.inference.fit import Fit
from netfield.inference.path import PenaltyPath
from netfield.networks.edges import thinned
from netfield.runtime.arrays import Floats

PLOT_KINDS = ("network", "heatmap", "path")

IGNORED_DEATHS = (
    "The panel records deaths, and this fit ignores them. Sites that both raise the hazard of "
    "death then seem to keep each other away. HiddenMarkovNetwork() models deaths."
)

_EDGES_IN_SUMMARY = 30


def death_facts(visits: Visits, modelled: bool) -> dict[str, int]:
    label = "Deaths" if modelled else "Ignored deaths"
    return {} if visits.died is None else {label: int(visits.died.sum())}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LassoNetworkFit(Fit):
    """A fit with a penalty, its path and an edge table."""

    _choice: PenaltyPath
    _facts: Mapping[str, Any]
    _panel: Panel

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

    def edges(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate every candidate effect.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            ``source`` and ``target``, the corrected ``estimate`` with ``se``, ``lower``, ``upper``,
            ``pvalue`` and the Benjamini-Hochberg ``fdr``, and the lasso's ``penalized`` value. The
            autologistic network's pairs have no direction, and have a ``kind``: eta0 or eta1.
        """
        return self._corrected_edges(alpha).assign(penalized=self._lasso_effects())

    @abstractmethod
    def _corrected_edges(self, alpha: float) -> pd.DataFrame:
        """Return the table of edges, without the lasso's values."""

    @abstractmethod
    def _lasso_effects(self) -> Floats:
        """Return the lasso's value for each row of that table."""

    @abstractmethod
    def _risks(self, data: Panel, /) -> Floats:
        """Return each (visits, sites) cell's chance of a recorded 1, given the earlier visits."""

    @property
    def _fitted(self) -> Panel:
        return self._panel

    def _pairs(self) -> pd.DataFrame:
        return self._corrected_edges(0.05).drop(columns=["lower", "upper", "pvalue", "fdr"])

    def _predict(self, data: Panel) -> pd.DataFrame:
        visits = record_of(data)
        labels = [
            visits.subjects.take(visits.subject),
            visits.times.labels.take(visits.times.codes),
        ]
        index = pd.MultiIndex.from_arrays(labels, names=["subject", visits.time_name])
        risks = np.where(visits.position[:, None] > 0, self._risks(data), np.nan)
        return pd.DataFrame(risks, index, visits.sites.copy())

    def _log_scores(self, data: Panel) -> Floats:
        visits, risks = record_of(data), self._risks(data)
        scored = (visits.states != UNKNOWN) & (visits.position[:, None] > 0)
        chance = np.where(visits.states == 1, risks, 1 - risks)
        return np.where(scored, np.log(np.maximum(chance, 1e-300)), np.nan)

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
