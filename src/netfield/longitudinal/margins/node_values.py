"""The data by node of the network: their own variables, or the parts behind their log-ratios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Composition, NodeLayout
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError

_REFERENCE = "reference"
_FEWEST_SEEN = 3  # samples in which a taxon has reads


class Ratios(NamedTuple):
    """Variables that are the log-ratios of one composition, and were made elsewhere."""

    variables: tuple[Any, ...]
    is_centered: bool


@dataclass(frozen=True, eq=False)
class NodeValues:
    """The data by node. NaN is missing, and a censored cell holds its limit."""

    nodes: NodeLayout
    values: Floats
    censored: Mask
    untestable: Mask  # the nodes that are too seldom above their limit to have edges

    @property
    def known(self) -> Mask:
        return np.asarray(~(self.censored | np.isnan(self.values)))


def node_values(
    data: Measurements, ratios: Sequence[Ratios] | None, censor_zeros: bool
) -> NodeValues:
    """Return the data by node. If ``ratios`` is None, every variable is taken as it is.

    Otherwise the compositions are those, and the ones that the data remember. A sample's log
    abundances are known only up to a constant, its total. A crude one is taken off here, and the
    fit estimates what is left of it.
    """
    is_plain = ratios is None or not (ratios or data.parts)
    nodes = NodeLayout.plain(data.variables) if is_plain else _layout(data, ratios or ())
    return values_of(nodes, data, censor_zeros)


def values_of(nodes: NodeLayout, data: Measurements, censor_zeros: bool) -> NodeValues:
    """The same, for data whose layout is known."""
    if not nodes.compositions:
        return NodeValues(nodes, data.values, data.censored_cells, np.zeros(len(nodes.names), bool))
    values = np.zeros((len(data.values), len(nodes.names)))
    censored, untestable = np.zeros(values.shape, bool), np.zeros(len(nodes.names), bool)
    values[:, nodes.shown], censored[:, nodes.shown] = data.values, data.censored_cells
    for parts, (members, _) in zip(data.parts, nodes.compositions, strict=False):
        censored[:, members] = zeros = parts.zeros & censor_zeros
        values[:, members] = np.where(zeros, parts.limits[:, None], parts.logs)
        untestable[members] = np.sum(~parts.zeros & ~np.isnan(parts.logs), axis=0) < _FEWEST_SEEN
    for members, _ in nodes.compositions:
        values[:, members] = _less_crude_totals(values[:, members], censored[:, members])
    return NodeValues(nodes, values, censored, untestable)


def _layout(data: Measurements, ratios: Sequence[Ratios]) -> NodeLayout:
    """Put remembered parts where their variables stand, and other references at the end."""
    names, groups = data.variables.tolist(), []
    for parts in data.parts:
        own = parts.names.tolist()
        reference = None if parts.reference is None else own[parts.reference]
        if parts.reference is not None:
            first = own[1] if parts.reference == 0 else own[0]
            names.insert(names.index(first) + parts.reference, reference)
        groups.append((own, reference))
    added = 0
    for variables, is_centered in ratios:
        if is_centered:
            groups.append((list(variables), None))
            continue
        added += 1
        reference = _REFERENCE if added == 1 else f"{_REFERENCE} {added}"
        if reference in names:
            raise DataError(f"A variable is named {reference!r}, as their denominator would be.")
        names.append(reference)
        groups.append(([*variables, reference], reference))
    place = {name: j for j, name in enumerate(names)}
    compositions = tuple(
        Composition(np.array([place[name] for name in own]), None if by is None else place[by])
        for own, by in groups
    )
    shown = np.array([place[name] for name in data.variables.tolist()])
    return NodeLayout(pd.Index(names, tupleize_cols=False), shown, compositions)


def _less_crude_totals(logs: Floats, censored: Mask) -> Floats:
    present = ~np.isnan(logs)
    counts = np.count_nonzero(present, axis=1, keepdims=True)
    if censored.any():  # the mean log would jump with every zero; the log of the sum does not
        total = log_sums(logs)
    else:
        total = logs.sum(axis=1, where=present, keepdims=True) / np.maximum(counts, 1)
    return np.where(counts > 1, logs - total, np.nan)  # one part alone has no ratio


def log_sums(logs: Floats) -> Floats:
    """Return the log of each row's sum of abundances, as a column; NaN if it has none."""
    top = np.fmax.reduce(logs, axis=1, keepdims=True)
    shares = np.exp(logs - top)
    return np.asarray(top + np.log(np.maximum(np.nansum(shares, axis=1, keepdims=True), 1.0)))


def ratios_of(nodes: NodeLayout, data: Measurements) -> list[Ratios] | None:
    """Return what ``node_values`` needs to give other data the compositions of these nodes."""
    if not nodes.compositions:
        return None
    plain, found = set(data.variables[data.plain].tolist()), []
    for members, reference in nodes.compositions:
        names = nodes.names.take(members[members != reference]).tolist()
        if plain.issuperset(names):
            found.append(Ratios(tuple(names), reference is None))
    return found
