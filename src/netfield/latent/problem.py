"""Turns a graph into the well-scaled columns on which the model is tested and fitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from netfield.containers.container import record_of
from netfield.containers.graph.graph import Graph
from netfield.formulas.design import Covariates, Design, build_design
from netfield.formulas.recipe import Recipe
from netfield.inference.estimates import Estimates
from netfield.inference.logistic import Logistic, fit_logistic
from netfield.inference.maximize import maximize
from netfield.kernels.latent.nodes import LatentNodes, null_likelihood
from netfield.latent.process import Aggregate, node_matrix, parameter_names
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing


@dataclass(frozen=True, eq=False)
class LatentProblem:
    """The nodes whose outcome is known, in standard units.

    ``units`` takes (delta, beta, gamma) from those units to the data's. ``null`` is the plain
    logistic regression, the model with delta = 0, in standard units. ``sum_of_ones`` is what each
    node's neighbor sum would be if a covariate were 1 everywhere: its ``degree``, unless the
    neighbors are averaged.
    """

    nodes: LatentNodes
    names: tuple[str, ...]
    units: Floats
    null: Logistic
    own: Recipe
    susceptibility: Recipe
    degree: Floats
    sum_of_ones: Floats

    @property
    def beta(self) -> slice:
        return slice(1, 1 + len(self.own.names))

    @property
    def gamma(self) -> slice:
        return slice(self.beta.stop, len(self.names))

    def estimates(self, theta: Floats, covariance: Floats) -> Estimates:
        """Return estimates in the data's units."""
        return Estimates(self.names, self.units @ theta, self.units @ covariance @ self.units.T)

    def null_estimates(self) -> Estimates:
        """Return the plain logistic regression in the data's units."""
        units, null = self.units[self.beta, self.beta], self.null.estimates
        return Estimates(null.names, units @ null.values, units @ null.covariance @ units.T)

    def null_probability(self, graph: Graph) -> Floats:
        """Return the plain logistic regression's prediction for every node of a graph."""
        probability: Floats = expit(node_matrix(self.own, graph) @ self.null_estimates().values)
        return probability


def null_model(
    columns: Floats, outcome: Floats, start: Floats, names: Sequence[str]
) -> Logistic | None:
    """Fit a logistic regression on (k, nodes) standard columns; None if it has no maximum."""
    end = maximize(null_likelihood(columns, outcome), start, radius=10.0)
    estimates = Estimates(tuple(names), end.point, end.covariance)
    return Logistic(end.point, estimates, end.value, True) if end.converged else None


def build_problem(
    graph: Graph, covariates: Covariates, susceptibility: Covariates, aggregate: Aggregate
) -> LatentProblem:
    """Build the columns, or raise a DataError that names a dead end."""
    known = ~np.isnan(graph.outcome)
    outcome = graph.outcome[known]
    if not len(outcome):
        raise DataError("No node has a known outcome, so there is nothing to fit.")
    if outcome.min() == outcome.max():
        raise DataError(
            f"The outcome is {outcome[0]:.0f} at every node where it is known, and both classes "
            "are needed. Check the outcome column, and positive=."
        )
    network = record_of(graph)
    every = network.variables(covariates, susceptibility).rename_axis("node")
    fitted = every if known.all() else every[known]
    own = build_design(covariates, fitted)
    if len(own.names) == 1:
        raise DataError(
            "Neighbors act through their covariates, so this model needs at least one. Name it in "
            f"covariates=; the graph has {listing(map(repr, every.columns)) or 'none'}."
        )
    other = own if susceptibility is None else build_design(susceptibility, fitted)
    standard, own_units = own.standardized()
    columns = np.ascontiguousarray(standard.T)
    null = null_model(columns, outcome, np.zeros(len(columns)), own.names)
    if null is None:
        # Standard columns mix the covariates, so the cause is named on the original ones.
        causes = fit_logistic(own.matrix, outcome, own.names).warnings or (
            "The logistic regression did not converge.",
        )
        raise DataError(str(causes[0]))

    # Scaled but never centered: a shift would add a multiple of the degree, and change the model.
    lent = (own.matrix if every is fitted else own.recipe.apply(every))[:, 1:]
    sums = network.from_neighbors((own_units[1:, 1:].T @ lent.T).T, aggregate)
    neighbors = np.ascontiguousarray((sums if every is fitted else sums[known]).T)
    sizes = np.sqrt(np.mean(neighbors**2, axis=1))
    if not sizes.any():
        raise DataError(
            "No node with a known outcome has a neighbor whose covariates differ from zero, so "
            "delta cannot be estimated. Check the edges."
        )
    typical_sum = np.exp(np.log(sizes[sizes > 0]).mean())

    degree = sum_of_ones = network.degree()[known]
    if aggregate == "mean":
        sum_of_ones = network.from_neighbors(np.ones((len(known), 1)), aggregate)[known, 0]

    marginal, gamma_units = _centered_and_scaled(other)
    names = parameter_names(own.recipe, other.recipe)
    problem = LatentProblem(
        LatentNodes(outcome, columns, neighbors / typical_sum, marginal),
        names,
        np.zeros((len(names), len(names))),
        null,
        own.recipe,
        other.recipe,
        degree,
        sum_of_ones,
    )
    problem.units[0, 0] = 1 / typical_sum
    problem.units[problem.beta, problem.beta] = own_units
    problem.units[problem.gamma, problem.gamma] = gamma_units
    return problem


def _centered_and_scaled(design: Design) -> tuple[Floats, Floats]:
    """Return the (k, nodes) z-scores that the prior on gamma refers to, and the map back."""
    scores, units = design.z_scores()
    columns = np.array(scores.T, order="C")
    # Turning each long tail to the right keeps a change of sign from moving the test's grid.
    signs = np.where((columns * columns * columns).mean(axis=1) < -1e-9, -1.0, 1.0)
    return columns * signs[:, None], units * signs
