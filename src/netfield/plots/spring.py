"""Lays a sparse network out by springs: each connected part alone, and the parts on shelves.

The unit of length is an edge.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from netfield.plots import style
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ON_A_RING, _MOST_NEIGHBORS = 20, 4  # a denser network is a knot, and clearer on a ring
_LARGEST_EXACT = 300  # sites of a part; past that, Kamada and Kawai's method takes minutes
_INCHES_AN_EDGE, _MOST_INCHES = 0.8, 16.0
_FONT = 7.5  # points, at that scale
_LETTER = 0.56 * _FONT / 72 / _INCHES_AN_EDGE  # its width
_LINE, _OFFSET = 2.3 * _LETTER, 0.13  # a name's height, and its distance from its site
_SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)], float)


def is_wanted(layout: str, sites: int, pairs: Ints) -> bool:
    if layout != "auto":
        return layout == "spring"
    links = len(np.unique(np.sort(pairs, axis=1), axis=0))
    is_sparse = 2 * links <= _MOST_NEIGHBORS * len(np.unique(pairs))
    return sites > _MOST_ON_A_RING and is_sparse and find_spec("networkx") is not None


def positions(pairs: Ints, name_lengths: Ints) -> Floats:
    """Return each site's (x, y). The largest part comes first, at the top left."""
    networkx = optional("networkx", "networkx")
    network, xy = networkx.Graph(pairs.tolist()), np.zeros((len(name_lengths), 2))
    parts = sorted(map(sorted, networkx.connected_components(network)), key=len, reverse=True)
    sizes = np.zeros((len(parts), 2))
    for part, size in zip(parts, sizes, strict=True):
        own = network.subgraph(part)
        if len(part) <= _LARGEST_EXACT:
            found = networkx.kamada_kawai_layout(own)
        else:
            found = networkx.spring_layout(own, seed=0)
        points = np.array([found[site] for site in part])
        lengths = [np.linalg.norm(found[a] - found[b]) for a, b in own.edges if a != b]
        points = (points - points.mean(axis=0)) / (np.median(lengths) if lengths else 1.0)
        # Standing upright, a chain leaves room for its names.
        points = points @ np.linalg.eigh(points.T @ points)[1]
        points[:, 0] *= 1.3
        margin = np.array([max(_LETTER * name_lengths[part].max() / 2, 0.3) + 0.1, 0.45])
        xy[part] = points - points.min(axis=0) + margin
        size[:] = np.ptp(points, axis=0) + 2 * margin
    for part, corner in zip(parts, _shelve(sizes), strict=True):
        xy[part] += corner
    return xy * [1, -1]


def _shelve(sizes: Floats) -> Floats:
    """Return the corners of boxes, each put as high and then as far left as there is room."""
    width = max(sizes[:, 0].max(), 1.25 * np.sqrt(np.prod(sizes, axis=1).sum()))
    corners = np.zeros_like(sizes)
    for k in range(1, len(sizes)):
        starts, ends = corners[:k, 0], corners[:k, 0] + sizes[:k, 0]
        lefts = np.unique(np.append(0.0, ends[ends + sizes[k, 0] <= width]))[:, None]
        is_above = (starts < lefts + sizes[k, 0]) & (ends > lefts)
        tops = np.max(is_above * (corners[:k, 1] + sizes[:k, 1]), axis=1)
        corners[k] = lefts[np.argmin(tops), 0], tops.min()
    return corners


def inches(xy: Floats) -> tuple[float, float]:
    size = (np.ptp(xy, axis=0) + np.array([3.0, 2.0])) * _INCHES_AN_EDGE
    width, height = np.maximum(size * min(1.0, _MOST_INCHES / size.max()), (5.6, 3.5))
    return float(width), float(height)


def name_sides(xy: Floats, pairs: Ints, name_lengths: Ints) -> Floats:
    """Return for each site the side on which its name covers the fewest names, sites and edges."""
    along = np.linspace(0.1, 0.9, 9)[:, None, None]
    on_edges = (along * xy[pairs[:, 0]] + (1 - along) * xy[pairs[:, 1]]).reshape(-1, 2)
    halves = np.column_stack([_LETTER * name_lengths, np.full(len(xy), _LINE)]) / 2
    sides, centers = np.zeros_like(xy), np.full_like(xy, np.inf)
    for site in [*range(len(xy))] * 2:  # the second time, every other name has its place
        centers[site] = np.inf
        options = xy[site] + _SIDES * (halves[site] + _OFFSET)
        obstacles = (centers, halves, 20), (xy, _OFFSET / 2, 20), (on_edges, 0.03, 1)
        cost = sum(
            weight * np.all(abs(options[:, None] - at) < halves[site] + reach, axis=2).sum(axis=1)
            for at, reach, weight in obstacles
        )
        best = np.argmin(cost)
        sides[site], centers[site] = _SIDES[best], options[best]
    return sides


def write_names(ax: "Axes", texts: list[str], xy: Floats, sides: Floats, diameter: float) -> None:
    lengths = _LETTER * np.array([len(text) for text in texts])
    halves = np.column_stack([lengths, np.full(len(xy), _LINE)]) / 2
    centers = xy + sides * (halves + _OFFSET)
    reached = np.vstack([xy, centers - halves, centers + halves])
    ax.update_datalim(reached)
    ax.margins(0.03)
    room = np.array([ax.bbox.width, ax.bbox.height]) / ax.figure.dpi
    scale = np.min(room / np.ptp(reached, axis=0)) / _INCHES_AN_EDGE
    halo = style.part("patheffects").withStroke(linewidth=2, foreground="white")
    for text, point, (right, up) in zip(texts, xy, sides.astype(int), strict=True):
        ax.annotate(
            text,
            point,
            (right * (diameter / 2 + 2), up * (diameter / 2 + 2)),
            textcoords="offset points",
            ha=("center", "left", "right")[right],
            va=("center", "bottom", "top")[up],
            fontsize=float(np.clip(1.1 * _FONT * scale, 5.0, 9.0)),
            path_effects=[halo],
        )
