"""Tells the influence of neighbors' covariates from an effect of how many neighbors a node has.

Unless a covariate's mean is zero, its sum over neighbors grows with their number. An outcome that
depends on degree alone then looks like influence, whoever the neighbors are.
"""

import math
from collections.abc import Callable

import numpy as np

from netfield.containers.graph.network import Network
from netfield.formulas.design import Covariates
from netfield.formulas.editing import quoted
from netfield.formulas.recipe import Recipe
from netfield.formulas.terms import Term
from netfield.inference.advice import AddTerms, Remedy, with_remedy
from netfield.inference.logistic import Logistic
from netfield.kernels.latent.nodes import LatentNodes
from netfield.latent.problem import LatentProblem, null_model
from netfield.latent.region import axis_grid
from netfield.latent.scores import GridScores, grid_pieces
from netfield.networks.node_terms import degree_terms
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import MisfitWarning
from netfield.runtime.run import Run
from netfield.tables.columns.column import fold, spell

_COLLINEAR = 1e-6  # a column is dropped if those before it leave less of its length
_USUAL_CRITICAL_VALUE = 7.5  # of the supremum over the axes, at 5%, with a few covariates
_TELLING_FALL = 3.0  # a smaller fall of the statistic is no sign that degree is at work


def _degree_columns(problem: LatentProblem) -> Floats:
    """Return the degree and its root in standard units, less any that adds nothing new."""
    own, degree = problem.nodes.own, problem.degree / (np.abs(problem.degree).max() or 1.0)
    columns = np.array([degree, np.copysign(np.sqrt(np.abs(degree)), degree)])
    sizes = np.linalg.norm(columns, axis=1)
    columns -= columns.mean(axis=1, keepdims=True)
    kept, basis = [], own / math.sqrt(len(degree))  # the own columns are orthogonal
    for column, size in zip(columns, sizes, strict=True):
        rest = column - basis @ column @ basis
        if (left := np.linalg.norm(rest)) > _COLLINEAR * size:
            kept.append(column * (math.sqrt(len(degree)) / np.linalg.norm(column)))
            basis = np.vstack([basis, rest / left])
    return np.reshape(kept, (-1, len(degree)))


def given_degree(problem: LatentProblem) -> tuple[LatentNodes, Logistic]:
    """Return nodes whose neighbors' covariates are centered, and a null model that has degree."""
    nodes, sum_of_ones, extra = problem.nodes, problem.sum_of_ones, _degree_columns(problem)
    typical = nodes.neighbors @ sum_of_ones / (sum_of_ones @ sum_of_ones or 1.0)
    centered = nodes.neighbors - np.outer(typical, sum_of_ones)
    own = np.concatenate([nodes.own, extra])
    start = np.append(problem.null.coef, np.zeros(len(extra)))
    null = null_model(own, nodes.outcome, start, [str(j) for j in range(len(own))])
    if null is None:  # degree separates the outcomes; centering alone still removes it
        own, extra, null = nodes.own, extra[:0], problem.null
    neighbors = np.concatenate([centered, np.zeros_like(extra)])
    return LatentNodes(nodes.outcome, own, neighbors, nodes.susceptibility), null


def _centered_column(term: Term) -> str:
    name = quoted(term.variable)
    if term.levels is None:
        return f"center({name})"
    return name if term.label == spell(term.variable) else f"C({name})"


def _centered_terms(covariates: Covariates, recipe: Recipe) -> list[str]:
    """Return the formula's terms, with each that is one numeric column centered."""
    if recipe.expression is None:  # a sum of columns
        return [_centered_column(term) for term in recipe.terms]
    from netfield.formulas.parsing import parse  # formulaic is slow to import

    columns, terms = set(map(fold, recipe.names)), []
    for factors in parse(str(covariates))[1:]:
        term = ":".join(quoted(each.label) if each.code is None else each.label for each in factors)
        is_numeric = len(factors) == 1 and fold(factors[0].label) in columns
        is_centered = term.startswith(("center(", "scale("))
        terms.append(f"center({term})" if is_numeric and not is_centered else term)
    return terms


def degree_remedy(network: Network, covariates: Covariates, problem: LatentProblem) -> Remedy:
    """Center the numeric terms and add the degree, as the test given degree does."""
    terms = _centered_terms(covariates, problem.own) + degree_terms(network, problem.own)
    columns = problem.own.variables
    return Remedy(
        {"covariates": AddTerms(terms, columns, replacing=columns)},
        otherwise="These data cannot tell the two apart.",
    )


def degree_warning(
    problem: LatentProblem, finding: str, remedy: Callable[[], Remedy]
) -> tuple[MisfitWarning, ...]:
    """Warn of a finding, unless all nodes' sums have as many terms: then degree is no cause."""
    if np.ptp(problem.sum_of_ones) <= _COLLINEAR * np.abs(problem.sum_of_ones).max():
        return ()
    doubt = MisfitWarning(
        f"The nodes' degree may explain this result: {finding}. A sum over neighbors grows with "
        "their number, so outcomes that depend on degree look like influence."
    )
    return (with_remedy(doubt, remedy()),)


def fit_doubts(
    problem: LatentProblem, remedy: Callable[[], Remedy], run: Run
) -> tuple[MisfitWarning, ...]:
    """Warn as the test would, but from a coarse grid and no draws, which a fit cannot afford."""
    grid = grid_pieces(problem.nodes, axis_grid(len(problem.nodes.susceptibility)))[0]
    adjusted = GridScores(*given_degree(problem), grid, run).statistics.max()
    if adjusted > _USUAL_CRITICAL_VALUE:
        return ()
    plain = GridScores(problem.nodes, problem.null, grid, run).statistics.max()
    if plain < adjusted + _TELLING_FALL:
        return ()
    finding = f"allowing for it lowers the score statistic from {plain:.1f} to {adjusted:.1f}"
    return degree_warning(problem, f"{finding}, which chance can give", remedy)
