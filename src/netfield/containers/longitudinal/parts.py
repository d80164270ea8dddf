"""The parts of a composition, such as taxa, and how its log-ratios are formed from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Nodes:
    """The names of a network's nodes, and how the data's variables follow from them.

    If ``compositional``, a node is a log abundance, known only up to its sample's total. The
    variables are then differences from the node at ``reference``, or else from the nodes' mean.
    """

    names: "pd.Index[Any]"
    compositional: bool = False
    reference: int | None = None

    @property
    def shown(self) -> Ints:
        """The nodes that are variables of the data too."""
        return np.flatnonzero(np.arange(len(self.names)) != self.reference)

    @property
    def variables(self) -> "pd.Index[Any]":
        return self.names.copy() if self.reference is None else self.names.take(self.shown)

    def express(self, array: Floats) -> Floats:
        """Turn the last axis from nodes into the data's variables."""
        if not self.compositional:
            return array
        if self.reference is None:
            return np.asarray(array - array.mean(axis=-1, keepdims=True))
        return np.asarray(array[..., self.shown] - array[..., [self.reference]])

    def block(self, matrix: Floats) -> Floats:
        """Return a square matrix without the reference's row and column."""
        return matrix if self.reference is None else matrix[np.ix_(self.shown, self.shown)]


@dataclass(frozen=True, eq=False)
class Parts:
    """The abundances behind log-ratios, in an order that does not depend on the reference."""

    nodes: Nodes
    logs: Floats  # (samples, parts), with the zeros replaced
    zeros: Mask
    limits: Floats  # for each sample, the log abundance below which a part is recorded as zero

    def take(self, rows: Ints) -> "Parts":
        return replace(self, logs=self.logs[rows], zeros=self.zeros[rows], limits=self.limits[rows])
