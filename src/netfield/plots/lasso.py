"""The pictures that the fits of the two lasso-penalized network models draw of themselves."""

from typing import TYPE_CHECKING

from netfield.inference.lasso_choice import Choice
from netfield.plots.network import penalty_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("network", "heatmap", "path")


def choice_plot(choice: Choice, ax: "Axes | None") -> "Axes":
    columns, rule = choice.columns, choice.rule
    if rule is None:
        raise ValueError("The penalty was given, not chosen, so there is no path to draw.")
    return penalty_path(
        columns["penalty"],
        columns["criterion"],
        choice.penalty,
        error=columns.get("se"),
        n_edges=columns["nonzero"],
        label="held-out deviance per row" if rule.startswith("cv") else rule.upper(),
        ax=ax,
    )
