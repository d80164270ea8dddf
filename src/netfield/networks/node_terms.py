"""The terms that advice may add to a formula for the outcomes on one graph.

All are centered, since in the latent model the neighbor sum of a term whose mean is not zero
grows with a node's degree.
"""

import numpy as np

from netfield.containers.graph.network import Network
from netfield.formulas.editing import quoted
from netfield.formulas.recipe import Recipe
from netfield.inference.advice import AddTerms, Remedy
from netfield.networks.collinearity import extends
from netfield.runtime.arrays import Floats
from netfield.tables.columns.column import fold


def adding(terms: list[str], recipe: Recipe, otherwise: str) -> Remedy:
    options = [{"covariates": AddTerms(terms, recipe.variables)}] if terms else []
    return Remedy(*options, otherwise=otherwise)


def _new_terms(network: Network, recipe: Recipe, candidates: dict[str, Floats]) -> list[str]:
    """Return the candidates, in order, that are not collinear with the terms before them."""
    known = ~np.isnan(network.outcome)
    variables = network.variables(recipe.variables)[known] if recipe.terms else None
    design, terms = recipe.apply(variables, int(known.sum())), []
    for term, values in candidates.items():
        if np.isfinite(values).all() and extends(design, values[known, None]):
            design = np.column_stack([design, values[known]])
            terms.append(term)
    return terms


def degree_terms(network: Network, recipe: Recipe) -> list[str]:
    """Return the degree and its root, unless ``degree`` names a column of other values."""
    degree = network.degree()
    for name, values in network.covariates.items():
        if fold(name) == "degree" and not np.array_equal(values, degree):
            return []
    roots = {"center(sqrt(degree))": np.sqrt(degree)} if degree.min() >= 0 else {}
    return _new_terms(network, recipe, {"center(degree)": degree} | roots)


def squared_terms(network: Network, recipe: Recipe) -> list[str]:
    """Return the squares of the numeric covariates in use."""
    numeric = {fold(term.variable) for term in recipe.terms if term.levels is None}
    squares = {
        f"center({quoted(name)} ** 2)": values.to_numpy(float) ** 2
        for name, values in network.covariates.items()
        if fold(name) in numeric and values.dtype.kind in "iuf"
    }
    return _new_terms(network, recipe, squares)
