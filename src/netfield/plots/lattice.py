"""Pictures of the lattice model: neighborhoods, the search, and predicted shares of ones."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.containers.container import record_of
from netfield.containers.graph.graph import Graph
from netfield.neighbors import Neighborhood
from netfield.plots import style
from netfield.runtime.arrays import Floats
from netfield.runtime.settings import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def outcome_by_neighbors(graph: Graph, predicted: Floats, ax: "Axes | None" = None) -> "Axes":
    """Draw the share of ones among nodes, and the model's, by how many neighbors are 1."""
    around = record_of(graph).from_neighbors(np.nan_to_num(graph.outcome)[:, None], "sum")[:, 0]
    known = ~np.isnan(graph.outcome + predicted)
    most = max(int(np.quantile(around[known], 0.98)), 1)
    nodes = pd.DataFrame({"observed": graph.outcome[known], "predicted": predicted[known]})
    groups = nodes.groupby(np.minimum(around[known], most))
    shares, sizes = groups.mean(), groups.size()
    ax = style.axes(ax)
    error = 1.96 * np.sqrt(shares["predicted"] * (1 - shares["predicted"]) / sizes)
    low, high = ((shares["predicted"] + sign * error).clip(0, 1) for sign in (-1, 1))
    handles = [
        ax.plot(shares["observed"], "s", color=style.VERMILION, label="observed")[0],
        ax.plot(shares["predicted"], ".-", color=style.BLUE, label="predicted")[0],
        ax.fill_between(shares.index, low, high, color=style.PALE, label="binomial 95% range"),
    ]
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"neighbors with the outcome (last point: {most} or more)")
    ax.set(ylabel="share of nodes with the outcome", ylim=(0, None))
    style.legend_below(ax, handles)
    return ax


def neighborhood_shape(
    shape: Neighborhood, spacing: tuple[float, float] = (1.0, 1.0), ax: "Axes | None" = None
) -> "Axes":
    """Draw which sites of a regular grid a shape holds.

    Parameters
    ----------
    shape : shape from `netfield.neighbors`
    spacing : pair of float
        The grid's step along each coordinate.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes
    """
    steps = np.array([number(step, "spacing", 1e-300) for step in spacing])
    reach = np.floor(np.array([shape.a, shape.b]) / steps + 1e-9) + 1
    if reach.max() > 40:
        raise ValueError(f"{shape} spans too many sites to draw; give the grid's spacing.")
    coords = (np.argwhere(np.ones(2 * reach.astype(int) + 1)) - reach) * steps
    inside = shape.adjacency(coords)[[len(coords) // 2]].toarray()[0] > 0
    ax = style.axes(ax, (4.4, 4.4))
    size = min(70, 2500 / reach.max() ** 2)
    x, y = coords.T
    ax.scatter(x[~inside], y[~inside], s=size / 4, color=style.GRAY)
    handles = [
        ax.scatter(0, 0, s=1.4 * size, color=style.VERMILION, marker="s", label="site"),
        ax.scatter(
            x[inside], y[inside], s=size, color=style.BLUE, label=f"{inside.sum()} neighbors"
        ),
    ]
    ax.set(title=str(shape), xlabel="first coordinate", ylabel="second coordinate", aspect="equal")
    style.legend_below(ax, handles)
    return ax


def _round_ticks(largest: float) -> list[float]:
    """Return 0 and then 1, 2, 5, 10, ..., or only the powers of ten if those would be crowded."""
    leads = (1, 2, 5) if largest < 3000 else (1,)
    ticks = [
        lead * 10.0**power for power in range(math.ceil(math.log10(largest)) + 1) for lead in leads
    ]
    return [0, *[0.5] * (largest < 10), *(tick for tick in ticks if tick <= largest)]


def search_heatmap(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw how far each pair of neighborhoods falls below the best, which is starred.

    Parameters
    ----------
    table : DataFrame
        The ``table`` of a search.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes
    """
    places, names = [], []
    for column in ("neighbors", "past_neighbors"):
        listed = list(table[column])
        distinct = sorted(set(listed), key=lambda c: (type(c).__name__, c or ""))
        places.append([distinct.index(candidate) for candidate in listed])
        names.append(distinct)
    below = np.full((len(names[0]), len(names[1])), np.nan)
    below[places[0], places[1]] = np.where(table["converged"], -table["difference"], np.nan)
    ax = style.axes(ax, (7.0, 5.6))
    # Linear near the best, where the choice is made, and logarithmic far below it.
    scale = style.part("colors").SymLogNorm(1.0, vmin=0, vmax=np.nanmax(below, initial=1.0))
    image = ax.imshow(below, cmap=f"{style.SEQUENTIAL}_r", norm=scale, aspect="auto")
    ax.plot(places[1][0], places[0][0], "*", color=style.INK, markersize=10)
    style.name_ticks(ax, "y", names[0])
    style.name_ticks(ax, "x", names[1])
    ax.set(xlabel="past neighbors", ylabel="neighbors")
    ax.figure.colorbar(
        image,
        ax=ax,
        label="log pseudo-likelihood below the best",
        format="%g",
        ticks=_round_ticks(scale.vmax),
    )
    return ax


def large_scale_curves(curves: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the observed prevalence beside what the covariates and the past predict.

    Parameters
    ----------
    curves : DataFrame
        From ``fit.curves()`` or ``process.curves(field)``.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes
    """
    ax = style.axes(ax)
    measured = curves.index.dtype.kind in "iufM"
    times = curves.index.to_numpy() if measured else np.arange(len(curves))
    lines: dict[str, tuple[str, dict[str, Any]]] = {
        "L": ("$L_t$: covariates alone", {"color": style.INK, "linestyle": ":"}),
        "C": ("$C_t$: given the past", {"color": style.BLUE, "marker": "."}),
        "D": ("$D_t$: observed", {"color": style.VERMILION, "marker": "s", "linestyle": ""}),
    }
    handles = [
        ax.plot(times, curves[name].to_numpy(), label=label, markersize=5, **look)[0]
        for name, (label, look) in lines.items()
    ]
    if not measured:
        style.name_ticks(ax, "x", list(curves.index))
    elif curves.index.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=style.short(curves.index.name or "time"), ylabel="share of sites at 1")
    ax.set_ylim(bottom=0)
    style.legend_below(ax, handles)
    return ax
