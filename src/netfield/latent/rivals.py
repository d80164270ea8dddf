"""Tells the influence of neighbors' covariates from rival causes, by testing again given each.

Degree. Unless a covariate's mean is zero, its sum over neighbors grows with their number. An
outcome that depends on degree alone then looks like influence, whoever the neighbors are.

Likeness. Where neighbors are alike in a covariate, theirs says something about a node's own: about
its true value, if it is measured with error, and about the part of a curve that a line misses. The
nodes two steps away say nearly as much, and in the model they have no influence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from netfield.containers.graph.network import Network
from netfield.formulas.design import Covariates
from netfield.inference.advice import with_remedy
from netfield.inference.logistic import Logistic
from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid
from netfield.latent.estimation import USUAL_ALPHA
from netfield.latent.problem import LatentProblem, null_model
from netfield.latent.region import axis_grid
from netfield.latent.remedies import curve_remedy, degree_remedy
from netfield.latent.scores import GridScores, grid_pieces
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import MisfitWarning
from netfield.runtime.run import Run

_COLLINEAR = 1e-5  # a column is dropped if those before it leave less of its length
_USUAL_CRITICAL_VALUE = 7.5  # of the supremum over the axes, at 5%, with a few covariates
_MOST_COVARIATES = 10  # the strongest make the network term; more columns would only cost power
_TELLING_FALL = 3.0  # a smaller fall of the statistic is no sign that a rival is at work


class NullModel(NamedTuple):
    nodes: LatentNodes
    logistic: Logistic

    def statistic(self, pieces: list[SusceptibilityGrid], run: Run) -> float:
        return max(float(GridScores(*self, piece, run).statistics.max()) for piece in pieces)


def _new_columns(own: Floats, columns: Floats) -> Floats:
    """Return the columns in standard units, less any that adds nothing to those before it."""
    centered = columns - columns.mean(axis=1, keepdims=True)
    every = np.concatenate([own, centered])
    left, kept = every @ every.T, []  # the products of what the columns so far leave of the rest
    least = np.append(np.zeros(len(own)), _COLLINEAR**2 * np.einsum("ij,ij->i", columns, columns))
    for j, floor in enumerate(least):
        if left[j, j] > floor:
            left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])
            kept += [j - len(own)] * (j >= len(own))
    return np.asarray(centered[kept] / centered[kept].std(axis=1, keepdims=True))


def _given(base: NullModel, columns: Floats, neighbors: Floats | None = None) -> NullModel:
    """Add a node's own columns, which neighbors do not lend, unless they separate the outcomes."""
    nodes, extra = base.nodes, _new_columns(base.nodes.own, columns)
    own, start = np.concatenate([nodes.own, extra]), np.append(base.logistic.coef, 0 * extra[:, 0])
    null = null_model(own, nodes.outcome, start, [str(j) for j in range(len(own))])
    if null is None:
        own, extra, null = nodes.own, extra[:0], base.logistic
    lent = np.concatenate([nodes.neighbors if neighbors is None else neighbors, 0 * extra])
    return NullModel(LatentNodes(nodes.outcome, own, lent, nodes.susceptibility), null)


