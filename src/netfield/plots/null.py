"""Draws a test's null distribution."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from netfield.plots import style
from netfield.runtime.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def null_distribution(
    draws: ArrayLike,
    statistic: float,
    *,
    pvalue: float | None = None,
    critical_value: float | None = None,
    label: str = "statistic",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a histogram of a statistic under the null hypothesis, and mark the observed value.

    Parameters
    ----------
    draws : array_like
        Values of the statistic from resampling or permutation.
    statistic : float
        Its observed value.
    pvalue, critical_value : float, optional
        To show in the legend, and to mark.
    label : str
        The name of the statistic.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    values = np.asarray(draws, dtype=float).ravel()
    values = values[np.isfinite(values)]
    if not len(values):
        raise DataError("There are no finite draws from the null distribution to show.")
    ax = style.axes(ax)
    bins = int(np.clip(np.sqrt(len(values)), 5, 40))
    ax.hist(values, bins, color=style.SKY, label=f"{len(values):,} draws under the null")
    if critical_value is not None:
        critical = f"critical value: {critical_value:.3g}"
        ax.axvline(critical_value, color=style.INK, linestyle="--", linewidth=1, label=critical)
    observed = f"observed: {statistic:.3g}" + ("" if pvalue is None else f" (p = {pvalue:.2g})")
    ax.axvline(statistic, color=style.VERMILION, linewidth=2, label=observed)
    ax.set(xlabel=style.literal(label), ylabel="draws")
    style.legend_below(ax, ax.get_legend_handles_labels()[0])
    return ax
