"""Draws a check of fit."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.plots import style
from netfield.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FARTHEST = 12.0  # standard deviations; larger departures are drawn there
_LOOKS: dict[str, dict[str, Any]] = {
    "passes": {"color": style.BLUE, "marker": "o", "ms": 4},
    "fails": {"color": style.VERMILION, "marker": "D", "ms": 4.5},
}


def _marks(ax: "Axes", x: Floats, y: Floats, table: pd.DataFrame) -> list[Any]:
    passed, handles = table["passed"].to_numpy(), []
    for (label, look), own in zip(_LOOKS.items(), (passed, ~passed), strict=True):
        if own.any():
            handles += ax.plot(x[own], y[own], ls="", label=label, **look)
    return handles


def departures(table: pd.DataFrame, limits: Mapping[str, float], ax: "Axes | None") -> "Axes":
    """Draw a row for each statistic, with a mark for each level and the band that passes."""
    ax = style.axes(ax, (8.0, 1.6 + 0.55 * len(limits)))
    reach = np.minimum(list(limits.values()), _FARTHEST)
    band = ax.barh(range(len(reach)), 2 * reach, 0.7, left=-reach, color=style.PALE)
    band.set_label("what the model allows")
    ax.axvline(0, color=style.GRAY, lw=0.8)
    rows = table.groupby("statistic", sort=False)
    spread = (rows.cumcount() + 0.5) / rows["level"].transform("size") - 0.5
    y = (rows.ngroup() + 0.55 * spread).to_numpy()
    x = table["departure"].clip(-_FARTHEST, _FARTHEST).to_numpy()
    handles = [band, *_marks(ax, x, y, table)]
    labels = []
    for name, own in rows:
        worst = own.iloc[int(own["departure"].abs().to_numpy().argmax())]
        where = f"\n(most at {style.short(worst['level'])})" if len(own) > 1 else ""
        labels.append(textwrap.fill(style.literal(name), 40) + where * (not worst["passed"]))
    edge = 1.1 * max(reach.max(), np.abs(x).max(), 1.0)
    ax.set(xlim=(-edge, edge), ylim=(len(reach) - 0.5, -0.5))
    ax.set_yticks(range(len(limits)), labels, fontsize=9)
    cut = f", cut at {_FARTHEST:g}" if np.abs(x).max() == _FARTHEST else ""
    ax.set_xlabel(f"observed less expected, in standard deviations{cut}")
    style.legend_below(ax, handles)
    return ax


def levels_in_range(table: pd.DataFrame, label: str, ax: "Axes | None") -> "Axes":
    """Draw one statistic at each of its levels, over the middle 95% of the draws."""
    ax = style.axes(ax, (min(5.0 + 0.1 * len(table), 11.0), 4.4))
    x = np.arange(len(table), dtype=float)
    width = min(6.0, 300 / len(table))
    ranges = ax.vlines(x, table["lower"], table["upper"], color=style.SKY, lw=width, alpha=0.6)
    ranges.set_label("middle 95% of the draws")
    handles = [ranges, *_marks(ax, x, table["observed"].to_numpy(), table)]
    style.name_ticks(ax, "x", table["level"].tolist())
    ax.set(ylabel=style.literal(label), xlim=(-0.7, len(table) - 0.3))
    style.legend_below(ax, handles)
    return ax
