"""One column of a table, in the single form that every source is brought to."""

import contextlib
import datetime
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, shown
from netfield.tables.columns.label_sets import ValueLabels, remembered

FILL_IN = "Fill in the value, or drop the row."
# "Na" and "None" are left out: they are as likely to be sodium and a treatment.
MISSING = frozenset(
    {"NA", "na", "NaN", "nan", "NAN", ".", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "null"}
    | {f".{letter}" for letter in string.ascii_letters}  # of SAS and Stata
)
SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of a zero in a transport file
UNCOMPUTED = "#UNCOMPUTED!"  # stands for a formula that has no result
# A formula that failed, in any language: #REF!, #DIV/0!, #NAME?, #WERT!, and LibreOffice's Err:502.
_FAILED = re.compile(r"#[\xa1\xbf]?[^\W\d]{3,12}(?:/0)?[!?]|Err:\d{3}")
# Spaces that do not break or do not show, and the full-width forms of East Asian keyboards.
_TYPOGRAPHY = {0xA0: " ", 0x200B: "", 0xFEFF: ""} | {0xFEE0 + c: chr(c) for c in range(33, 127)}


@dataclass(frozen=True)
class Style:
    """How a table writes its values: the options of ``read_table``, and what was detected."""

    decimal: str | None = None
    date_format: str | None = None
    missing: frozenset[str] = MISSING
    match_case: bool = False
    # The mark that the rest of the table suggests, if any; it decides only the likes of 1,234.
    likely_decimal: str | None = "."
    missing_is_settled: bool = False  # the user has said that no code of the column means missing


def row_number(row: int) -> str:
    return f"row {row}"


@dataclass(frozen=True, eq=False)
class Column:
    """Either typed values, one a row, or text held as codes into its distinct values.

    Text is trimmed, and its code is -1 where it is missing. Every conversion works on the
    distinct values alone, which is what keeps long tables fast.
    """

    name: Any
    values: NDArray[Any]
    codes: Ints | None = None
    style: Style = field(default_factory=Style)
    place: Callable[[int], str] = row_number
    categorical: bool = False  # declared so by its frame; values are in the declared order
    ordered: bool = False
    from_file: bool = False  # whole numbers stand for the text that spells them
    noun: str = "Column"
    # For each text, the number that its cell held if it was stored as one, and else NaN.
    typed: Floats | None = None
    # For a file's decimals, the codes and distinct cells that they were read from.
    written: Callable[[], tuple[Ints, list[str]]] | None = None
    # Where the text is value labels for ``typed``: all that the file defines, used or not.
    labels: ValueLabels | None = None

    def __len__(self) -> int:
        return len(self.values if self.codes is None else self.codes)

    def is_missing(self) -> Mask:
        return pd.isna(self.values) if self.codes is None else self.codes < 0

    def spread(self, converted: NDArray[Any], blank: Any) -> NDArray[Any]:
        """Expand one result for each distinct value into a new array with one for each row."""
        if self.codes is None:
            return converted.copy()
        return np.append(converted, np.array([blank], dtype=converted.dtype))[self.codes]

    def refuse(self, bad: Mask, why: str) -> NoReturn:
        """Raise an error about the first row that holds one of ``values[bad]``."""
        row = int(np.argmax(self.spread(bad, False)))
        value = self.values[row if self.codes is None else self.codes[row]]
        cell = shown(spell(value))
        raise DataError(f"{self.noun} {self.name!r} has {cell} in {self.place(row)}{why}")

    def failures(self) -> Mask:
        """Mark the error values of spreadsheets among ``values``."""
        if self.codes is None or not any(map("".join(self.values).__contains__, ("#", "Err:"))):
            return np.zeros(len(self.values), dtype=bool)
        return np.array([bool(_FAILED.fullmatch(text)) for text in self.values])

    def require_no_failures(self) -> None:
        """Refuse the error values of spreadsheets, which would pass for names or categories."""
        if not (failed := self.failures()).any():
            return
        if UNCOMPUTED in self.values:
            self.refuse(
                self.values == UNCOMPUTED,
                ", a formula that was never computed. Recalculate the file in a spreadsheet "
                "program and save it, or write values in place of formulas.",
            )
        self.refuse(failed, ", the error of a spreadsheet's formula. Mend or clear the cell.")

    def require_complete(self) -> None:
        self.require_no_failures()
        missing = self.is_missing()
        if missing.any():
            others = int(missing.sum()) - 1
            hint = (
                " A list in missing= applies to every column; give codes by column, as in "
                "missing={'pain': [99]}."
                if self.style.missing - MISSING
                else ""
            )
            raise DataError(
                f"{self.noun} {self.name!r} is missing in {self.place(int(np.argmax(missing)))}"
                f"{f' and {others} more' if others else ''}. {FILL_IN}{hint}"
            )

    def as_written(self) -> "Column":
        """Return a file's decimals as the text that they were read from, and others as they are."""
        if self.written is None:
            return self
        codes, cells = self.written()
        codes[self.is_missing()] = -1
        text = text_column(self.name, codes, cells, self.style)
        return replace(self, values=text.values, codes=text.codes, written=None)

    def as_text(self) -> "Column":
        """Return the column as codes into distinct text, in the values' own order if typed."""
        if self.codes is not None or self.written is not None:
            return self.as_written()
        codes, distinct = pd.factorize(self.values, sort=True)
        return replace(self, values=objects(map(spell, distinct)), codes=codes)

    def counts(self) -> Ints:
        """Return how many rows hold each text."""
        assert self.codes is not None
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def without(self, markers: frozenset[str]) -> "Column":
        """Return the column with these values missing. The number 99 also marks 99.0."""
        if self.codes is None:
            return self._without_typed(markers)
        spellings = _marker_spellings(markers, self.style.decimal or self.style.likely_decimal)
        gone = np.fromiter(map(spellings.__contains__, self.values), bool, len(self.values))
        if self.typed is not None:
            gone |= np.isin(self.typed, _typed_markers(markers, "f"))
        return self._keeping(~gone)

    def without_numbers(self, numbers: list[float]) -> "Column":
        """Return the column with the cells that store these numbers missing."""
        if self.typed is not None:
            return self._keeping(~np.isin(self.typed, numbers))
        return replace(self, values=np.where(np.isin(self.values, numbers), np.nan, self.values))

    def _without_typed(self, markers: frozenset[str]) -> "Column":
        kind = self.values.dtype.kind
        if kind not in "iufM" or not (known := _typed_markers(markers, kind)):
            return self
        if not (marked := np.isin(self.values, known)).any():
            return self
        blank = np.datetime64("NaT", "us") if kind == "M" else np.nan
        return replace(self, values=np.where(marked, blank, self.values))

    def _keeping(self, kept: Mask) -> "Column":
        if kept.all():
            return self
        codes = self.spread(np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32), -1)
        typed = None if self.typed is None else self.typed[kept]
        return replace(self, values=self.values[kept], codes=codes, typed=typed)


