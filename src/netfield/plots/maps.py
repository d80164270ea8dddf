"""Draws the maps of a field: its states, its surface, and fitted or forecast probabilities."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from netfield.containers.container import record_of
from netfield.containers.field.field import Field
from netfield.plots import style
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError, listing
from netfield.runtime.extras import optional
from netfield.tables.arrays import as_names, as_numbers
from netfield.tables.inputs import Label, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MAPS = 16
_MOST_PLOTS = 20
_MOST_NAMES = 225  # that can be read on the tiles of one map
_RISK, _ALREADY = "YlOrRd", "#AAB4BE"  # gray is in no shade of the scale
_FAINT = 0.25  # log odds; a surface within this stays pale
_MOST_LINES = 2000  # of a grid drawn as an image


def _layout(field: Field) -> tuple[Floats, Mask, bool]:
    """Return the coordinates, the sites to draw, and whether plots were moved side by side."""
    sites = record_of(field).sites
    if not sites.located:  # like words on a page, in the order of the table
        down, across = np.divmod(np.arange(len(sites)), math.ceil(math.sqrt(len(sites))))
        return np.column_stack([across, -down]).astype(float), np.ones(len(sites), bool), False
    coords = sites.coords.copy()
    drawn = ~sites.strays  # one far away would shrink all the others to a dot
    if sites.plot_labels is not None:
        groups = pd.Series(np.where(drawn, coords[:, 0], np.nan)).groupby(sites.plots)
        spans = groups.agg(["min", "max"]).fillna(0).to_numpy()
        widths = spans[:, 1] - spans[:, 0]
        if len(widths) > 1 and widths.sum() >= np.ptp(coords[drawn, 0]):
            lines = np.diff(np.unique(coords[drawn, 0]))
            step = lines.min() if len(lines) else 1.0
            gap = step * max(math.ceil(widths.max() / (8 * step)), 2)
            lefts = np.cumsum(np.r_[0, widths[:-1] + gap])
            coords[:, 0] += (lefts - spans[:, 0])[sites.plots]
            return coords[drawn], drawn, True
    return coords[drawn], drawn, False


def _name_plots(ax: "Axes", coords: Floats, plots: "pd.Index[Any]", moved: bool) -> None:
    """Name plots on the axis, whose numbers mean nothing once they are moved; or else in place."""
    groups = pd.DataFrame(coords).groupby(plots.to_numpy(), sort=False)
    middles = (groups.min() + groups.max()) / 2
    x, y = middles.to_numpy().T
    names = [style.short(name) for name in middles.index]
    if moved:
        every = math.ceil(len(names) / _MOST_PLOTS)
        ax.set_xticks(x[::every], names[::every])
    elif 1 < len(names) <= _MOST_PLOTS:
        look = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for across, up, name in zip(x, y, names, strict=True):
            ax.text(across, up, name, fontsize=7, ha="center", va="center", bbox=look)


def _name_tiles(ax: "Axes", coords: Floats, names: "pd.Index[Any]", is_large: bool) -> None:
    """Name sites that have no coordinates: each on its tile if there is room, or else by rows."""
    ax.set(xticks=[], yticks=[])
    if is_large and len(names) <= _MOST_NAMES:
        for (across, up), name in zip(coords, names, strict=True):
            ax.text(across, up, str(name)[:6], fontsize=5, ha="center", va="center")
        return
    firsts = np.flatnonzero(coords[:, 0] == 0)
    firsts = firsts[:: math.ceil(len(firsts) / 6)]
    ax.set_yticks(coords[firsts, 1], [style.short(name) for name in names[firsts]], fontsize=7)
    ax.set_ylabel("first site of the row", fontsize=8)
    ax.label_outer()


def _grid_lines(values: Floats) -> tuple[Any, Floats] | None:
    """Return each value's line on an evenly spaced grid and the lines' edges, if there is one."""
    distinct = np.unique(values)
    step = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    places = (values - distinct[0]) / step
    if places.max() > _MOST_LINES or np.abs(places - places.round()).max() > 0.01:
        return None
    return places.round().astype(int), distinct[0] + step * np.arange(-0.5, places.max() + 1)


def _draw_maps(
    field: Field, maps: Floats, titles: Sequence[Any], axes: Any, **colors: Any
) -> tuple[NDArray[np.object_], Any]:
    """Draw each map as tiles on a grid, or else as dots. Return the axes and the last drawing."""
    coords, drawn, moved = _layout(field)
    sites = record_of(field).sites
    maps, names, plots = maps[:, drawn], sites.names, field.plots
    if axes is None:
        width, height = np.ptp(coords, axis=0) + 1e-300
        tall = float(np.clip(height / width, 0.3, 2.2))
        columns = min(len(maps), math.ceil(math.sqrt(1.6 * tall * len(maps))))
        rows, inches = math.ceil(len(maps) / columns), min(8.5 / columns, 4.5 / math.sqrt(tall))
        figure = optional("matplotlib.pyplot", "plot").figure(
            figsize=(columns * inches + 1.2, rows * (inches * tall + 0.3) + 0.8),
            layout="compressed",
        )
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(maps))]
    axes = np.ravel(np.array(axes, dtype=object))
    if len(axes) != len(maps):
        raise ValueError(f"There are {len(maps)} maps, and {len(axes)} axes for them.")
    across, up = _grid_lines(coords[:, 0]), _grid_lines(coords[:, 1])
    for ax, values, title in zip(axes, maps, titles, strict=True):
        if across and up:
            image = np.full((len(up[1]) - 1, len(across[1]) - 1), np.nan)
            image[up[0], across[0]] = values
            drawing = ax.pcolorfast(across[1][[0, -1]], up[1][[0, -1]], image, **colors)
        else:
            size = min(40, 0.25 * ax.bbox.width * ax.bbox.height / len(coords))
            drawing = ax.scatter(*coords.T, s=size, c=values, linewidths=0, **colors)
        ax.set_aspect("equal")
        ax.set_title(style.short(title), fontsize=9)
        if not sites.located:
            _name_tiles(ax, coords, sites.labels(), is_large=len(maps) <= 2)
            continue
        ax.set_xlabel(style.short(names[2 if moved else 0]), fontsize=8)
        ax.set_ylabel(style.short(names[1]), fontsize=8)
        if plots is not None:
            _name_plots(ax, coords, plots[drawn], moved)
        ax.tick_params(labelsize=7)
        ax.label_outer()
    return axes, drawing


def field_maps(
    field: Field, times: Labels | None = None, axes: "Sequence[Axes] | None" = None
) -> NDArray[np.object_]:
    """Draw the observed maps side by side. Sites without coordinates fill rows, in their order.

    Parameters
    ----------
    field : Field
    times : sequence, optional
        Labels from ``field.times``. By default all of them, or 16 spread evenly.
    axes : sequence of matplotlib axes, optional
        One for each map.

    Returns
    -------
    ndarray of matplotlib axes
    """
    if times is None:
        rows = np.linspace(0, field.n_times - 1, min(field.n_times, _MOST_MAPS)).round().astype(int)
    else:
        rows = field.times.astype(str).get_indexer(pd.Index(list(times)).astype(str))
        if not len(rows) or rows.min() < 0:
            raise DataError(f"times must be among the field's: {listing(field.times)}.")
    key = {"0": "#DCE6EE", "1": style.VERMILION, "missing": style.INK}
    codes = np.nan_to_num(field.states[rows], nan=2.0)
    titles = list(field.times[rows].astype(str)) if field.n_times > 1 else [""]
    colors = style.part("colors").ListedColormap(list(key.values()))
    drawn, _ = _draw_maps(field, codes, titles, axes, cmap=colors, vmin=-0.5, vmax=2.5)
    shown = list(key.items())[: 3 if codes.max() == 2 else 2]
    handles = [style.part("patches").Patch(color=color, label=name) for name, color in shown]
    options = {"handles": handles, "title": "state", "frameon": False, "fontsize": 8}
    if axes is None:
        drawn[0].figure.legend(loc="outside right upper", **options)
    else:
        drawn[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), **options)
    return drawn


def _one_map(field: Field, values: Floats, ax: "Axes | None", label: str, **colors: Any) -> "Axes":
    drawn, drawing = _draw_maps(field, values[None], [""], None if ax is None else [ax], **colors)
    only: Axes = drawn[0]
    only.figure.colorbar(drawing, ax=only, label=label)
    return only


def surface_map(field: Field, surface: Floats, ax: "Axes | None" = None) -> "Axes":
    """Draw a fitted surface, red where it raises the risk."""
    end = max(np.abs(surface).max(), _FAINT)
    label = "lasting effect of place, in log odds"
    return _one_map(field, surface, ax, label, cmap="RdBu_r", vmin=-end, vmax=end)


def risk_map(field: Field, risk: Floats, ax: "Axes | None" = None) -> "Axes":
    """Draw a single map's fitted probabilities, with a dot on each site that is 1."""
    ax = _one_map(field, risk, ax, "fitted probability of state 1", cmap=_RISK, vmin=0)
    coords, drawn, _ = _layout(field)
    size = min(12, 0.04 * ax.bbox.width * ax.bbox.height / len(coords))
    look: dict[str, Any] = {"s": size, "color": style.INK, "linewidths": 0, "label": "observed 1"}
    style.legend_below(ax, [ax.scatter(*coords[field.states[0, drawn] == 1].T, **look)])
    return ax


