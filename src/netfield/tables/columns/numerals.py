"""Reads numbers from text, with a decimal point or comma, and never guesses what 1,234 means."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError
from netfield.tables.columns.column import SAS_ZERO, Column, objects
from netfield.tables.columns.value_labels import answered, unlabelled


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.IGNORECASE | re.ASCII,
    )


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_BELOW = re.compile(r"^(?:<=?|\u2264)\s*")
_UNDETECTED = {"nd", "n/d", "bdl", "blq", "bql", "lod", "loq", "lloq", "not detected", "undetected"}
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


def unambiguous_decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that the texts prove: 1,5 proves a comma, and 1,500 nothing."""
    marks = set()
    for text in (text for text in texts if "." in text or "," in text):
        fits = [mark for mark, grammar in _NUMBER.items() if grammar.fullmatch(text)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _refuse_words(column: Column) -> None:
    if (words := ~numeric_text(column)).any():
        column.require_no_failures()
        word = column.values[words][0]
        # To blank a value beyond a limit would drop the extremes, and bias what is left.
        why = (
            "a limit, not a number. Put a number in its place"
            if word.startswith(("<", ">", "\u2264", "\u2265"))
            else "not a number. Correct it, or leave it empty if the value is unknown"
        )
        column.refuse(np.arange(len(words)) == np.argmax(words), f", which is {why}.")


def _decimal(column: Column) -> str:
    if column.style.decimal:
        return column.style.decimal
    undecided = np.zeros(len(column.values), dtype=bool)
    for i, text in enumerate(column.values):
        if "." in text or "," in text:
            if proof := unambiguous_decimal_marks([text]):
                return proof.pop()
            undecided[i] = is_number(text)
    # Every mark is followed by three digits, so it might equally separate thousands.
    used = {mark for text in column.values[undecided] for mark in ".," if mark in text}
    # Whoever wrote 5 rather than 5.000 would have written 1.2 rather than 1.200.
    uneven = any(text.endswith("0") for text in column.values[undecided]) and any(
        text.isdigit() and text != "0" for text in column.values
    )
    if used <= {column.style.likely_decimal} and not uneven:
        return used.pop() if used else "."
    _refuse_words(column)
    column.refuse(
        undecided,
        ", where the mark may set off decimals or thousands. "
        "Say which mark is decimal: nf.read_table(..., decimal=',') or decimal='.'.",
    )


def _read(column: Column, mark: str) -> Floats:
    texts = column.values
    if mark == "." and not "".join(texts).encode().translate(None, b"0123456789.eE+-"):
        with contextlib.suppress(ValueError):
            return texts.astype(np.float64)
    bad = np.array([not _NUMBER[mark].fullmatch(text) for text in texts], dtype=bool)
    if bad.any():
        _refuse_words(column)
        column.refuse(bad, f", but its decimal mark is {mark!r}. Use one mark throughout.")
    return np.array([float(text.translate(_TO_PYTHON[mark])) for text in texts], dtype=np.float64)


def _from_text(column: Column) -> Floats:
    """Parse text as numbers. Cells stored as numbers are kept, and do not decide the mark."""
    if column.typed is None:
        numbers = _read(column, _decimal(column))
        return np.where(numbers == SAS_ZERO, 0.0, numbers)
    stored = ~np.isnan(column.typed)
    # It does show that whole numbers occur, beside which the text 1.200 may be one too.
    stand_ins = np.where((column.typed == np.round(column.typed)) & (column.typed != 0), "1", "0")
    rest = replace(column, values=np.where(stored, stand_ins, column.values), typed=None)
    return np.where(stored, column.typed, _from_text(rest))


def distinct_numbers(column: Column) -> Floats:
    """Return a number for each of ``column.values``."""
    if column.codes is not None:
        return _from_text(column)
    if column.values.dtype.kind in "mM":
        raise DataError(f"{column.noun} {column.name!r} holds dates or durations, not numbers.")
    return column.values.astype(np.float64, copy=False)


def to_numbers(column: Column, missing: bool = False) -> Floats:
    """Return a new array of finite numbers, with NaN where missing if that is allowed."""
    column = unlabelled(answered(column))
    numbers = distinct_numbers(column)
    if not missing:
        column.require_complete()
    if (infinite := np.isinf(numbers)).any():
        column.refuse(infinite, ". Replace infinite values, or drop their rows.")
    return column.spread(numbers, np.nan)


def to_censored(column: Column) -> tuple[Floats, Mask]:
    """Return numbers, NaN where missing, and mark those written as a limit: "<0.05" gives 0.05."""
    if column.codes is None or column.labels is not None:
        return to_numbers(column, missing=True), np.zeros(len(column), dtype=bool)
    limits = replace(column, values=objects(_BELOW.sub("", text) for text in column.values))
    below = limits.values != column.values
    if (vague := below & ~numeric_text(limits)).any():
        column.refuse(vague, ", which does not give its limit. Write the number, as in '<0.05'.")
    for i, text in enumerate(column.values):
        if text.casefold().replace(".", "") in _UNDETECTED:
            column.refuse(
                np.arange(len(below)) == i,
                ". If it was not detected, write the limit of detection, as in '<0.05'; if it was "
                "not measured, leave the cell empty.",
            )
    return to_numbers(limits, missing=True), column.spread(below, False)
