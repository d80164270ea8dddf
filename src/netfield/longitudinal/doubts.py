"""Warnings about the data of a fit, and about iterations that did not settle."""

import numpy as np

from netfield.containers.longitudinal.measurements import Measurements
from netfield.kernels.precision.solver import GlassoResult
from netfield.longitudinal.choice import Choice
from netfield.longitudinal.margins.view import View
from netfield.runtime.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MisfitWarning,
    NetfieldWarning,
    listing,
)
from netfield.tables.outliers import wild

_FEWEST_PARTS = 6


def convergence_warnings(choice: Choice, network: GlassoResult) -> list[NetfieldWarning]:
    stages = [stretch.stage for stretch in choice.stretches]
    settled = {
        ("the rates", "a simpler model of the rates"): all(s.rates.converged for s in stages),
        ("the hidden cells and totals", "leaving out the variables that are seldom seen"): all(
            stage.settled for stage in stages
        ),
        ("a network", "larger penalties (min_ratio=)"): choice.converged and network.converged,
    }
    return [
        ConvergenceWarning(f"The iteration for {what} stopped before it settled. Try {remedy}.")
        for (what, remedy), done in settled.items()
        if not done
    ]


def data_warnings(data: Measurements, seen: View, power: int) -> list[NetfieldWarning]:
    doubts = data.clock.doubts(data.time_name) if power > 0 else []
    if data.clock.kind == "label" and power > 0 and not doubts:
        doubts.append(
            DataWarning(
                f"The times in {data.time_name!r} are labels, so they count as equally spaced. "
                "Give numbers or dates if they are not."
            )
        )
    values, parts = data.values, len(seen.nodes.names)
    if seen.nodes.compositional and parts < _FEWEST_PARTS:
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
    if data.parts is not None:
        return []
    gaps = np.diff(np.sort(data.values, axis=0), axis=0)
    gaps[np.isnan(gaps)] = 0.0
    cells = [
        f"{data.variables[j]!r} is {data.values[row, j]:g} in {data.name_sample(row)}"
        for j in np.flatnonzero(gaps.max(axis=0) > 0.3 * gaps.sum(axis=0)).tolist()
        for row in np.flatnonzero(wild(data.values[:, j]))[:1]
    ]
    message = (
        f"Values far from all others of their variable dominate its rate and its edges: "
        f"{listing(cells, 3)}. Make a mistyped value or a code missing (NaN), or take logarithms."
    )
    return [DataWarning(message)] if cells else []
