"""Reads a column of times, which are numbers, dates or labels."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, NetfieldWarning, listing
from netfield.tables.columns.column import Column, spell, text_column
from netfield.tables.columns.dates import (
    days,
    distinct_dates,
    from_days,
    looks_like_dates,
    packed_dates,
)
from netfield.tables.columns.numerals import distinct_numbers, is_number, numeric_text
from netfield.tables.columns.time_labels import elapsed, evenly_numbered, ranks, without_arms
from netfield.tables.columns.value_labels import answered, answers
from netfield.tables.outliers import distinct_outliers

TimeKind: TypeAlias = Literal["number", "date", "measured", "label"]

# What Excel, SAS, Unix and databases show for an unknown date.
_NO_DATE = days(np.array(["1899-12-30", "1900-01-01", "1960-01-01", "1970", "9999-12-31"], "M8[D]"))


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a column.

    Attributes
    ----------
    values
        For each row: the number, days since 1970 for a date, the time that a label states, or the
        rank 0, 1, ... of a label that states none.
    codes
        For each row, its position in ``labels``; -1 where missing, and there ``values`` is NaN.
    labels
        The distinct times in order: integers or floats, timestamps, or text.
    distinct
        The value of each of ``labels``.
    kind
        ``"number"``, ``"date"``, ``"measured"`` for labels such as "Month 3" and numbers with value
        labels, or ``"label"`` for those such as "V3", of which only the order is known.
    """

    values: Floats
    codes: Ints
    labels: "pd.Index[Any]"
    distinct: Floats
    kind: TimeKind

    def ranked(self) -> "Times":
        """Return these times with labels counted 0, 1, ..., whatever time they state."""
        if self.kind != "measured":
            return self
        return replace(
            self,
            values=np.where(self.codes < 0, np.nan, self.codes),
            distinct=np.arange(len(self.labels), dtype=np.float64),
            kind="label",
        )

    def doubts(self, name: Any) -> list[NetfieldWarning]:
        """Return a warning if differences between these values may not be elapsed times."""
        is_text = self.kind in ("label", "measured")
        is_counted = self.kind == "label" or (is_text and np.all(np.diff(self.distinct) == 1))
        if is_counted and not evenly_numbered(self.labels):
            doubt = "count as equally spaced, though their numbers are not"
        elif self.kind == "measured" and _have_other_gaps(self.labels, self.distinct):
            doubt = (
                f"count as the numbers that they label ({listing(map(spell, self.distinct), 6)})"
            )
        elif self.kind == "number" and _are_years_and_periods(self.distinct):
            doubt = "look like a year and its month or week, but count as plain numbers"
        else:
            return []
        return [
            DataWarning(
                f"The times in {name!r} ({listing(self.labels, 6)}) {doubt}. Give them as dates, "
                "or as the time since some start."
            )
        ]


def _are_years_and_periods(distinct: Floats) -> bool:
    """Tell whether times are like 202012 and 202101, which are not 89 apart."""
    if not len(distinct) or distinct[0] < 190_000 or distinct[-1] > 210_100:
        return False
    year, period = np.divmod(distinct, 100)
    return bool(year[0] < year[-1] and np.isin(period, np.arange(1, 54)).all())


def _have_other_gaps(labels: Iterable[str], times: Floats) -> bool:
    """Tell whether labels state times that are not, within a tenth, these in another unit."""
    stated = elapsed(labels)
    if stated is None or len(times) < 2:
        return False
    ratios = np.diff(stated) / np.diff(times)
    return bool(np.ptp(ratios) > 0.1 * ratios.max())


