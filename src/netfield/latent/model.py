"""The settings of the latent network logistic regression, and its two verbs: test and fit."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from netfield.containers.container import cells_of, holding, record_of, require_container
from netfield.containers.graph.graph import Graph
from netfield.formulas.design import Covariates
from netfield.inference.advice import Adviser
from netfield.inference.model import Model
from netfield.kernels import checks
from netfield.latent.estimation import USUAL_ALPHA, maximum_likelihood, published_em
from netfield.latent.fit import LatentNetworkFit, log_scores
from netfield.latent.problem import LatentProblem, build_problem
from netfield.latent.process import Aggregate, LatentNetworkProcess
from netfield.latent.profile import admits_zero
from netfield.latent.region import default_grid, paper_grid
from netfield.latent.rivals import Rivals
from netfield.latent.score_test import Resampling, ScoreTest, SupremumPlan, score_test
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError, NetfieldWarning, listing
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, number, one_of


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentNetworkLogit(Model[Graph, LatentNetworkFit]):
    """Logistic regression in which some nodes also follow their neighbors' covariates.

    Node i is susceptible with log odds ``gamma0 + x_i'gamma``. Its outcome has log odds
    ``beta0 + x_i'beta``, plus ``delta * sum_j a_ij x_j'beta`` if it is susceptible. Use ``test``
    to ask whether delta is 0, and ``fit`` to estimate it.

    Parameters
    ----------
    covariates : str or list of str
        The right side of a formula, or column names; at least one. Shifting a covariate changes
        the model, since its sum over neighbors grows with their number. ``degree`` is that number.
    susceptibility : str or list of str, optional
        The covariates of susceptibility; by default the same. ``"1"`` makes it constant.
    aggregate : {"sum", "mean"}
        Whether a node feels the sum or the mean of its neighbors.
    prior_sd : float or None, default 2.5
        The SD of a normal penalty on gamma, for centered and scaled covariates. It keeps gamma
        finite. None turns it off, and ``method="paper"`` never uses it.
    max_rounds : int, default 20000
        Where ``method="paper"`` gives up.
    method : {"corrected", "paper"}
        Maximize the likelihood from several starts, or run the published EM.

    References
    ----------
    Zhang, H., Deng, Y., Guo, A. J. X., Hou, Q.-H. and Wu, O. A latent logistic regression model
    with graph data.

    Examples
    --------
    >>> graph = nf.designs.latent_network().simulate(nf.designs.latent_graph(rng=0), rng=1)
    >>> model = nf.LatentNetworkLogit(covariates="x1 + x2")
    >>> test, fit = model.test(graph, rng=0), model.fit(graph)
    """

    _container = Graph
    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {"method": ("paper", "corrected")}

    covariates: Covariates = None
    susceptibility: Covariates = None
    aggregate: Aggregate = "sum"
    prior_sd: float | None = 2.5
    max_rounds: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.aggregate, "aggregate", ("sum", "mean"))
        if self.prior_sd is not None:
            number(self.prior_sd, "prior_sd, if not None,", 1e-3, 1e6)
        count(self.max_rounds, "max_rounds")

    def _problem(self, graph: Graph) -> LatentProblem:
        return build_problem(graph, self.covariates, self.susceptibility, self.aggregate)

    def _fit(self, data: Graph, run: Run) -> LatentNetworkFit:
        problem = self._problem(data)
        if self.method == "paper":
            solution = published_em(problem, self.max_rounds)
        else:
            solution = maximum_likelihood(problem, self.prior_sd, run)
        doubts = solution.warnings
        if not admits_zero(problem, solution.loglik, USUAL_ALPHA):
            doubts += Rivals(problem, record_of(data), self.covariates).fit_doubts(run)
        return LatentNetworkFit(
            _estimates=solution.estimates,
            converged=solution.converged,
            warnings=doubts,
            process=LatentNetworkProcess._fitted(
                solution.estimates.values, problem.own, problem.susceptibility, self.aggregate
            ),
            loglik=float(solution.loglik),
            _graph=data,
            _problem=problem,
            _solution=solution,
            _prior_sd=self.prior_sd,
        )

    def _held_out(
        self, data: Graph, held: Mask, run: Run, network: bool
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        rest = holding(
            Graph, replace(record_of(data), outcome=np.where(held, np.nan, data.outcome))
        )
        if not network:
            return log_scores(data.outcome, self._problem(rest).null_probability(data)), ()
        fit = self._advised_fit(rest, run)
        return fit._log_scores(data), fit.warnings

    def test(
        self,
        graph: Graph,
        draws: int = 1000,
        rng: Rng = None,
        *,
        grid: ArrayLike | None = None,
        resampling: Resampling = "auto",
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ScoreTest:
        """Test delta = 0 by the supremum, over gamma, of the score statistic.

        Parameters
        ----------
        graph : Graph
        draws : int, default 1000
            Draws from the null distribution; ten million at most.
        rng : int or numpy.random.Generator, optional
        grid : array_like, shape (points, coefficients of susceptibility), optional
            Rows (gamma0, gamma...) in the data's units. The default fills a region that is set
            on standardized covariates; that of ``method="paper"`` is [-5, 5] in the data's units.
        resampling : {"auto", "multipliers", "outcomes"}
            "multipliers" is the paper's normal approximation. It rejects too often when the score
            is skewed, as with a rare outcome. "outcomes" redraws the residuals under the null,
            which is slower. "auto" chooses by the skewness, but with ``grid`` or
            ``method="paper"`` it runs the published test and warns of skewness.
        n_jobs : int
            Threads to use; -1 for every core. The result does not depend on it.
        progress : bool, optional
            By default a bar shows on a terminal or in a notebook once the work proves slow.

        Returns
        -------
        ScoreTest
            With ``statistic``, ``pvalue``, ``pvalue_given_degree``, ``advice``,
            ``critical_value(alpha)`` and ``plot()``.
        """
        require_container(graph, Graph, "test")
        one_of(resampling, "resampling", ("auto", "multipliers", "outcomes"))
        draws = count(draws, "draws")
        run = Run(rng, n_jobs, progress)

        def tested() -> ScoreTest:
            problem = self._problem(graph)
            size = len(problem.susceptibility.names)
            plain = given_degree = SupremumPlan(default_grid(size), resampling)
            if grid is not None or self.method == "paper":
                points = _in_standard_units(paper_grid(size) if grid is None else grid, problem)
                published = "multipliers" if resampling == "auto" else resampling
                plain = SupremumPlan(points, published, full_rank=self.method == "paper")
                # A larger grid than the first would raise the p-value for no fault of degree.
                given_degree = SupremumPlan(min(points, given_degree.grid, key=len), resampling)
            rivals = Rivals(problem, record_of(graph), self.covariates)
            test, adviser = (
                score_test(problem, plain, given_degree, draws, rivals, run),
                Adviser(self),
            )
            return replace(test, warnings=adviser.completed(test.warnings), _advice=adviser.advice)

        result = attend(tested, cells_of(graph))
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=2)
        return result


def _in_standard_units(grid: ArrayLike, problem: LatentProblem) -> Floats:
    names = problem.susceptibility.names
    points = checks.floats(grid, "grid", (None, None), low=-1e100, high=1e100)
    if not len(points) or points.shape[1] != len(names):
        raise DataError(
            f"grid needs at least one row, and a column for each of {listing(names)}; its shape "
            f"is {points.shape}."
        )
    units = problem.units[problem.gamma, problem.gamma]
    return np.asarray(np.linalg.solve(units, points.T).T, np.float64)
