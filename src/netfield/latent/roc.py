"""ROC curves, and the areas under them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curve(outcome: Floats, probability: Floats) -> tuple[Floats, Floats, Floats]:
    """Return falling thresholds, with the false and true positive rates at or above each."""
    order = np.argsort(-probability)
    ranked = probability[order]
    last = np.flatnonzero(np.append(ranked[1:] != ranked[:-1], True))
    hits = np.append(0.0, np.cumsum(outcome[order])[last])
    false_alarms = np.append(0, last + 1) - hits
    return np.append(np.inf, ranked[last]), false_alarms / false_alarms[-1], hits / hits[-1]


@dataclass(frozen=True, eq=False, repr=False)
class RocCurves:
    """How well the latent network model and plain logistic regression rank the outcomes."""

    _curves: Mapping[str, tuple[Floats, Floats, Floats]]

    @property
    def auc(self) -> "pd.Series[float]":
        """The area under each curve, indexed by "latent" and "logistic"."""
        areas = {
            name: np.diff(false) @ (true[1:] + true[:-1]) / 2
            for name, (_, false, true) in self._curves.items()
        }
        return pd.Series(areas, name="auc")

    @property
    def table(self) -> pd.DataFrame:
        """The points: ``model``, ``threshold``, ``false_positive_rate``, ``true_positive_rate``."""
        columns = ("threshold", "false_positive_rate", "true_positive_rate")
        parts = [
            pd.DataFrame({"model": name, **dict(zip(columns, curve, strict=True))})
            for name, curve in self._curves.items()
        ]
        return pd.concat(parts, ignore_index=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from netfield.plots.latent import roc_curves

        auc = self.auc
        return roc_curves({f"{k} (AUC {auc[k]:.3f})": v[1:] for k, v in self._curves.items()}, ax)

    def __repr__(self) -> str:
        return f"<RocCurves: AUC {', '.join(f'{k} {v:.3f}' for k, v in self.auc.items())}>"


def compare_rankings(outcome: Floats, predictions: Mapping[str, Floats]) -> RocCurves:
    """Return the curve of each prediction, over the nodes whose outcome is known."""
    if not ((outcome == 0).any() and (outcome == 1).any()):
        raise DataError("An ROC curve needs nodes of both outcomes; this graph lacks one.")
    known = ~np.isnan(outcome)
    return RocCurves({name: _curve(outcome[known], p[known]) for name, p in predictions.items()})
