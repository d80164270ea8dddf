"""Reads the values given as ``covariates=``, and lays each out along the axes of the data."""

import os
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, listing
from netfield.tables.arrays import rectangular, require_same_order
from netfield.tables.columns.column import fold
from netfield.tables.labelled import (
    covers,
    is_numbered,
    label_order,
    label_places,
    may_be_row_numbers,
    row_order,
)
from netfield.tables.table import Table, as_table

Indexes: TypeAlias = Sequence["pd.Index[Any]"]


class Axis(NamedTuple):
    """One axis of the data, such as their subjects. Without a size, any number fits."""

    noun: str
    size: int | None

    def describe(self) -> str:
        return f"the {self.noun}s" if self.size is None else f"the {self.size} {self.noun}s"


def is_table(value: object) -> bool:
    """Tell a frame or a path from a mapping or an array."""
    return isinstance(value, Table | str | os.PathLike) or hasattr(value, "columns")


def in_label_order(given: Any, labels: "pd.Index[Any]") -> Any:
    """Sort each Series of a mapping whose index holds these labels; pass anything else through."""
    if not isinstance(given, Mapping):
        return given

    def ordered(name: Any, value: Any) -> Any:
        if not isinstance(value, pd.Series):
            return value
        order = row_order(value.index, labels, f"covariate {name!r}")
        return value if order is None else value.take(order)

    return {name: ordered(name, value) for name, value in given.items()}


def indexes_in_step(names: "pd.Index[Any]", source: Any, *frames: Any) -> Indexes:
    """Return indexes known to be in the names' order: their ``source``'s, or one beside them."""
    found = [source.index] if isinstance(source, pd.Series) else []
    for frame in frames:
        if isinstance(frame, pd.DataFrame) and len(frame) == len(names) and not is_numbered(names):
            found += [frame.index for _, cells in frame.items() if names.equals(pd.Index(cells))]
    return found


def in_subject_order(
    given: Any, subjects: "pd.Index[Any]", trusted: Indexes = (), strict: bool = True
) -> Any:
    """Sort the rows of a table, or of each pandas object in a mapping, that go by subject.

    Unless ``strict``, labels that match no subject are read by position.
    """

    def ordered(value: Any, what: str, is_whole: bool) -> Any:
        if not isinstance(value, pd.Series | pd.DataFrame) or any(map(value.index.equals, trusted)):
            return value
        keys = [value.index.get_level_values(0)]
        if is_whole and isinstance(value, pd.DataFrame):
            keys[:0] = (pd.Index(cells) for _, cells in value.items())
        # A text column, or a table with a row for each visit, counts if it holds every subject.
        for key in filter(_may_name_subjects, keys):
            codes, distinct = key.factorize()
            if codes.min(initial=0) >= 0 and covers(
                found := label_places(subjects, pd.Index(distinct))
            ):
                rank = np.full(len(distinct), -1)
                rank[found] = np.arange(len(found))
                rows = np.flatnonzero(rank[codes] >= 0)
                if np.ptp(np.bincount(rank[codes[rows]])) == 0:
                    return value.take(rows[np.argsort(rank[codes[rows]], kind="stable")])
                raise DataError(f"{what} must have as many rows for one subject as for another.")
        index, is_one_for_all = value.index, is_whole and len(value) == 1
        names_some = _may_name_subjects(index) and np.any(label_places(index, subjects) >= 0)
        if len(value) != len(subjects) and (is_one_for_all or not names_some):
            return value
        has_names = not (may_be_row_numbers(index) or is_numbered(subjects))
        is_strict = (strict and has_names) or len(value) != len(subjects)
        order = label_order(index, subjects, what, strict=is_strict)
        return value if order is None else value.take(order)

    if isinstance(given, Mapping):
        return {name: ordered(each, f"covariate {name!r}", False) for name, each in given.items()}
    if is_table(given) and not isinstance(given, pd.DataFrame):
        given = as_table(given).covariates()
    return ordered(given, "covariates", True)


def _may_name_subjects(key: "pd.Index[Any]") -> bool:
    return key.inferred_type == "string" or fold(key.name) in ("subject", "id")


def require_one_order(columns: Mapping[Any, Any]) -> None:
    """Refuse Series that are matched by position, if their labels are in different orders."""
    series = [(name, each.index) for name, each in columns.items() if isinstance(each, pd.Series)]
    for (name, index), (other, labels) in combinations(series, 2):
        require_same_order(index, labels, f"{name!r} and {other!r}")


def named_columns(given: Any, names: Sequence[Any] = (), axes: int = 1) -> dict[Any, Any]:
    """Return the values of each covariate, from a table, a mapping or a bare array.

    An array holds ``names``, or else x1, x2, ..., along its last axis. That axis may be left off
    for a single covariate, which then has at most ``axes`` of its own.
    """
    if given is None:
        return {}
    if is_table(given):
        return dict(as_table(given).covariates().items())
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, pd.Series) and not names:
        return {"x1" if given.name is None else given.name: given}
    array = rectangular(given, "covariates")
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    names = names or [f"x{j + 1}" for j in range(array.shape[-1] if array.ndim > 1 else 1)]
    if len(names) == 1 and (array.ndim <= axes or array.shape[-1] != 1):
        return {names[0]: array}
    if array.shape[-1:] != (len(names),):
        raise DataError(
            f"covariates has shape {array.shape}, but its last axis must hold "
            f"{listing(map(repr, names))}, without the intercept."
        )
    return {name: array[..., j] for j, name in enumerate(names)}


def grid_shape(name: Any, shape: tuple[int, ...], first: Axis, second: Axis) -> tuple[int, int]:
    """Read a covariate's shape as (``first`` or 1, ``second`` or 1)."""
    assert second.size is not None
    grid = shape or (1, 1)
    if len(shape) == 1:
        (size,) = shape
        if size == first.size == second.size != 1:
            raise DataError(
                f"Covariate {name!r} could vary by {first.noun} or by {second.noun}, as there are "
                f"as many {first.noun}s as {second.noun}s. Give it the shape ({size}, 1) or "
                f"(1, {size})."
            )
        whole_rows = size in (second.size, (first.size or 1) * second.size)
        grid = (size // second.size, second.size) if whole_rows else (size, 1)
    if (
        len(grid) != 2
        or grid[0] not in (1, first.size or grid[0])
        or grid[1] not in (1, second.size)
    ):
        raise DataError(
            f"Covariate {name!r} has shape {shape}. Give a value for each of {first.describe()}, "
            f"for each of {second.describe()}, or an array of ({first.noun}s, {second.noun}s)."
        )
    return grid[0], grid[1]


def by_row(given: Any, owner: Ints, noun: str) -> pd.DataFrame | None:
    """Return a value for each row, from one in all, one for each subject, or one for each row.

    ``owner`` numbers the rows' subjects in rising order, and ``noun`` says what a row is.
    """
    subjects, columns = int(owner[-1]) + 1, {}
    rows = {1: np.zeros_like(owner), subjects: owner, len(owner): np.arange(len(owner))}
    require_one_order(named := named_columns(given))
    for name, value in named.items():
        values = pd.Series(value if rectangular(value, repr(name), (0, 1)).ndim else [value])
        if len(values) not in rows:
            raise DataError(
                f"covariates has {len(values)} rows of {name!r}. Give one for each of the "
                f"{subjects} subjects, or for each of the {len(owner)} {noun}s."
            )
        columns[name] = values.array[rows[len(values)]]
    return as_table(columns).covariates() if columns else None
