"""The summary and the drawings of a longitudinal fit."""

from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import NodeLayout
from netfield.inference.summary import Summary
from netfield.longitudinal.law import LongitudinalLaw
from netfield.networks.communities import find_communities
from netfield.networks.edges import thinned
from netfield.plots.network import heat_map, network_drawing
from netfield.runtime.arrays import Floats
from netfield.tables.inputs import Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FDR = 0.05
_ROWS_SHOWN = 20
_MUCH_CENSORED = 0.2  # half the share at which simulated intervals of the rate covered only 87%
_LABEL = "debiased partial correlation"


def describe(
    law: LongitudinalLaw, data: Measurements, tau: "float | pd.Series[float]"
) -> dict[str, object]:
    """Return the facts about the data and their correlation in time."""
    variables = str(len(data.variables))
    if data.references:
        variables += f", as log-ratios to {' and '.join(map(str, data.references))}"
    facts: dict[str, object] = {
        "Subjects": len(data.subjects),
        "Samples": len(data.values),
        "Variables": variables,
    }
    if sizes := [len(each.members) for each in law.nodes.compositions]:
        others = len(law.nodes.names) - sum(sizes)
        facts["Network"] = f"of the log abundances of {' + '.join(map(str, sizes))} parts" + (
            f", and {others} other variable{'s' * (others > 1)}" if others else ""
        )
    if any(each.zeros.any() for each in data.parts):
        treatment = "censored" if sizes and law.censors_zeros else "replaced"
        share = np.hstack([each.zeros for each in data.parts]).mean()
        facts["Zeros"] = f"{share:.1%} of the cells, {treatment}"
    for name, cells in (("Missing", np.isnan(data.values)), ("Censored", data.censored)):
        if cells is not None and cells.any():
            facts[name] = f"{cells.sum():,} cells ({cells.mean():.1%})"
    unit = "days" if data.clock.kind == "date" else f"units of {data.time_name!r}"
    decay = ("exp(-tau)", f"exp(-tau d), d in {unit}", f"exp(-tau d^2), d in {unit}")
    facts["Correlation in time"] = "(1 - nugget) " * bool(np.any(law.nugget)) + decay[law.power]
    if isinstance(tau, pd.Series):
        by = "subject" if law.by_subject else "variable"
        facts["tau"] = f"{tau.min():.3g} to {tau.max():.3g} by {by}, median {tau.median():.3g}"
    else:
        facts["tau"] = f"{tau:.4g}, shared"
    return facts


def report(
    facts: dict[str, object],
    rates: pd.DataFrame,
    edges: pd.DataFrame,
    law: LongitudinalLaw,
    censored: float,
    remarks: list[str],
) -> Summary:
    """Return the summary, with the edges that pass the false discovery rate.

    ``censored`` is the share of the cells that were fitted as such.
    """
    reported = thinned(edges, _FDR, None).drop(columns="precision").reset_index(drop=True)
    facts["Edges"] = f"{len(reported)} at FDR {_FDR}, of {len(edges)} selected"
    tables = {}
    for heading, table in (("Rates", rates), (f"Edges at FDR {_FDR}", reported)):
        cut = f" (the first {_ROWS_SHOWN} of {len(table)})" * (len(table) > _ROWS_SHOWN)
        tables[heading + cut] = table.head(_ROWS_SHOWN)
    notes = [
        "An edge's estimate is its partial correlation, which the penalty shrinks. The standard "
        "error, the interval and the test are those of the debiased one.",
        *remarks,
    ]
    if len(among(reported, law.nodes.variables)) < len(reported):
        notes.append(
            "The reference has edges, which edges() and precision leave out. The same fit of "
            'log_ratio(..., kind="clr") has every part in them.'
        )
    if "Zeros" in facts:
        notes.append(
            "Low counts are noisy, so the edges of rare taxa are weaker than those of their true "
            "abundances. The intervals do not allow for that."
        )
    if censored > _MUCH_CENSORED:
        notes.append("With so many censored cells, the intervals of the rates are too short.")
    if law.by_subject:
        notes.append("log_tau is the log of the mean rate; the paper's alpha is its negative.")
    if str(facts["Method"]).startswith("paper"):
        notes.append("The paper's algorithms give no standard errors for the rates.")
    return Summary("Longitudinal graphical lasso", facts, tables, notes)


def factor_remark(with_factors: Floats, without: Floats, factors: int) -> tuple[str, str]:
    """Return a fact and a note on what the factors removed, from each pair's two FDRs."""
    before = without <= _FDR
    removed = int(np.sum(before & ~(with_factors <= _FDR)))
    return (
        f"{factors}, which removed {removed} of {before.sum()} pairs at FDR {_FDR}",
        "A true hub or clique looks the same as a hidden cause, and factors remove it too. So a "
        "pair that they removed is undecided, and not shown to be unlinked.",
    )


def among(edges: pd.DataFrame, names: "pd.Index[Any]") -> pd.DataFrame:
    """Return the edges that join two of these nodes."""
    kept = edges["source"].isin(names) & edges["target"].isin(names)
    return edges if kept.all() else edges[kept].reset_index(drop=True)


def _matrix(edges: pd.DataFrame, names: "pd.Index[Any]") -> Floats:
    """Return the debiased estimates of the edges among these nodes, as a symmetric matrix."""
    edges, matrix = among(edges, names), np.zeros((len(names), len(names)))
    source, target = (names.get_indexer(pd.Index(edges[end])) for end in ("source", "target"))
    matrix[source, target] = edges["debiased"].to_numpy()
    return matrix + matrix.T


def draw_heat_map(
    pairs: pd.DataFrame, names: "pd.Index[Any]", marked: pd.DataFrame | None, ax: "Axes | None"
) -> "Axes":
    """Color the selected edges."""
    significant = None if marked is None else np.abs(_matrix(marked, names)) > 0
    matrix = _matrix(pairs, names)
    return heat_map(matrix, names.tolist(), label=_LABEL, significant=significant, ax=ax)


def draw_network(
    edges: pd.DataFrame,
    nodes: NodeLayout,
    positions: Positions | None,
    layout: Literal["auto", "ring", "spring"],
    grouped: bool,
    ax: "Axes | None",
) -> "Axes":
    names, groups = nodes.names, None
    if isinstance(positions, Sized) and len(positions) < len(names):
        names = nodes.variables
    if grouped and len(edges):
        groups = pd.Series(find_communities(np.abs(np.nan_to_num(_matrix(edges, names)))), names)
        groups = groups[groups.duplicated(keep=False)]
        if positions is not None and not isinstance(positions, Mapping | pd.DataFrame):
            positions = dict(zip(names, np.asarray(positions), strict=True))
        names = groups.index
    return network_drawing(
        among(edges, names),
        names.tolist(),
        weight="debiased",
        layout=layout,
        positions=positions,
        communities=groups,
        label=_LABEL,
        ax=ax,
    )
