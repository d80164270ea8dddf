"""Reads numbers from text, with a decimal point or comma, and never guesses what 1,234 means."""

import re
from collections.abc import Iterable

import numpy as np

from netfield.data.column import Column
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_GROUPS = dict.fromkeys(" '\u2019\u202f\u2009")
_TO_PYTHON = {
    ".": str.maketrans({**_GROUPS, "\u2212": "-", ",": None}),
    ",": str.maketrans({**_GROUPS, "\u2212": "-", ".": None, ",": "."}),
}


def is_number(text: str) -> bool:
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def numeric_text(column: Column) -> Mask:
    """Mark the distinct values of a text column that could be numbers."""
    return np.fromiter(map(is_number, column.values), bool, len(column.values))


def proven_decimals(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks of those texts that are numbers under one mark alone."""
    marks = set()
    for text in texts:
        fits = [mark for mark, grammar in _NUMBER.items() if grammar.fullmatch(text)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _decimal(column: Column) -> str:
    if column.style.decimal:
        return column.style.decimal
    marked = np.array([("." in text or "," in text) and is_number(text) for text in column.values])
    for text in column.values[marked.astype(bool)]:
        if proof := proven_decimals([text]):
            return proof.pop()
    if not marked.any():
        return "."
    # Every mark is followed by three digits, so it might equally separate thousands.
    used = {mark for text in column.values[marked] for mark in ".," if mark in text}
    if used == {column.style.likely_decimal() or "."}:
        return used.pop()
    column.refuse(
        marked,
        ", where the mark may set off decimals or thousands. "
        "Say which mark is decimal: nf.read_table(..., decimal=',') or decimal='.'.",
    )


def distinct_numbers(column: Column) -> Floats:
    """Return a number for each of ``column.values``."""
    if column.codes is None:
        if column.values.dtype.kind in "mM":
            raise DataError(f"Column {column.name!r} holds dates or durations, not numbers.")
        return column.values.astype(np.float64, copy=False)
    if len(column.values) and not is_number(column.values[0]):
        bad, mark = np.arange(len(column.values)) == 0, "."
    else:
        mark = _decimal(column)
        bad = np.array([not _NUMBER[mark].fullmatch(text) for text in column.values], dtype=bool)
    if bad.any():
        words = bad & ~numeric_text(column) if bad.sum() > 1 else bad
        if words.any() and not is_number(column.values[words][0]):
            column.refuse(words, ", which is not a number. Correct it, or leave it empty.")
        column.refuse(bad, f", but its decimal mark is {mark!r}. Use one mark throughout.")
    table = _TO_PYTHON[mark]
    return np.array([float(text.translate(table)) for text in column.values], dtype=np.float64)


def to_numbers(column: Column, missing: bool = False) -> Floats:
    """Return a new array of finite numbers, with NaN where missing if that is allowed."""
    numbers = distinct_numbers(column)
    if not missing:
        column.require_complete()
    if (infinite := np.isinf(numbers)).any():
        column.refuse(infinite, ". Replace infinite values, or drop their rows.")
    return column.spread(numbers, np.nan)
