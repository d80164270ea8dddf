"""The labels that SPSS, Stata and R's haven give to numbers. They name values, and change none."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from netfield.runtime.errors import DataWarning, listing
from netfield.tables.columns.column import Column, fold, label_names, spell, text_column
from netfield.tables.columns.label_sets import ValueLabels

# What surveys call an answer that was not given, after any number that repeats its code.
_NO_ANSWER = re.compile(
    r"[-\W\d_]*(?:(?:do(?:es)? ?n[o'\u2019]?t|did ?n[o'\u2019]?t|can ?n?[o'\u2019]?t) "
    r"(?:know|say|remember|recall|answer|apply|choose)\b.*|(?:refus|prefer not|inapplicable).*"
    r"|not (?:applicable|answered|asked|ascertained|assessed|available|done|known|measured"
    r"|recorded|reported|stated)|no (?:answer|response|data|reply)|(?:item )?non-?response"
    r"|(?:system[- ])?missing(?: data| value)?|unknown|declined to \w+|dk|dk/\w+|n/a|na|niu"
    r"|weiss nicht|keine angabe|verweigert|unbekannt|trifft nicht zu|ne sai[st] pas|nsp|inconnu"
    r"|sans r\xe9ponse|no sabe|no contesta|ns/nc|desconocido)\W*(?:[/(,].*)?"
)
# The numbers that such answers usually get: 7, 8, 9, 97, 98, 99, 88, and any negative one.
_RESERVED = re.compile(r"-.*|9*[6-9]|7+|8+")


def no_answers(labels: ValueLabels) -> list[float]:
    """Return the numbers that are labelled "Don't know", "Refused" or the like."""
    if labels.keys() in ({0, 1}, {1, 2}):  # a tooth is present or missing, a vaccine refused
        return []
    return [number for number, label in labels.items() if _NO_ANSWER.fullmatch(fold(label))]


def answers(labels: ValueLabels) -> ValueLabels:
    """Return the other labels, in the order of their numbers."""
    return {number: labels[number] for number in sorted(labels.keys() - no_answers(labels))}


def _off_scale(labels: ValueLabels) -> list[float]:
    """Return the reserved numbers beside a scale of consecutive ones, as 9 is beside 1 to 5."""
    numbers = np.array(sorted(labels))
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    scale = max(runs, key=lambda run: (1 in run, len(run)))
    others = np.setdiff1d(numbers, scale).tolist()
    if len(scale) < 2 or not all(_RESERVED.fullmatch(spell(number)) for number in others):
        return []
    return [number for number in others if not re.search(r"\w \d|\d \w", labels[number])]


def _warn(column: Column, labels: ValueLabels, numbers: Iterable[float], finding: str) -> None:
    pairs = listing((f"{spell(number)} is {labels[number]!r}" for number in numbers), 4)
    warnings.warn(
        f"In {column.name!r}, {pairs}{finding} Name the codes that mean missing in nf.read_table("
        f"..., missing={{{column.name!r}: [...]}}); an empty list says that there are none.",
        DataWarning,
        stacklevel=3,
    )


def without_no_answers(column: Column, labels: ValueLabels) -> Column:
    """Return a column with "Don't know" and the like missing, which are no amounts."""
    held = column.values if column.typed is None else column.typed
    found = [number for number in no_answers(labels) if number in held]
    if column.style.missing_is_settled or not found:
        return column
    _warn(column, labels, found, ", which is no number, and is read as missing.")
    return column.without_numbers(found)


def answered(column: Column) -> Column:
    """Prepare a column for use as numbers, times or states, and not as categories."""
    if column.labels is None or column.typed is None or column.style.missing_is_settled:
        return column
    if odd := [number for number in _off_scale(answers(column.labels)) if number in column.typed]:
        _warn(column, column.labels, odd, ", which lies off the scale, but counts as a number.")
    return without_no_answers(column, column.labels)


def unlabelled(column: Column) -> Column:
    """Return the numbers that the file holds."""
    if column.labels is None or column.typed is None:
        return column
    numbers = column.spread(column.typed, np.nan)
    return Column(column.name, numbers, style=column.style, place=column.place)


def labelled(column: Column, labels: ValueLabels) -> Column:
    """Return categories in the order of their numbers if all have a label, and else the numbers."""
    if column.codes is not None or column.values.dtype.kind not in "iuf":
        return column
    codes, distinct = pd.factorize(column.values, sort=True)
    numbers = distinct.tolist()
    if not (found := [number for number in numbers if number in labels]):
        return column
    if len(found) < len(numbers):
        if not column.style.missing_is_settled and (odd := answers(labels).keys() & found):
            _warn(column, labels, sorted(odd), ". Other values have no label, so all are numbers.")
        return without_no_answers(column, labels)
    names = map(label_names(labels).__getitem__, numbers)
    style = replace(column.style, missing=frozenset())  # "NA" may be a label
    text = text_column(column.name, codes, names, style, column.place, 1.0 * distinct)
    return replace(text, style=column.style, categorical=True, ordered=True, labels=labels)
