"""Matches what is given by subject, site or node to the data's order. ``label_order`` decides."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, listing
from netfield.tables.arrays import Dimensions, as_numbers
from netfield.tables.columns.column import spell


def is_numbered(labels: "pd.Index[Any]") -> bool:
    """Tell whether the labels are just 0, 1, ..., as those of a default index are."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def label_places(names: "pd.Index[Any]", labels: "pd.Index[Any]") -> Ints:
    """Return where each name stands among distinct labels, or -1; 7 matches "7"."""
    if not labels.is_unique or names.nlevels != labels.nlevels:
        return np.full(len(names), -1)
    found = labels.get_indexer(names)
    if (found < 0).any() and "O" in (names.dtype.kind, labels.dtype.kind):
        by_text = {spell(label): j for j, label in enumerate(labels)}
        found[found < 0] = [by_text.get(spell(name), -1) for name in names[found < 0]]
    return found


def covers(found: Ints) -> bool:
    """Tell whether a result of ``label_places`` matches every name to a different label."""
    return bool(found.min() >= 0 and np.bincount(found).max() == 1)


def may_be_row_numbers(index: "pd.Index[Any]") -> bool:
    """Sorting and filtering leave whole numbers without a name; ``set_index`` names its index."""
    return index.dtype.kind in "iu" and index.name is None


def label_order(
    index: "pd.Index[Any]",
    names: "pd.Index[Any]",
    what: str,
    *,
    strict: bool = True,
    are_names: bool = False,
) -> Ints | None:
    """Return where each name stands in a pandas index; None if that is to be read by position.

    An index that holds all the names is read by label. If it may be row numbers, and is 0, 1, ...
    in another order than the names, nothing decides, and it is refused; ``are_names`` says that
    the caller knows better. A default index is otherwise read by position. Unless ``strict``, so
    are other row numbers, any labels for data without names, and with a warning, labels that
    match no name.
    """
    found = label_places(names, index)
    are_rows = may_be_row_numbers(index) and not are_names
    if covers(found) and (len(index) == len(names) or not are_rows):
        counts_rows = are_rows and index.min() == 0 and index.max() == len(index) - 1
        if counts_rows and np.any(np.diff(found) < 0):
            raise DataError(
                f"The index of {what} ({listing(index, 4)}) and the data's labels "
                f"({listing(names, 4)}) are the same numbers in different orders, so they may be "
                "names or leftover row numbers. If names, give the index a name with "
                ".rename_axis('id'); if the rows are in the data's order, pass .to_numpy()."
            )
        return found
    if (are_rows and is_numbered(index)) or (not strict and (are_rows or is_numbered(names))):
        return None
    if not strict and np.all(label_places(index, names) < 0):
        warnings.warn(
            f"The labels of {what} ({listing(index, 3)}) are none of the data's "
            f"({listing(names, 3)}), so it is read by position. To confirm, pass .to_numpy().",
            DataWarning,
            stacklevel=4,
        )
        return None
    if not index.is_unique:
        problem = f"repeats {index[index.duplicated()].tolist()[0]!r}"
    elif len(unknown := index[label_places(index, names) < 0]):
        listed = listing(map(repr, unknown.tolist()))
        problem = f"names {listed}, which is not among {listing(names)}"
    else:
        problem = f"has no value for {listing(names[found < 0])}"
    raise DataError(f"{what} {problem}. If its rows are in the data's order, pass .to_numpy().")


def row_order(index: "pd.Index[Any]", rows: "pd.Index[Any]", what: str) -> Ints | None:
    """The same between two indexes, of which the second need not name anything."""
    if len(index) != len(rows) or not len(rows) or not covers(label_places(rows, index)):
        return None
    return label_order(index, rows, what, are_names=is_numbered(index) == is_numbered(rows))