def objects(items: Iterable[Any]) -> NDArray[np.object_]:
    return np.fromiter(items, dtype=object)


def spell(value: Any) -> str:
    """Write a value as trimmed text, so that 7, 7.0 and " 7" are all "7"."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value).translate(_TYPOGRAPHY)
        return str(value.strip())
    if (
        isinstance(value, float | np.floating)
        and float(value) % 1 == 0
        and abs(float(value)) < 1e16
    ):
        return str(int(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def fold(value: Any) -> str:
    """Return a key for comparing names that ignores case, extra spaces and a final period."""
    return " ".join(spell(value).split()).casefold().rstrip(".")


def _numeric_markers(markers: frozenset[str]) -> list[str]:
    return [text for text in markers if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", text)]


@lru_cache(maxsize=32)
def _typed_markers(markers: frozenset[str], kind: str) -> list[Any]:
    """Return the markers that are numbers or, for a column of dates, ISO dates."""
    if kind != "M":
        return [float(text) for text in _numeric_markers(markers)]
    dates = []
    for text in markers:
        with contextlib.suppress(ValueError):
            dates.append(np.datetime64(datetime.date.fromisoformat(text), "us"))
    return dates


@lru_cache(maxsize=32)
def _marker_spellings(markers: frozenset[str], decimal: str | None) -> frozenset[str]:
    """Return every text that marks a missing value: for 99 also 99.0, 99,00 and so on.

    Three decimals count only after the known decimal mark, since 99,000 may be ninety-nine
    thousand.
    """
    padded = {
        f"{whole}{mark}{decimals}"
        for whole, _, fraction in (text.partition(".") for text in _numeric_markers(markers))
        for decimals in (fraction + "0" * zeros for zeros in range(16))
        for mark in ".,"
        if decimals and (len(decimals) != 3 or mark == decimal)
    }
    return markers | padded | {""}


def _stored_number(value: Any) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    return float(value) if is_number and abs(value) < 1e308 else np.nan


def text_column(
    name: Any,
    codes: Ints,
    distinct: Iterable[Any],
    style: Style,
    place: Callable[[int], str] = row_number,
    typed: Floats | None = None,
) -> Column:
    """Spell distinct values, merge those that become equal, and drop the missing and unused."""
    mark, given = style.decimal or ".", list(distinct)
    if set(map(type, given)) == {str} and "".join(given).isascii():
        text = list(map(str.strip, given))
    else:
        text = [spell(v).replace(".", mark) if isinstance(v, float) else spell(v) for v in given]
        if typed is None and not np.isnan(stored := np.array([*map(_stored_number, given)])).all():
            typed = stored
    values = objects(text)
    if typed is not None or text != given:
        merged, values = pd.factorize(values)
        codes = np.append(merged, -1)[codes]
        if typed is not None:
            stored, typed = typed, np.full(len(values), np.nan)
            typed[merged[~np.isnan(stored)]] = stored[~np.isnan(stored)]
    column = Column(name, values, codes, style, place, typed=typed)
    return column._keeping(column.counts() > 0).without(style.missing)


def label_names(labels: ValueLabels) -> dict[float, str]:
    """Give each number a name of its own: two that share a label are still two values."""
    uses = Counter(map(spell, labels.values()))
    return {
        number: name if name and uses[name] == 1 else f"{name} ({spell(number)})".lstrip()
        for number, name in zip(labels, map(spell, labels.values()), strict=True)
    }


def _from_categories(values: Any, name: Any, style: Style, place: Callable[[int], str]) -> Column:
    """Take categories, with the numbers behind them if they were made from value labels.

    Those that the user has renamed, or declared to be in another order, are the user's own.
    """
    levels, labels = pd.Categorical(values), remembered(values)
    codes, ordered = levels.codes.astype(np.intp), bool(levels.ordered)
    if labels:
        numbers = {label: number for number, label in label_names(labels).items()}
        typed = np.array([numbers.get(spell(level), np.nan) for level in levels.categories])
        if not np.isnan(typed).any() and not (ordered and np.any(np.diff(typed) < 0)):
            literal = replace(style, missing=style.missing - MISSING)  # "NA" may be a label
            column = text_column(name, codes, levels.categories, literal, place, typed)
            return replace(column, style=style, categorical=True, ordered=ordered, labels=labels)
    column = text_column(name, codes, levels.categories, style, place)
    return replace(column, categorical=True, ordered=ordered)


def as_column(
    values: Any, name: Any, style: Style | None = None, place: Callable[[int], str] = row_number
) -> Column:
    """Take a pandas Series or Index, an array or a sequence of any type. Nothing is modified."""
    style, dtype = style or Style(), getattr(values, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        values = pd.array(values).__arrow_array__().to_pandas()
        dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(values, name, style, place)
    if isinstance(dtype, pd.StringDtype):
        found, distinct = pd.factorize(values)  # without a Python string for each row
        return text_column(name, found, distinct.tolist(), style, place)
    array = _plain(values, name)
    if array.dtype.kind not in "biufmM":
        array = _typed(array.astype(object, copy=False))
    if array.dtype.kind == "f" and (zero := array == SAS_ZERO).any():
        array = np.where(zero, 0.0, array)
    if array.dtype.kind in "biufmM":
        return Column(name, array, None, style, place).without(style.missing)
    try:
        found, distinct = pd.factorize(array)
    except TypeError:  # lists and the like, which matter only if the column is used
        found, distinct = pd.factorize(objects(map(str, array)))
    return text_column(name, found, distinct, style, place)


def _quiet(numbers: NDArray[Any]) -> NDArray[Any]:
    """Make every NaN the usual one. R's NA is a signaling NaN, on which arithmetic warns."""
    missing = np.isnan(numbers)
    return np.where(missing, np.nan, numbers) if missing.any() else numbers


