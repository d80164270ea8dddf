"""The container of binary maps: times by sites."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.containers.container import Container, chosen, holding
from netfield.containers.field.alignment import aligned
from netfield.containers.field.covariates import in_cell_order, read_covariates
from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites, UnlocatedSites
from netfield.containers.field.tables import (
    SiteColumns,
    long_maps,
    onset_maps,
    require_size,
    warn_of_strays,
    wide_maps,
)
from netfield.formulas.broadcast import is_table
from netfield.kernels.lattice.slabs import slabs
from netfield.runtime.arrays import Floats, read_only
from netfield.runtime.errors import DataError, listing
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import as_names, as_states, rectangular, require_distinct
from netfield.tables.inputs import CovariateValues, Label, Labels, Selection, TableLike, Values
from netfield.tables.labelled import is_numbered
from netfield.tables.table import as_table


class Field(Container[Maps]):
    """Binary states of the same sites at successive times.

    The sites may have any outline, gaps and real coordinates, or be the nodes of a graph and have
    none. A field copies its inputs and cannot be changed.

    Parameters
    ----------
    states : array_like, shape (times, sites) or (sites,)
        0/1, -1/1 or booleans, with NaN where a state is missing.
    coords : array_like, shape (sites, 2), optional
        Without them, neighbors come from a graph, and the columns of a frame name the sites.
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
        coords: ArrayLike | None = None,
        *,
        times: Labels | None = None,
        plots: Values | None = None,
        covariates: CovariateValues | None = None,
    ) -> None:
        if not isinstance(states, pd.Series | pd.DataFrame):
            states = rectangular(states, "states", (1, 2))
        require_size(*(1, *np.shape(states))[-2:])
        ids = states.axes[-1] if isinstance(states, pd.Series | pd.DataFrame) else None
        if coords is not None:
            sites = Sites(coords, plots, ids=ids)
            warn_of_strays(sites, "site {}".format)
        elif np.size(states):
            sites = UnlocatedSites(as_names(ids, np.shape(states)[-1], "states"), plots)
        else:
            raise DataError("states is empty.")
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
        coords: Sequence[Label] | None = None,
        times: Labels,
        site: Label = None,
        plot: Label = None,
        covariates: CovariateValues | None = None,
        positive: Label = None,
    ) -> Self:
        """Read a table with a row for each site and a column for each time.

        Parameters
        ----------
        table : data frame or path
            Columns not named here become covariates of the sites.
        coords : pair of str, optional
        times : list of str
            The columns of states. Years and dates are put in order; other names are taken as
            listed, oldest first.
        site : str, optional
            The column of the sites' names, by which a graph's labels are matched.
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
        maps, in_order = wide_maps(table, SiteColumns(coords, site, plot), times, positive)
        if covariates is not None and not in_order:
            raise DataError("With covariates=, list times oldest first, so that they line up.")
        return holding(cls, _with_covariates(maps, covariates))

    @classmethod
    def from_long(
        cls,
        table: TableLike,
        *,
        coords: Sequence[Label] | None = None,
        state: Label,
        time: Label = None,
        site: Label = None,
        plot: Label = None,
        positive: Label = None,
    ) -> Self:
        """Read a table with a row for each site and time. An absent row is a missing state.

        Parameters
        ----------
        table : data frame or path
            Columns not named here become covariates.
        coords : pair of str, optional
        state : str
        time : str, optional
            Without it, the table is one map.
        site : str, optional
            The column of the sites' names, by which a graph's labels are matched. Several maps
            need this or ``coords``.
        plot : str, optional
            The column that tells independent plots apart.
        positive : optional
            The value that means 1, where the coding does not tell.

        Returns
        -------
        Field
            Its sites are in the order in which they first appear.
        """
        maps = long_maps(table, SiteColumns(coords, site, plot), state, time, positive)
        return holding(cls, maps)

    @classmethod
    def from_onsets(
        cls,
        table: TableLike,
        *,
        onset: Label,
        site: Label = None,
        coords: Sequence[Label] | None = None,
        end: Label = None,
        times: Labels | None = None,
        plot: Label = None,
        covariates: CovariateValues | None = None,
    ) -> Self:
        """Read a table with a row for each site, which says when it turned to 1 for good.

        The maps run from the first onset to the last, in the largest whole steps that hit every
        onset. Fit them with ``absorbing=True``.

        Parameters
        ----------
        table : data frame or path
            Columns not named here become covariates of the sites.
        onset : str
            The column of times. A site stays 0 if its onset is missing, or after the last map.
        site : str, optional
            The column of the sites' names, by which a graph's labels are matched.
        coords : pair of str, optional
        end : number, optional
            The time of the last map, in place of the last onset.
        times : sequence, optional
            The times of all maps. An onset shows in the first at or after it. Needed when onsets
            are dates or fractions.
        plot, covariates
            As for `from_wide`.

        Returns
        -------
        Field
            Its sites are in the order of the rows.
        """
        maps = onset_maps(table, SiteColumns(coords, site, plot), onset, end, times)
        return holding(cls, _with_covariates(maps, covariates))

    @property
    def states(self) -> Floats:
        """The (times, sites) states: 0, 1, or NaN where missing."""
        return read_only(self._record.states)

    @property
    def coords(self) -> Floats | None:
        """The (sites, 2) coordinates, or None if there are none."""
        sites = self._record.sites
        return read_only(sites.coords) if sites.located else None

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
        """Return a long table: site, plot, time, covariates and ``state``, a row for each cell."""
        cells = np.ones(self._record.states.shape, bool)
        columns = {name: values.at(cells) for name, values in self._record.columns().items()}
        sites = self._record.sites
        if not sites.located and sites.id_column is None and "site" not in columns:
            columns = {"site": np.tile(sites.labels(), self.n_times)} | columns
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
        # Its x and y may not be these sites' coordinates, but a column of their names is meant.
        is_named = maps.sites.id_column is not None and maps.sites.id_column in as_table(given)
        with suppress(*[] if is_named else [DataError]):
            given = in_cell_order(given, maps.sites, maps.times.name)
    labels = maps.site_names() + ([] if is_numbered(maps.times) else [maps.times])
    n_times, n_sites = maps.states.shape
    added = interruptibly(
        lambda: read_covariates(given, n_times, n_sites, labels), n_times * n_sites
    )
    return replace(maps, covariates=maps.covariates | added)
