"""The container of binary maps: times by sites, with coordinates."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.containers.container import Container, chosen, holding
from netfield.containers.field.alignment import aligned, is_numbered
from netfield.containers.field.covariates import (
    from_rows,
    in_cell_order,
    read_covariates,
)
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites
from netfield.formulas.broadcast import is_table
from netfield.kernels.lattice.slabs import slabs
from netfield.runtime.arrays import Floats, Ints, read_only
from netfield.runtime.errors import DataError, DataWarning, SizeLimitError, listing
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import as_names, as_states, rectangular, require_distinct
from netfield.tables.columns.column import as_column
from netfield.tables.columns.times import to_times
from netfield.tables.inputs import CovariateValues, Label, Labels, Selection, TableLike, Values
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


class Field(Container[Maps]):
    """Binary states of the same sites at successive times.

    The sites may have any outline, gaps and real coordinates. A field copies its inputs and cannot
    be changed.

    Parameters
    ----------
    states : array_like, shape (times, sites) or (sites,)
        0/1, -1/1 or booleans, with NaN where a state is missing.
    coords : array_like, shape (sites, 2)
    times : sequence, optional
        The label of each map, oldest first. By default 0, 1, ....
    plots : array_like, shape (sites,), optional
        Each site's plot. Plots are independent: no site has a neighbor in another.
    covariates : mapping or table, optional
        Each holds a value by site, by time, or an array of (times, sites). The coordinates, the
        time and the plot are covariates too, by default named ``x``, ``y``, ``time`` and ``plot``,
        and ``gap`` is the time since the map before. Labelled pandas objects are put in the order
        of the sites, as the index of ``coords`` names them, and of the times.
    """

    def __init__(
        self,
        states: Values,
        coords: ArrayLike,
        *,
        times: Labels | None = None,
        plots: Values | None = None,
        covariates: CovariateValues | None = None,
    ) -> None:
        if not isinstance(states, pd.Series | pd.DataFrame):
            states = rectangular(states, "states", (1, 2))
        require_size(*(1, *np.shape(states))[-2:])
        sites = Sites(coords, plots, ids=_site_axis(states))
        _warn_of_strays(sites, "site {}".format)
        known = sites.known_ids
        if times is not None:
            times = as_names(times, (1, *np.shape(states))[-2], "times")
            known.append(times)
        maps = _as_maps(aligned(states, known, "states"))
        if maps.shape[1] != len(sites) or not len(maps):
            raise DataError(
                f"states has shape {maps.shape}, but must be (times, sites), and coords has "
                f"{len(sites)} sites. A grid of (times, rows, columns) needs reshaping first."
            )
        labels = as_names(times, len(maps), "times")
        if labels.dtype.kind in "iufM" and not labels.is_monotonic_increasing:
            raise DataError(f"times must rise, but they are {listing(labels)}. Sort the maps.")
        self._record = _with_covariates(Maps(maps, sites, labels.rename("time"), {}), covariates)

    @classmethod
    def from_wide(
        cls,
        table: TableLike,
        *,
        coords: Sequence[Label],
        times: Labels,
        plot: Label = None,
        covariates: CovariateValues | None = None,
        positive: Label = None,
    ) -> Self:
        """Read a table with a row for each site and a column for each time.

        Parameters
        ----------
        table : data frame or path
            Columns not named here become covariates of the sites.
        coords : pair of str
        times : list of str
            The columns of states. Years and dates are put in order; other names are taken as
            listed, oldest first.
        plot : str, optional
            The column that tells independent plots apart.
        covariates : mapping or table, optional
            Further covariates, such as each year's rainfall, as for `Field`.
        positive : optional
            The value that means 1, where the coding does not tell.

        Returns
        -------
        Field
            Its sites are in the order of the rows.
        """
        ids, table = _index(table), as_table(table)
        columns = [
            table.find(name) for name in ([times] if isinstance(times, str | int) else times)
        ]
        if not columns:
            raise DataError("times is empty; name the columns that hold the states.")
        require_size(len(columns), len(table))
        order, labels = _chronological(as_names(columns, len(columns), "times"))
        if covariates is not None and np.any(np.diff(order) < 0):
            raise DataError("With covariates=, list times oldest first, so that they line up.")
        points, plots, names = _positions(table, coords, plot)
        sites = Sites(points, plots, names, table.place, ids)
        _warn_of_strays(sites, table.place)
        states = np.ascontiguousarray(table.states(columns, positive).T[order])
        rest = from_rows(table.covariates([*coords, plot, *columns]), np.arange(len(table))[None])
        maps = Maps(states, sites, labels.rename("time"), rest)
        return holding(cls, _with_covariates(maps, covariates))

    @classmethod
    def from_long(
        cls,
        table: TableLike,
        *,
        coords: Sequence[Label],
        state: Label,
        time: Label = None,
        plot: Label = None,
        positive: Label = None,
    ) -> Self:
        """Read a table with a row for each site and time. An absent row is a missing state.

        Parameters
        ----------
        table : data frame or path
            Columns not named here become covariates.
        coords : pair of str
        state : str
        time : str, optional
            Without it, the table is one map.
        plot : str, optional
            The column that tells independent plots apart.
        positive : optional
            The value that means 1, where the coding does not tell.

        Returns
        -------
        Field
            Its sites are in the order in which they first appear.
        """
        ids, table, stated = _index(table), as_table(table), None
        points, plots, names = _positions(table, coords, plot)
        when: Ints
        labels: pd.Index[Any]
        if time is None:
            when, labels = np.zeros(len(table), np.intp), pd.RangeIndex(1, name="time")
        else:
            moments = table.times(time)
            when, labels = moments.codes, moments.labels.rename(table.find(time))
            stated = None if moments.kind == "label" else moments.distinct
        where = np.zeros(len(table), np.int64)
        for key in (*(points + 0.0).T, *([] if plots is None else [plots])):  # -0.0 becomes 0.0
            where = pd.factorize(where * len(table) + pd.factorize(key)[0])[0]
        firsts = np.unique(where, return_index=True)[1]
        require_size(len(labels), len(firsts))
        plots, ids = (None if each is None else each[firsts] for each in (plots, ids))
        sites = Sites(points[firsts], plots, names, ids=ids)
        _warn_of_strays(sites, lambda site: table.place(firsts[site]))
        _warn_of_lone_times(labels, when, table.place)

        rows = np.full((len(labels), len(sites)), -1)
        rows[when, where] = np.arange(len(table))
        if (lost := np.flatnonzero(rows[when, where] != np.arange(len(table)))).size:
            row = lost[0]
            moment = "" if time is None else f" at time {labels[when[row]]}"
            raise DataError(
                f"Duplicate coordinates: {table.place(row)} and "
                f"{table.place(rows[when[row], where[row]])} both give {sites.describe(where[row])}"
                f"{moment}. Keep one, or name the column that tells them apart as time= or plot=."
            )
        states = np.append(table.states([state], positive), np.nan)[rows]
        rest = from_rows(table.covariates([*coords, state, time, plot]), rows)
        return holding(cls, Maps(states, sites, labels, rest, stated))

    @property
    def states(self) -> Floats:
        """The (times, sites) states: 0, 1, or NaN where missing."""
        return read_only(self._record.states)

    @property
    def coords(self) -> Floats:
        """The (sites, 2) coordinates."""
        return read_only(self._record.sites.coords)

    @property
    def times(self) -> "pd.Index[Any]":
        """The label of each map."""
        return self._record.times.copy()

    @property
    def plots(self) -> "pd.Index[Any] | None":
        """Each site's plot, or None if there is only one."""
        labels = self._record.sites.plot_labels
        return None if labels is None else labels.take(self._record.sites.plots)

    @property
    def n_times(self) -> int:
        """The number of maps."""
        return len(self._record.states)

    @property
    def n_sites(self) -> int:
        """The number of sites."""
        return len(self._record.sites)

    def subset(self, *, times: Selection = None, plots: Selection = None) -> Self:
        """Keep some of the maps, or some of the plots.

        Parameters
        ----------
        times : sequence, optional
            Labels from ``field.times``, or a truth value for each. By default, all.
        plots : sequence, optional
            The plots' names. By default, all.

        Returns
        -------
        Field
            A new field, with the maps and sites in the order that they have in this one.
        """
        maps, sites = self._record, None
        if plots is not None:
            if maps.sites.plot_labels is None:
                raise DataError("The field has no plots. Name them with plot= when reading it.")
            kept = chosen(plots, maps.sites.plot_labels, "plots")
            sites = np.flatnonzero(np.isin(maps.sites.plots, kept))
        rows = None if times is None else chosen(times, maps.times, "times")
        return holding(type(self), maps.take(rows, sites))

    def to_frame(self) -> pd.DataFrame:
        """Return a long table: coordinates, plot, time, covariates and ``state``, a row a cell."""
        cells = np.ones(self._record.states.shape, bool)
        columns = {name: values.at(cells) for name, values in self._record.columns().items()}
        require_distinct([*columns, "state"], "columns", "Rename that covariate.")
        return pd.DataFrame({**columns, "state": self._record.states.flatten()})

    def _cells(self) -> int:
        return self._record.states.size

    def __repr__(self) -> str:
        missing = int(np.isnan(self._record.states).sum())
        return (
            f"<Field: {self.n_times} times, {self.n_sites} sites, {missing} missing; "
            f"covariates: {listing(self._record.columns())}>"
        )