def _plain(values: Any, name: Any) -> NDArray[Any]:
    """Return a one-dimensional NumPy array in native byte order."""
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if not isinstance(values.dtype, np.dtype):
            kind = values.dtype.kind
            if kind in "mM":
                moments = pd.to_datetime(values, utc=True) if kind == "M" else values
                return np.asarray(pd.Series(moments).to_numpy(f"{kind}8[us]"))
            if kind == "f":
                return _quiet(np.asarray(values.to_numpy(np.float64, na_value=np.nan)))
            if kind not in "biu" or np.any(values.isna()):
                return np.where(values.isna(), np.array(None), values.to_numpy(object))
        values = values.to_numpy()
    elif np.ma.is_masked(values):
        values = values.tolist()
    if isinstance(values, list | tuple | range):
        return objects(values)  # NumPy would turn [1, "a", nan] into text
    array = np.asarray(values)
    if array.ndim != 1:
        raise DataError(f"{name!r} must hold one value a row, not an array of shape {array.shape}.")
    if array.dtype.kind == "f":
        return _quiet(array).astype(np.float64, copy=False)
    if array.dtype.kind in "mM":
        return array.astype(f"{array.dtype.kind}8[us]", copy=False)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _typed(array: NDArray[Any]) -> NDArray[Any]:
    """Give an array of objects its NumPy type, if all of them are numbers or all durations."""
    kind = pd.api.types.infer_dtype(array, skipna=True)
    if kind == "timedelta":
        return np.asarray(pd.to_timedelta(array))
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        return array
    missing = pd.isna(array)
    try:
        numbers = np.where(missing, np.nan, array).astype(np.float64)
    except OverflowError:
        return array
    if kind != "floating" and np.any(np.abs(numbers) >= 2**53):  # identifiers would lose digits
        return array
    if kind not in ("boolean", "integer"):
        return numbers
    return numbers if missing.any() else numbers.astype(bool if kind == "boolean" else np.int64)
