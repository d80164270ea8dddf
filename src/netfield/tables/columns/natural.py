"""Gives a column the type that its cells suggest, as long as nothing is lost by that."""

import re
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.tables.columns.column import Column, fold, objects
from netfield.tables.columns.dates import distinct_dates, looks_like_dates
from netfield.tables.columns.identifiers import natural_order
from netfield.tables.columns.numerals import distinct_numbers, to_numbers

# Numbers that may be identifiers, as 007, 1.10 and 2E5 are. 7.0 and 1e-05 are hardly that.
_NAMELIKE = re.compile(r"\+?0*[1-9]\d*(?:[eE]\d+)?|\d+[.,]0*[1-9]\d*")


def text_values(column: Column) -> Any:
    """Return each row's text, or None."""
    column = column.as_text()
    return column.spread(column.values, None)


def _text_or_stored_numbers(column: Column, whole: bool) -> Any:
    """Return the distinct text, with the fractions (and ``whole`` numbers) stored among it."""
    if column.typed is None or not np.isnan(column.typed).any():
        return column.values
    return objects(
        number if number % 1 > 0 else int(number) if whole and number % 1 == 0 else text
        for text, number in zip(column.values, column.typed.tolist(), strict=True)
    )


def _merges_identifiers(column: Column) -> bool:
    """Tell whether numbers would join two spellings, or drop the digits of a long one."""
    numbers = distinct_numbers(column)
    if np.any(np.abs(numbers) >= 2**53) and all(map(str.isdigit, column.values)):
        return True
    shared = pd.Index(numbers).duplicated(keep=False)
    namelike = np.array([bool(_NAMELIKE.fullmatch(text)) for text in column.values[shared]], bool)
    return not pd.Index(numbers[shared][namelike]).is_unique


def _narrowed(numbers: Floats) -> Any:
    whole = np.all((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53))
    return numbers.astype(np.int64 if whole else np.float64)


def natural_values(column: Column) -> Any:
    """Return a new array of the numbers or dates that a column holds, or else of its text."""
    values = column.values
    if column.written is not None:
        return _narrowed(values)
    if column.codes is None:
        return values.astype(np.int64 if values.dtype.kind == "i" else values.dtype)
    if column.categorical:
        levels = pd.Index(_text_or_stored_numbers(column, whole=True))
        return pd.Categorical.from_codes(column.codes.copy(), levels, column.ordered)
    try:
        if looks_like_dates(column):
            return column.spread(distinct_dates(column), "NaT")
        numbers = to_numbers(column, missing=True)
    except DataError:
        if column.style.match_case and len(set(map(fold, values))) < len(values):
            return pd.Categorical(text_values(column), values[natural_order(values)])
        return column.spread(_text_or_stored_numbers(column, whole=False), None)
    return text_values(column) if _merges_identifiers(column) else _narrowed(numbers)
