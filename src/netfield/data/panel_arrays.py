"""Reads the arrays that describe a panel or its sites: covariates, states and networks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.data.arrays import as_numbers, as_states, rectangular
from netfield.data.column import spell
from netfield.data.formula import Recipe
from netfield.data.table import Table, as_table
from netfield.runtime.arrays import Bits, Floats, Ints, Mask
from netfield.runtime.errors import DataError, listing


def visit_columns(
    covariates: Any, subjects: int, visits: int, names: Sequence[Any] = ()
) -> dict[Any, NDArray[Any]]:
    """Return each covariate as (subjects, visits). ``names`` are those of a plain array's."""
    if covariates is None:
        return {}
    if isinstance(covariates, Table) or hasattr(covariates, "columns"):
        frame = as_table(covariates).covariates()
        if len(frame) not in (1, subjects, subjects * visits):
            raise DataError(
                f"covariates has {len(frame)} rows. Give one for each of the {subjects} subjects, "
                f"or one for each of their {subjects * visits} visits."
            )
        rows = min(len(frame), subjects)
        covariates = {name: np.asarray(cells).reshape(rows, -1) for name, cells in frame.items()}
    elif isinstance(covariates, pd.Series) and covariates.name is not None and not names:
        covariates = {covariates.name: covariates}
    elif not isinstance(covariates, Mapping):
        array = rectangular(covariates, "covariates", (0, 1, 2, 3))
        if array.ndim < 2 or (array.ndim == 2 and len(names) == 1):
            array = array[..., None]
        elif array.ndim == 2:
            array = array[:, None, :]
        keys = names or [f"x{j + 1}" for j in range(array.shape[-1])]
        if len(keys) != array.shape[-1]:
            raise DataError(f"The last axis of covariates must hold {listing(map(repr, keys))}.")
        covariates = {name: array[..., j] for j, name in enumerate(keys)}
    return {name: _by_visit(value, name, subjects, visits) for name, value in covariates.items()}


def step_design(recipe: Recipe, columns: dict[Any, Any], subjects: int, visits: int) -> Floats:
    """Return the (subjects, visits - 1, terms) design of the steps; no step ends at visit 0."""
    if visits == 1:
        return np.empty((subjects, 0, len(recipe.names)))
    later = {name: column[:, 1:] for name, column in columns.items()}
    return recipe.apply(later or None, (subjects, visits - 1))


def _by_visit(value: Any, name: Any, subjects: int, visits: int) -> NDArray[Any]:
    array = rectangular(value, f"Covariate {name!r}", (0, 1, 2))
    if array.shape == (subjects,):
        if subjects == visits > 1:
            raise DataError(
                f"Covariate {name!r} has {subjects} values, and there are as many subjects as "
                f"visits. Give it the shape ({subjects}, 1) or (1, {visits})."
            )
        array = array[:, None]
    try:
        return np.broadcast_to(array, (subjects, visits))
    except ValueError:
        raise DataError(
            f"Covariate {name!r} has shape {array.shape}. Give a value for each of the {subjects} "
            f"subjects, or each of the {visits} visits, or an array of ({subjects}, {visits})."
        ) from None


def site_positions(names: Any, sites: "pd.Index[Any]", what: str) -> Ints:
    """Return where each name stands among the sites; 7 matches "7"."""
    place = {spell(site): j for j, site in enumerate(sites)}
    unknown = [name for name in names if spell(name) not in place]
    if unknown:
        raise DataError(
            f"{what} names {listing(map(repr, unknown))}, which is not among {listing(sites)}."
        )
    return np.array([place[spell(name)] for name in names], dtype=np.intp)


def in_site_order(value: Any, sites: "pd.Index[Any]", what: str) -> Any:
    """Turn a mapping or labelled Series into a list by site; pass anything else through."""
    labelled = isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex)
    if not (labelled or isinstance(value, Mapping)):
        return value
    given = dict(value.items())
    places = site_positions(given, sites, what)
    if len(set(places)) < len(sites):
        raise DataError(f"{what} has no value for {listing(sites.delete(places))}.")
    values = list(given.values())
    return [values[i] for i in np.argsort(places)]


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


def _sorted_square(matrix: Any, sites: "pd.Index[Any]", name: str) -> Any:
    """Sort a labelled square frame by site; pass anything else through."""
    if not isinstance(matrix, pd.DataFrame) or isinstance(matrix.columns, pd.RangeIndex):
        return matrix
    rows = matrix.columns if isinstance(matrix.index, pd.RangeIndex) else matrix.index
    orders = [np.argsort(site_positions(labels, sites, name)) for labels in (rows, matrix.columns)]
    return matrix.iloc[orders[0], orders[1]]


def site_matrix(value: Any, name: str, sites: Any) -> tuple[Floats, Any]:
    """Return a square matrix with a zero diagonal, and the sites' names, which a frame may give."""
    if isinstance(value, pd.DataFrame) and value.shape[0] == value.shape[1]:
        sites = pd.Index(value.columns if sites is None else list(sites))
        value = _sorted_square(value, sites, name)
    matrix = as_numbers(value, name, 2)
    if matrix.shape[0] != matrix.shape[1] or not len(matrix):
        raise DataError(f"{name} must be a square matrix of sites, not of shape {matrix.shape}.")
    if np.diag(matrix).any():
        raise DataError(f"{name} must have a zero diagonal: a site has no effect on itself.")
    return matrix, sites


def _listed_pairs(network: Any, sites: "pd.Index[Any]") -> list[Any] | None:
    """Return the pairs that a graph, an edge table or a collection lists; None for a matrix."""
    square = (len(sites), len(sites))
    if hasattr(network, "is_directed"):
        return list(network.edges())
    if hasattr(network, "columns") or isinstance(network, Table):
        table = as_table(network) if len(network) else None
        if table is None:
            return []
        ends = ["source", "target"] if "source" in table and "target" in table else None
        if ends is None and getattr(network, "shape", None) == square:
            return None
        frame = table.to_pandas()
        if ends is None and frame.shape[1] != 2:
            raise DataError("A table of pairs needs two columns, or columns source and target.")
        return list(frame[[table.find(end) for end in ends or table.names]].to_numpy(dtype=object))
    rows = network if hasattr(network, "shape") else list(network)
    shape = np.shape(rows) if hasattr(rows, "toarray") else rectangular(rows, "network").shape
    if shape == square and not (isinstance(rows, list) and isinstance(rows[0], tuple)):
        return None
    if shape != (0,) and shape[1:] != (2,):
        raise DataError(f"network has shape {shape}. Give pairs of sites, or a matrix of {square}.")
    return list(rows)


def candidate_pairs(network: Any, sites: "pd.Index[Any]", directed: bool) -> Mask:
    """Return [source, target] marks from a matrix, pairs, an edge table or a NetworkX graph."""
    allowed = np.full((len(sites), len(sites)), network is None)
    pairs = [] if network is None else _listed_pairs(network, sites)
    if pairs is None:
        matrix = network.toarray() if hasattr(network, "toarray") else network
        if hasattr(matrix, "columns") and not isinstance(matrix, pd.DataFrame):
            matrix = as_table(matrix).to_pandas()
        allowed = as_numbers(_sorted_square(matrix, sites, "network"), "network", 2) != 0
    else:
        ends = site_positions([site for pair in pairs for site in pair], sites, "network")
        allowed[ends[::2], ends[1::2]] = True
    np.fill_diagonal(allowed, False)
    one_way = directed and (not hasattr(network, "is_directed") or network.is_directed())
    return allowed if one_way else allowed | allowed.T
