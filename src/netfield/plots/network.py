"""Pictures of a network fit: its effects, its edges, a progression and the choice of penalty."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.plots import graph, spring, style
from netfield.runtime.errors import DataError, listing
from netfield.runtime.settings import one_of
from netfield.tables.inputs import Communities, Label, Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rows_as_columns(matrix: Any) -> Any:
    """Put a frame's rows in the order of its columns, whose names label both axes."""
    if not isinstance(matrix, pd.DataFrame) or not matrix.index.is_unique:
        return matrix
    return matrix.loc[matrix.columns] if set(matrix.index) == set(matrix.columns) else matrix


def heat_map(
    matrix: ArrayLike,
    sites: Sequence[Label] | None = None,
    *,
    label: str = "effect",
    directed: bool = False,
    significant: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a square matrix of effects: red above zero, blue below, gray where there is none.

    Parameters
    ----------
    matrix : array_like or DataFrame
        Indexed ``[source, target]``. The diagonal is left out, and NaN is gray.
    sites : sequence, optional
        Names of the rows and columns; by default a frame's own.
    label : str
        What the colors measure.
    directed : bool
        Whether to title the axes as source and target.
    significant : array_like of bool, optional
        The cells to mark with a dot, such as those at a false discovery rate of 0.05. If any is,
        the colors span the marked cells, so that a wild estimate does not wash the others out.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    values = np.array(_rows_as_columns(matrix), dtype=float)
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise DataError(f"A heat map takes a square matrix; got the shape {values.shape}.")
    names = style.site_names(matrix, sites, len(values))
    np.fill_diagonal(values, np.nan)
    marked = np.zeros(values.shape, bool)
    if significant is not None:
        marked = np.asarray(_rows_as_columns(significant), bool)
    if marked.shape != values.shape:
        raise DataError(f"significant has the shape {marked.shape}, and the matrix {values.shape}.")
    known = np.isfinite(values)
    marked = marked & known
    reach = np.abs(values[marked if marked.any() else known]).max(initial=0.0) or 1.0
    longest = max(map(len, style.short_names(names)), default=0)
    side = min(3.6 + 0.1 * len(values) + 0.05 * longest, 15.0)
    ax = style.axes(ax, (side + 1.0, side))
    colors = style.colormap(style.DIVERGING).with_extremes(bad=style.GRAY)
    # Cells may stretch: with a fixed aspect, matplotlib's layout cuts long names off.
    image = ax.imshow(values, colors, aspect="auto", interpolation="none", vmin=-reach, vmax=reach)
    beyond: Any = "both" if (np.abs(values[known]) > reach).any() else "neither"
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label=style.literal(label), extend=beyond)
    style.name_ticks(ax, "x", names)
    style.name_ticks(ax, "y", names)
    if directed:
        ax.set(xlabel="target", ylabel="source")
    if marked.any():
        rows, columns = np.nonzero(marked)
        size = min(6.0, 28 * side / len(values))
        look: dict[str, Any] = {"ls": "", "ms": size, "mfc": style.INK, "mec": "white", "mew": 0.5}
        style.legend_below(ax, ax.plot(columns, rows, "o", label="significant", **look))
    return ax


