"""The data by node of the network: their own variables, or the parts behind their log-ratios."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Nodes
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError

_REFERENCE = "reference"


@dataclass(frozen=True, eq=False)
class NodeValues:
    """The data by node. NaN is missing, and a censored cell holds its limit."""

    nodes: Nodes
    values: Floats
    censored: Mask

    @property
    def known(self) -> Mask:
        return np.asarray(~(self.censored | np.isnan(self.values)))


def are_ratios(data: Measurements) -> bool:
    """Whether the data came from ``log_ratio``, or sum to zero as centered log-ratios do."""
    return data.parts is not None or _is_centered(data.values)


def _is_centered(values: Floats) -> bool:
    # The margin lets through ratios that were saved with a few decimals.
    sums, sizes = np.abs(values.sum(axis=1)), np.abs(values).sum(axis=1)
    return values.shape[1] > 2 and bool(np.all(sums < 1e-3 * sizes) and values.std(axis=0).all())


def node_values(data: Measurements, compositional: bool, censor_zeros: bool) -> NodeValues:
    """Return the data by node.

    A sample's log abundances are known only up to a constant, its total. A crude one is taken off
    here, and the fit estimates what is left of it.
    """
    values, names, parts = data.values, data.variables, data.parts
    censored = np.zeros(values.shape, bool) if data.censored is None else data.censored
    if not compositional:
        return NodeValues(Nodes(names), values, censored)
    reference = None
    if parts is not None:
        names, reference = parts.nodes.names, parts.nodes.reference
        censored = parts.zeros & censor_zeros
        values = np.where(censored, parts.limits[:, None], parts.logs)
    elif not _is_centered(values):
        if _REFERENCE in names:
            raise DataError(f"A variable is named {_REFERENCE!r}, as their denominator would be.")
        names, reference = pd.Index([*names, _REFERENCE], tupleize_cols=False), len(names)
        values, censored = np.pad(values, [(0, 0), (0, 1)]), np.pad(censored, [(0, 0), (0, 1)])
    if censored.any():  # the mean log would jump with every zero; the log of the sum does not
        level = special.logsumexp(np.nan_to_num(values, nan=-np.inf), axis=1, keepdims=True)
    else:
        level = np.nanmean(values, axis=1, keepdims=True)
    return NodeValues(Nodes(names, True, reference), values - level, censored)
