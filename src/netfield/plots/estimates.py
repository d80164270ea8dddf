"""Draws a fit's estimates with their intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from netfield.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates_with_intervals(
    estimates: "pd.Series[float]", bounds: pd.DataFrame, ax: "Axes | None" = None
) -> "Axes":
    """Draw a row for each parameter. An open interval runs to the edge of the axes."""
    rows = np.arange(len(estimates))
    ax = style.axes(ax, (6.4, min(1.2 + 0.3 * len(rows), 12.0)))
    ends = np.append(bounds.to_numpy(), [*estimates, 0.0])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = 0.05 * (high - low) or 1.0
    limits = low - margin, high + margin
    ax.axvline(0.0, color=style.INK, linewidth=0.6)
    ax.hlines(rows, *bounds.to_numpy().clip(*limits).T, color=style.BLUE)
    ax.plot(estimates.to_numpy(), rows, "o", color=style.BLUE)
    style.name_ticks(ax, "y", estimates.index.tolist())
    ax.set(xlim=limits, ylim=(len(rows) - 0.5, -0.5), xlabel="estimate, with its 95% interval")
    return ax
