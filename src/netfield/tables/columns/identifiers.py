"""Numbers the identifiers of a column in natural order, and matches them across tables."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, DataWarning, listing
from netfield.tables.columns.column import Column, fold, objects, spell
from netfield.tables.columns.value_labels import answers, unlabelled

_DIGITS = re.compile(r"([0-9]+)")


def _natural_key(text: str) -> tuple[str, str]:
    # A run of digits is led by its length, so that plain comparison of text orders it by value.
    parts = _DIGITS.split(unicodedata.normalize("NFD", text.casefold()))
    for i in range(1, len(parts), 2):
        digits = parts[i].lstrip("0")
        parts[i] = f"\0{chr(min(len(digits), 0xFFFF) + 1)}{digits}"
    return "".join(parts), text


def natural_order(texts: Any) -> Ints:
    """Return the order that puts "V2" before "V10", and numbers by value."""
    try:
        numbers = np.array(texts, dtype=np.float64)
        if len(np.unique(numbers[np.isfinite(numbers)])) == len(texts):
            return np.argsort(numbers)
    except ValueError:
        pass
    keys = [_natural_key(text) for text in texts]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def merge_case(column: Column) -> tuple[Ints, Any]:
    """Return the codes and values of a text column, joining values that differ only in case."""
    assert column.codes is not None
    if column.categorical or column.style.match_case:
        return column.codes, column.values
    group, folded = pd.factorize(objects(map(fold, column.values)))
    if len(folded) == len(group):
        return column.codes, column.values
    by_use = np.argsort(-column.counts(), kind="stable")
    commonest = column.values[by_use[np.unique(group[by_use], return_index=True)[1]]]
    pairs = zip(column.values, commonest[group], strict=True)
    warnings.warn(
        f"Column {column.name!r} has values that differ only in case, spacing or a period; read "
        f"{listing((f'{old!r} as {new!r}' for old, new in pairs if old != new), 4)}. "
        "To keep them apart, use nf.read_table(..., match_case=True).",
        DataWarning,
        stacklevel=2,
    )
    return column.spread(group, -1), commonest


def _factorize(values: Any) -> tuple[Ints, Any]:
    """Return codes and sorted distinct values; by table look-up for integers that lie close."""
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values):
            offsets = values.astype(np.intp, copy=False) - low
            present = np.zeros(high - low + 1, dtype=bool)
            present[offsets] = True
            return (np.cumsum(present) - 1)[offsets], np.flatnonzero(present) + low
    return pd.factorize(values, sort=True)


def _distinct(column: Column) -> tuple[Ints, Any]:
    """Return codes and distinct values; whole numbers are integers, whatever their type was."""
    column.require_complete()
    if column.codes is not None:
        return column.codes, column.values
    codes, values = _factorize(column.values)
    if values.dtype.kind == "f" and np.all(values == np.floor(values)):
        if (inexact := np.abs(column.values) >= 2**53).any():
            column.refuse(inexact, ", a float too long to be exact. Keep identifiers as text.")
        values = values.astype(np.int64)
    return codes, values


def _spelled(values: Any) -> "pd.Index[Any]":
    write: Any = str if values.dtype.kind in "iu" else spell
    return pd.Index(objects(map(write, values.tolist())), dtype=object)


def _named(column: Column) -> Column:
    """Return identifiers as written. Value labels name them, unless two share one."""
    names = list(answers(column.labels or {}).values())
    if len(set(names)) < len(names):
        return unlabelled(column)
    return column.as_written()


def to_labels(column: Column) -> tuple[Ints, "pd.Index[Any]"]:
    """Return each row's position among the distinct identifiers, and those in natural order."""
    column = _named(column)
    codes, values = _distinct(column)
    if column.codes is None:
        return codes, _spelled(values) if column.from_file else pd.Index(values)
    codes, values = merge_case(column)
    order = np.arange(len(values)) if column.ordered else natural_order(values)
    return np.argsort(order)[codes], pd.Index(values[order], dtype=object)


def positions(column: Column, labels: Any, among: str, strict: bool = True) -> Ints:
    """Return the position in ``labels`` of each row's identifier; see ``Table.positions``."""
    column, known = _named(column), pd.Index(labels)
    if column.labels is not None and not _spelled(known).isin(column.values).any():
        column = unlabelled(column)  # the other table has the bare numbers
    codes, values = _distinct(column)
    if not (values.dtype.kind in "iu" and known.dtype.kind in "iu"):
        known, values = _spelled(known), _spelled(values)
    if not known.is_unique:
        repeated = listing(map(repr, known[known.duplicated()].unique()))
        raise DataError(f"{repeated} is repeated in {among}. Give each identifier once.")
    found = known.get_indexer(pd.Index(values))
    if (found < 0).any() and known.dtype == object and not column.style.match_case:
        folded = pd.Series(range(len(known)), index=known.map(fold))
        folded = folded[~folded.index.duplicated(keep=False)]
        found[found < 0] = [folded.get(fold(value), -1) for value in values[found < 0]]
    if strict and (found < 0).any():
        row = int(np.argmax(found[codes] < 0))
        lost, more = spell(values[codes[row]]), int((found < 0).sum()) - 1
        raise DataError(
            f"Column {column.name!r} has {lost!r} in {column.place(row)}, which is not in {among}"
            f"{f' (nor are {more} more)' if more else ''}. {_why_unmatched(lost, known)}"
        )
    return np.asarray(found[codes])


def _why_unmatched(lost: str, known: "pd.Index[Any]") -> str:
    def loosely(text: str) -> str:
        text = re.sub(r"\.0+$|^x(?=\d)", "", text.casefold())  # R puts X before a leading digit
        return re.sub(r"[\W_]+|(?<!\d)0+(?=\d)", "", text)

    wanted = loosely(lost)
    for text in map(spell, known):
        if loosely(text) == wanted:
            return (
                f"The nearest there is {text!r}, but identifiers are compared as text. Write them "
                "alike in both tables; a program that reads them as numbers drops leading zeros."
            )
    return f"Add it there, or drop the row. Those there: {listing(map(repr, known), 3) or 'none'}."
