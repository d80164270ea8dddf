"""Sets the variables of two data sets side by side, matched by subject and time."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.containers.longitudinal.measurements import Measurements, measurements
from netfield.containers.longitudinal.parts import POOL, Parts
from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import as_column, spell

_Cell = TypeVar("_Cell", bound=np.generic)


def joined(left: Measurements, right: Measurements) -> Measurements:
    """Keep every sample of either. Its cells of the other are missing."""
    right = _with_own_pools(right, _node_names(left))
    if both := [name for name in _node_names(right) if name in _node_names(left)]:
        raise DataError(f"Both data have {listing(map(repr, both))}. Rename it in one of them.")
    matches = _matches(left, right)
    extra = np.flatnonzero(matches < 0)
    # Where each joined sample is in either; -1 if it is not there.
    in_left = np.append(np.arange(len(left.codes)), np.full(len(extra), -1))
    in_right = np.append(np.full(len(left.codes), -1), extra)
    in_right[matches[matches >= 0]] = np.flatnonzero(matches >= 0)

    # Sort the samples as any data are, with their present places as the only variable.
    subject = left.subjects.take(left.codes).append(right.subjects.take(right.codes[extra]))
    keys = left
    if len(extra):
        time = _with_extra_times(left, right, extra)
        columns = as_column(subject, left.subject_name), as_column(time, left.time_name)
        places = np.arange(len(subject), dtype=float)[:, None]
        keys = measurements(places, pd.Index([0]), *columns, None, "keep")
        order = keys.values[:, 0].astype(int)
        in_left, in_right = in_left[order], in_right[order]

    sides = (left, in_left), (right, in_right)
    censored = np.hstack([_at(side.censored_cells, rows, False) for side, rows in sides])
    return replace(
        keys,
        values=np.hstack([_at(side.values, rows, np.nan) for side, rows in sides]),
        variables=left.variables.append(right.variables),
        covariates=_covariates(left, in_left, right, in_right),
        censored=censored if censored.any() else None,
        parts=tuple(_parts_at(parts, rows) for side, rows in sides for parts in side.parts),
    )


def _node_names(data: Measurements) -> dict[Any, None]:
    return dict.fromkeys([*data.variables, *(name for each in data.parts for name in each.names)])


def _with_own_pools(data: Measurements, taken: dict[Any, None]) -> Measurements:
    """Number the pool of rare taxa, which ``log_ratio`` names alike in every composition."""
    if POOL not in taken or not any(POOL in each.names for each in data.parts):
        return data
    used = taken | _node_names(data)
    name = next(name for k in range(2, len(used) + 2) if (name := f"{POOL} {k}") not in used)

    def renamed(names: "pd.Index[Any]") -> "pd.Index[Any]":
        return pd.Index([name if each == POOL else each for each in names], tupleize_cols=False)

    parts = tuple(replace(each, names=renamed(each.names)) for each in data.parts)
    return replace(data, variables=renamed(data.variables), parts=parts)


def _keys(data: Measurements) -> pd.MultiIndex:
    """Subjects match by their text, as between tables. Time labels do too."""
    subjects = pd.Index([spell(name) for name in data.subjects]).take(data.codes)
    is_labelled = data.clock.kind == "label"
    return pd.MultiIndex.from_arrays(
        [subjects, data.time_labels.astype(str) if is_labelled else data.times]
    )


def _matches(left: Measurements, right: Measurements) -> Ints:
    """Return for each sample of ``right`` its row in ``left``, or -1."""
    if (left.clock.kind == "date") != (right.clock.kind == "date"):
        raise DataError("The times are dates in only one of the data. Give both the same kind.")
    keys = _keys(left), _keys(right)
    for data, own in zip((left, right), keys, strict=True):
        for row in np.flatnonzero(own.duplicated())[:1]:
            raise DataError(
                f"Two samples have {data.name_sample(row)}, so they cannot be matched. Average "
                'them with duplicates="mean" when reading the data.'
            )
    matches = np.asarray(keys[0].get_indexer(keys[1]))
    if np.all(matches < 0):
        raise DataError(
            f"The data have no sample in common: one begins with {left.name_sample(0)}, and the "
            f"other with {right.name_sample(0)}. Give both the same subjects' names and times."
        )
    return matches


def _with_extra_times(left: Measurements, right: Measurements, extra: Ints) -> "pd.Index[Any]":
    if left.clock.kind != "label":
        return left.time_labels.append(right.time_labels.take(extra))
    # Labels may have an order of their own, which only one list of them can give.
    for labels in (left.clock.labels, right.clock.labels):
        names = pd.Index([*left.time_labels, *right.time_labels.take(extra)])
        if names.isin(labels).all():
            return pd.CategoricalIndex(names, list(labels), ordered=True)
    raise DataError(
        "Each of the data has time labels that the other lacks, so their order is unknown. Give "
        "numbers or dates as the times."
    )


def _at(cells: NDArray[_Cell], rows: Ints, absent: float) -> NDArray[_Cell]:
    taken = cells[rows]
    taken[rows < 0] = absent
    return taken


def _parts_at(parts: Parts, rows: Ints) -> Parts:
    logs, zeros = _at(parts.logs, rows, np.nan), _at(parts.zeros, rows, False)
    return replace(parts, logs=logs, zeros=zeros, limits=_at(parts.limits, rows, np.nan))


def _covariates(
    left: Measurements, in_left: Ints, right: Measurements, in_right: Ints
) -> pd.DataFrame | None:
    """Return the columns of both. One that both have must agree wherever both know it."""
    first, second = (
        pd.DataFrame()
        if side.covariates is None
        else side.covariates.reindex(rows).reset_index(drop=True)
        for side, rows in ((left, in_left), (right, in_right))
    )
    columns = dict(first.items())
    for name, column in second.items():
        if name in columns:
            own, other = columns[name].astype(object), column.astype(object)
            for row in np.flatnonzero(own.notna() & other.notna() & (own != other))[:1]:
                raise DataError(
                    f"Covariate {name!r} is {own[row]!r} in one of the data and {other[row]!r} in "
                    f"the other, for {left.name_sample(in_left[row])}. Rename it in one of them."
                )
            is_whole = not (own.isna() & other.notna()).any()
            column = columns[name] if is_whole else own.where(own.notna(), other).infer_objects()
        columns[name] = column
    return pd.DataFrame(columns) if columns else None
