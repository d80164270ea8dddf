"""The result of fitting the latent network logistic regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit

from netfield.containers.container import record_of
from netfield.containers.graph.graph import Graph
from netfield.inference.check import Diagnostics
from netfield.inference.estimates import Estimates, index_of
from netfield.inference.fit import Fit
from netfield.inference.summary import Summary
from netfield.latent.estimation import USUAL_ALPHA, EstimatorResult
from netfield.latent.likelihood import PenalizedLikelihood
from netfield.latent.problem import LatentProblem
from netfield.latent.process import LatentNetworkProcess, node_matrix
from netfield.latent.profile import Intervals, confidence_set, describe
from netfield.latent.roc import RocCurves, compare_rankings
from netfield.networks.node_statistics import node_diagnostics
from netfield.runtime.arrays import Floats
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.settings import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AGREEMENT = (
    "The model takes outcomes to be independent given the covariates, but those of nearby nodes "
    "are not, so its intervals and its test cannot be trusted. Try LatticeAutologistic on this "
    "graph, in which outcomes depend on neighbors' outcomes."
)


def log_scores(outcome: Floats, probability: Floats) -> Floats:
    """Return the log probability of each outcome; NaN where it is unknown."""
    chance = outcome * probability + (1 - outcome) * (1 - probability)
    logs: Floats = np.log(np.maximum(chance, np.finfo(float).tiny))
    return logs


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentNetworkFit(Fit):
    """A fitted latent network logistic regression.

    ``params`` holds ``delta``, the outcome's coefficients, and ``susceptibility[...]``.

    Attributes
    ----------
    process : LatentNetworkProcess
        The estimates, ready to simulate.
    loglik : float
        The log-likelihood at the estimates, without the penalty.
    """

    process: LatentNetworkProcess
    loglik: float
    _graph: Graph
    _problem: LatentProblem
    _solution: EstimatorResult
    _prior_sd: float | None
    _untested = ("delta",)  # at zero, the susceptibility is not identified

    @property
    def logistic(self) -> pd.DataFrame:
        """The plain logistic regression, which ignores the network, as a table of estimates."""
        return self._logistic.table()

    @cached_property
    def _logistic(self) -> Estimates:
        return self._problem.null_estimates()

    @cached_property
    def _profiles(self) -> dict[float, Intervals]:
        """The confidence sets for delta that are at hand, by alpha. The paper's EM has none."""
        return {USUAL_ALPHA: self._solution.confidence} if self._solution.confidence else {}

    def _confidence_set(self, alpha: float) -> Intervals:
        level = number(alpha, "alpha", 1e-12, 1 - 1e-12)
        if level in self._profiles or not self.converged:
            return self._profiles.get(level, self._profiles[USUAL_ALPHA])
        likelihood = PenalizedLikelihood(self._problem, self._prior_sd)
        with single_threaded_blas():
            return confidence_set(likelihood, self._solution.maxima, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals: ``profile_interval`` for delta, and Wald's for the rest.

        The paper's EM has no profile, so all its intervals are Wald's.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, a row per parameter.
        """
        bounds = self._estimates.interval(alpha)
        if self._profiles and self.converged:
            bounds[0] = self.profile_interval(alpha)
        return pd.DataFrame(bounds, self._estimates.index.copy(), index_of(("lower", "upper")))

    def profile_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval for delta.

        Unlike a Wald interval, it follows the skew of the likelihood. Where the
        deltas that fit are in several pieces, it spans them all, and ``summary`` lists them.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        lower, upper : float
            Infinite if the data set no bound, or the fit did not converge.

        Raises
        ------
        ValueError
            If the fit comes from the paper's EM, which does not maximize the likelihood.
        """
        if not self._profiles:
            raise ValueError("A profile interval needs a fit with method='corrected'.")
        pieces = self._confidence_set(alpha)
        return pieces[0][0], pieces[-1][1]

    def predict(  # type: ignore[override]
        self, graph: Graph | None = None, *, data: Graph | None = None
    ) -> "pd.Series[float]":
        """Return each node's probability of the outcome 1. No outcome is read.

        Parameters
        ----------
        graph : Graph, optional
            Any graph with the model's covariates; by default the fitted one.
        data : Graph, optional
            Another name for ``graph``, as the other models' fits call it.

        Returns
        -------
        Series
            Indexed by node.
        """
        if data is not None and graph is not None:
            raise TypeError("data and graph are two names for one argument; give one.")
        given = data if graph is None else graph
        return self._predict(self._graph if given is None else given)

    @property
    def _fitted(self) -> Graph:
        return self._graph

    def _predict(self, data: Graph) -> "pd.Series[float]":
        return self.process.predict(data)

    def _log_scores(self, data: Graph) -> Floats:
        return log_scores(data.outcome, self.process._probability(data))

    def _diagnostics(self, data: Graph) -> Diagnostics:
        probability = self.process._probability(data)  # no draw changes it
        return node_diagnostics(data, lambda _: probability, self.process._own, _AGREEMENT)

    def posterior(self, graph: Graph | None = None) -> "pd.Series[float]":
        """Return each node's probability of being susceptible, given its outcome if known.

        It contains the outcome, so it must not be used to predict that outcome.

        Parameters
        ----------
        graph : Graph, optional
            By default the fitted one.

        Returns
        -------
        Series
            Indexed by node.
        """
        return self.process.posterior(self._graph if graph is None else graph)

    def roc(self, graph: Graph | None = None) -> RocCurves:
        """Set the ROC curve of ``predict`` beside that of plain logistic regression.

        Parameters
        ----------
        graph : Graph, optional
            Its known outcomes are scored; by default the fitted ones. To judge prediction, pass
            outcomes that the fit did not see (``Graph.with_outcome``).

        Returns
        -------
        RocCurves
            With ``auc``, ``table`` and ``plot()``.
        """
        graph = self._graph if graph is None else graph
        plain = expit(node_matrix(self.process._own, graph) @ self._logistic.values)
        predictions = {"latent": self.process._probability(graph), "logistic": plain}
        return compare_rankings(graph.outcome, predictions)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the histogram of posterior susceptibility.

        A fit that was read has no nodes, and draws its estimates with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        from netfield.plots.estimates import estimates_with_intervals
        from netfield.plots.latent import susceptibility_histogram

        if self._was_read:
            return estimates_with_intervals(self.params, self.conf_int(), ax)
        return susceptibility_histogram(np.asarray(self.posterior()), self._graph.outcome, ax)

    @cached_property
    def _facts(self) -> dict[str, object]:
        graph, outcome, auc = self._graph, self._problem.nodes.outcome, self.roc().auc
        facts: dict[str, object] = {
            "Nodes": f"{graph.n_nodes:,}",
            "Known outcomes": f"{len(outcome):,}, of which {outcome.sum():,.0f} are 1",
            "Edges": record_of(graph).describe_edges(),
        }
        if graph.n_self_loops or graph.n_repeated_edges:
            facts["Dropped"] = f"{graph.n_self_loops} self-loops, {graph.n_repeated_edges} repeats"
        return facts | {
            "Neighbors": self.process.aggregate,
            **self._solution.facts,
            "Log-likelihood": f"{self.loglik:.3f} (plain logistic {self._problem.null.loglik:.3f})",
            "AUC, in sample": f"{auc['latent']:.3f} (plain logistic {auc['logistic']:.3f})",
        }

    def _report(self, alpha: float) -> Summary:
        facts, level = dict(self._facts), f"{100 * (1 - alpha):g}%"
        table = self._estimates.table(alpha)
        if self._profiles and self.converged:
            pieces = self._confidence_set(alpha)
            facts[f"delta, {level} profile"] = describe(pieces)
            table.loc["delta", ["lower", "upper"]] = [pieces[0][0], pieces[-1][1]]
        return Summary(
            "Latent network logistic regression",
            facts,
            {f"Estimates, with {level} intervals": table},
            ["To test delta = 0, use model.test: the Wald p-value is not valid there."],
        )