def site_positions(names: Any, sites: "pd.Index[Any]", what: str) -> Ints:
    """Return where each name stands among the sites; 7 matches "7"."""
    place = {spell(site): j for j, site in enumerate(sites)}
    unknown = [name for name in names if spell(name) not in place]
    if unknown:
        raise DataError(
            f"{what} names {listing(map(repr, unknown))}, which is not among {listing(sites)}."
        )
    return np.array([place[spell(name)] for name in names], dtype=np.intp)


def name_places(given: "pd.Index[Any]", known: "pd.Index[Any]", what: str, noun: str) -> Ints:
    """Return where each of new data's names stands among a process's; in order if unnamed."""
    found: Ints = np.arange(len(given))
    # Containers and processes hold a range only where they were given no names.
    unnamed = isinstance(given, pd.RangeIndex) or isinstance(known, pd.RangeIndex)
    # Numbers that are the unnamed ones in another order do name them.
    if not unnamed or (not isinstance(given, pd.RangeIndex) and covers(label_places(given, known))):
        found = site_positions(given, known, what)
    if len(found) != len(known):
        raise DataError(f"{what} must have all of the {noun} {listing(known)}.")
    return found


def in_site_order(value: Any, sites: "pd.Index[Any]", what: str, strict: bool = True) -> Any:
    """Sort a mapping, a Series or a frame's columns by site; pass anything else through."""
    if isinstance(value, pd.DataFrame) and value.shape[1] == len(sites):
        return value.iloc[:, _column_order(value, sites, what, strict=False)]
    if isinstance(value, pd.Series):
        order = label_order(value.index, sites, what, strict=strict)
        return value if order is None else value.take(order)
    if not isinstance(value, Mapping):
        return value
    found = site_positions(value, sites, what)
    if len(set(found)) < len(sites):
        raise DataError(f"{what} has no value for {listing(sites.delete(found))}.")
    values = list(value.values())
    return [values[i] for i in np.argsort(found)]


def site_numbers(value: Any, name: str, sites: "pd.Index[Any]", ndim: Dimensions = 1) -> Floats:
    """Return a number for each site or, if ``ndim`` allows, one for all."""
    numbers = as_numbers(in_site_order(value, sites, name), name, ndim)
    if numbers.shape not in ((), sites.shape):
        raise DataError(f"{name} has {len(numbers)} values, and there are {len(sites)} sites.")
    return numbers


def _column_order(frame: pd.DataFrame, sites: "pd.Index[Any]", what: str, strict: bool) -> Ints:
    """Columns are no leftover row numbers, though 0, 1, ... may be the default."""
    columns = frame.columns
    order = label_order(columns, sites, what, strict=strict, are_names=not is_numbered(columns))
    return np.arange(len(sites)) if order is None else order


def sorted_square(matrix: Any, sites: "pd.Index[Any]", name: str, strict: bool = True) -> Any:
    """Sort a square frame by site. An axis without labels is in the order of the other."""
    if not isinstance(matrix, pd.DataFrame) or matrix.shape != (len(sites), len(sites)):
        return matrix
    columns = _column_order(matrix, sites, name, strict)
    rows = None
    if not matrix.index.equals(matrix.columns):
        rows = label_order(matrix.index, sites, name, strict=strict and not is_numbered(sites))
    if (
        rows is not None
        and is_numbered(matrix.columns)
        and not covers(label_places(sites, matrix.columns))
    ):
        columns = rows
    return matrix.iloc[columns if rows is None else rows, columns]


def site_matrix(value: Any, name: str, sites: Any) -> tuple[Floats, Any]:
    """Return a square matrix with a zero diagonal, and the sites' names, which a frame may give."""
    if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
        sites = pd.Index(value.columns if sites is None else list(sites))
        value = sorted_square(value, sites, name)
    matrix = as_numbers(value, name, 2)
    if matrix.shape[0] != matrix.shape[1] or not len(matrix):
        raise DataError(f"{name} must be a square matrix of sites, not of shape {matrix.shape}.")
    if np.diag(matrix).any():
        raise DataError(f"{name} must have a zero diagonal: a site has no effect on itself.")
    return matrix, sites
