"""The covariates that a forecast assumes after each subject's last visit."""

from typing import Any

import numpy as np

from netfield.containers.panel.arrays import visit_columns
from netfield.containers.panel.visits import Visits
from netfield.formulas.recipe import Recipe
from netfield.runtime.arrays import Floats
from netfield.tables.columns.column import fold


def future_design(
    visits: Visits, recipe: Recipe, ahead: Floats, covariates: Any, from_middle: bool = False
) -> Floats:
    """Return the (subjects, horizons, columns) design at the (subjects, horizons) times ahead.

    A covariate that is not given keeps its last value, but the time moves on. With
    ``from_middle`` it acts from the middle of each gap.
    """
    last = visits.starts[1:] - 1
    recipe.require_used(covariates)
    given = visit_columns(covariates, len(last), ahead.shape[1], recipe.variables)
    if not recipe.variables:
        return recipe.apply(None, ahead.shape)
    if given and recipe.positional:
        return recipe.apply(given, ahead.shape)
    gaps = np.diff(ahead, axis=1, prepend=visits.times.values[last, None])
    ahead = ahead - from_middle * gaps / 2
    columns = {} if recipe.positional else visits.clock_columns(ahead, gaps)
    for name, values in visits.with_covariates_filled().covariates.items():
        is_time = np.array_equal(values, visits.times.values)
        columns[name] = ahead if is_time else np.asarray(values[last])[:, None]
    kept = {name: values for name, values in columns.items() if fold(name) not in map(fold, given)}
    return recipe.apply(kept | given, ahead.shape)
