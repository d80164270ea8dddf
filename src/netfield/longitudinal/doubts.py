"""Warnings about the data of a fit, its penalty, and iterations that did not settle."""

import numpy as np

from netfield.containers.longitudinal.measurements import Measurements
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.penalty import path_end_warnings
from netfield.kernels.precision.solver import GlassoResult
from netfield.longitudinal.choice import PenaltyChoice
from netfield.longitudinal.margins.node_values import NodeValues
from netfield.runtime.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MisfitWarning,
    NetfieldWarning,
    listing,
)
from netfield.tables.outliers import wild

MIN_RATIOS = (1e-2, 1e-3, 1e-4)  # the lengths of the path that advice goes through
_FEWEST_PARTS = 6  # with fewer, two sparse networks can give their ratios the same distribution


def convergence_warnings(
    choice: PenaltyChoice, network: GlassoResult, between: PenaltyChoice | None
) -> list[NetfieldWarning]:
    """Name the iterations that did not converge. Only less helps, so no setting is advised."""
    choices = [choice] if between is None else [choice, between]
    data = [segment.completed for each in choices for segment in each.segments]
    iterations = [
        ("the rates", all(each.rates.converged for each in data), "a simpler model of the rates"),
        (
            "the hidden cells, totals and factors",
            all(each.converged for each in data),
            "leaving out the variables that are seldom seen",
        ),
        (
            "a network",
            all(each.converged for each in choices) and network.converged,
            "larger penalties",
        ),
    ]
    return [
        ConvergenceWarning(f"The iteration for {what} stopped before it settled. Try {remedy}.")
        for what, converged, remedy in iterations
        if not converged
    ]


def penalty_warnings(choice: PenaltyChoice, refits: bool) -> list[NetfieldWarning]:
    """Warn if a rule chose an end of the path. The lower end is answered by a longer path."""
    name, penalties = choice.rule.name, choice.penalties
    if not name or not choice.shrinkage.allowed.any():
        return []
    if choice.index < len(penalties) - 1:
        return path_end_warnings(choice.index, penalties, name)
    if _gain_beyond(choice) < choice.rule.price(choice.completed, "bic"):
        return []
    samples = choice.completed.samples
    (n, p), in_use = choice.completed.shape, penalties[-1] / penalties[0]
    ratios = list(MIN_RATIOS if n > 2 * p else MIN_RATIOS[:1])  # few samples, no dense network
    if refits and n - samples.n_means <= p:  # a denser one may have no estimate without a penalty
        ratios = []
    remedy = Remedy(
        *({"min_ratio": ratio} for ratio in ratios if ratio < 0.99 * in_use),
        otherwise="The network may not be sparse, as when a hidden cause moves many variables.",
    )
    finding = (
        f"{name!r} chose the smallest penalty on the path ({choice.penalty:.3g}), so a smaller one "
        "may be better."
    )
    return [with_remedy(BoundaryWarning(finding), remedy)]


def _gain_beyond(choice: PenaltyChoice) -> float:
    """Return how far the deviance would still fall past the path's end.

    What shrinkage costs is quadratic in the penalty, so the last step tells the rest.
    """
    last = len(choice.penalties) - 1
    if last - 1 not in choice.solved or choice.penalties[-2] <= choice.penalties[-1]:
        return np.inf
    before, after = choice.criteria([choice.solved[last - 1], choice.solved[last]])["loglik"]
    return float(2 * (after - before) / ((choice.penalties[-2] / choice.penalties[-1]) ** 2 - 1))


def data_warnings(data: Measurements, observed: NodeValues, power: int) -> list[NetfieldWarning]:
    """Return the doubts that only other data can answer."""
    doubts = data.clock.doubts(data.time_name) if power > 0 else []
    if data.clock.kind == "label" and power > 0 and not doubts:
        doubts.append(
            DataWarning(
                f"The times in {data.time_name!r} are labels, so they count as equally spaced. "
                "Give numbers or dates if they are not."
            )
        )
    values, sizes = data.values, [len(each.members) for each in observed.nodes.compositions]
    if (parts := min(sizes, default=_FEWEST_PARTS)) < _FEWEST_PARTS:
        doubts.append(
            IdentificationWarning(
                f"The ratios of {parts} parts cannot tell one edge from its complement, so the "
                "network is only the sparsest of several that fit alike. Keep more parts."
            )
        )
    doubts += _wild_value_warnings(data)
    sums = values.sum(axis=1)
    if np.all(values >= 0) and np.ptp(sums) < 1e-3 * sums.max():
        doubts.append(
            MisfitWarning(
                f"Every sample sums to {sums[0]:.4g}, so one variable can rise only if others "
                "fall, which shows as edges. Fit the result of netfield.microbiome.log_ratio."
            )
        )
    return doubts


def _wild_value_warnings(data: Measurements) -> list[NetfieldWarning]:
    """Name the values that lie so far out that they alone decide their variable's scale."""
    if not (plain := data.plain).any():
        return []
    # Only a variable with a gap of 30% of its range between two values is worth a closer look.
    gaps = np.diff(np.sort(data.values, axis=0), axis=0)
    gaps[np.isnan(gaps)] = 0.0
    cells = [
        f"{data.variables[j]!r} is {data.values[row, j]:g} in {data.name_sample(row)}"
        for j in np.flatnonzero(plain & (gaps.max(axis=0) > 0.3 * gaps.sum(axis=0))).tolist()
        for row in np.flatnonzero(wild(data.values[:, j]))[:1]
    ]
    message = (
        f"Values far from all others of their variable dominate its rate and its edges: "
        f"{listing(cells, 3)}. Make a mistyped value or a code missing (NaN), or take logarithms."
    )
    return [DataWarning(message)] if cells else []