def _index(table: object) -> "pd.Index[Any] | None":
    return table.index if isinstance(table, pd.DataFrame) else None


def _site_axis(states: object) -> "pd.Index[Any] | None":
    return states.axes[-1] if isinstance(states, pd.Series | pd.DataFrame) else None


def _as_maps(states: Any) -> Floats:
    """Read states. Zeros and ones go in slabs, which spares memory."""
    array = np.atleast_2d(rectangular(states, "states"))
    if array.dtype.kind in "biuf":
        maps = np.empty(array.shape)
        for rows in slabs(array):
            maps[rows] = part = array[rows]
            if not np.all((part == 0) | (part == 1) | (part != part)):
                break
        else:
            return maps
    return np.atleast_2d(as_states(states, "states"))


def _with_covariates(maps: Maps, given: Any) -> Maps:
    """Add covariates, aligned by whatever labels or coordinates they share with the maps."""
    if given is None:
        return maps
    if is_table(given):
        with suppress(DataError):  # its x and y are not these sites' coordinates
            given = in_cell_order(given, maps.sites, maps.times.name)
    labels = maps.site_names() + ([] if is_numbered(maps.times) else [maps.times])
    n_times, n_sites = maps.states.shape
    added = interruptibly(
        lambda: read_covariates(given, n_times, n_sites, labels), n_times * n_sites
    )
    return replace(maps, covariates=maps.covariates | added)


