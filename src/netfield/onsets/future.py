"""The covariates that a forecast assumes after each subject's last visit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.panel.arrays import visit_columns
from netfield.containers.panel.visits import Visits
from netfield.formulas.broadcast import in_subject_order
from netfield.formulas.recipe import Recipe
from netfield.formulas.terms import Term
from netfield.onsets.terms import Timescale, copies_of_time
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataWarning, listing
from netfield.tables.columns.column import as_column, fold
from netfield.tables.labelled import covers, label_places


def future_columns(visits: Visits, recipe: Recipe, covariates: Any, steps: int) -> dict[Any, Any]:
    """Return each covariate that is given, as (subjects, steps) in the order of the panel."""
    given = in_subject_order(covariates, visits.subjects)
    if isinstance(given, pd.Series) and covers(label_places(visits.subjects, given.index)):
        given = given.to_numpy()
    recipe.require_used(given)
    if isinstance(given, pd.Series) and all(name in given.index for name in recipe.variables):
        given = {name: given[name] for name in recipe.variables}  # a row of a table
    return visit_columns(given, len(visits.subjects), steps, recipe.variables)


def future_design(
    visits: Visits,
    recipe: Recipe,
    timescale: Timescale,
    ahead: Floats,
    covariates: Any,
    from_middle: bool = False,
) -> Floats:
    """Return the (subjects, horizons, columns) design at the (subjects, horizons) times ahead.

    A covariate that is not given keeps its last value, but the time moves on. With
    ``from_middle`` it acts from the middle of each gap.
    """
    last = visits.starts[1:] - 1
    given = future_columns(visits, recipe, covariates, ahead.shape[1])
    if not recipe.variables:
        return recipe.apply(None, ahead.shape)
    if given and recipe.positional:
        return recipe.apply(given, ahead.shape)
    now = visits.times.values[last, None]
    gaps = np.diff(ahead, axis=1, prepend=now)
    columns = (
        {} if recipe.positional else visits.clock_columns(ahead - from_middle * gaps / 2, gaps)
    )
    stated, read = set(map(fold, given)), set(map(fold, recipe.variables))
    left = [n for n in visits.covariates if recipe.positional or fold(n) in read - stated]
    moving = _moving(visits, timescale, left)
    for name, values in visits.with_covariates_filled().covariates.items():
        columns[name] = np.asarray(values[last])[:, None]
        if name in moving:
            latest = Term(name, str(name)).numbers(as_column(values[last], name))
            columns[name] = latest[:, None] + (ahead - now)
    kept = {name: values for name, values in columns.items() if fold(name) not in stated}
    return recipe.apply(kept | given, ahead.shape)


def _moving(visits: Visits, timescale: Timescale, names: list[Any]) -> list[Any]:
    """Return the covariates that move on with the time. New data's values never decide that."""
    own_name = fold(visits.time_name if timescale.name is None else timescale.name)
    is_time = [n for n in names if fold(n) == own_name and own_name not in timescale.held]
    copies = [n for n in names if fold(n) in timescale.copies and n not in is_time]
    remedy = "Give its future values in covariates=, or write the time's own name in the model."
    if copies:
        finding = "equalled the time at every fitted visit, so the forecast moves it on too"
        warnings.warn(f"{listing(map(repr, copies))} {finding}. {remedy}", DataWarning, 6)
    if timescale.name is None and (alike := copies_of_time(visits, set(names) - set(is_time))):
        finding = "equals the time so far, but is a covariate, and keeps its last value"
        warnings.warn(f"{listing(map(repr, alike))} {finding}. {remedy}", DataWarning, 6)
    return is_time + copies
