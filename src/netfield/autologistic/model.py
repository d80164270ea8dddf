"""The settings of the autologistic network, and the steps of its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, cast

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
from netfield.autologistic.preparation import PreparedPanel, prepare_panel
from netfield.autologistic.process import AutologisticProcess
from netfield.autologistic.report import StandardizedFit
from netfield.autologistic.variance import widen_for_rare_counts
from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.path import PenaltyPath
from netfield.onsets.correction import in_data_units
from netfield.onsets.fit import death_facts
from netfield.onsets.model import LassoNetworkModel
from netfield.runtime.arrays import Mask
from netfield.runtime.errors import ConvergenceWarning, NetfieldWarning
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import one_of

# Onsets added to each site in the lasso, whose baselines are not penalized: a fold may have none.
_PSEUDO_COUNT = 0.1
# Advice raises a penalty tenfold at a time, within this range. The features of the effects lie
# between -1 and 1, and so do the slopes of the mean loss: a penalty of 1 keeps no effect.
_ADVISED_PENALTIES = (1e-3, 1.0)


class _LassoEstimate(NamedTuple):
    path: PenaltyPath
    process: AutologisticProcess
    warnings: tuple[NetfieldWarning, ...]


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

    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {
        "baselines": ("shared", "site"),
        "method": ("paper", "corrected"),
    }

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
        return attend(lambda: self._estimate(data, run), len(data.sites) ** 4)

    def _estimate(self, data: Panel, run: Run) -> AutologisticFit:
        published = self.method == "paper"
        shared = published and self.site_covariates is None
        prepared = prepare_panel(
            record_of(data),
            self,
            shared_baseline=shared if self.baselines is None else self.baselines == "shared",
            lagged=self.lagged,
        )
        prepared = replace(prepared, model=prepared.model.on_threads(run.n_jobs))
        if published:
            result, lasso = self._as_published(prepared, run)
        else:
            result, held = self._corrected(prepared, run)
            lasso = self._lasso(result, held, run)
        facts = {"Method": self.method, **result.facts(), **death_facts(record_of(data), False)}
        estimates, baselines, warnings = result.estimates(lasso.warnings)
        return AutologisticFit(
            _estimates=estimates,
            converged=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
            warnings=tuple(warnings),
            process=result.process(),
            penalized=lasso.process,
            _choice=lasso.path,
            _baselines=baselines,
            _panel=data,
            _facts=facts,
        )

    def _tests_misfit(self, prepared: PreparedPanel) -> bool:
        """Tell whether to warn of misfit. Without pairs, no network can be false."""
        return prepared.terms.n_effects > 0

    def _as_published(
        self, prepared: PreparedPanel, run: Run
    ) -> tuple[StandardizedFit, _LassoEstimate]:
        """Fit as Shin et al. (2019) do, in whose method the correction starts from the lasso."""
        model, start = prepared.model, prepared.independent
        shrinkage = self._shrinkage(model.terms.size, len(start))
        shrinkage = replace(shrinkage, factor=np.ones(model.terms.size))
        choice = self._choose_penalty(model.centered(start).regression(), shrinkage, run)
        solution, penalized, estimable = solve_as_published(model, start, choice, shrinkage, run)
        covariance, _ = solution.equation.sandwich(np.empty((len(penalized), 0)))
        warnings: list[NetfieldWarning] = []
        if self._tests_misfit(prepared):
            equation = with_feedback(solution.equation)
            tests = ScoreTests(equation, prepared)
            explained = [moves @ tests.directions for moves in equation.influences()]
            warnings = tests.read(np.concatenate(explained))[0]
        lost = ~estimable | prepared.of_unturned
        result = StandardizedFit.of(prepared, solution, covariance, lost, warnings, penalized)
        process = prepared.process(in_data_units(prepared.transform, penalized), result.unknown)
        return result, _LassoEstimate(choice, process, choice.warnings)

    def _corrected(self, prepared: PreparedPanel, run: Run) -> tuple[StandardizedFit, Mask]:
        """Return the default's result, and the parameters that were held out of it."""
        # A site that never turns keeps its baseline: the process should have that small value.
        of_unturned = prepared.of_unturned.copy()
        of_unturned[: prepared.terms.predictors.n_baselines] = False
        held, lost = undetermined(prepared.model.without(of_unturned))
        solution = solve_adjusted(prepared.model.without(held), prepared.start(held), run)
        tests = ScoreTests(solution.equation, prepared)
        covariance, explained = solution.equation.sandwich(tests.directions)
        warnings, hazard_varies = tests.read(explained)
        if hazard_varies:
            del solution, covariance  # which may be gigabytes
            return self._corrected(prepared.with_gap_power(), run)
        solution.equation.floor_at_model_variance(covariance)
        effects = np.arange(prepared.terms.predictors.size, len(held))
        covariance[effects, effects] = widen_for_rare_counts(
            solution.coef[effects], covariance[effects, effects], prepared.joint_counts()
        )
        warnings = warnings if self._tests_misfit(prepared) else []
        return StandardizedFit.of(
            prepared, solution, covariance, lost | prepared.of_unturned, warnings
        ), held

    def _lasso(self, result: StandardizedFit, held: Mask, run: Run) -> _LassoEstimate:
        """Choose the penalty with kappa fixed as for independent sites, then refit kappa too."""
        prepared = result.prepared
        model, terms = prepared.model.without(held), prepared.terms
        shrinkage = self._shrinkage(terms.size, terms.predictors.size)
        pseudo_count = 0.0 if terms.predictors.shared_baseline else _PSEUDO_COUNT
        alone = model.without(shrinkage.factor > 0)
        center, started = solve_lasso(alone, 0.0, prepared.start(held), shrinkage, pseudo_count)
        regression = model.centered(center).regression(pseudo_count)
        choice = self._choose_penalty(regression, shrinkage, run)
        coef, settled = solve_lasso(model, choice.penalty, choice.coef, shrinkage, pseudo_count)
        warnings = choice.warnings
        if not settled or (choice.rule and not started):
            warnings += (_unsettled_lasso(choice.penalty),)
        coef = in_data_units(prepared.transform, np.where(held, result.coef, coef))
        return _LassoEstimate(choice, prepared.process(coef, result.unknown), warnings)

    def _without_network(self) -> Self:
        return replace(self, network=[])

    def _for_parts(self, data: Panel, quick: bool) -> Self:
        settings: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        return cast(Self, _PairsOnly(**settings)) if quick else self


class _PairsOnly(AutologisticNetwork):
    """For refits of which only the corrected effects are read, as in a permutation test."""

    def _tests_misfit(self, prepared: PreparedPanel) -> bool:
        return False

    def _lasso(self, result: StandardizedFit, held: Mask, run: Run) -> _LassoEstimate:
        """Skip the lasso, on which the default's corrected effects do not depend."""
        return _LassoEstimate(PenaltyPath(np.nan, None, {}), result.process(), ())


def _unsettled_lasso(penalty: float) -> NetfieldWarning:
    finding = ConvergenceWarning(
        f"The lasso did not settle at the penalty {penalty:.3g}, so penalized and the predictions "
        "are doubtful; params do not depend on it."
    )
    larger = float(f"{np.clip(10 * penalty, *_ADVISED_PENALTIES):.2g}")
    return with_remedy(
        finding, Remedy({"penalty": larger}, otherwise="It settles more readily at a larger one.")
    )
