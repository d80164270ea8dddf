"""The latent network model with known parameters: it simulates and predicts."""

from dataclasses import replace
from typing import Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from netfield.containers.container import holding, record_of, require_container
from netfield.containers.graph.graph import Graph
from netfield.formulas.recipe import Recipe, known_coefficients
from netfield.inference.process import Process, Simulator
from netfield.runtime.arrays import Floats, Matrix, read_only
from netfield.runtime.rng import Rng, generator
from netfield.runtime.settings import number, one_of
from netfield.tables.arrays import require_distinct
from netfield.tables.inputs import CovariateValues, Named

Aggregate: TypeAlias = Literal["sum", "mean"]


def parameter_names(own: Recipe, susceptibility: Recipe) -> tuple[str, ...]:
    """Return the names of (delta, beta, gamma)."""
    names = ("delta", *own.names, *(f"susceptibility[{name}]" for name in susceptibility.names))
    require_distinct(names, "parameters", "Rename that covariate.")
    return names


def node_matrix(recipe: Recipe, graph: Graph) -> Floats:
    """Return the design matrix of all the graph's nodes."""
    require_container(graph, Graph, "This")
    variables = record_of(graph).variables(recipe.variables) if recipe.terms else None
    return recipe.apply(variables, graph.n_nodes)


class LatentNetworkProcess(Process[Graph]):
    """A binary outcome that, in susceptible nodes, also follows the neighbors' covariates.

    Node i is susceptible with log odds ``gamma0 + x_i'gamma``. Its outcome has log odds
    ``beta0 + x_i'beta``, plus ``delta * sum_j a_ij x_j'beta`` if it is susceptible.

    Parameters
    ----------
    beta : sequence or mapping
        The intercept, then a coefficient for each covariate in order; or coefficients by name,
        such as ``{"Intercept": 0.5, "age": -1.0}``.
    delta : float
        The strength of the neighbors' influence.
    susceptibility : float, sequence or mapping, default 0
        Gamma, given as ``beta`` is. By default every node is susceptible with probability 1/2.
    aggregate : {"sum", "mean"}
        Whether a node feels the sum or the mean of its neighbors.

    Examples
    --------
    >>> process = nf.LatentNetworkProcess([0.5, -1, 1], delta=0.1, susceptibility=[0, -1, 1])
    >>> graph = process.simulate(nf.designs.latent_graph(rng=0), rng=1)
    """

    _container = Graph

    def __init__(
        self,
        beta: Named,
        delta: float,
        susceptibility: Named = 0.0,
        *,
        aggregate: Aggregate = "sum",
    ) -> None:
        one_of(aggregate, "aggregate", ("sum", "mean"))
        self._beta, self._own = known_coefficients(beta)
        self._gamma, self._susceptibility = known_coefficients(susceptibility, "susceptibility")
        self._delta, self._aggregate = number(delta, "delta"), aggregate
        parameter_names(self._own, self._susceptibility)
        own, other = self._own, self._susceptibility
        if (own.variables, own.positional) == (other.variables, other.positional):
            self._susceptibility = own  # so that the columns are read once

    @classmethod
    def _fitted(
        cls, theta: Floats, own: Recipe, susceptibility: Recipe, aggregate: Aggregate
    ) -> Self:
        process = cls.__new__(cls)
        process._beta, process._gamma = np.split(theta[1:], [len(own.names)])
        process._own, process._susceptibility = own, susceptibility
        process._delta, process._aggregate = float(theta[0]), aggregate
        return process

    @property
    def beta(self) -> Floats:
        """The outcome's coefficients, intercept first."""
        return read_only(self._beta)

    @property
    def delta(self) -> float:
        """The strength of the neighbors' influence."""
        return self._delta

    @property
    def susceptibility(self) -> Floats:
        """The coefficients of susceptibility, intercept first."""
        return read_only(self._gamma)

    @property
    def aggregate(self) -> Aggregate:
        """Whether a node feels the "sum" or the "mean" of its neighbors."""
        return self._aggregate

    @property
    def params(self) -> "pd.Series[float]":
        """The parameters, named as a fit names them."""
        names = list(parameter_names(self._own, self._susceptibility))
        return pd.Series(np.concatenate([[self._delta], self._beta, self._gamma]), names)

    def _with_params(self, values: Floats) -> Self:
        return self._fitted(values, self._own, self._susceptibility, self._aggregate)

    def _logits(self, graph: Graph) -> tuple[Floats, Floats, Floats]:
        """Return the log odds of the outcome if not susceptible and if so, and of being so."""
        matrix = node_matrix(self._own, graph)
        lent = matrix[:, 1:] @ self._beta[1:, None]
        alone = self._beta[0] + lent[:, 0]
        swayed = alone + self._delta * record_of(graph).from_neighbors(lent, self._aggregate)[:, 0]
        if self._susceptibility is not self._own:
            matrix = node_matrix(self._susceptibility, graph)
        return alone, swayed, matrix @ self._gamma

    def _probability(self, graph: Graph) -> Floats:
        alone, swayed, prior = map(expit, self._logits(graph))
        probability: Floats = alone + prior * (swayed - alone)
        return probability

    def predict(self, graph: Graph) -> "pd.Series[float]":
        """Return each node's probability of the outcome 1. No outcome is read.

        Parameters
        ----------
        graph : Graph

        Returns
        -------
        Series
            Indexed by node.
        """
        return pd.Series(self._probability(graph), graph.nodes, name="probability")

    def posterior(self, graph: Graph) -> "pd.Series[float]":
        """Return each node's probability of being susceptible, given its outcome if known.

        Parameters
        ----------
        graph : Graph

        Returns
        -------
        Series
            Indexed by node.
        """
        alone, swayed, prior = self._logits(graph)
        sign = np.nan_to_num(2 * graph.outcome - 1)  # 0 where unknown, which gives no evidence
        evidence = log_expit(sign * swayed) - log_expit(sign * alone)
        return pd.Series(expit(prior + evidence), graph.nodes, name="susceptible")

    def simulate(
        self, graph: Graph | Matrix, covariates: CovariateValues | None = None, rng: Rng = None
    ) -> Graph:
        """Draw an outcome for every node.

        Parameters
        ----------
        graph : Graph or matrix
            The network with its covariates, or an adjacency matrix.
        covariates : table or array_like, optional
            Goes with a matrix: a row for each node.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Graph
            The same network with the new outcomes.
        """
        if not isinstance(graph, Graph):
            graph = Graph(None, graph, covariates)
        elif covariates is not None:
            raise ValueError("A Graph brings its own covariates; covariates= goes with a matrix.")
        # Nodes are independent, so their susceptibility need not be drawn.
        probability = self._probability(graph)
        result: Graph = graph.with_outcome(generator(rng).random(graph.n_nodes) < probability)
        return result

    def _simulator(self, graph: Graph) -> Simulator[Graph]:
        network, probability = record_of(graph), self._probability(graph)

        def draw(rng: np.random.Generator) -> Graph:
            outcome = rng.random(len(probability)) < probability
            known = np.where(np.isnan(network.outcome), np.nan, outcome)
            return holding(Graph, replace(network, outcome=known))

        return draw

    def __repr__(self) -> str:
        return (
            f"LatentNetworkProcess(beta={self._beta.tolist()}, delta={self._delta}, "
            f"susceptibility={self._gamma.tolist()}, aggregate={self._aggregate!r})"
        )
