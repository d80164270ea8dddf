"""Tells the influence of neighbors' covariates from an effect of how many neighbors a node has.

Unless a covariate's mean is zero, its sum over neighbors grows with their number. An outcome that
depends on degree alone then looks like influence, whoever the neighbors are.
"""

import math

import numpy as np

from netfield.inference.logistic import Logistic
from netfield.kernels.latent.nodes import LatentNodes
from netfield.latent.problem import Problem, null_model
from netfield.latent.region import axis_grid
from netfield.latent.scores import Scores, grid_pieces
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import MisfitWarning
from netfield.runtime.run import Run

_COLLINEAR = 1e-6  # of a column's size, left by the columns before it
_USUAL_CRITICAL_VALUE = 7.5  # of the supremum over the axes, at 5%, with a few covariates
_TELLING_FALL = 3.0  # less is no sign that degree is at work


def _degree_columns(problem: Problem) -> Floats:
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


def given_degree(problem: Problem) -> tuple[LatentNodes, Logistic]:
    """Return nodes whose neighbors' covariates are centered, and a null model that has degree."""
    nodes, carried, extra = problem.nodes, problem.carried, _degree_columns(problem)
    typical = nodes.neighbors @ carried / (carried @ carried or 1.0)
    centered = nodes.neighbors - np.outer(typical, carried)
    own = np.concatenate([nodes.own, extra])
    start = np.append(problem.null.coef, np.zeros(len(extra)))
    null = null_model(own, nodes.outcome, start, [str(j) for j in range(len(own))])
    if null is None:  # degree separates the outcomes; centering alone still removes it
        own, extra, null = nodes.own, extra[:0], problem.null
    neighbors = np.concatenate([centered, np.zeros_like(extra)])
    return LatentNodes(nodes.outcome, own, neighbors, nodes.susceptibility), null


def degree_warning(problem: Problem, finding: str) -> tuple[MisfitWarning, ...]:
    """Word a finding. Where all nodes' sums have as many terms, degree cannot be its cause."""
    if np.ptp(problem.carried) <= _COLLINEAR * np.abs(problem.carried).max():
        return ()
    return (
        MisfitWarning(
            f"The nodes' degree may explain this result: {finding}. A sum over neighbors grows "
            "with their number, so outcomes that depend on degree look like influence. To tell "
            "them apart, center each numeric covariate and add the degree, as in "
            "covariates='center(x) + center(degree)'."
        ),
    )


def fit_doubts(problem: Problem, run: Run) -> tuple[MisfitWarning, ...]:
    """Warn as the test would, but from a coarse grid and no draws, which a fit cannot afford."""
    grid = grid_pieces(problem.nodes, axis_grid(len(problem.nodes.susceptibility)))[0]
    adjusted = Scores(*given_degree(problem), grid, run).statistics.max()
    if adjusted > _USUAL_CRITICAL_VALUE:
        return ()
    plain = Scores(problem.nodes, problem.null, grid, run).statistics.max()
    if plain < adjusted + _TELLING_FALL:
        return ()
    finding = f"allowing for it lowers the score statistic from {plain:.1f} to {adjusted:.1f}"
    return degree_warning(problem, f"{finding}, which chance can give")
