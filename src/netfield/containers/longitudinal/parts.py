"""The parts of compositions, such as taxa, and how log-ratios are formed from them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints, Mask

POOL = "rare taxa"  # the part into which ``log_ratio`` sums them


class Composition(NamedTuple):
    """Nodes that are log abundances, known only up to their sample's total.

    The data hold their differences from the node at ``reference``, or else from their mean.
    """

    members: Ints
    reference: int | None


@dataclass(frozen=True, eq=False)
class NodeLayout:
    """The names of a network's nodes, and how the data's variables follow from them."""

    names: "pd.Index[Any]"
    shown: Ints  # the node of each variable; a reference has no variable
    compositions: tuple[Composition, ...] = ()

    @classmethod
    def plain(cls, names: "pd.Index[Any]") -> "NodeLayout":
        return cls(names, np.arange(len(names)))

    @property
    def variables(self) -> "pd.Index[Any]":
        return self.names.take(self.shown)

    @property
    def totals(self) -> Floats:
        """(nodes, compositions): 1 where a composition's total moves a node."""
        directions = np.zeros((len(self.names), len(self.compositions)))
        for k, (members, _) in enumerate(self.compositions):
            directions[members, k] = 1.0
        return directions

    def express(self, array: Floats) -> Floats:
        """Turn the last axis from nodes into the data's variables."""
        if not self.compositions:
            return array
        ratios = array.copy()
        for members, reference in self.compositions:
            divisors = members if reference is None else [reference]
            ratios[..., members] -= array[..., divisors].mean(axis=-1, keepdims=True)
        return np.asarray(ratios[..., self.shown])

    def block(self, matrix: Floats) -> Floats:
        """Return a square matrix by variable, and so without the references."""
        return matrix[np.ix_(self.shown, self.shown)] if self.compositions else matrix


@dataclass(frozen=True, eq=False)
class Parts:
    """The abundances behind one composition's ratios, in an order that no reference changes."""

    names: "pd.Index[Any]"
    reference: int | None  # among ``names``; None for centered ratios
    logs: Floats  # (samples, parts), with the zeros replaced; NaN in a sample that lacks them
    zeros: Mask
    limits: Floats  # for each sample, the log abundance below which a part is recorded as zero

    @property
    def layout(self) -> NodeLayout:
        members = np.arange(len(self.names))
        shown = members[members != self.reference]
        return NodeLayout(self.names, shown, (Composition(members, self.reference),))

    def take(self, rows: Ints) -> "Parts":
        return replace(self, logs=self.logs[rows], zeros=self.zeros[rows], limits=self.limits[rows])