def network_drawing(
    edges: pd.DataFrame,
    sites: Sequence[Label] | None = None,
    *,
    weight: str = "estimate",
    directed: bool = False,
    positions: Positions | None = None,
    communities: Communities | None = None,
    layout: Literal["auto", "ring", "spring"] = "auto",
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a network. An edge's width shows its size; negative ones are blue and dashed.

    Parameters
    ----------
    edges : DataFrame
        The columns ``source``, ``target`` and the weight, as from ``fit.edges()``. Every row is
        drawn unless its weight is zero or NaN, so filter first: ``edges[edges.fdr < 0.05]``.
    sites : sequence, optional
        Every node, in order; by default those that the other arguments name.
    weight : str
        The column that holds the edges' sizes.
    directed : bool
        Whether to draw arrows from source to target.
    positions : mapping, DataFrame or array_like, optional
        Each site's (x, y), such as its place on a body map: by name, or a row per site. They
        take the place of the layout.
    communities : mapping, Series or list of sets, optional
        Each site's group. Groups get colors and markers, and sit together on a ring.
    layout : {"auto", "ring", "spring"}
        A ring shows every site. More than 20 are ordered there so that joined ones lie close.
        "spring" spreads out each connected part so that its shape shows, and only counts the sites
        without an edge; it needs NetworkX. "auto" takes it for more than 20 sites, if NetworkX is
        installed and the joined sites have at most four neighbors on average.
    label : str, optional
        The title of the legend; by default the name of the weight.
    ax : matplotlib.axes.Axes, optional
        Where to draw, for example over an image.
    """
    if lacking := [column for column in ("source", "target", weight) if column not in edges]:
        raise DataError(f"edges lacks {listing(lacking)}; it has {listing(edges.columns)}.")
    one_of(layout, "layout", ("auto", "ring", "spring"))
    positions = graph.by_name(positions)
    group = graph.group_by_site(communities)
    ends = edges[["source", "target"]].to_numpy(dtype=object)
    if sites is None:
        placed = positions if isinstance(positions, Mapping) else ()
        sites = list(dict.fromkeys([*placed, *group, *ends.ravel()]))
    names = list(sites)
    place = {name: i for i, name in enumerate(names)}
    if strangers := dict.fromkeys(end for end in ends.ravel() if end not in place):
        raise DataError(f"edges names {listing(strangers)}, and sites does not.")

    weights = edges[weight].to_numpy(float, na_value=np.nan)
    drawn = np.flatnonzero(np.isfinite(weights) & (weights != 0))
    pairs = np.array([[place[end] for end in ends[row]] for row in drawn], int).reshape(-1, 2)
    isolated = 0
    if positions is None and len(pairs) and spring.is_wanted(layout, len(names), pairs):
        joined, places = np.unique(pairs, return_inverse=True)
        isolated, names = len(names) - len(joined), [names[site] for site in joined]
        pairs = places.reshape(-1, 2)
        nodes = graph.PlacedNodes.on_springs(names, group, pairs)
    else:
        nodes = graph.PlacedNodes.arrange(names, group, positions, pairs, weights[drawn])
    ax = style.axes(ax, nodes.inches)
    groups = nodes.draw(ax)
    sizes = graph.draw_edges(ax, nodes, pairs, weights[drawn], directed)
    title = f"edges: {label or weight}" if groups else label or weight
    if isolated:
        title += f" ({isolated} without an edge not shown)"
    none = style.part("lines").Line2D([], [], ls="", label="no edges to show")
    style.legend_below(ax, (sizes or [none]) + groups, style.literal(title))
    return ax


def progression_path(
    states: ArrayLike,
    sites: Sequence[Label] | None = None,
    *,
    probabilities: ArrayLike | None = None,
    positions: Positions | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a sequence of states, with the sites in the order in which they become diseased.

    Parameters
    ----------
    states : array_like or DataFrame
        Zeros and ones: a row per step, the start included, and a column per site. A frame's
        column ``probability`` stands for the argument below.
    sites : sequence, optional
        Names of the columns; by default a frame's own.
    probabilities : array_like, optional
        The probability of each step, shown above it. A value for the start is ignored.
    positions : mapping, DataFrame or array_like, optional
        Each site's (x, y), such as its place on a body map. Each site is then drawn there, with
        the number of the step at which it turns, and arrows lead from each step to the next.
        The probabilities are not shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    if isinstance(states, pd.DataFrame) and probabilities is None and "probability" in states:
        states, probabilities = states.drop(columns="probability"), states["probability"]
    values = np.asarray(states, dtype=float)
    if values.ndim != 2 or not values.size or not np.isin(values, (0, 1)).all():
        raise DataError("states must hold zeros and ones, a row per step and a column per site.")
    n_steps, n_sites = values.shape
    names = style.site_names(states, sites, n_sites)
    onset = np.where(values.any(axis=0), values.argmax(axis=0), n_steps)
    if positions is not None:
        nodes = graph.PlacedNodes.arrange(names, {}, graph.by_name(positions))
        ax = style.axes(ax, nodes.inches)
        style.legend_below(ax, graph.draw_steps(ax, nodes, onset, n_steps))
        return ax
    order = np.argsort(onset, kind="stable")
    kinds = values + (np.diff(values, axis=0, prepend=values[:1]) > 0)

    ax = style.axes(ax, (min(4.0 + 0.4 * n_steps, 10.0), min(2.2 + 0.22 * n_sites, 9.0)))
    key = {"healthy": style.PALE, "diseased": style.BLUE, "newly diseased": style.ORANGE}
    handles = style.tiles(ax, kinds.T[order], key)
    style.name_ticks(ax, "x", range(n_steps))
    style.name_ticks(ax, "y", [names[site] for site in order])
    ax.set_xlabel("step")
    if probabilities is not None:
        chances = np.asarray(probabilities, dtype=float)
        if chances.shape not in ((n_steps,), (n_steps - 1,)):
            raise DataError(f"probabilities must hold one for each of the {n_steps - 1} steps.")
        top = ax.secondary_xaxis("top")
        texts = [f"{chance:.2g}" for chance in chances[len(chances) - n_steps + 1 :]]
        top.set_ticks(range(1, n_steps), texts, fontsize=8, rotation=90 if n_steps > 12 else 0)
        top.set_xlabel("probability of the step")
    style.legend_below(ax, handles)
    return ax


def penalty_path(
    penalties: ArrayLike,
    criterion: ArrayLike,
    chosen: float,
    *,
    error: ArrayLike | None = None,
    n_edges: ArrayLike | None = None,
    label: str = "criterion",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the criterion that chose a penalty, and mark the choice.

    Parameters
    ----------
    penalties, criterion : array_like
        Two columns of ``fit.path``.
    chosen : float
        ``fit.penalty``.
    error : array_like, optional
        The criterion's standard errors, drawn as a band.
    n_edges : array_like, optional
        The number of edges at each penalty, shown along the top.
    label : str
        The name of the criterion.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    x, y = np.asarray(penalties, dtype=float), np.asarray(criterion, dtype=float)
    if x.ndim != 1 or not len(x) or x.shape != y.shape:
        raise DataError(f"Each penalty needs one criterion; got the shapes {x.shape}, {y.shape}.")
    ax = style.axes(ax)
    if (x > 0).all():
        ax.set_xscale("log")
    if error is not None:
        reach = np.asarray(error, dtype=float)
        band = "one standard error"
        ax.fill_between(x, y - reach, y + reach, color=style.SKY, alpha=0.35, lw=0, label=band)
    ax.plot(x, y, color=style.BLUE, marker=".", markersize=4)
    nearest = np.argmin(np.abs(x - chosen))
    ax.axvline(chosen, color=style.VERMILION, linestyle="--", linewidth=1)
    ax.plot(chosen, y[nearest], "o", color=style.VERMILION, label=f"chosen: {chosen:.3g}")
    ax.set(xlabel="penalty", ylabel=style.literal(label))
    if n_edges is not None:
        shown = np.unique(np.linspace(0, len(x) - 1, 8).round().astype(int))
        top = ax.secondary_xaxis("top")
        top.set_ticks(x[shown], [f"{count:g}" for count in np.asarray(n_edges)[shown]])
        top.minorticks_off()
        top.set_xlabel("edges")
    ax.legend(frameon=False)
    return ax
