"""Reads the arrays that describe a panel or its sites: covariates, states and probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.formulas.broadcast import Axis, grid_shape, is_table, named_columns, require_one_order
from netfield.formulas.recipe import Recipe
from netfield.runtime.arrays import Bits, Floats
from netfield.runtime.errors import DataError
from netfield.tables.arrays import as_numbers, as_states, rectangular
from netfield.tables.labelled import in_site_order


def visit_columns(
    covariates: Any, subjects: int, visits: int, names: Sequence[Any] = ()
) -> dict[Any, NDArray[Any]]:
    """Return each covariate as (subjects, visits). ``names`` are those of a plain array's."""
    columns, axes = {}, (Axis("subject", subjects), Axis("visit", visits))
    # The rows of a table, or of an array with a column for each covariate, are never visits alone.
    by_subject = is_table(covariates) or (
        not isinstance(covariates, Mapping) and rectangular(covariates, "covariates").ndim == 2
    )
    require_one_order(named := named_columns(covariates, names, axes=2))
    for name, value in named.items():
        array = rectangular(value, f"Covariate {name!r}")
        if by_subject and array.ndim == 1:
            if len(array) not in (1, subjects, subjects * visits):
                raise DataError(
                    f"covariates has {len(array)} rows. Give one for each of the {subjects} "
                    f"subjects, or one for each of their {subjects * visits} visits."
                )
            array = array.reshape(min(len(array), subjects), -1)
        shape = grid_shape(name, array.shape, *axes)
        columns[name] = np.broadcast_to(array.reshape(shape), (subjects, visits))
    return columns


def step_design(recipe: Recipe, columns: dict[Any, Any], subjects: int, visits: int) -> Floats:
    """Return the (subjects, visits - 1, terms) design of the steps; no step ends at visit 0."""
    if visits == 1:
        return np.empty((subjects, 0, len(recipe.names)))
    later = {name: column[:, 1:] for name, column in columns.items()}
    return recipe.apply(later or None, (subjects, visits - 1))


def one_state(state: Any, sites: "pd.Index[Any]") -> Bits:
    """Return one subject's state, given in the order of the sites or by their names."""
    values = as_states(in_site_order(state, sites, "state"), "state", 1, missing=False)
    if len(values) != len(sites):
        raise DataError(f"state has {len(values)} values, and there are {len(sites)} sites.")
    return values.astype(np.uint8)


def site_probabilities(
    value: Any, name: str, sites: "pd.Index[Any]", subjects: int | None = None
) -> Floats:
    """Return probabilities given as one number, one a site, or one a subject and site."""
    array = as_numbers(in_site_order(value, sites, name), name)
    shapes: list[tuple[int | None, ...]] = [(), (len(sites),), (subjects, len(sites))]
    if array.shape not in shapes:
        raise DataError(
            f"{name} has shape {array.shape}. Give a number, or one for each of {len(sites)} sites."
        )
    if np.any((array < 0) | (array > 1)):
        raise DataError(f"{name} must lie between 0 and 1.")
    return array
