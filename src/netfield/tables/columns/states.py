"""Reads binary states, and never guesses which of two unfamiliar values means diseased."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing, shown
from netfield.tables.columns.column import SAS_ZERO, Column, fold, objects, spell
from netfield.tables.columns.numerals import is_number
from netfield.tables.columns.value_labels import answered, answers

_YES = ("true", "t", "yes", "y", "oui", "vrai", "ja", "wahr")
_NO = ("false", "f", "no", "n", "non", "faux", "nein", "falsch")
_CODES = {"8", "9", "88", "98", "99", "999", "-9", "-99", "-999", "unknown", "missing", "refused"}
_WORDS = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0")


def _canonical_spelling(value: Any) -> str:
    """Bring the spellings of one state together: 1, "1,0", True and "Yes" are all "1"."""
    text = fold(value).replace("\u2212", "-")
    if is_number(text):
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            return text
        return "0" if np.isclose(number, SAS_ZERO, atol=0) else spell(number)
    return _WORDS.get(text, text)


def _is_plain(column: Column) -> bool:
    values = column.values
    if column.codes is not None or column.written or values.dtype.kind not in "biuf":
        return False
    return bool(np.all((values == 0) | (values == 1) | (values != values)))


def _stored(column: Column) -> Any:
    """Return the numbers behind value labels, or else the text."""
    return column.values if column.labels is None else column.typed


def _codes_decide(columns: Sequence[Column], meanings: list[Any], positive: Any) -> bool:
    """Tell whether the numbers behind value labels show which state is 1, or else the labels."""
    scales = [answers(column.labels) for column in columns if column.labels is not None]
    if positive is not None:
        codes = {spell(number) for scale in scales for number in scale}
        return spell(positive) in codes - {label for scale in scales for label in scale.values()}
    held = {_canonical_spelling(value) for column in columns for value in _stored(column)}
    # On a scale of 1 and 2, data that hold only 1 do not show that it means diseased.
    if not held <= {"-1", "0", "1"} or any(2 in scale and 0 not in scale for scale in scales):
        return False
    for column, meaning in zip(columns, meanings, strict=True):
        if column.typed is not None and column.labels is not None:
            opposed = meaning == np.where(column.typed == 1, "0", "1")
            if opposed.all() and opposed.any():
                column.refuse(
                    opposed,
                    f", as the label of {spell(column.typed[0])}, which says the opposite. Give "
                    "the label that means diseased as positive=.",
                )
    return True


def to_states(columns: Sequence[Column], rows: int, positive: Any = None) -> Floats:
    """Return (rows, columns) of 0, 1 and NaN. The columns share one pair of values."""
    states = np.empty((rows, len(columns)))
    if positive is None and all(map(_is_plain, columns)):
        for j, column in enumerate(columns):
            states[:, j] = column.values
        return states
    columns = [answered(column).as_text() for column in columns]
    one = "1" if positive is None else _canonical_spelling(positive)
    meanings = [objects(map(_canonical_spelling, column.values)) for column in columns]
    if _codes_decide(columns, meanings, positive):
        meanings = [objects(map(_canonical_spelling, _stored(column))) for column in columns]
    _require_pair(columns, meanings, one, positive)
    for j, (column, meaning) in enumerate(zip(columns, meanings, strict=True)):
        states[:, j] = column.spread((meaning == one).astype(np.float64), np.nan)
    return states


def _missing_code_hint(columns: Sequence[Column], odd: Sequence[str]) -> str:
    """Say how to declare a missing code for these columns only: 99 may also be a subject."""
    if columns[0].noun != "Column":
        return "Recode them to two, with NaN where missing."
    codes = [int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) else text for text in odd]
    names = [column.name for column in columns]
    option = f"dict.fromkeys(sites, {codes})" if len(names) > 6 else dict.fromkeys(names, codes)
    return (
        f"Recode them to two. Only if {listing(map(repr, codes))} means missing, use "
        f"nf.read_table(..., missing={option})."
    )


def _require_pair(columns: Sequence[Column], meanings: list[Any], one: str, positive: Any) -> None:
    counts: dict[str, int] = {}
    spellings: dict[str, str] = {}
    for column, meaning in zip(columns, meanings, strict=True):
        column.require_no_failures()
        for key, text, count in zip(meaning, column.values, column.counts(), strict=True):
            counts[key] = counts.get(key, 0) + int(count)
            spellings.setdefault(key, text)
    others = sorted(set(counts) - {one}, key=lambda key: (key != "0", -counts[key], key))
    if len(others) <= 1 and (positive is not None or set(others) <= {"0", "-1"}):
        return
    found = listing(repr(spellings[key]) for key in sorted(counts))
    if len(counts) > 2:
        # The pair is 0 and 1 if both occur, and else the commonest values that no code looks like.
        expected = {one, "0"} if positive is None else {one}
        ranked = sorted(counts, key=lambda k: (k not in expected, k in _CODES, -counts[k], k))
        odd = ranked[-1]
        holders = [c for c, m in zip(columns, meanings, strict=True) if set(m) - set(ranked[:2])]
        why = f", but a state takes two values and these data have {found}. " + _missing_code_hint(
            holders, [spellings[key] for key in ranked[2:8]]
        )
    elif positive is not None:
        names = listing((repr(column.name) for column in columns), 3)
        raise DataError(f"positive={positive!r} is not among the states in {names}: {found}.")
    else:
        odd = others[-1]
        # Nothing in the data tells which, so the advice must not lean to either.
        choices = " or ".join(f"positive={shown(spellings[key])}" for key in sorted(counts))
        why = (
            f". The states are {found}: say which one means diseased (1), with {choices}, or "
            "recode them as 0 and 1."
        )
    for column, meaning in zip(columns, meanings, strict=True):
        if (holds := np.array([key == odd for key in meaning], dtype=bool)).any():
            column.refuse(holds, why)
