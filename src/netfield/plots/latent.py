"""Draws the latent network model's ROC curves and its histogram of susceptibility."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from netfield.plots import style
from netfield.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def roc_curves(curves: Mapping[str, tuple[Floats, ...]], ax: "Axes | None" = None) -> "Axes":
    """Draw each label's (false positive rates, true positive rates)."""
    ax = style.axes(ax, (4.6, 4.6))
    ax.plot([0, 1], [0, 1], color=style.GRAY, linewidth=0.8, linestyle=":")
    looks = zip(cycle(style.PALETTE), cycle(["-", "--"]))
    for (label, rates), (color, dashes) in zip(curves.items(), looks, strict=False):
        ax.plot(*rates, color=color, linestyle=dashes, label=style.literal(label))
    ax.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    ax.margins(0.01)
    ax.legend(loc="lower right", frameon=False)
    return ax


def susceptibility_histogram(
    posterior: Floats, outcome: Floats, ax: "Axes | None" = None
) -> "Axes":
    """Draw the nodes' probabilities of being susceptible, stacked by outcome."""
    ax = style.axes(ax)
    edges = np.linspace(0, 1, 26)
    below = np.zeros(len(edges) - 1)
    for label, color, chosen in (
        ("outcome 0", style.SKY, outcome == 0),
        ("outcome 1", style.VERMILION, outcome == 1),
        ("unknown", style.GRAY, np.isnan(outcome)),
    ):
        if chosen.any():
            counts = np.histogram(posterior[chosen], edges)[0]
            ax.bar(edges[:-1], counts, edges[1], below, align="edge", color=color, label=label)
            below += counts
    ax.set(xlabel="posterior probability of being susceptible", ylabel="nodes", xlim=(0, 1))
    ax.set_ylim(0, 1.05 * below.max())
    style.legend_below(ax, ax.get_legend_handles_labels()[0])
    return ax