class Rivals:
    """The null models that allow for each rival, and the warnings if one explains a finding."""

    def __init__(self, problem: LatentProblem, network: Network, covariates: Covariates) -> None:
        self._problem, self._network, self._covariates = problem, network, covariates
        self._plain = NullModel(problem.nodes, problem.null)

    def coarse_grid(self) -> list[SusceptibilityGrid]:
        nodes = self._problem.nodes
        return grid_pieces(nodes, axis_grid(len(nodes.susceptibility)))

    def given_degree(self) -> NullModel:
        """Center the neighbors' covariates, and add the degree and its root."""
        sums, ones = self._problem.nodes.neighbors, self._problem.sum_of_ones
        centered = sums - np.outer(sums @ ones / (ones @ ones or 1.0), ones)
        degree = self._problem.degree / (np.abs(self._problem.degree).max() or 1.0)
        columns = np.array([degree, np.copysign(np.sqrt(np.abs(degree)), degree)])
        return _given(self._plain, columns, centered)

    def _given_likeness(self) -> tuple[NullModel, bool]:
        """Add a cubic in each covariate, and its mean two steps away. Tell if the cubics count."""
        network, known = self._network, ~np.isnan(self._network.outcome)
        recipe = self._problem.own
        values = recipe.apply(network.variables(recipe.variables))[:, 1:]
        sizes = values.std(axis=0)
        strength = np.abs(self._problem.null_estimates().values[1:]) * sizes
        kept = np.argsort(-strength)[:_MOST_COVARIATES]
        values = (values[:, kept] - values[:, kept].mean(axis=0)) / sizes[kept]
        own = values[known].T
        curved = _given(self._plain, np.concatenate([own * own, own * own * own]))
        gain = 2 * (curved.logistic.loglik - self._plain.logistic.loglik)
        added = len(curved.nodes.own) - len(self._plain.nodes.own)
        is_curved = bool(added and chdtrc(added, gain) < USUAL_ALPHA)
        return _given(curved, _two_step_means(network, values)[known].T), is_curved

    def degree_doubts(self, finding: str) -> tuple[MisfitWarning, ...]:
        """Warn of a finding, unless all nodes' sums have as many terms: then degree is no cause."""
        ones = self._problem.sum_of_ones
        if np.ptp(ones) <= _COLLINEAR * np.abs(ones).max():
            return ()
        doubt = MisfitWarning(
            f"The nodes' degree may explain this result: {finding}. A sum over neighbors grows "
            "with their number, so outcomes that depend on degree look like influence."
        )
        remedy = degree_remedy(self._network, self._covariates, self._problem.own)
        return (with_remedy(doubt, remedy),)

    def likeness_doubts(
        self, faded: Callable[[NullModel], str | None]
    ) -> tuple[MisfitWarning, ...]:
        """Warn if a finding has ``faded`` given likeness, which that says in words."""
        null, is_curved = self._given_likeness()
        if not (finding := faded(null)):
            return ()
        cause = "acts along a curve, as one seems to here," if is_curved else "has errors,"
        doubt = MisfitWarning(
            f"Likeness between neighbors may explain this result: {finding}. If they are alike in "
            f"a covariate that {cause} their values stand in for what a node's own term misses."
        )
        return (with_remedy(doubt, curve_remedy(self._network, self._problem.own, is_curved)),)

    def fit_doubts(self, run: Run) -> tuple[MisfitWarning, ...]:
        """Warn as the test would, but from a coarse grid and no draws, which cost too much."""
        pieces = self.coarse_grid()

        def faded(null: NullModel) -> str | None:
            if (adjusted := null.statistic(pieces, run)) > _USUAL_CRITICAL_VALUE:
                return None
            return fall(self._plain.statistic(pieces, run), adjusted)

        of_degree = faded(self.given_degree())
        return (self.degree_doubts(of_degree) if of_degree else ()) + self.likeness_doubts(faded)


def fall(plain: float, adjusted: float) -> str | None:
    """Word the fall of a statistic to a value that chance can give, if it fell far enough."""
    if plain < adjusted + _TELLING_FALL:
        return None
    lowers = f"allowing for it lowers the score statistic from {plain:.1f} to {adjusted:.1f}"
    return f"{lowers}, which chance can give"


def _two_step_means(network: Network, values: Floats) -> Floats:
    """Average (nodes, k) values over the walks of two steps that do not return; 0 without any."""
    links: Any = network.edges.matrix
    if network.edges.weighted or network.edges.directed:  # likeness has no direction
        links = ((abs(links) + abs(links).T) != 0).astype(np.float64)
    degree = np.diff(links.indptr)
    walks = np.maximum(links @ degree - degree, 1)
    sums = np.array([links @ (links @ column) - degree * column for column in values.T])
    return np.asarray((sums / walks).T)
