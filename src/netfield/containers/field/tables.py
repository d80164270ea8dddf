"""Reads the maps of a field from a wide table, a long one, or one of onsets."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.container import require_repeats
from netfield.containers.field.covariates import from_rows
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites, UnlocatedSites
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, SizeLimitError, listing, shown
from netfield.tables.arrays import as_names
from netfield.tables.columns.column import as_column
from netfield.tables.columns.times import Times, to_times
from netfield.tables.table import Table, as_table
from netfield.tables.totals import require_no_total_row

MAX_CELLS = 500_000_000


def require_size(n_times: int, n_sites: int) -> None:
    """Refuse a field past the limit on size."""
    if n_times * n_sites > MAX_CELLS:
        raise SizeLimitError(
            f"{n_times:,} times by {n_sites:,} sites is more than the limit of {MAX_CELLS:,} "
            "cells. If the times or coordinates come from a table, check that they repeat exactly."
        )


class SiteColumns(NamedTuple):
    """The columns that say which site a row is about. Any may be None."""

    coords: Sequence[Any] | None
    site: Any
    plot: Any

    @property
    def used(self) -> list[Any]:
        return [*(() if self.coords is None else self.coords), self.site, self.plot]


def _read_sites(given: Any, columns: SiteColumns, repeated: bool) -> tuple[Table, Sites, Ints]:
    """Return the table, its sites, and each row's site. Unless ``repeated``, a row is a site."""
    table, (coords, site, plot) = as_table(given), columns
    ids = given.index if isinstance(given, pd.DataFrame) else None
    if coords is not None and (isinstance(coords, str) or len(coords) != 2):
        raise DataError(f"coords must name two columns, such as ['x', 'y']; got {coords!r}.")
    keys: dict[Any, Any] = {}
    if coords is not None or site is not None:
        require_no_total_row(table, site if coords is None else coords[0])
    for name in () if coords is None else coords:
        keys[table.find(name)] = table.numbers(name) + 0.0  # -0.0 becomes 0.0
    names = [*keys, "plot" if plot is None else table.find(plot)]
    points, plots = np.array(list(keys.values())).T, None
    if coords is not None and len(keys) < 2:
        raise DataError(f"coords names the column {names[0]!r} twice.")
    if plot is not None:
        codes, labels = table.labels(plot)
        keys[names[-1]] = plots = labels.to_numpy()[codes]
    if site is not None:
        site, (codes, labels) = table.find(site), table.labels(site)
        keys[site], ids = codes, labels.take(codes)

    where = firsts = np.arange(len(table))
    if repeated:
        where = np.zeros(len(table), np.int64)
        for key in keys.values():
            where = pd.factorize(where * len(table) + pd.factorize(key)[0])[0]
        firsts = np.unique(where, return_index=True)[1]
        plots = None if plots is None else plots[firsts]
        ids = None if ids is None else ids[firsts]

    def place(number: int) -> str:
        return table.place(firsts[number])

    if site is not None and ids is not None and not ids.is_unique:
        again = int(np.argmax(ids.duplicated()))
        raise DataError(
            f"Column {site!r} gives the name {shown(ids.tolist()[again])} to a second site in "
            f"{place(again)}. Each site needs a name of its own, also in different plots."
        )
    if coords is None:
        ids = pd.RangeIndex(len(table)) if ids is None else ids
        return table, UnlocatedSites(ids, plots, names[-1], site), where
    sites = Sites(points[firsts], plots, names, place, ids, site)
    warn_of_strays(sites, place)
    return table, sites, where


def wide_maps(given: Any, columns: SiteColumns, times: Any, positive: Any) -> tuple[Maps, bool]:
    """Return the maps, and whether their columns were listed oldest first."""
    table, sites, rows = _read_sites(given, columns, repeated=False)
    listed = [table.find(name) for name in ([times] if isinstance(times, str | int) else times)]
    if not listed:
        raise DataError("times is empty; name the columns that hold the states.")
    require_size(len(listed), len(table))
    order, labels = _chronological(as_names(listed, len(listed), "times"))
    states = np.ascontiguousarray(table.states(listed, positive).T[order])
    rest = from_rows(table.covariates([*columns.used, *listed]), rows[None])
    return Maps(states, sites, labels.rename("time"), rest), bool(np.all(np.diff(order) > 0))


