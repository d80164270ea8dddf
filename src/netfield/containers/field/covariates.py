"""Covariates over times and sites, each stored once along the axes in which it varies."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.containers.field.alignment import aligned
from netfield.containers.field.sites import Sites
from netfield.formulas.broadcast import Axis, grid_shape, is_table, named_columns
from netfield.runtime.arrays import Ints, Mask
from netfield.runtime.errors import DataError
from netfield.tables.arrays import rectangular
from netfield.tables.files.frames import Source
from netfield.tables.table import Table, as_table


class Covariate(NamedTuple):
    """One covariate of a field: ``values[rows]`` broadcasts to (times, sites).

    A row of -1 marks a cell without a value.
    """

    values: Any  # a NumPy or pandas array
    rows: Ints

    def at(self, cells: Mask) -> Any:
        """Return the values of the chosen cells, time after time."""
        rows = np.broadcast_to(self.rows, cells.shape)[cells]
        if rows.min(initial=0) >= 0:
            return self.values[rows]
        return pd.api.extensions.take(self.values, rows, allow_fill=True)


FieldCovariates: TypeAlias = dict[Any, Covariate]


def _values(column: "pd.Series[Any]") -> Any:
    return column.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else column.array.copy()


def by_site(values: Any) -> Covariate:
    """Return a covariate that never changes."""
    return Covariate(values, np.arange(len(values))[None, :])


def by_time(values: Any) -> Covariate:
    """Return a covariate that is the same everywhere."""
    return Covariate(values, np.arange(len(values))[:, None])


def during(covariates: FieldCovariates, first: int, end: int) -> FieldCovariates:
    """Return the covariates at the times from ``first`` up to ``end``, if they reach so far."""
    return {
        name: each._replace(rows=each.rows[first:end]) if len(each.rows) > 1 else each
        for name, each in covariates.items()
        if not 1 < len(each.rows) < end
    }


def in_cell_order(given: Any, sites: Sites, time: Any) -> Any:
    """Sort by time and site a table that names or locates the sites; pass any other through."""
    table = as_table(given)
    if sites.id_column is not None and sites.id_column in table:
        site = table.positions(sites.id_column, sites.labels(), "the sites", strict=False)
    elif sites.located and all(name in table for name in sites.axes):
        found: list[Any] = [table.numbers(name) for name in sites.axes]
        known: list[Any] = list(sites.coords.T)
        if sites.plot_labels is not None:
            found.append(table.positions(sites.names[2], sites.plot_labels, "the plots"))
            known.append(sites.plots)
        site = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(found))
    else:
        return given
    turn = table.times(time).codes if time in table else pd.Series(site).groupby(site).cumcount()
    order = np.lexsort((site, np.asarray(turn)))
    if (
        len(site) % len(sites)
        or (site[order].reshape(-1, len(sites)) != np.arange(len(sites))).any()
    ):
        raise DataError(
            f"covariates has coordinates or names of sites, so it needs a row for each of the "
            f"{len(sites)} sites at each time; it has {len(site)} rows, of which "
            f"{np.sum(site < 0)} lie at no site."
        )
    return table.covariates().take(order).reset_index(drop=True)


def read_covariates(
    given: Any, n_times: int | None, n_sites: int, labels: Sequence["pd.Index[Any]"] = ()
) -> FieldCovariates:
    """Copy a mapping of arrays, or a table with a row for each site, time or cell.

    ``labels`` are the names of the sites and the times, by which pandas objects are aligned.
    """
    if not (given is None or is_table(given) or isinstance(given, Mapping)):
        raise DataError("covariates must be a table, or a mapping from names to arrays.")
    covariates, axes = {}, (Axis("time", n_times), Axis("site", n_sites))
    for name, value in named_columns(aligned(given, labels, "covariates")).items():
        value = aligned(value, () if is_table(given) else labels, f"covariate {name!r}")
        if isinstance(value, pd.Series | pd.Categorical):
            flat, shape = _values(pd.Series(value)), value.shape
        else:
            array = rectangular(value, f"Covariate {name!r}")
            flat, shape = array.flatten(), array.shape
        rows = np.arange(len(flat)).reshape(grid_shape(name, shape, *axes))
        covariates[name] = Covariate(flat, rows)
    return covariates


def from_rows(frame: pd.DataFrame, rows: Ints) -> FieldCovariates:
    """Return a frame's columns, given each cell's row. Note which vary along one axis only."""
    covariates = {}
    for name, column in frame.items():
        values, used = _values(column), rows
        codes = pd.factorize(column)[0]
        for shared in (rows.max(axis=0, keepdims=True), rows.max(axis=1, keepdims=True)):
            if np.all((codes[rows] == codes[shared]) | (rows < 0)):
                used = shared
                break
        covariates[name] = Covariate(values, used)
    return covariates


def select(covariates: FieldCovariates, names: Iterable[Any]) -> FieldCovariates:
    """Return those of the named covariates that exist, matching names as a table does."""
    header = Table(Source(list(covariates), [], 0))
    return {name: covariates[header.find(name)] for name in names if name in header}


def positions(sites: Sites) -> FieldCovariates:
    """Return the sites' names, coordinates and plots as covariates, as far as they have them."""
    named = {} if sites.id_column is None else {sites.id_column: sites.labels().to_numpy()}
    covariates = {name: by_site(values) for name, values in (named | sites.axes).items()}
    if sites.plot_labels is not None:
        covariates[sites.names[2]] = by_site(
            pd.Categorical.from_codes(sites.plots, sites.plot_labels)
        )
    return covariates
