"""Places and draws the nodes and edges of ``network_drawing``."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.plots import spring, style
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 150
_MOST_IN_GIVEN_ORDER = 20
_MOST_GROUPS_IN_LEGEND = 12


def by_name(positions: Any) -> Any:
    """Turn a labelled frame of positions into a mapping; pass anything else through."""
    if isinstance(positions, pd.DataFrame) and not pd.RangeIndex(len(positions)).identical(
        positions.index
    ):
        return dict(zip(positions.index, positions.to_numpy(), strict=True))
    return positions


def group_by_site(communities: Any) -> dict[Any, Any]:
    if communities is None:
        return {}
    if isinstance(communities, Mapping | pd.Series):
        return dict(communities.items())
    return {site: k for k, group in enumerate(communities) for site in sorted(group, key=str)}


@dataclass(frozen=True)
class PlacedNodes:
    names: list[Any]
    xy: Floats
    on_circle: bool
    groups: list[Any]  # those of two or more sites, largest first
    codes: Ints  # each site's place in groups, or their number if it is in none
    name_sides: Floats | None = None  # on springs, a unit vector from each site toward its name

    @classmethod
    def arrange(
        cls,
        names: list[Any],
        group: Mapping[Any, Any],
        positions: Any,
        pairs: Ints | None = None,
        weights: Floats | None = None,
    ) -> "PlacedNodes":
        sizes = Counter(group[name] for name in names if name in group)
        groups = [name for name, size in sizes.most_common() if size > 1]
        code = {name: k for k, name in enumerate(groups)}
        codes = np.array([code.get(group.get(name), len(groups)) for name in names], dtype=int)
        if positions is not None:
            return cls(names, _coordinates(names, positions), False, groups, codes)
        rank: Ints = np.arange(len(names))
        if pairs is not None and weights is not None and len(names) > _MOST_IN_GIVEN_ORDER:
            rank = _ranks_by_closeness(len(names), pairs, weights)
        order = np.lexsort((rank, codes))
        gaps = np.cumsum(np.diff(codes[order], prepend=0) > 0)  # an empty place between groups
        turn = np.empty(len(names))
        turn[order] = np.arange(len(names)) + gaps + 0.5
        angles = 2 * np.pi * turn / (max(len(names), 1) + gaps.max(initial=0) + bool(groups))
        return cls(names, np.column_stack([np.sin(angles), np.cos(angles)]), True, groups, codes)

    @classmethod
    def on_springs(cls, names: list[Any], group: Mapping[Any, Any], pairs: Ints) -> "PlacedNodes":
        """Place sites that all have an edge, so that the shape of each connected part shows."""
        lengths = np.array([len(text) for text in style.short_names(names)])
        xy = spring.positions(pairs, lengths)
        return replace(
            cls.arrange(names, group, xy), name_sides=spring.name_sides(xy, pairs, lengths)
        )

    @property
    def diameter(self) -> float:
        """Of a marker, in points."""
        return float(np.clip(450 / max(len(self.names), 1), 2, 12))

    @property
    def inches(self) -> tuple[float, float]:
        """The size of a figure that has room for these nodes."""
        if self.name_sides is not None:
            return spring.inches(self.xy)
        side = min(5.6 + 0.07 * len(self.names), 11.0)
        return side, side

    def draw(self, ax: "Axes", clearance: float = 4) -> list[Any]:
        """Draw markers and names; return the legend's entries for the groups."""
        handles = []
        for code in np.unique(self.codes):
            grouped = code < len(self.groups)
            look = style.series_style(code) if grouped else {"color": style.PALE, "marker": "o"}
            x, y = self.xy[self.codes == code].T
            (marks,) = ax.plot(x, y, ls="", ms=self.diameter, mec=style.INK, mew=0.6, **look)
            marks.set_zorder(3)
            if grouped and code < _MOST_GROUPS_IN_LEGEND:
                label = f"community {style.short(self.groups[code])}"
                handles.append(style.part("lines").Line2D([], [], ls="", label=label, **look))
        if self.name_sides is not None and len(self.names) <= _MOST_LABELS:
            spring.write_names(
                ax, style.short_names(self.names), self.xy, self.name_sides, self.diameter
            )
        elif len(self.names) <= _MOST_LABELS:
            self._write_names(ax, clearance)
        ax.set_aspect("equal")
        ax.set_axis_off()
        return handles

    def _write_names(self, ax: "Axes", clearance: float) -> None:
        """Write each name on the side that faces away from the middle, where fewer edges run.

        On a map that leaves no room for that, write the names below the nodes.
        """
        texts = style.short_names(self.names)
        width = 0.6 * max(map(len, texts), default=1)  # of the longest, in font sizes
        across = ax.bbox.width / ax.figure.dpi * 72
        size = max(min(style.label_size(len(texts) // 2), 0.27 * across / max(width, 1)), 5.0)
        radial = self.on_circle and len(texts) > (20 if width < 9 else 10)
        # Room for the names inside the axes: with a fixed aspect, the layout would cut them off.
        share = min(size * width / across, 0.3)
        span = across * (1 - 2 * share)
        sides = np.where(self.xy[:, 0] >= self.xy[:, 0].sum() / max(len(texts), 1) - 1e-9, 1, -1)
        below = not self.on_circle and self._is_crowded(sides, size * width, span)
        if below:
            size, share = min(size, 7.0), share / 3
        halo = style.part("patheffects").withStroke(linewidth=2, foreground="white")
        for text, (x, y), side in zip(texts, self.xy, sides, strict=True):
            outward = np.array([x, y] if self.on_circle else [0.0, -1.0] if below else [side, 0.0])
            ax.annotate(
                text,
                (x, y),
                tuple(outward * (self.diameter / 2 + clearance - 3 * below)),
                textcoords="offset points",
                ha="center" if below else "left" if side > 0 else "right",
                va="top" if below else "center",
                rotation=np.degrees(np.arctan2(side * y, side * x)) if radial else 0,
                rotation_mode="anchor",
                fontsize=size,
                path_effects=[halo],
            )
        margin = 0.05 + share / (1 - 2 * share)
        ax.margins(margin, margin if radial else 0.08)

    def _is_crowded(self, sides: Ints, length: float, span: float) -> bool:
        """Tell whether a name at a node's side would reach another. Both sizes are in points."""
        if len(self.xy) < 2:
            return False
        points = self.xy * span / (np.ptp(self.xy, axis=0).max() or 1.0)
        right, up = np.moveaxis(points[None] - points[:, None], -1, 0)
        ahead = right * sides[:, None]
        return bool(np.any((ahead > 0) & (ahead < length + self.diameter) & (abs(up) < 10)))


def _ranks_by_closeness(size: int, pairs: Ints, weights: Floats) -> Ints:
    """Order the nodes as the leaves of a tree that first joins those with like neighbors."""
    from scipy.cluster import hierarchy

    joined, ends = np.unique(pairs, return_inverse=True)
    order = joined
    if 2 < len(joined) <= 10 * _MOST_LABELS:
        source, target = ends.reshape(-1, 2).T
        links = np.zeros((len(joined), len(joined)))
        links[source, target] = links[target, source] = np.abs(weights) / np.abs(weights).max()
        links += np.diag(links.max(axis=1))
        walks = links / links.sum(axis=1, keepdims=True)
        tree = hierarchy.linkage(
            walks @ walks, "average", "cosine", optimal_ordering=len(joined) <= _MOST_LABELS
        )
        order = joined[hierarchy.leaves_list(tree)]
    return np.argsort(np.append(order, np.setdiff1d(np.arange(size), joined)))


def _coordinates(names: list[Any], positions: Any) -> Floats:
    if isinstance(positions, Mapping):
        if lacking := [name for name in names if name not in positions]:
            raise DataError(f"positions has no place for {listing(lacking)}.")
        positions = [positions[name] for name in names]
    xy = np.asarray(positions, dtype=float)
    if xy.shape != (len(names), 2) or not np.isfinite(xy).all():
        raise DataError(f"positions must give a finite x and y for each of {len(names)} sites.")
    return xy


def draw_edges(
    ax: "Axes", nodes: PlacedNodes, pairs: Ints, weights: Floats, directed: bool
) -> list[Any]:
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
        bend = middle + (end - start) @ [[0, 0.12], [-0.12, 0]]
        if nodes.name_sides is not None:
            bend = middle
        elif nodes.on_circle:  # a shorter edge bows less, and so lies inside a longer one
            length = np.linalg.norm(end - start, axis=1, keepdims=True)
            bend = middle * (1 - np.minimum(0.13 + 0.8 * length, 0.45))
        t = np.linspace(0, 1, 17)[:, None, None]
        curves = ((1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end).swapaxes(0, 1)
        settings = {key: [one[key] for one in looks] for key in looks[0]}
        ax.add_collection(style.part("collections").LineCollection(curves, alpha=0.8, **settings))
    ax.autoscale_view()
    # The strongest of each sign, unless it is negligible, and a round half of it.
    ends = {weights.min(initial=0.0), weights.max(initial=0.0)}
    ends = {end for end in ends if abs(end) > largest / 100}
    samples = sorted({float(f"{x:.{d}g}") for end in ends for x, d in ((end, 2), (end / 2, 1))})
    line = style.part("lines").Line2D
    return [line([], [], label=f"{weight:.2g}", **look(weight)) for weight in samples]


def _arrows(ax: "Axes", start: Floats, end: Floats, looks: list[Any], nodes: PlacedNodes) -> None:
    arrow, gap = style.part("patches").FancyArrowPatch, nodes.diameter / 2 + 1
    # Bowed, so that the two directions of a pair lie apart; on a circle both bow inward, clear of
    # any sites between their ends.
    bows = np.full(len(start), 0.2)
    if nodes.on_circle:
        clockwise = np.sign(start[:, 1] * end[:, 0] - start[:, 0] * end[:, 1])
        closeness = np.sum(((start + end) / 2) ** 2, axis=1)
        apart = np.linalg.norm(end - start, axis=1) > 1.3 * 2 * np.pi / len(nodes.names)
        near = min(0.03 * len(nodes.names), 0.3)  # the long sides of a square need little
        bows = np.where(apart, 0.13 + 0.95 * clockwise * closeness, near)
    t = np.array([0.64, 0.66])[:, None]
    for tail, head, bow, look in zip(start, end, bows, looks, strict=True):
        shape = {"connectionstyle": f"arc3,rad={bow}", "shrinkA": gap, "shrinkB": gap, "alpha": 0.8}
        ax.add_patch(arrow(tail, head, arrowstyle="-", **shape, **look))
        # Heads that meet at a node cannot be told apart, and midway is where edges cross.
        bend = (tail + head) / 2 + bow * (head - tail) @ [[0, -1], [1, 0]]
        before, tip = (1 - t) ** 2 * tail + 2 * t * (1 - t) * bend + t**2 * head
        width = look["linewidth"]
        marker = {"arrowstyle": "-|>", "mutation_scale": 12 + 3.5 * width, "linewidth": 0}
        ax.add_patch(
            arrow(before, tip, shrinkA=0, shrinkB=0, color=look["color"], zorder=2, **marker)
        )


def draw_steps(ax: "Axes", nodes: PlacedNodes, onset: Ints, n_steps: int) -> list[Any]:
    """Number each site by the step of its onset, and lead on from each step's nearest site."""
    nodes.draw(ax, clearance=7)
    handles = []
    kinds = {
        "from the start": (onset == 0, style.BLUE),
        "turns at the step shown": ((onset > 0) & (onset < n_steps), style.ORANGE),
        "never": (onset == n_steps, style.PALE),
    }
    for label, (own, color) in kinds.items():
        if own.any():
            look: dict[str, Any] = {"ms": nodes.diameter + 5, "mec": style.INK, "mew": 0.6}
            handles += ax.plot(*nodes.xy[own].T, "o", color=color, label=label, zorder=4, **look)
    starts, ends = [], []
    for site in np.flatnonzero(kinds["turns at the step shown"][0]):
        x, y = nodes.xy[site]
        ax.text(x, y, str(onset[site]), ha="center", va="center", fontsize=8, zorder=5)
        earlier = onset < onset[site]
        if earlier.any():
            last = nodes.xy[onset == onset[earlier].max()]
            starts.append(last[np.argmin(np.linalg.norm(last - nodes.xy[site], axis=1))])
            ends.append(nodes.xy[site])
    looks = [{"color": style.GRAY, "linewidth": 1.2}] * len(ends)
    _arrows(ax, np.reshape(starts, (-1, 2)), np.reshape(ends, (-1, 2)), looks, nodes)
    return handles