def long_maps(given: Any, columns: SiteColumns, state: Any, time: Any, positive: Any) -> Maps:
    repeated = columns.coords is not None or columns.site is not None
    if time is not None and not repeated:
        raise DataError("Say which site each row is about, with coords= or site=.")
    (table, sites, where), stated = _read_sites(given, columns, repeated), None
    when: Ints
    labels: pd.Index[Any]
    if time is None:
        when, labels = np.zeros(len(table), np.intp), pd.RangeIndex(1, name="time")
    else:
        moments = table.times(time)
        when, labels = moments.codes, moments.labels.rename(table.find(time))
        stated = None if moments.kind == "label" else moments.distinct
    require_size(len(labels), len(sites))
    require_repeats(len(table), len(labels), len(sites))
    _warn_of_lone_times(labels, when, table.place)

    rows = np.full((len(labels), len(sites)), -1)
    rows[when, where] = np.arange(len(table))
    if (lost := np.flatnonzero(rows[when, where] != np.arange(len(table)))).size:
        row = lost[0]
        moment = "" if time is None else f" at time {labels[when[row]]}"
        raise DataError(
            f"Duplicate {'coordinates' if sites.located else 'rows'}: {table.place(row)} and "
            f"{table.place(rows[when[row], where[row]])} both give {sites.describe(where[row])}"
            f"{moment}. Keep one, or name the column that tells them apart as time= or plot=."
        )
    states = np.append(table.states([state], positive), np.nan)[rows]
    rest = from_rows(table.covariates([*columns.used, state, time]), rows)
    return Maps(states, sites, labels, rest, stated)


def onset_maps(given: Any, columns: SiteColumns, onset: Any, end: Any, times: Any) -> Maps:
    if end is not None and times is not None:
        raise ValueError("Give end= or times=, not both.")
    table, sites, rows = _read_sites(given, columns, repeated=False)
    onsets = table.times(onset, missing=True)
    if not len(onsets.distinct):
        raise DataError(f"Column {table.find(onset)!r} holds no onset.")
    values: Floats | Ints
    if times is None:
        values = _whole_steps(onsets, end, len(sites))
        labels: pd.Index[Any] = pd.Index(values)
    else:
        surveys = to_times(as_column(list(times), "times"))
        values, labels = surveys.distinct, surveys.labels
        if surveys.kind != onsets.kind or onsets.kind not in ("number", "date"):
            raise DataError(
                f"times and the onsets must both be numbers, or both dates; they hold "
                f"{listing(labels, 3) or 'nothing'} and {listing(onsets.labels, 3)}."
            )
        require_size(len(values), len(sites))
    states = (onsets.values <= values[:, None]).astype(np.float64)  # a missing onset never comes
    rest = from_rows(table.covariates([*columns.used, onset]), rows[None])
    return Maps(states, sites, labels.rename("time"), rest)


def _whole_steps(onsets: Times, end: Any, n_sites: int) -> Ints:
    """Return the times from the first onset to the end, in the longest step that hits them all."""
    known = onsets.distinct
    if end is not None:
        stated = to_times(as_column([end], "end"))
        if stated.kind == "number" and stated.values[0] < known[0]:
            raise DataError(f"end={shown(end)} comes before every onset.")
        last = stated.values[0] if stated.kind == "number" else np.nan
        known = np.append(known[known < last], last)
    if onsets.kind != "number" or not np.all((known % 1 == 0) & (np.abs(known) < 2**53)):
        raise DataError(
            "Unless the onsets and end= are whole numbers, they do not say when the maps were "
            "made. List those times as times=."
        )
    first, last = int(known[0]), int(known[-1])
    step = int(np.gcd.reduce(known.astype(np.int64) - first)) or 1
    require_size((last - first) // step + 1, n_sites)
    return np.arange(first, last + 1, step)


def warn_of_strays(sites: Sites, place: Callable[[int], str]) -> None:
    if (strays := np.flatnonzero(sites.strays)).size:
        more = f" (and {len(strays) - 1} more like it)" if len(strays) > 1 else ""
        warnings.warn(
            f"The coordinates in {place(strays[0])}{more} are {sites.describe(strays[0])}, far "
            "from all others. If that is a slip or a code for no data, correct it or leave the "
            "site out: it loses its neighbors, and would rule a trend in the coordinates.",
            DataWarning,
            stacklevel=4,
        )


def _warn_of_lone_times(labels: "pd.Index[Any]", when: Ints, place: Callable[[int], str]) -> None:
    """A mistyped time makes a map of its own, nearly empty, which cuts the others apart."""
    sizes = np.bincount(when)
    if sizes.max() >= 10 and sizes.min() <= max(1, sizes.max() // 100):
        lone = int(sizes.argmin())
        warnings.warn(
            f"The time {labels[lone]} in {place(int(np.argmax(when == lone)))} has {sizes[lone]} "
            f"of up to {sizes.max():,} sites, and counts as a map in which the rest are missing. "
            "If it is mistyped, correct it.",
            DataWarning,
            stacklevel=4,
        )


def _chronological(columns: "pd.Index[Any]") -> tuple[Ints, "pd.Index[Any]"]:
    """Order column names that are numbers or dates. Others stay as the user listed them."""
    try:
        moments = to_times(as_column(columns.to_numpy(), "times"))
        if moments.kind in ("number", "date") and len(moments.labels) == len(columns):
            return np.argsort(moments.codes), moments.labels
    except DataError:
        pass
    return np.arange(len(columns)), columns
