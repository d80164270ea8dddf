"""Refuses a row of totals or averages, which a spreadsheet's author left among the data."""

import contextlib
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError
from netfield.tables.columns.natural import text_values
from netfield.tables.columns.numerals import is_number, to_numbers
from netfield.tables.inputs import Label
from netfield.tables.table import Table, columns_of

_SUMMARY = re.compile(
    r"(?:(?:grand|sub|column|overall)[-\s_]*)?(?:totals?|sums?|means?|average|avg|median|all"
    r"|overall|summe|gesamt\w*|mittelwert|somme|totale|moyenne|suma|promedio)\W*",
    re.IGNORECASE,
)


def _sums_others(values: Floats) -> Mask:
    """Mark the rows that equal the others' sum in most informative columns, and two or more."""
    filled = np.nan_to_num(values)
    tells = (filled != 0) & (np.count_nonzero(filled, axis=0) > 4)
    agrees = np.abs(2 * filled - filled.sum(axis=0)) <= 1e-3 * np.abs(filled)
    agrees &= agrees.sum(axis=0) == 1  # in a column of -1 and 1 that sums to 2, every 1 agrees
    return np.asarray((agrees & tells).sum(axis=1) >= np.maximum(0.8 * tells.sum(axis=1), 2))


def _is_summary_row(row: Floats, others: Floats) -> bool:
    """Tell whether a row is, to rounding, the others' sum, mean or median in most columns."""
    tells = ~np.isnan(row) & (np.sum(~np.isnan(others), axis=0) > 1)
    if not tells.any():
        return False
    row, others = row[tells], others[:, tells]
    slack = 0.02 * np.nanstd(others, axis=0) + 1e-3 * np.abs(row)
    summaries = np.nansum(others, axis=0), np.nanmean(others, axis=0), np.nanmedian(others, axis=0)
    return any(2 * np.sum(np.abs(summary - row) <= slack) >= len(row) for summary in summaries)


def require_no_totals(
    values: Floats, place: Callable[[int], str], labels: Iterable[object] | None = None
) -> None:
    """Refuse a row of a matrix that is the sum of the others. NaN is an empty cell.

    With a label for each row, one called "Total" or "Mean" is refused on less evidence.
    """
    if len(values) < 3:
        return
    with np.errstate(all="ignore"):
        found = _sums_others(values)
        if labels is not None:
            names = np.array(
                [text if _SUMMARY.fullmatch(text) else "" for text in map(str, labels)]
            )
            named = names != ""
            # A subject called "Total" or "ALL" has several rows.
            named[named] = ~pd.Index(names[named]).duplicated(keep=False)
            for row in np.flatnonzero(named)[-8:]:
                found[row] |= _is_summary_row(values[row], values[~named])
    if found.any():
        raise DataError(
            f"The values in {place(int(np.argmax(found)))} are the total of the others, or their "
            "average, not data. Drop that row."
        )


def require_no_total_row(table: Table, identifiers: Label) -> None:
    """The same for a table's columns of numbers. The column ``identifiers`` labels the rows."""
    key, numeric = table.column(identifiers), []
    for column in columns_of(table):
        if column is not key and (column.codes is None or any(map(is_number, column.values[:3]))):
            with contextlib.suppress(DataError):
                numeric.append(to_numbers(column, missing=True))
    if numeric:
        labels = None if key.codes is None else text_values(key)
        require_no_totals(np.transpose(numeric), table.place, labels)
