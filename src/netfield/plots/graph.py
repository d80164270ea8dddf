"""Places and draws the nodes and edges of ``network_drawing``."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.plots import style
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 150
_MOST_GROUPS_IN_LEGEND = 12


def group_by_site(communities: Any) -> dict[Any, Any]:
    if communities is None:
        return {}
    if isinstance(communities, Mapping | pd.Series):
        return dict(communities.items())
    return {site: k for k, group in enumerate(communities) for site in sorted(group, key=str)}


@dataclass(frozen=True)
class Nodes:
    names: list[Any]
    xy: Floats
    on_circle: bool
    groups: list[Any]  # those of two or more sites, largest first
    codes: Ints  # each site's place in groups, or their number if it is in none

    @classmethod
    def arrange(cls, names: list[Any], group: Mapping[Any, Any], positions: Any) -> "Nodes":
        sizes = Counter(group[name] for name in names if name in group)
        groups = [name for name, size in sizes.most_common() if size > 1]
        code = {name: k for k, name in enumerate(groups)}
        codes = np.array([code.get(group.get(name), len(groups)) for name in names], dtype=int)
        if positions is not None:
            return cls(names, _coordinates(names, positions), False, groups, codes)
        turn = np.argsort(np.argsort(codes, kind="stable")) + 0.5
        angles = 2 * np.pi * turn / max(len(names), 1)
        return cls(names, np.column_stack([np.sin(angles), np.cos(angles)]), True, groups, codes)

    @property
    def diameter(self) -> float:
        """Of a marker, in points."""
        return float(np.clip(450 / max(len(self.names), 1), 2, 12))

    def draw(self, ax: "Axes") -> list[Any]:
        """Draw markers and names; return the legend's entries for the groups."""
        handles = []
        for code in np.unique(self.codes):
            grouped = code < len(self.groups)
            look = style.series_style(code) if grouped else {"color": style.PALE, "marker": "o"}
            x, y = self.xy[self.codes == code].T
            (marks,) = ax.plot(x, y, ls="", ms=self.diameter, mec=style.INK, mew=0.6, **look)
            marks.set_zorder(3)
            if grouped and code < _MOST_GROUPS_IN_LEGEND:
                marks.set_label(f"community {style.short(self.groups[code])}")
                handles.append(marks)
        if len(self.names) <= _MOST_LABELS:
            self._write_names(ax)
        ax.set_aspect("equal")
        ax.set_axis_off()
        return handles

    def _write_names(self, ax: "Axes") -> None:
        """Write each name on the side that faces away from the middle, where fewer edges run."""
        texts = [style.short(name) for name in self.names]
        width = 0.6 * max(map(len, texts), default=1)  # of the longest, in font sizes
        across = ax.bbox.width / ax.figure.dpi * 72
        size = max(min(style.label_size(len(texts) // 2), 0.27 * across / max(width, 1)), 5.0)
        radial = self.on_circle and len(texts) > 20
        halo = style.part("patheffects").withStroke(linewidth=2, foreground="white")
        for text, (x, y) in zip(texts, self.xy, strict=True):
            side = 1 if x >= self.xy[:, 0].mean() - 1e-9 else -1
            outward = np.array([x, y] if self.on_circle else [side, 0.0])
            ax.annotate(
                text,
                (x, y),
                tuple(outward * (self.diameter / 2 + 4)),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                rotation=np.degrees(np.arctan2(side * y, side * x)) if radial else 0,
                rotation_mode="anchor",
                fontsize=size,
                path_effects=[halo],
            )
        # Room for the names inside the axes: with a fixed aspect, the layout would cut them off.
        share = min(size * width / across, 0.3)
        margin = 0.05 + share / (1 - 2 * share)
        ax.margins(margin, margin if radial else 0.08)


def _coordinates(names: list[Any], positions: Any) -> Floats:
    if isinstance(positions, Mapping):
        if lacking := [name for name in names if name not in positions]:
            raise DataError(f"positions has no place for {listing(lacking)}.")
        positions = [positions[name] for name in names]
    xy = np.asarray(positions, dtype=float)
    if xy.shape != (len(names), 2) or not np.isfinite(xy).all():
        raise DataError(f"positions must give a finite x and y for each of {len(names)} sites.")
    return xy


def draw_edges(ax: "Axes", nodes: Nodes, pairs: Ints, weights: Floats, directed: bool) -> list[Any]:
    """Draw the edges, strongest on top; return the legend's entries for their signs and sizes."""
    largest = np.abs(weights).max(initial=0.0)
    widest = 4.0 if len(weights) < 100 else 2.2

    def look(weight: float) -> dict[str, Any]:
        return {
            "color": style.VERMILION if weight > 0 else style.BLUE,
            "linestyle": "-" if weight > 0 else "--",
            "linewidth": 0.3 + widest * abs(weight) / largest,
        }

    order = np.argsort(np.abs(weights))
    start, end = nodes.xy[pairs[order, 0]], nodes.xy[pairs[order, 1]]
    looks = [look(weight) for weight in weights[order]]
    if directed:
        _arrows(ax, start, end, looks, nodes)
    elif looks:
        middle = (start + end) / 2
        # Bowed, so that an edge does not run through the sites that lie between its ends.
        bend = 0.6 * middle if nodes.on_circle else middle + (end - start) @ [[0, 0.12], [-0.12, 0]]
        t = np.linspace(0, 1, 17)[:, None, None]
        curves = ((1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end).swapaxes(0, 1)
        settings = {key: [one[key] for one in looks] for key in looks[0]}
        ax.add_collection(style.part("collections").LineCollection(curves, alpha=0.8, **settings))
    ax.autoscale_view()
    signs = [part for part in (weights[weights > 0], weights[weights < 0]) if len(part)]
    samples = sorted({float(end) for part in signs for end in (part.min(), part.max())})
    line = style.part("lines").Line2D
    return [line([], [], label=f"{weight:.2g}", **look(weight)) for weight in samples]


def _arrows(ax: "Axes", start: Floats, end: Floats, looks: list[Any], nodes: Nodes) -> None:
    arrow, gap = style.part("patches").FancyArrowPatch, nodes.diameter / 2 + 1
    # Bowed, so that the two directions of a pair lie apart; on a circle both bow inward, clear of
    # the sites between their ends.
    bows = np.full(len(start), 0.15)
    if nodes.on_circle:
        clockwise = np.sign(start[:, 1] * end[:, 0] - start[:, 0] * end[:, 1])
        bows += 0.5 * clockwise * np.sum(((start + end) / 2) ** 2, axis=1)
    for tail, head, bow, look in zip(start, end, bows, looks, strict=True):
        shape = {"connectionstyle": f"arc3,rad={bow}", "shrinkA": gap, "shrinkB": gap, "alpha": 0.8}
        size = 8 + 2 * look["linewidth"]
        ax.add_patch(arrow(tail, head, arrowstyle="-|>", mutation_scale=size, **shape, **look))