def _read_value_labels(column: Column) -> tuple[Floats, TimeKind]:
    """The numbers are the times, unless they only count visits whose labels state the times.

    All the labels of the file decide, so that data with fewer visits keep the same unit.
    """
    assert column.labels is not None and column.typed is not None
    defined = answers(column.labels)
    counts_visits = min(defined, default=2) in (0, 1) and np.all(np.diff(list(defined)) == 1)
    if counts_visits and defined.keys() >= set(column.typed) and len(column.values):
        if looks_like_dates(column):
            return days(distinct_dates(column)), "date"
        texts = without_arms(defined.values()) or list(defined.values())
        if not all(map(is_number, texts)) and (stated := elapsed(texts)) is not None:
            return stated[np.searchsorted(list(defined), column.typed)], "measured"
    return column.typed, "measured"


def _read_labels(column: Column) -> tuple[Floats, TimeKind]:
    stated = elapsed(column.values)
    if stated is not None and not (column.ordered and np.any(np.diff(stated) <= 0)):
        return stated, "measured"
    if column.ordered:
        return np.arange(len(column.values), dtype=np.float64), "label"
    if (order := ranks(column.values)) is None:
        raise DataError(
            f"The order of the times in {column.name!r} is not evident: "
            f"{listing(map(repr, column.values))}. Give numbers, dates, labels that differ only in "
            "a number (Month 0, Month 3, ...), or an ordered categorical column."
        )
    return order, "label"


def _read(column: Column) -> tuple[Floats, TimeKind]:
    if column.labels is not None:
        return _read_value_labels(column)
    if column.codes is None and column.values.dtype.kind in "mM":
        return days(column.values), "date" if column.values.dtype.kind == "M" else "number"
    if column.codes is not None and len(column.values):
        column.require_no_failures()
        if looks_like_dates(column):
            return days(distinct_dates(column)), "date"
        numeric = numeric_text(column)
        if not numeric.all() and (
            column.ordered
            or 2 * numeric.sum() <= len(numeric)
            or elapsed(column.values) is not None
        ):
            return _read_labels(column)
    numbers = distinct_numbers(column)
    if (infinite := np.abs(numbers) > 1e300).any():
        column.refuse(infinite, ". A time must be finite.")
    dates = packed_dates(column, numbers)
    return (numbers, "number") if dates is None else (dates, "date")


def _warn_if_wild(column: Column, times: Times) -> None:
    counts = np.bincount(times.codes + 1, minlength=len(times.distinct) + 1)[1:]
    far = distinct_outliers(times.distinct, counts, _NO_DATE if times.kind == "date" else ())
    if far.any():
        row = int(np.argmax(np.append(far, False)[times.codes]))
        usual, more = times.labels[~far], int(counts[far].sum()) - 1
        warnings.warn(
            f"{column.noun} {column.name!r} has {spell(times.labels[times.codes[row]])} in "
            f"{column.place(row)}{f' (and {more} more like it)' if more else ''}, far from its "
            f"other times, which run from {spell(usual[0])} to {spell(usual[-1])}. If it is "
            "mistyped, or a code for an unknown time, correct it: it can change the whole fit.",
            DataWarning,
            stacklevel=3,
        )


def to_times(column: Column, missing: bool = False) -> Times:
    """Read a column of times, and warn of one that lies far from the others.

    For a plain sequence: ``to_times(as_column(values, name))``.
    """
    column = answered(column)
    if not missing:
        column.require_complete()
    if (
        column.codes is not None
        and column.labels is None
        and (events := without_arms(column.values))
    ):
        column = text_column(column.name, column.codes, events, column.style, column.place)
    if column.style.date_format and looks_like_dates(column.as_text()):
        column = column.as_text()  # with a format, 31012024 is a date too
    read, kind = _read(column)
    values = column.spread(read, np.nan)
    codes, distinct = pd.factorize(values, sort=True)
    labels: Any = distinct
    if kind in ("label", "measured"):
        labels = column.values[np.unique(read, return_index=True)[1]]
    elif kind == "date":
        labels = from_days(distinct)
    elif np.all((distinct == np.floor(distinct)) & (np.abs(distinct) < 2**53)):
        labels = distinct.astype(np.int64)
    times = Times(values, codes, pd.Index(labels), distinct, kind)
    _warn_if_wild(column, times)
    return times
