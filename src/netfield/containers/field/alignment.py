"""Puts pandas objects in the order of a field's sites or times, by the labels that they carry."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataWarning


def is_numbered(labels: "pd.Index[Any]") -> bool:
    """Tell whether the labels are just 0, 1, ..., as those of a default index are."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def places(names: "pd.Index[Any]", labels: "pd.Index[Any]") -> Ints:
    """Return where each name stands among distinct labels, or -1; 7 matches "7"."""
    if (names.dtype.kind in "iu") != (labels.dtype.kind in "iu") and "O" in (
        names.dtype.kind,
        labels.dtype.kind,
    ):
        names, labels = (pd.Index([str(label) for label in each]) for each in (names, labels))
    if not labels.is_unique or names.nlevels != labels.nlevels:
        return np.full(len(names), -1)
    return labels.get_indexer(names)


def covers(found: Ints) -> bool:
    """Tell whether a result of ``places`` matches every name to a different label."""
    return bool(found.min() >= 0 and np.bincount(found).max() == 1)


def _order(labels: "pd.Index[Any]", known: Sequence["pd.Index[Any]"], what: str) -> Ints | None:
    for names in known:
        if len(names) != len(labels) or not covers(found := places(names, labels)):
            continue
        if is_numbered(names) == is_numbered(labels):
            return found
        warnings.warn(
            f"The labels of {what} are the same numbers as the field's, in another order, but it "
            "is matched by position. If the numbers say which is which, put it in that order with "
            ".loc; if not, pass .to_numpy().",
            DataWarning,
            stacklevel=4,
        )
        break
    return None


def aligned(value: Any, known: Sequence["pd.Index[Any]"], what: str) -> Any:
    """Reorder each axis whose labels are one of the ``known`` sets; pass anything else through.

    The rows of a frame may also be named by one of its columns of text.
    """
    if not known or not isinstance(value, pd.Series | pd.DataFrame):
        return value
    keys = [value.index]
    if isinstance(value, pd.DataFrame):
        if (order := _order(value.columns, known, what)) is not None:
            value = value.take(order, axis=1)
        keys[:0] = (pd.Index(column) for _, column in value.items() if column.dtype.kind == "O")
    for key in keys:
        if (order := _order(key, known, what)) is not None:
            return value.take(order)
    return value
