"""What every plot shares: axes, colors that color-blind readers can tell apart, and labels."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from netfield.runtime.errors import DataError
from netfield.runtime.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The palette of Okabe and Ito.
BLUE, VERMILION, ORANGE, SKY = "#0072B2", "#D55E00", "#E69F00", "#56B4E9"
PALETTE = (BLUE, VERMILION, "#009E73", ORANGE, "#CC79A7", SKY, "#F0E442")
INK, GRAY, PALE = "#222222", "#999999", "#EEEEEE"

SEQUENTIAL = "cividis"
DIVERGING = "RdBu_r"

_MARKERS = "osD^vP<>X"
_LONGEST_LABEL = 32
_UNNAMED_CLADE = re.compile(r"\s*[a-z]?_*[;|]?")
_SMALLEST_FONT = 5.0
_MOST_TICKS = 130
_MOST_SPACED_TILES = 60
_LEGEND_SHARE = 0.85  # of its room, which shrinks when the figure is laid out


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    """Return the caller's axes, or new ones in a figure of the given inches."""
    if ax is None:
        _, ax = optional("matplotlib.pyplot", "plot").subplots(figsize=size, layout="compressed")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def part(name: str) -> Any:
    """Import a module of matplotlib, such as ``"patches"``."""
    return optional(f"matplotlib.{name}", "plot")


def series_style(index: int) -> dict[str, Any]:
    """Return a color and a marker. They change together, so that color is never the only cue."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": _MARKERS[index % len(_MARKERS)]}


def literal(name: object) -> str:
    """Return a name as text that matplotlib shows as it is, rather than as a formula."""
    return str(name).replace("$", r"\$")


def short(name: object, clades: int = 1) -> str:
    """Like ``literal``, but brief: a decimal is rounded, and a long name loses its middle.

    A long lineage keeps its last named ``clades``.
    """
    text = str(name)
    if decimal := re.fullmatch(r"-?([0-9]+)\.[0-9]{8,}", text):
        return f"{float(text):.{len(decimal[1]) + 2}g}"
    if len(text) > _LONGEST_LABEL:
        parts = re.split(r"(?<=[;|])", text)
        named = [k for k, part in enumerate(parts) if not _UNNAMED_CLADE.fullmatch(part)]
        text = "".join(parts[min(named[-clades:], default=0) :]).strip()
    if len(text) > _LONGEST_LABEL:
        text = f"{text[:8]}…{text[9 - _LONGEST_LABEL :]}"
    return literal(text)


def short_names(names: Iterable[object]) -> list[str]:
    """Shorten each name. Lineages that end alike keep the clade above too."""
    pairs = [(name, short(name)) for name in names]
    uses = Counter(text for _, text in pairs)
    return [text if uses[text] == 1 else short(name, 2) for name, text in pairs]


def label_size(n_labels: int) -> float:
    """Return a font size at which that many labels fit along one side of a plot."""
    return min(9.0, max(_SMALLEST_FONT, 300 / max(n_labels, 1)))


def name_ticks(ax: "Axes", axis: Literal["x", "y"], names: Sequence[Any]) -> None:
    """Label the positions 0, 1, ... of an axis, skipping evenly if there are too many."""
    points = (ax.bbox.width if axis == "x" else ax.bbox.height) / ax.figure.dpi * 72
    fitting = min(_MOST_TICKS, max(int(points / _SMALLEST_FONT), 1))
    places = range(0, len(names), max(1, math.ceil(len(names) / fitting)))
    texts = short_names(names[place] for place in places)
    upright = axis == "x" and sum(len(text) + 1 for text in texts) > 45
    size = min(9.0, max(_SMALLEST_FONT, 0.7 * points / max(len(texts), 1)))
    (ax.xaxis if axis == "x" else ax.yaxis).set_ticks(
        places, texts, fontsize=size, rotation=90 if upright else 0
    )


def legend_below(ax: "Axes", handles: Sequence[Any], title: str | None = None) -> None:
    """Put a legend under the axes and their labels, where it covers nothing."""
    box = ax.get_tightbbox()
    drop = 0.0 if box is None else (ax.bbox.y0 - box.y0) / ax.figure.dpi
    shift = part("transforms").ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    # It is centered under the axes, and gives up columns until it fits the figure.
    middle, page = ax.bbox.intervalx.mean(), ax.figure.bbox
    room = 2 * min(middle - page.x0, page.x1 - middle)
    for n_columns in range(min(len(handles), 3 if len(handles) in (5, 6) else 4) or 1, 0, -1):
        legend = ax.legend(
            handles=handles,
            title=title,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes + shift,
            ncols=n_columns,
            frameon=False,
            handlelength=3.2 if title else 2,  # a wide edge needs room to show its dashes
            fontsize=8,
            title_fontsize=9,
        )
        if legend.get_window_extent().width <= _LEGEND_SHARE * room:
            break


def colormap(name: str) -> Any:
    return optional("matplotlib", "plot").colormaps[name]


def site_names(table: object, sites: Sequence[Any] | None, n_sites: int) -> list[Any]:
    """Return the names given, or else a frame's columns, or else 0, 1, ...."""
    names = list(getattr(table, "columns", range(n_sites)) if sites is None else sites)
    if len(names) != n_sites:
        raise DataError(f"There are {n_sites} sites, and {len(names)} names for them.")
    return names


def tiles(ax: "Axes", codes: ArrayLike, key: Mapping[str, str]) -> list[Any]:
    """Draw a matrix of the codes 0, 1, ... in the key's colors; return the legend's entries."""
    values = np.asarray(codes)
    rows, columns = (np.arange(n + 1) - 0.5 for n in values.shape)
    colors = part("colors").ListedColormap(list(key.values()))
    gap = 1.5 if max(values.shape) <= _MOST_SPACED_TILES else 0
    ax.pcolormesh(
        columns, rows, values, cmap=colors, vmin=-0.5, vmax=len(key) - 0.5, ec="white", lw=gap
    )
    ax.set_ylim(rows[-1], rows[0])
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    return [part("patches").Patch(color=color, label=name) for name, color in key.items()]