def _already_one(field: Field, forecast: Floats) -> Mask:
    """Mark the sites that are 1 now, or were absorbed and are no longer recorded."""
    already: Mask = (field.states[-1] == 1) | (forecast == 1).all(axis=0)
    return already & (field.n_times > 1 and not already.all())


def forecast_maps(
    field: Field,
    forecast: ArrayLike,
    titles: Sequence[Label] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> NDArray[np.object_]:
    """Draw maps of probabilities on a field's sites.

    Sites that are 1 in the field's last map are gray, so that the colors show where new cases are
    likely. With a single map, or if all sites are 1, all are colored.

    Parameters
    ----------
    field : Field
    forecast : array_like, shape (steps, sites)
        As ``fit.forecast`` returns it.
    titles : sequence, optional
        One for each map. By default, the steps ahead.
    axes : sequence of matplotlib axes, optional
        One for each map.

    Returns
    -------
    ndarray of matplotlib axes
    """
    maps = np.atleast_2d(as_numbers(forecast, "forecast", (1, 2)))
    if maps.shape[1] != field.n_sites:
        raise DataError(f"forecast has {maps.shape[1]} sites, but the field has {field.n_sites}.")
    if titles is None:
        titles = [f"{k + 1} step{'s' * (k > 0)} ahead" for k in range(len(maps))]
    names = list(as_names(titles, len(maps), "titles"))
    already = _already_one(field, maps)
    low, high = maps[:, ~already].min(), maps[:, ~already].max()
    scale = style.colormap(_RISK).with_extremes(under=_ALREADY)
    colors = {"cmap": scale, "vmin": low if low < high else 0, "vmax": high or 1}
    drawn, drawing = _draw_maps(field, np.where(already, -1.0, maps), names, axes, **colors)
    drawn[0].figure.colorbar(drawing, ax=list(drawn), label="probability of state 1")
    if already.any():
        key = [style.part("patches").Patch(color=_ALREADY, label="1 in the last map")]
        if axes is None:
            drawn[0].figure.legend(
                handles=key, loc="outside lower right", frameon=False, fontsize=8
            )
        else:
            style.legend_below(drawn[-1], key)
    return drawn
