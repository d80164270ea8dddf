"""Draws what a hidden Markov fit finds hidden: one subject's states, and the subtypes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.plots import style
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.tables.inputs import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def decoded_states(
    observed: ArrayLike,
    decoded: ArrayLike,
    sites: Sequence[Label] | None = None,
    *,
    times: Sequence[Label] | None = None,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw decoded states as tiles, and observations as dots; ring those that disagree.

    Parameters
    ----------
    observed : array_like
        One subject's (visits, sites) states, NaN where missing.
    decoded : array_like
        Zeros and ones of the same shape, such as ``fit.states()[subject]``.
    sites, times : sequence, optional
        Names of the sites, and of the visits.
    at : array_like, optional
        The visits' increasing times, by which they are spaced. By default they are evenly spaced.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    seen, hidden = np.asarray(observed, dtype=float), np.asarray(decoded, dtype=float)
    if seen.ndim != 2 or seen.shape != hidden.shape:
        raise DataError(
            "observed and decoded must both be one subject's (visits, sites) states; got the "
            f"shapes {seen.shape} and {hidden.shape}."
        )
    if not all(np.isin(states[~np.isnan(states)], (0, 1)).all() for states in (seen, hidden)):
        raise DataError("observed and decoded must hold zeros and ones, or NaN.")
    n_visits, n_sites = seen.shape
    places = np.arange(float(n_visits)) if at is None else checks.floats(at, "at", (n_visits,))
    if np.any(np.diff(places) <= 0):
        raise DataError("at must hold increasing times.")
    names = style.site_names(observed, sites, n_sites)
    ax = style.axes(ax, (min(4.6 + 0.3 * n_visits, 11.0), min(2.2 + 0.24 * n_sites, 10.0)))
    key = {"decoded healthy": style.PALE, "decoded diseased": style.SKY}
    handles = style.tiles(ax, hidden.T, key)
    size = min(6.0, 200 / max(seen.shape))
    marks: dict[str, tuple[Any, dict[str, Any]]] = {
        "observed healthy": (seen == 0, {"ms": size, "mfc": "white", "mec": style.INK}),
        "observed diseased": (seen == 1, {"ms": size, "color": style.INK}),
        "disagreement": (
            seen + hidden == 1,
            {"ms": 2.1 * size, "mfc": "none", "mec": style.VERMILION, "mew": 1.6},
        ),
    }
    for label, (where, look) in marks.items():
        handles += ax.plot(*np.nonzero(where), "o", label=label, **look)
    labels = range(n_visits) if times is None else list(times)
    uneven = n_visits > 2 and np.ptp(np.diff(places)) > 1e-6 * np.ptp(places)
    style.name_ticks(ax, "x", _space_visits(ax, places, labels) if uneven else labels)
    style.name_ticks(ax, "y", names)
    ax.set_xlabel("visit" if times is None else "time")
    style.legend_below(ax, handles)
    return ax


def _space_visits(ax: "Axes", places: Floats, labels: Sequence[Label]) -> list[Label]:
    """Stretch the axis of visits 0, 1, ... to their times; return the labels that have room."""
    margin = np.median(np.diff(places))
    visits = np.arange(-1, len(places) + 1)
    times = np.r_[places[0] - margin, places, places[-1] + margin]
    there_and_back = lambda x: np.interp(x, visits, times), lambda t: np.interp(t, times, visits)
    ax.set_xscale("function", functions=there_and_back)
    room, last, kept = np.ptp(places) / 14, -np.inf, list(labels)
    for visit, place in enumerate(places):
        if place - last < room:
            kept[visit] = ""
        else:
            last = place
    return kept


def subtype_profiles(
    shifts: Floats, shares: Floats, sites: Sequence[Label], ax: "Axes | None"
) -> "Axes":
    """Draw each subtype's departure from the mean baseline, site by site."""
    ax = style.axes(ax, (min(4.0 + 0.35 * len(sites), 11.0), 4.0))
    ax.axhline(0.0, color=style.GRAY, linewidth=0.8)
    handles = []
    for number, (shift, share) in enumerate(zip(shifts, shares, strict=True)):
        label = f"subtype {number + 1} ({share:.0%})"
        handles += ax.plot(shift, label=label, linewidth=1.0, **style.series_style(number))
    style.name_ticks(ax, "x", sites)
    ax.set_ylabel("baseline, less its mean")
    style.legend_below(ax, handles)
    return ax
