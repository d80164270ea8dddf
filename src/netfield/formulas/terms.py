"""Reads one covariate as numbers or as categories, the same way when fitting and afterwards."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, SizeLimitError, listing
from netfield.tables.columns.column import FILL_IN, Column, fold, spell
from netfield.tables.columns.dates import days, distinct_dates, looks_like_dates
from netfield.tables.columns.identifiers import merge_case, natural_order
from netfield.tables.columns.numerals import is_number, numeric_text, to_numbers
from netfield.tables.outliers import is_no_data, wild

MAX_CATEGORIES = 1000
MAX_DESIGN_CELLS = 500_000_000

_MOST_GRADES = 10  # more numbers than this are no scale such as 0, 1, 2, 3+
_UNITS = "()%$\xa3\u20ac "
_TRUTH = {"false": 0.0, "true": 1.0}


class MissingCovariateError(DataError):
    """A row to be fitted lacks ``variable``. ``labels`` are the subjects or nodes that do."""

    variable: Any = None
    finding = hint = ""
    labels: Sequence[Any] = ()


def _require_complete(column: Column) -> None:
    column.require_no_failures()
    try:
        column.require_complete()
    except DataError as error:
        missing = MissingCovariateError(str(error))
        missing.finding, _, missing.hint = str(error).partition(f". {FILL_IN}")
        missing.variable = column.name
        raise missing from None


def _is_truth(column: Column) -> bool:
    return all(text.casefold() in _TRUTH for text in column.values)


def require_design_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_DESIGN_CELLS:
        raise SizeLimitError(
            f"The covariates would take {columns:,} columns in {rows:,} rows, past the limit of "
            f"{MAX_DESIGN_CELLS:,} cells. Use fewer categories or interactions."
        )


def _as_categories(variable: Any) -> str:
    name = spell(variable)
    return f"C({name})" if name.isidentifier() else f"C(`{name}`)"


def _warn_of_no_data(column: Column) -> None:
    values = column.values
    if values.dtype.kind not in "iuf" or not len(values):
        return
    if not (is_no_data(float(values.min())) or is_no_data(float(values.max()))):
        return
    codes = [row for row in np.flatnonzero(wild(1.0 * values)).tolist() if is_no_data(values[row])]
    if codes:
        warnings.warn(
            f"Covariate {column.name!r} has {values[codes[0]]:g} in {column.place(codes[0])}, far "
            "from its other values. If that is a code for missing, fill in the value, or drop the "
            "row.",
            DataWarning,
            stacklevel=2,
        )


def _warn_of_partial_labels(column: Column) -> None:
    """pandas makes categories of a Stata or SPSS number as soon as one value has a label."""
    numeric = numeric_text(column)
    is_measure = column.typed is not None or numeric.sum() > _MOST_GRADES
    if is_measure and len(numeric) / 2 < numeric.sum() < len(numeric):
        warnings.warn(
            f"Covariate {column.name!r} holds numbers and the labels "
            f"{listing(map(repr, column.values[~numeric]), 3)}, so each of its {len(numeric)} "
            "values is a category. For one slope, give the numbers (read_stata and read_spss "
            f"do with convert_categoricals=False); else write {_as_categories(column.name)}.",
            DataWarning,
            stacklevel=2,
        )


@dataclass(frozen=True)
class Term:
    """A column, and its categories if it has any; the first is the reference."""

    variable: Any
    label: str
    levels: tuple[str, ...] | None = None
    ordered: bool = False

    @classmethod
    def learn(cls, variable: Any, column: Column, categorical: bool = False) -> "Term":
        """Decide how a column is read. ``categorical`` is the formula's ``C(...)``."""
        _require_complete(column)
        label = f"C({spell(variable)})" if categorical else spell(variable)
        if not (categorical or column.categorical) and (
            column.codes is None
            or _is_truth(column)
            or looks_like_dates(column)
            # A typing error among numbers must be reported, not turn them all into categories.
            or 2 * sum(is_number(text.strip(_UNITS)) for text in column.values) > len(column.values)
        ):
            _warn_of_no_data(column)
            return cls(variable, label)
        if column.categorical and not categorical:
            _warn_of_partial_labels(column)
        column = column.as_written()
        if column.codes is None:
            levels = column.as_text().values
        else:
            levels = merge_case(column)[1]
            levels = levels if column.categorical else levels[natural_order(levels)]
        if len(levels) == 1:
            raise DataError(
                f"Covariate {variable!r} is constant ({levels[0]!r}) in the rows that are fitted, "
                "so it cannot be told from the intercept. Leave it out."
            )
        if len(levels) > MAX_CATEGORIES:
            raise SizeLimitError(
                f"Covariate {variable!r} has {len(levels):,} categories ({listing(levels, 3)}), "
                f"and the limit is {MAX_CATEGORIES:,}. Group them, or leave it out."
            )
        return cls(variable, label, tuple(levels), column.ordered)

    @property
    def names(self) -> list[str]:
        if self.levels is None:
            return [self.label]
        return [f"{self.label}[T.{level}]" for level in self.levels[1:]]

    def numbers(self, column: Column) -> Floats:
        """Return finite numbers: dates as days since 1970, durations as days, truth as 0 or 1."""
        if column.codes is None or column.labels is not None:
            if column.values.dtype.kind in "mM":
                column = replace(column, values=days(column.values))
            return to_numbers(column)
        column.require_complete()
        if _is_truth(column):
            return column.spread(np.array([_TRUTH[text.casefold()] for text in column.values]), 0)
        if looks_like_dates(column):
            return column.spread(days(distinct_dates(column)), np.nan)
        try:
            return to_numbers(column)
        except DataError as error:
            if numeric_text(column).all():
                raise
            hint = f"If these are categories, write {_as_categories(self.variable)} in a formula."
            raise DataError(f"{error} {hint}") from None

    def codes(self, column: Column) -> Ints:
        """Return each row's position in ``levels``, naming any category that is not there."""
        assert self.levels is not None
        column.require_complete()
        column = column.as_text()
        known = {fold(level): i for i, level in enumerate(self.levels)}
        if column.categorical or len(known) < len(self.levels):  # where Aa is not aa
            known = {}
        exact = {level: i for i, level in enumerate(self.levels)}
        found = np.array([exact.get(v, known.get(fold(v), -1)) for v in column.values], np.intp)
        if (found < 0).any():
            column.refuse(
                found < 0,
                f", a category that was not seen when fitting ({listing(map(repr, self.levels))}). "
                "Use one of those, or fit again on data that include it.",
            )
        return column.spread(found, -1)

    def encode(self, column: Column) -> Floats:
        """Return (rows, len(names))."""
        if self.levels is None:
            return self.numbers(column)[:, None]
        return np.asarray(self.codes(column)[:, None] == np.arange(1, len(self.levels)), np.float64)
