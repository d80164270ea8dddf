"""The settings of the autologistic network, and the steps of its fit."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np

from netfield.autologistic.estimation import (
    solve_adjusted,
    solve_as_published,
    solve_lasso,
    undetermined,
    with_feedback,
)
from netfield.autologistic.fit import AutologisticFit
from netfield.autologistic.misfit import ScoreTests
from netfield.autologistic.penalized import Lasso, Penalized
from netfield.autologistic.problem import Problem, pose
from netfield.autologistic.report import Result
from netfield.autologistic.variance import widen_for_rare_counts
from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.inference.penalty import subject_folds
from netfield.onsets.correction import in_data_units
from netfield.onsets.model import Choice, LassoNetworkModel
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import ConvergenceWarning
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import one_of

# Onsets added to each site in the lasso, whose baselines are not penalized: a fold may have none.
_PSEUDO_COUNT = 0.1
# With an effect this many standard errors from 0, cross-validation has no warning to give.
_CLEAR_EFFECT = 5.0


@dataclass(frozen=True, eq=False, kw_only=True)
class AutologisticNetwork(LassoNetworkModel[AutologisticFit]):
    """Learn which sites turn to an absorbing state together, or after one another.

    The autologistic network model of Shin et al. (2019), fitted to a ``Panel`` by bias-corrected
    pseudo-likelihood, and by the lasso. ``eta0`` links two sites that were both 0 at the last
    visit; ``eta1`` is the effect of a site that was 1 already.

    Parameters
    ----------
    covariates : str or list of str, optional
        The right side of a formula, or column names. A transition takes the values of the visit
        at which it ends. ``gap`` is the time since the previous visit; a formula that uses it
        replaces the model's own allowance for uneven gaps.
    site_covariates : str or list of str, optional
        Likewise, for covariates that have an effect for each site, named as ``sex[T.male][knee]``.
    baselines : {"site", "shared"}, optional
        A baseline for each site, or one intercept for all as in the paper. By default "site", but
        "shared" under ``method="paper"`` without ``site_covariates``.
    network : optional
        The candidate pairs: a list of pairs of sites, a table with ``source`` and ``target``, a
        square matrix or a NetworkX graph. By default, all.
    penalty : float or {"auto", "cv", "cv-1se", "gcv", "bic", "ebic"}
        The lasso's weight against the mean loss, or the rule that chooses it. "auto" is "cv".
    nonnegative : bool
        Keep the lasso's eta at or above 0. Corrected estimates may still dip below.
    folds : int
        Cross-validation folds, each of whole subjects.
    ebic_gamma : float
        EBIC adds ``2 * ebic_gamma * log(parameters)`` to BIC's price of a parameter.
    lagged : bool
        Fit the paper's simple Markov comparator (8): one eta, acting from the last visit only.
    method : {"corrected", "paper"}
        "paper" takes all gaps as equal, penalizes beta too, takes one correction step from the
        lasso, and has a plain sandwich that leaves the centering out.

    Examples
    --------
    >>> import netfield as nf
    >>> panel = nf.designs.autologistic().simulate(n_subjects=500, n_visits=7, rng=0)
    >>> fit = nf.AutologisticNetwork(nonnegative=True).fit(panel, rng=0)
    """

    baselines: Literal["site", "shared"] | None = None
    lagged: bool = False

    _pairs_only: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.lagged, "lagged", (False, True))
        one_of(self.baselines, "baselines", (None, "site", "shared"))
        if self.baselines == "shared" and self.site_covariates is not None:
            raise ValueError(
                "An effect for each site needs a baseline for each. Leave out baselines='shared', "
                "or move site_covariates= into covariates=."
            )

    def _fit(self, data: Panel, run: Run) -> AutologisticFit:
        # With thousands of sites, the tables of pairs are far larger than the panel.
        return attend(lambda: self._estimate(data, run), len(data.sites) ** 2)

    def _estimate(self, data: Panel, run: Run) -> AutologisticFit:
        published = self.method == "paper"
        shared = published and self.site_covariates is None
        problem = pose(
            record_of(data),
            self,
            shared_baseline=shared if self.baselines is None else self.baselines == "shared",
            lagged=self.lagged,
        )
        problem = replace(problem, model=problem.model.on_threads(run.n_jobs))
        result, lasso = (self._as_published if published else self._adjusted)(problem, run)
        facts = {"Method": self.method, **result.facts()}
        estimates, baselines, warnings = result.estimates()
        return AutologisticFit(
            _estimates=estimates,
            converged=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
            warnings=tuple(warnings),
            process=result.process(),
            _choice=lasso,
            _baselines=baselines,
            _panel=data,
            _facts=facts,
        )

    def _warns(self, problem: Problem) -> bool:
        """Tell whether to warn of misfit. Without pairs, no network can be false."""
        return problem.terms.n_effects > 0 and not self._pairs_only

    def _as_published(self, problem: Problem, run: Run) -> tuple[Result, Lasso]:
        model, start = problem.model, problem.independent
        shrinkage = self._shrinkage(model.terms.size, len(start))
        shrinkage = replace(shrinkage, factor=np.ones(model.terms.size))
        choice = self._choose_penalty(model.centered(start).regression(), shrinkage, run)
        solution, penalized, estimable = solve_as_published(model, start, choice, shrinkage, run)
        covariance, _ = solution.equation.sandwich(np.empty((len(penalized), 0)))
        warnings = list(choice.warnings)
        if self._warns(problem):
            equation = with_feedback(solution.equation)
            tests = ScoreTests(equation, problem)
            explained = [moves @ tests.directions for moves in equation.influences()]
            warnings += tests.read(np.concatenate(explained))[0]
        lost = ~estimable | problem.silenced
        result = Result(problem, solution, covariance, lost, warnings, penalized)
        process = problem.process(in_data_units(problem.transform, penalized), result.unknown)
        return result, Lasso(Penalized(choice, process, choice.warnings))

    def _adjusted(self, problem: Problem, run: Run) -> tuple[Result, Lasso]:
        folds = None
        if self.penalty in ("auto", "cv", "cv-1se") and self._warns(problem):
            folds = subject_folds(problem.model.data.n_subjects, self.folds, run.rng)
        result, held = self._corrected(problem, run)
        coef, free = result.solution.coef, result.problem.terms.predictors.size
        work = partial(
            self._lasso, result.problem, coef, held, result.unknown, folds, run.n_jobs, run.progress
        )
        clear = coef[free:] ** 2 > _CLEAR_EFFECT**2 * result.covariance.diagonal()[free:]
        if self._pairs_only or (clear.any() and self.penalty in ("auto", "cv")):
            return result, Lasso(work, problem.model.cells)
        penalized = work()
        return replace(result, warnings=[*result.warnings, *penalized.warnings]), Lasso(penalized)

    def _corrected(self, problem: Problem, run: Run) -> tuple[Result, Mask]:
        """Return the default's result, and the parameters that were held out of it."""
        # A silent site's baseline stays in: its small value is what the process should have.
        silenced = problem.silenced.copy()
        silenced[: problem.terms.predictors.n_baselines] = False
        held, lost = undetermined(problem.model.without(silenced))
        solution = solve_adjusted(problem.model.without(held), problem.start(held), run)
        tests = ScoreTests(solution.equation, problem)
        covariance, explained = solution.equation.sandwich(tests.directions)
        warnings, hazard_varies = tests.read(explained)
        if hazard_varies:
            del solution, covariance  # which may be gigabytes
            return self._corrected(problem.with_gap_power(), run)
        solution.equation.raise_to_model(covariance)
        effects = np.arange(problem.terms.predictors.size, len(held))
        covariance[effects, effects] = widen_for_rare_counts(
            solution.coef[effects], covariance[effects, effects], problem.joint_counts()
        )
        warnings = warnings if self._warns(problem) else []
        return Result(problem, solution, covariance, lost | problem.silenced, warnings), held

    def _lasso(
        self,
        problem: Problem,
        corrected: Floats,
        held: Mask,
        unknown: tuple[int, ...],
        folds: Ints | None,
        n_jobs: int,
        progress: bool | None,
    ) -> Penalized:
        """Choose the penalty at the centering of independent sites, then let the centering go."""
        model, terms, run = problem.model.without(held), problem.terms, Run(0, n_jobs, progress)
        shrinkage = self._shrinkage(terms.size, terms.predictors.size)
        pseudo_count = 0.0 if terms.predictors.shared_baseline else _PSEUDO_COUNT
        alone = model.without(shrinkage.factor > 0)
        center, _ = solve_lasso(alone, 0.0, problem.start(held), shrinkage, pseudo_count)
        regression = model.centered(center).regression(pseudo_count)
        solved: dict[float, tuple[Floats, bool]] = {}

        def settle(choice: Choice) -> tuple[Floats, bool]:
            if (penalty := choice.penalty) not in solved:
                solved[penalty] = solve_lasso(model, penalty, choice.coef, shrinkage, pseudo_count)
            return solved[penalty]

        choice = self._choose_penalty(regression, shrinkage, run, folds=folds, head_start=settle)
        coef, converged = settle(choice)
        unsettled = ConvergenceWarning(
            f"The lasso did not settle at the penalty {choice.penalty:.3g}, so penalized and the "
            "predictions are doubtful; params do not depend on it. Give a larger penalty=."
        )
        coef = in_data_units(problem.transform, np.where(held, corrected, coef))
        warnings = choice.warnings if converged else (*choice.warnings, unsettled)
        return Penalized(choice, problem.process(coef, unknown), warnings)

    def _without_network(self) -> Self:
        return replace(self, network=[])

    def _for_parts(self, data: Panel, quick: bool) -> Self:
        settings: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        return cast(Self, _PairsOnly(**settings)) if quick else self


class _PairsOnly(AutologisticNetwork):
    """For fits of which only the corrected effects are read: no lasso runs unasked."""

    _pairs_only = True
