"""Finds the totals or averages that a spreadsheet's author left among the data."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, DataWarning
from netfield.tables.columns.natural import text_values
from netfield.tables.columns.numerals import is_number, to_numbers
from netfield.tables.inputs import Label
from netfield.tables.table import Table, columns_of

_SUMMARY = re.compile(
    r"(?:(?:grand|sub|column|overall)[-\s_]*)?(?:totals?|sums?|means?|average|avg|median|all"
    r"|overall|summe|gesamt\w*|mittelwert|somme|totale|moyenne|suma|promedio)\W*",
    re.IGNORECASE,
)
_READS = r"(?:reads?|read[\W_]*counts?|counts?|abundances?|seq(?:uence)?s)"
_TOTAL = re.compile(
    rf"\W*(?:(?:(?:grand|sub|row|col(?:umn)?|{_READS})[\W_]*)?(?:totals?|sums?)(?:[\W_]*{_READS})?"
    r"|lib(?:rary)?[\W_]*size|(?:read|seq(?:uencing)?)[\W_]*depth)\W*",
    re.IGNORECASE,
)
_SAMPLED_ROWS = 200
_LEAST_EVIDENCE = 5  # rows in which a sum has two terms or more; fewer could agree by chance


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
        if column is key or column.labels is not None:
            continue
        if column.codes is None or any(map(is_number, column.values[:3])):
            with contextlib.suppress(DataError):
                numeric.append(to_numbers(column, missing=True))
    if numeric:
        labels = None if key.codes is None else text_values(key)
        require_no_totals(np.transpose(numeric), table.place, labels)


def _sums_of_runs(amounts: Floats) -> Mask:
    """Mark the columns that sum all the others, or a run of them that starts or ends beside it."""
    columns = np.arange(amounts.shape[1])
    running = np.pad(np.cumsum(amounts, axis=1), ((0, 0), (1, 0)))
    terms = np.pad(np.cumsum(amounts > 0, axis=1), ((0, 0), (1, 0)))

    def agrees(sums: Floats, counts: Ints) -> Mask:
        is_close = np.all(np.abs(sums - amounts) <= 1e-3 * amounts, axis=0)
        return np.asarray(is_close & (np.sum(counts > 1, axis=0) >= _LEAST_EVIDENCE))

    found = agrees(running[:, -1:] - amounts, terms[:, -1:] - (amounts > 0))
    # Summed over the rows, the running sums still rise, so a search finds the run's far end.
    overall, own = running.sum(axis=0), amounts.sum(axis=0)
    midpoints = (overall[:-1] + overall[1:]) / 2
    for start, end in (
        (np.searchsorted(midpoints, overall[:-1] - own), columns),
        (columns + 1, np.searchsorted(midpoints, overall[1:] + own)),
    ):
        found |= agrees(running[:, end] - running[:, start], terms[:, end] - terms[:, start])
    return found


def is_called_total(name: Label) -> bool:
    return bool(_TOTAL.fullmatch(str(name)))


def total_column(values: Floats, names: Sequence[Label]) -> Label | None:
    """Name a column of amounts that is called a total, or is the sum of others. NaN is empty."""
    amounts = np.nan_to_num(values[:: max(len(values) // _SAMPLED_ROWS, 1)])
    if amounts.shape[1] < 3 or (amounts < 0).any():
        return None
    with np.errstate(all="ignore"):
        found = _sums_of_runs(amounts) | list(map(is_called_total, names))
    return names[int(np.argmax(found))] if found.any() else None


def warn_of_total_column(values: Floats, names: Sequence[Label]) -> None:
    if (name := total_column(values, names)) is not None:
        warnings.warn(
            f"The variable {name!r} looks like a total of others. It would count them twice in a "
            "log-ratio, and show false edges in a network. Leave it out of the variables.",
            DataWarning,
            stacklevel=4,
        )
