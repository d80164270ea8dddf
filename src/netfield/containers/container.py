"""The base of Panel, Field, Graph and Longitudinal: a public wrapper of one private record."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, SizeLimitError, listing
from netfield.tables.inputs import Selection
from netfield.tables.labelled import in_site_order, label_places, may_be_row_numbers

_FEW_CELLS, _EMPTIEST = 10_000_000, 1000

_Record = TypeVar("_Record")
_Container = TypeVar("_Container", bound="Container[Any]")


class Container(Generic[_Record]):
    """Wraps a record of checked data. ``record_of`` unwraps one, and ``holding`` wraps one."""

    _record: _Record

    def _cells(self) -> int:
        raise NotImplementedError


def record_of(container: Container[_Record]) -> _Record:
    return container._record


def cells_of(data: object) -> int:
    """Count the states, values, or nodes and edges of a container; 0 for anything else."""
    return data._cells() if isinstance(data, Container) else 0


def holding(kind: type[_Container], record: object) -> _Container:
    """Return a container of a record that is already checked, without copying it."""
    container = kind.__new__(kind)
    container._record = record
    return container


def require_container(data: object, kind: type | tuple[type, ...], taker: str) -> None:
    if not isinstance(data, kind):
        kinds = kind if isinstance(kind, tuple) else (kind,)
        names = [f"netfield.{each.__name__}" for each in kinds]
        raise TypeError(
            f"{taker} takes a {' or a '.join(names)}, not a {type(data).__name__}; "
            f"help({names[0]}) shows how to make one from a table or arrays."
        )


def require_repeats(rows: int, times: int, sites: int) -> None:
    """Refuse a long table that would leave a large array nearly empty, before it is made."""
    if times * sites > max(_FEW_CELLS, _EMPTIEST * rows):
        raise SizeLimitError(
            f"The table's {rows:,} rows name {sites:,} sites and {times:,} times or visits, and "
            f"would fill under 1 in {_EMPTIEST:,} of those {times * sites:,} cells. Check that the "
            "sites and times repeat exactly; round them, or group the times into surveys."
        )


def only_values(values: Any, subject: Ints) -> Any:
    """Fill in the gaps of each subject whose recorded values are all the same."""
    if not (absent := np.asarray(pd.isna(values))).any():
        return values
    rows, codes = np.flatnonzero(~absent), pd.Series(values).factorize()[0]
    source = np.full(subject.max() + 1, -1)
    source[subject[rows]] = rows
    source[subject[rows][codes[rows] != codes[source[subject[rows]]]]] = -1
    return values[np.where(absent & (source[subject] >= 0), source[subject], np.arange(len(codes)))]


def chosen(selection: Selection, labels: "pd.Index[Any]", what: str) -> Ints:
    """Return the sorted positions that an argument of ``subset`` selects, by name or mask."""
    several = isinstance(selection, Iterable) and not isinstance(selection, str | bytes)
    given: list[Any] = list(cast(Iterable[Any], selection)) if several else [selection]
    places: Ints
    if given and labels.dtype != bool and all(isinstance(v, bool | np.bool_) for v in given):
        if isinstance(selection, pd.Series):
            index = selection.index
            if len(index) != len(labels) and not may_be_row_numbers(index):
                return chosen(index[selection.to_numpy(bool)], labels, what)
            given = list(in_site_order(selection, labels, what))
        if len(given) != len(labels):
            raise DataError(f"{what} has {len(given)} truth values for {len(labels)} {what}.")
        places = np.flatnonzero(given)
    else:
        places = _positions(pd.Index(given, tupleize_cols=False), labels, what)
    if not len(places):
        raise DataError(f"{what} chooses none of {listing(labels)}. Choose at least one.")
    return np.sort(places)


def _positions(names: "pd.Index[Any]", labels: "pd.Index[Any]", what: str) -> Ints:
    places = label_places(names, labels)
    if (places < 0).any():
        unknown = listing(map(repr, names[places < 0].tolist()))
        raise DataError(f"{what} names {unknown}, which is not among {listing(labels)}.")
    repeats = pd.Index(places).duplicated()
    if repeats.any():
        raise DataError(f"{what} repeats {names[repeats].tolist()[0]!r}. Give each name once.")
    return places