def _warn_of_strays(sites: Sites, place: Callable[[int], str]) -> None:
    if (strays := np.flatnonzero(sites.strays)).size:
        more = f" (and {len(strays) - 1} more like it)" if len(strays) > 1 else ""
        warnings.warn(
            f"The coordinates in {place(strays[0])}{more} are {sites.describe(strays[0])}, far "
            "from all others. If that is a slip or a code for no data, correct it or leave the "
            "site out: it loses its neighbors, and would rule a trend in the coordinates.",
            DataWarning,
            stacklevel=3,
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
            stacklevel=3,
        )


def _positions(table: Table, coords: Sequence[Any], plot: Any) -> tuple[Floats, Any, list[Any]]:
    """Return each row's coordinates and plot, and the names of their columns."""
    if isinstance(coords, str) or len(coords) != 2:
        raise DataError(f"coords must name two columns, such as ['x', 'y']; got {coords!r}.")
    require_no_total_row(table, coords[0])
    points = np.column_stack([table.numbers(name) for name in coords])
    names = [table.find(name) for name in coords]
    if plot is None:
        return points, None, [*names, "plot"]
    codes, labels = table.labels(plot)
    return points, labels.to_numpy()[codes], [*names, table.find(plot)]


def _chronological(columns: "pd.Index[Any]") -> tuple[Ints, "pd.Index[Any]"]:
    """Order column names that are numbers or dates. Others stay as the user listed them."""
    try:
        moments = to_times(as_column(columns.to_numpy(), "times"))
        if moments.kind in ("number", "date") and len(moments.labels) == len(columns):
            return np.argsort(moments.codes), moments.labels
    except DataError:
        pass
    return np.arange(len(columns)), columns
