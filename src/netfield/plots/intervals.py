"""Draws estimates with their intervals, for a study's scenarios or a comparison's groups."""

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.plots import style
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Z = 1.96
RATES = ("coverage", "rejection")
_LONGEST_LINE = 70  # of a legend's entry
_INCHES_A_LINE = 0.17


def study_estimates(summary: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each estimator's mean and standard deviation against the truth.

    Parameters
    ----------
    summary : DataFrame
        ``study.summary(truth)``, or some of its rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    mean, sd, truth = summary[["mean", "sd", "truth"]].to_numpy(float).T
    ax, heights, handles = _intervals(summary.index, mean, mean - sd, mean + sd, ax)
    if not np.isnan(truth).all():
        handles += ax.plot(truth, heights, "|", color=style.INK, ms=10, mew=1.5, label="truth")
    ax.set_xlabel("mean estimate ± one standard deviation")
    if handles:
        style.legend_below(ax, handles)
    return ax


def study_coverage(
    summary: pd.DataFrame, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the coverage of each parameter's intervals against their nominal level.

    Parameters
    ----------
    summary : DataFrame
        ``study.summary(truth)``, or some of its rows.
    level : float
        The nominal level.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    summary = summary[summary["coverage"].notna()]
    if summary.empty:
        raise DataError("The summary has no coverage: that needs truth= and standard errors.")
    rate, (low, high) = (
        summary["coverage"].to_numpy(float),
        monte_carlo_interval(summary, "coverage"),
    )
    ax, _, handles = _intervals(summary.index, rate, low, high, ax)
    handles.append(ax.axvline(level, color=style.INK, ls="--", lw=1, label=f"nominal {level:g}"))
    ax.set_xlabel("coverage, with its 95% Monte Carlo interval")
    style.legend_below(ax, handles)
    return ax


def monte_carlo_interval(summary: pd.DataFrame, measure: str) -> tuple[Floats, Floats]:
    """Return the 95% interval of a column of a study's summary; NaN if it has no error."""
    value, error, n = summary.reindex(columns=[measure, f"{measure}_mcse", "n"]).to_numpy(float).T
    if measure not in RATES:
        return value - _Z * error, value + _Z * error
    # A rate rests on the replicates that have a test, whose number its error gives away.
    n = np.divide(value * (1 - value), error**2, out=n.copy(), where=error > 0)
    # Wilson's interval, which unlike rate ± error does not shrink to a point at a rate of 1.
    middle = (n * value + _Z**2 / 2) / (n + _Z**2)
    reach = _Z * np.sqrt(n * value * (1 - value) + _Z**2 / 4) / (n + _Z**2)
    return middle - reach, middle + reach


def group_intervals(
    edges: Sequence[str],
    groups: "pd.Index[Any]",
    centers: Floats,
    errors: Floats,
    ax: "Axes | None",
) -> "Axes":
    """Draw (edges, groups) estimates with their intervals: a row an edge, and a mark a group."""
    index = pd.MultiIndex.from_product([groups, range(len(edges))])
    center, reach = centers.T.ravel(), _Z * errors.T.ravel()
    width = 5.2 + 0.075 * max(map(len, edges), default=0)  # the names leave the marks their room
    ax, _, handles = _intervals(index, center, center - reach, center + reach, ax, max(width, 6.4))
    ax.set_yticks(range(len(edges)), edges, fontsize=style.label_size(len(edges)))
    ax.axvline(0, color=style.GRAY, lw=0.8)
    starred = "\n* differs at a false discovery rate of 0.05" * any(e[0] == "*" for e in edges)
    ax.set_xlabel(f"estimate, with its 95% interval{starred}")
    style.legend_below(ax, handles)
    return ax


def _intervals(
    index: "pd.Index[Any]",
    center: Floats,
    low: Floats,
    high: Floats,
    ax: "Axes | None",
    width: float = 6.4,
) -> tuple["Axes", Floats, list[Any]]:
    """Draw a mark and a bar for each row; return the axes, the rows' heights and the legend's."""
    rows, parameters = index.get_level_values(-1).factorize()
    factors = index.to_frame(index=False).iloc[:, :-1]
    texts = [
        ", ".join(f"{name} = {label}" for name, label in zip(factors, labels, strict=True))
        for labels in factors.to_numpy(dtype=object)
    ]
    codes, scenarios = pd.Index(texts).factorize()
    heights = rows + 0.7 * ((codes + 0.5) / max(len(scenarios), 1) - 0.5)
    lines = sum(1 + len(scenario) // _LONGEST_LINE for scenario in scenarios)
    height = min(2.0 + 0.12 * (len(index) + len(parameters)), 11.0)
    ax = style.axes(ax, (width, height + min(_INCHES_A_LINE * (lines - 1), 20.0)))
    handles = []
    for code, scenario in enumerate(scenarios):
        own, look = codes == code, style.series_style(code)
        ax.hlines(heights[own], low[own], high[own], color=look["color"], linewidth=1.3)
        label = style.literal(fill(scenario, _LONGEST_LINE))
        marks = ax.plot(center[own], heights[own], ls="", ms=4.5, label=label, **look)
        if scenario:
            handles += marks
    style.name_ticks(ax, "y", list(parameters))
    ax.set_ylim(len(parameters) - 0.5, -0.5)
    return ax, heights, handles
