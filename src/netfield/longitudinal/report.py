"""The summary and the drawings of a longitudinal fit."""

from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Nodes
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
_LABEL = "partial correlation"


def describe(
    law: LongitudinalLaw, data: Measurements, tau: "float | pd.Series[float]"
) -> dict[str, object]:
    """Return the facts about the data and their correlation in time."""
    variables = str(len(data.variables))
    if data.reference is not None:
        variables += f", as log-ratios to {data.reference}"
    facts: dict[str, object] = {
        "Subjects": len(data.subjects),
        "Samples": len(data.values),
        "Variables": variables,
    }
    if law.nodes.compositional:
        facts["Network"] = f"of the log abundances of {len(law.nodes.names)} parts"
    if data.parts is not None and data.parts.zeros.any():
        treatment = "censored" if law.nodes.compositional and law.censors_zeros else "replaced"
        facts["Zeros"] = f"{data.parts.zeros.mean():.1%} of the cells, {treatment}"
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
        "error, the interval and the test are those of the debiased one."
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


def among(edges: pd.DataFrame, names: "pd.Index[Any]") -> pd.DataFrame:
    """Return the edges that join two of these nodes."""
    kept = edges["source"].isin(names) & edges["target"].isin(names)
    return edges if kept.all() else edges[kept].reset_index(drop=True)


def _sizes(edges: pd.DataFrame, names: "pd.Index[Any]") -> Floats:
    """Return the sizes of the edges among these nodes, as a symmetric matrix."""
    edges, sizes = among(edges, names), np.zeros((len(names), len(names)))
    source, target = (names.get_indexer(pd.Index(edges[end])) for end in ("source", "target"))
    sizes[source, target] = np.abs(edges["estimate"].to_numpy())
    return sizes + sizes.T


def draw_heat_map(matrix: pd.DataFrame, marked: pd.DataFrame | None, ax: "Axes | None") -> "Axes":
    significant = None if marked is None else _sizes(marked, matrix.index) > 0
    return heat_map(matrix, label=_LABEL, significant=significant, ax=ax)


def draw_network(
    edges: pd.DataFrame, nodes: Nodes, positions: Positions | None, grouped: bool, ax: "Axes | None"
) -> "Axes":
    names, groups = nodes.names, None
    if isinstance(positions, Sized) and nodes.reference is not None and len(positions) < len(names):
        names = nodes.variables
    if grouped and len(edges):
        groups = pd.Series(find_communities(_sizes(edges, names)), names)
        groups = groups[groups.duplicated(keep=False)]
        if positions is not None and not isinstance(positions, Mapping | pd.DataFrame):
            positions = dict(zip(names, np.asarray(positions), strict=True))
        names = groups.index
    return network_drawing(
        among(edges, names),
        names.tolist(),
        positions=positions,
        communities=groups,
        label=_LABEL,
        ax=ax,
    )
