"""Puts pandas objects in the order of a field's sites or times, by the labels that they carry."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from netfield.runtime.arrays import Ints
from netfield.tables.labelled import row_order


def _order(labels: "pd.Index[Any]", known: Sequence["pd.Index[Any]"], what: str) -> Ints | None:
    orders = (row_order(labels, names, what) for names in known)
    return next((order for order in orders if order is not None), None)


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
