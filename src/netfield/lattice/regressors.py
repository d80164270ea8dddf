"""Builds the covariates of each cell from a formula, when fitting and afterwards.

Arrays here have the sites in their sorted order.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.field.covariates import FieldCovariates, select
from netfield.containers.field.maps import Maps
from netfield.formulas.design import Covariates, build_design
from netfield.formulas.recipe import Recipe
from netfield.formulas.standardize import standardize
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError, SizeLimitError, listing
from netfield.tables.columns.column import fold

MAX_COEFFICIENTS = 500


def _frame(variables: FieldCovariates, cells: Mask) -> pd.DataFrame:
    """Return the values of some cells, in the types in which they are stored."""
    columns = {name: values.at(cells) for name, values in variables.items()}
    typed = {
        name: pd.Series(each, dtype=each.dtype if each.dtype == object else None)
        for name, each in columns.items()
    }
    return pd.DataFrame(typed, pd.RangeIndex(int(np.count_nonzero(cells))))


@dataclass(frozen=True, eq=False)
class CovariateEncoding:
    """A recipe. If it gives each time a coefficient, ``times`` are those that have one."""

    recipe: Recipe
    times: "pd.Index[Any] | None" = None

    def columns(
        self, maps: Maps, first: int, end: int, given: FieldCovariates | None = None
    ) -> Floats:
        """Return (columns, times or 1, sites or 1) from ``first`` up to ``end``; NaN if absent.

        With ``given``, whose values come before the maps' own, none may be absent.
        """
        names = self.recipe.variables
        if not names or first >= end:
            return np.ones((len(self.recipe.names), 1, 1))
        variables = select(maps.variables(first, end, self.times), names)
        variables |= select(given or {}, names)
        if lacking := listing(repr(name) for name in names if name not in variables):
            raise DataError(
                f"The data have no {lacking}, which the model uses."
                if given is None
                else f"This needs covariates=, with values of {lacking} at each of its times."
            )
        # Evaluate each distinct row once: by time, by site, or by cell.
        grid = np.broadcast_shapes(*(each.rows.shape for each in variables.values()))
        present: Mask = np.ones(grid, bool)
        frame = _frame(variables, present)
        absent = frame.isna().to_numpy()
        if given is not None and absent.any():
            cell, column = np.argwhere(absent)[0].tolist()
            step, site = divmod(cell, present.shape[1])
            raise DataError(
                f"{frame.columns[column]!r} has no value at site {maps.sites.describe(site)}, in "
                f"map {step + 1} of those to draw. Every cell is drawn; give one in covariates=."
            )
        present = ~np.reshape(absent.any(axis=1), grid)
        columns = np.full((len(self.recipe.names), *present.shape), np.nan)
        if present.any():
            rows = frame if present.all() else frame[present.ravel()]
            columns[:, present] = self.recipe.apply(rows).T
        return columns if grid[-1] == 1 else maps.sites.to_sorted(columns)


class Regressors(NamedTuple):
    """Standardized covariates as (columns, times, sites), and what takes coefficients back."""

    standardized: Floats
    transform: Floats
    encoding: CovariateEncoding

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoding.recipe.names


def _spread(maps: Maps, chosen: Mask, matrix: Floats) -> Floats:
    """Turn the chosen cells' rows into (columns, times, sorted sites); others get the mean."""
    columns = np.empty((matrix.shape[1], *chosen.shape))
    if chosen.all():
        columns[:] = matrix.T.reshape(columns.shape)
    else:
        columns[:] = matrix.mean(axis=0)[:, None, None]
        columns[:, chosen] = matrix.T
    return maps.sites.to_sorted(columns)


def _labelled_cells(maps: Maps, chosen: Mask) -> "pd.Index[Any]":
    when, where = np.nonzero(chosen)
    sites = maps.sites.labels().take(where)
    levels = [sites.get_level_values(level) for level in range(sites.nlevels)]
    times = [maps.times[-len(chosen) :][when]] if len(maps.times) > 1 else []
    return pd.MultiIndex.from_arrays([*times, *levels])


def time_as_category(recipe: Recipe, maps: Maps) -> set[bool]:
    """Return, for the terms that read the time, whether they give each time a coefficient."""
    clock = set(map(fold, maps.time_names()))
    return {term.levels is not None for term in recipe.terms if fold(term.variable) in clock}


def learn_regressors(maps: Maps, covariates: Covariates, seen: Mask) -> Regressors:
    """Return the covariates of a formula. Only the seen cells must have values."""
    if covariates is None:
        ones = np.broadcast_to(1.0, (1, *seen.shape))
        return Regressors(ones, np.ones((1, 1)), CovariateEncoding(Recipe()))
    first, chosen = len(maps.times) - len(seen), maps.sites.from_sorted(seen)
    variables, formula = maps.variables(first, len(maps.times)), fold(str(covariates))
    try:
        named = {name: v.at(chosen) for name, v in variables.items() if fold(name) in formula}
        design = build_design(covariates, named or {"": chosen[chosen]})
    except DataError:
        # Once more with every column and labelled rows, too slow for every fit, so that a name may
        # be spelled loosely and a message names the cell.
        every = _frame(variables, chosen).set_axis(_labelled_cells(maps, chosen))
        design = build_design(covariates, every)
    if len(design.names) > MAX_COEFFICIENTS:
        raise SizeLimitError(
            f"The covariates take {len(design.names):,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}. Group the categories, or leave a covariate out."
        )
    recipe = design.recipe
    # If the time is also a number, reusing an earlier level would stop its trend unasked.
    by_time = time_as_category(recipe, maps) == {True}
    times = maps.times[first:][np.flatnonzero(seen.any(axis=1))] if by_time else None
    matrix, transform = design.standardized()
    return Regressors(_spread(maps, chosen, matrix), transform, CovariateEncoding(recipe, times))


def filled(values: Floats) -> Floats:
    """Give the cells that lack a value the mean of the others, over the last two axes."""
    absent = np.isnan(values)
    if absent.all():
        raise DataError("No cell has values of all the covariates.")
    if not absent.any():
        return values
    return np.where(absent, np.nanmean(values, axis=(-2, -1), keepdims=True), values)


def regressors_everywhere(maps: Maps, encoding: CovariateEncoding, first: int) -> Regressors:
    """Return the covariates of every modelled cell, for refits whose seen cells vary."""
    names, shape = encoding.recipe.names, maps.states[first:].shape
    raw = filled(encoding.columns(maps, first, len(maps.times)))
    rows = np.broadcast_to(raw, (len(names), *shape)).reshape(len(names), -1).T
    matrix, transform = standardize(rows, names)
    return Regressors(matrix.T.reshape(-1, *shape), transform, encoding)
