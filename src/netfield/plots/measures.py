"""Draws a measure of a study, such as power, against one of its settings."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.plots import style
from netfield.plots.intervals import RATES, monte_carlo_interval
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
from netfield.runtime.extras import optional
from netfield.runtime.settings import one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCES = {"bias": 0.0, "coverage": 0.95, "rejection": 0.05}
_MOST_PANELS = 48
_MOST_COLUMNS = 4
_MOST_TICKS = 7
_LOG_SCALE_RATIO = 20  # of the largest setting to the smallest
_DODGE = 0.015  # between methods, as a share of the axis, so that no bar hides another


def measure_curves(summary: pd.DataFrame, measure: str, x: str | None, ax: "Axes | None") -> "Axes":
    """Draw a column of ``study.summary``: a color for each method, and panels for the rest."""
    one_of(measure, "measure", list(summary.columns))
    x = _horizontal(list(map(str, summary.index.names)), x)
    drawn = summary[measure].notna()
    summary = summary[drawn.groupby(level="parameter").transform("any").to_numpy()]
    if summary.empty:
        raise DataError(
            f"The summary has no {measure}. Bias, RMSE and coverage need truth=, and coverage and "
            "rejection need a valid interval or test."
        )
    levels = {str(name): _level(summary.index, str(name)) for name in summary.index.names}
    steps, settings = levels.pop(x)
    methods, method_names = levels.pop("method", (np.zeros_like(steps), []))
    facets = {name: levels[name] for name in sorted(levels, key=lambda name: name != "parameter")}
    panel, titles, n_columns = _panels(facets, len(summary))
    has_many = "parameter" in facets and len(facets["parameter"][1]) > 1
    is_one_scale = measure in RATES or not has_many
    panels = _axes(len(titles), n_columns, is_one_scale, ax)

    value = summary[measure].to_numpy(float)
    low, high = monte_carlo_interval(summary, measure)
    is_numeric = all(isinstance(one, Real) and not isinstance(one, bool) for one in settings)
    places = np.array(settings, float) if is_numeric else np.arange(len(settings), dtype=float)
    is_log = is_numeric and len(places) > 2 and 0 < _LOG_SCALE_RATIO * places.min() <= places.max()
    at = _dodged(places[steps], methods, is_numeric, is_log)
    handles = {}
    for k, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        for method in np.unique(methods[panel == k]).tolist():
            rows = np.flatnonzero((panel == k) & (methods == method))
            rows, look = rows[np.argsort(at[rows])], style.series_style(method)
            axes.vlines(at[rows], low[rows], high[rows], color=look["color"], linewidth=1.1)
            label = style.short(method_names[method]) if method_names else None
            (handles[method],) = axes.plot(
                at[rows], value[rows], ls="-" if is_numeric else "", ms=4.5, label=label, **look
            )
        if measure in _REFERENCES:
            axes.axhline(_REFERENCES[measure], color=style.GRAY, ls="--", lw=1, zorder=0)
        axes.set_title(title, fontsize=9)
        _mark_settings(axes, settings, is_numeric, is_log)

    has_bars = f"{measure}_mcse" in summary.columns
    y_label = measure + "\nwith its 95% Monte Carlo interval" * has_bars
    key = [handles[method] for method in sorted(handles)] if method_names else []
    _label(panels, n_columns, style.literal(x), y_label, key)
    return panels[0]


def _horizontal(names: list[str], x: str | None) -> str:
    if x is not None:
        one_of(x, "x", names)
        return x
    settings = [name for name in names if name not in ("method", "parameter")]
    if len(settings) > 1:
        raise ValueError(f"Choose the horizontal axis with x=, among {listing(settings)}.")
    return settings[0] if settings else "parameter"


def _level(index: "pd.Index[Any]", name: str) -> tuple[Ints, list[Any]]:
    codes, labels = index.get_level_values(name).factorize(use_na_sentinel=False)
    return codes, [None if one is pd.NA or one != one else one for one in labels.tolist()]


def _panels(facets: dict[str, tuple[Ints, list[Any]]], n_rows: int) -> tuple[Ints, list[str], int]:
    """Return each row's panel, the panels' titles, and how many stand side by side."""
    codes = np.column_stack([np.zeros(n_rows, int), *(code for code, _ in facets.values())])
    cells, panel = np.unique(codes, axis=0, return_inverse=True)
    if len(cells) > _MOST_PANELS:
        raise ValueError(
            f"That takes {len(cells)} panels, and {_MOST_PANELS} fit a page. Choose some with "
            "parameters=, or draw from summary()."
        )
    titles = [
        "\n".join(
            f"{style.short(name)} = " * (name != "parameter") + style.short(labels[code])
            for (name, (_, labels)), code in zip(facets.items(), cell[1:], strict=True)
        )
        for cell in cells
    ]
    # Where the last factor fits across the page, each of its levels has a column.
    sizes = [len(labels) for _, labels in facets.values() if len(labels) > 1]
    across = sizes[-1] if sizes else 1
    if across > _MOST_COLUMNS:
        across = math.ceil(len(cells) / math.ceil(len(cells) / _MOST_COLUMNS))
    return panel.ravel(), titles, across


def _axes(n_panels: int, n_columns: int, is_one_scale: bool, ax: "Axes | None") -> list["Axes"]:
    if n_panels == 1:
        return [style.axes(ax)]
    if ax is not None:
        raise ValueError(
            f"ax= holds one panel, and this plot has {n_panels}. Leave it out, or choose one "
            "parameter with parameters=."
        )
    n_rows = math.ceil(n_panels / n_columns)
    size = max(6.4, 0.8 + 2.6 * n_columns), 1.3 + 2.3 * n_rows
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    panels: list[Axes] = []
    for k in range(n_panels):
        shared = panels[0] if panels and is_one_scale else None
        panels.append(figure.add_subplot(n_rows, n_columns, k + 1, sharey=shared))
        panels[k].spines[["top", "right"]].set_visible(False)
    return panels


def _dodged(at: Floats, methods: Ints, is_numeric: bool, is_log: bool) -> Floats:
    scaled = np.log(at) if is_log else at
    step = _DODGE * (np.ptp(scaled) or 1.0) if is_numeric else 0.5 / (methods.max() + 1)
    moved: Floats = scaled + step * (methods - methods.max() / 2)
    return np.exp(moved) if is_log else moved


def _mark_settings(ax: "Axes", settings: list[Any], is_numeric: bool, is_log: bool) -> None:
    if not is_numeric:
        style.name_ticks(ax, "x", settings)
        ax.set_xlim(-0.5, len(settings) - 0.5)
        return
    if is_log:
        ax.set_xscale("log")
    if len(settings) <= _MOST_TICKS:
        ax.set_xticks(settings, [f"{one:g}" for one in settings], fontsize=9)
        ax.set_xticks([], minor=True)


def _label(
    panels: list["Axes"], n_columns: int, x_label: str, y_label: str, key: list[Any]
) -> None:
    for axes in panels[-n_columns:]:
        axes.set_xlabel(x_label)
    if len(panels) == 1:
        panels[0].set_ylabel(y_label)
        if key:
            style.legend_below(panels[0], key, "method")
        return
    figure = panels[0].figure
    figure.supylabel(y_label, fontsize=10, multialignment="center")
    if key:
        look = {"title": "method", "ncols": min(len(key), max(2, n_columns)), "frameon": False}
        figure.legend(handles=key, loc="outside lower center", **look)
