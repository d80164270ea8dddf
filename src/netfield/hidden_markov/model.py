"""The settings of the hidden Markov network, and the steps of its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.panel.arrays import site_probabilities
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.time_grid import Clock, Grid, on_grid
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.formulas.design import Covariates, Design
from netfield.hidden_markov.chains import Chains, require_possible
from netfield.hidden_markov.complete import CompleteLikelihood, Estimation
from netfield.hidden_markov.estimation import ROUGH_TOLERANCE, estimate
from netfield.hidden_markov.fit import HiddenMarkovFit
from netfield.hidden_markov.identification import unchanging_sites
from netfield.hidden_markov.parameters import RATE_NAMES, Specification, bounded_logit
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.hidden_markov.report import Report
from netfield.hidden_markov.stochastic_em import CompletedData
from netfield.hidden_markov.viterbi_training import Split, train
from netfield.networks.candidates import candidate_pairs
from netfield.onsets.model import ChosenLasso, LassoNetworkModel
from netfield.onsets.predictors import site_design
from netfield.onsets.stacked import (
    ParameterIndex,
    few_onsets_warnings,
    independence_fit,
    require_parameter_count,
)
from netfield.onsets.terms import Timescale
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import ConvergenceWarning, DataError, SizeLimitError
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run
from netfield.runtime.settings import number, one_of
from netfield.tables.inputs import Named

MAX_SCORES = 250_000_000  # subjects times parameters; several such arrays are held at once
_FRAILTY_NODES = 10  # about so many scores stand for a subject with a frailty


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenMarkovNetwork(LassoNetworkModel[HiddenMarkovFit]):
    """Learn directed spread of an absorbing state from misclassified and missing observations.

    The hidden Markov network of Shin et al. (2021), fitted to a ``Panel``. ``effect[a->b]`` is the
    log odds ratio of an onset at b when a was truly 1 at the last step. Where visits lie on no
    grid, time is continuous, and it is the log hazard ratio while a is truly 1.

    Parameters
    ----------
    covariates : str or list of str, optional
        The right side of a formula, or column names. Each site has its own intercept.
    site_covariates : str or list of str, optional
        The same, for covariates that have a coefficient for each site.
    network : optional
        The candidate effects: a list of (source, target) pairs, a table with those columns, a
        [source, target] matrix or a NetworkX graph. By default, all.
    penalty : float or {"auto", "cv", "cv-1se", "gcv", "bic", "ebic"}
        The lasso's weight against the mean loss, or the rule that chooses it. "auto" is "cv", or
        "cv-1se" under ``method="paper"``.
    nonnegative : bool
        Keep the lasso's effects at or above 0. Corrected estimates may still dip below.
    folds : int
        Cross-validation folds, each of whole subjects.
    ebic_gamma : float
        EBIC adds ``2 * ebic_gamma * log(parameters)`` to BIC's price of a parameter.
    initial : {"proportions", "constant", "regression"} or float, optional
        The probability of starting at 1: estimated for each site, or for all alike, or by a
        regression for each site; or a known value. By default "regression" if
        ``initial_covariates`` is given, and else "proportions".
    initial_covariates : str or list of str, optional
        The covariates of that regression. By default, the model's that vary at the first visit.
    false_positive, false_negative : float, sequence or mapping, optional
        A known error rate, for all sites or for each. By default it is estimated.
    error_rates : {"shared", "site"}
        Whether an estimated error rate is one for all sites or one for each.
    time : {"auto", "steps", "continuous"}
        The hidden chain's clock. "auto" takes steps where the visits lie on a grid, and with
        ``time_step`` or ``method="paper"``.
    time_step : float, optional
        The time between steps of the hidden chain, in days for dates. By default, the largest that
        divides every gap between visits. Nearly regular visits snap to the nearest step.
    frailty : bool
        Give each subject a normal effect on all its onsets, and on its first states. Its standard
        deviation is ``params["frailty_sd"]``.
    tolerance : float
        Sampling goes on until each Monte Carlo error is below this share of its standard error.
    method : {"corrected", "paper"}
        The default is stochastic EM. "paper" is Algorithm 1, which trains on decoded states: it is
        biased, and its intervals take those states as known.

    Examples
    --------
    >>> import netfield as nf
    >>> panel = nf.designs.hidden_markov().simulate(n_subjects=926, n_visits=7, rng=0)
    >>> fit = nf.HiddenMarkovNetwork().fit(panel, rng=0)
    """

    initial: str | float | None = None
    initial_covariates: Covariates = None
    false_positive: Named | None = None
    false_negative: Named | None = None
    error_rates: str = "shared"
    time_step: float | None = None
    tolerance: float = 0.15
    time: Clock = "auto"
    frailty: bool = False

    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {"error_rates": ("shared", "site")}

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.initial, str):
            one_of(self.initial, "initial", ("proportions", "constant", "regression"))
        elif self.initial is not None:
            number(self.initial, "initial", 0.0, 1 - 1e-9)  # at 1, no site is ever at risk
        if self.initial_covariates is not None and self.initial not in (None, "regression"):
            raise ValueError("initial_covariates goes with initial='regression' only.")
        one_of(self.error_rates, "error_rates", ("shared", "site"))
        number(self.tolerance, "tolerance", 1e-3, 1.0)
        self._check_extensions()

    def _check_extensions(self) -> None:
        one_of(self.time, "time", ("auto", "steps", "continuous"))
        one_of(self.frailty, "frailty", (False, True))
        if self.time_step is not None:
            number(self.time_step, "time_step", low=1e-300)
            if self.time == "continuous":
                raise ValueError("Continuous time has no steps; leave out time_step= or time=.")
        beyond = {
            "time='continuous'": self.time == "continuous",
            "frailty=True": self.frailty,
            "site_covariates=": self.site_covariates is not None,
        }
        if self.method == "paper" and (asked := [name for name in beyond if beyond[name]]):
            raise ValueError(f"The paper's algorithm has no {asked[0]}; leave out method='paper'.")

    def _grid(self, data: Panel) -> Grid:
        visits = record_of(data)
        if self.method == "paper":
            return on_grid(replace(visits, times=visits.times.ranked()), self.time_step)
        return on_grid(visits, self.time_step, self.time)

    def _fit(self, data: Panel, run: Run) -> HiddenMarkovFit:
        _require_information(record_of(data))
        allowed = candidate_pairs(self.network, record_of(data).sites, directed=True)
        require_parameter_count(int(allowed.sum()) * (1 + (self.method == "paper")))
        grid = self._grid(data)
        visits, moves = grid.visits, np.flatnonzero(grid.visits.position > 0)
        design = site_design(visits, self.covariates, self.site_covariates, moves)
        first = self._initial_design(visits, design.shared)
        rates, by_site = self._known_rates(visits)
        source, target = np.nonzero(allowed)
        spec = Specification(
            design.predictors,
            source,
            target,
            first.recipe,
            by_site,
            bool(self.frailty),
            grid.continuous,
            grid.step,
            Timescale(
                labels=visits.times.labels if visits.times.kind == "label" else None,
                numbers_are_ranks=True,
            ),
        )
        gaps = visits.gaps[moves] / grid.step if grid.continuous else None
        chains = Chains(visits, design.standardized, first.standardized().matrix, gaps)
        before, onset = chains.transitions(chains.first_observed_onsets())
        if onset.any():
            independence_fit(design.shared, before, onset)
        model = self._likelihood(chains, spec, rates)
        solve = self._viterbi_training if self.method == "paper" else self._stochastic_em
        estimation, choice = solve(model, run)

        result = Report(model, estimation, design.transform, first.standardized().transform)
        estimates, doubts = result.estimates()
        warnings = [*visits.times.doubts(visits.time_name), *grid.doubts(), *choice.warnings]
        warnings += [*doubts, *few_onsets_warnings(onset.sum(), spec.layout.size)]
        warnings += estimation.warnings
        if estimation.failure:
            advice = " Fewer sites or pairs (network=), or known error rates, make the fit easier."
            warnings.append(ConvergenceWarning(estimation.failure + advice))
        return HiddenMarkovFit(
            _estimates=estimates,
            converged=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
            warnings=tuple(warnings),
            process=HiddenMarkovProcess._of(spec, result.coefficients(penalized=False)),
            penalized=HiddenMarkovProcess._of(spec, result.coefficients(penalized=True)),
            _choice=choice,
            _facts={
                "Method": self.method,
                "Subjects": len(visits.subjects),
                "Sites": len(visits.sites),
                **_clock_facts(grid),
                "Missing cells": int(np.sum(record_of(data).states == UNKNOWN)),
                "Penalty": choice.describe(),
                **estimation.facts,
            },
            _panel=data,
            _seed=stream_key(run.rng),
            _onsets=estimation.onsets,
            _monte_carlo_error=result.monte_carlo_error(estimates),
            _known_rates=tuple(name for name in RATE_NAMES if getattr(self, name) is not None),
            _frailty=result.frailty(),
        )

    def _without_network(self) -> Self:
        return replace(self, network=[])

    def _for_parts(self, data: Panel, quick: bool) -> Self:
        grid = self._grid(data)
        model = (
            replace(self, time="continuous")
            if grid.continuous
            else replace(self, time_step=grid.step)
        )
        if not quick:
            return model
        # The corrected estimates do not depend on the penalty; the paper's do.
        penalty = self.penalty if self.method == "paper" else 0.0
        return replace(model, penalty=penalty, tolerance=max(self.tolerance, ROUGH_TOLERANCE))

    def _initial_design(self, visits: Visits, design: Design) -> Design:
        rows, covariates = visits.starts[:-1], self.initial_covariates
        if covariates is None and self.initial == "regression":
            frame = visits.frame(rows)
            varying = set(frame.columns[frame.nunique() > 1])
            covariates = [name for name in design.recipe.variables if name in varying]
        return visits.design(covariates, rows)

    def _known_rates(self, visits: Visits) -> tuple[Floats, tuple[bool, bool]]:
        """Return the (2, sites) rates, NaN where unknown, and whether each kind goes by site."""
        rates, by_site = np.full((2, len(visits.sites)), np.nan), [self.error_rates == "site"] * 2
        for kind, name in enumerate(RATE_NAMES):
            if getattr(self, name) is not None:
                rates[kind] = given = site_probabilities(getattr(self, name), name, visits.sites)
                by_site[kind] = given.ndim > 0
        if np.any(np.nansum(rates, axis=0) >= 1):
            raise DataError("false_positive and false_negative must add up to less than 1.")
        require_possible(visits, rates)
        if self.initial == 0 and np.any((visits.states[visits.starts[:-1]] == 1) & (rates[0] == 0)):
            raise DataError(
                "A site is 1 at a first visit, which initial=0 and false_positive=0 rule out."
            )
        return rates, (by_site[0], by_site[1])

    def _likelihood(self, chains: Chains, spec: Specification, rates: Floats) -> CompleteLikelihood:
        shape = (chains.first.shape[1], len(spec.sites))
        index = np.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)
        if self.initial not in (None, "proportions", "regression"):
            index[:] = 0
        loading = np.full((int(spec.frailty), shape[1]), index.max() + 1, dtype=np.int32)
        layout = ParameterIndex(np.vstack([index, loading]), int(index.max()) + 1 + spec.frailty)
        fixed = np.full(len(spec.names) + layout.size, np.nan)
        fixed[spec.layout.size + spec.rate_index] = bounded_logit(rates)
        if not isinstance(self.initial, str | None):
            fixed[len(spec.names)] = bounded_logit(np.array(self.initial))
        if spec.frailty and self.initial == 0:  # no frailty can move a chance of 0
            fixed[-1] = 0.0
        return CompleteLikelihood(chains, spec, layout, fixed)

    def _stochastic_em(self, model: CompleteLikelihood, run: Run) -> tuple[Estimation, ChosenLasso]:
        _require_room(model)
        shrinkage = self._shrinkage(model.spec.layout.size, model.spec.n_free)

        def choose(data: CompletedData) -> ChosenLasso:
            return self._choose_penalty(data, shrinkage, run, tolerance=data.path_tolerance)

        penalty = None if isinstance(self.penalty, str) else float(self.penalty)
        return estimate(model, shrinkage, penalty, choose, self.tolerance, run)

    def _viterbi_training(
        self, model: CompleteLikelihood, run: Run
    ) -> tuple[Estimation, ChosenLasso]:
        split = Split(model.spec)
        shrinkage = self._shrinkage(split.layout.size, split.n_free)
        choose = partial(self._choose_penalty, shrinkage=shrinkage, run=run, auto="cv-1se")
        return train(model, split, shrinkage, choose, run)


def _require_information(visits: Visits) -> None:
    if visits.lengths.max() < 2:
        raise DataError("No subject has two visits, so nothing can be learned about spread.")
    if unchanging_sites(visits)[0].all():
        raise DataError(
            "No site ever changes within a subject, so the outcome has one class and nothing can "
            "be estimated. Check the coding of the states."
        )


def _require_room(model: CompleteLikelihood) -> None:
    require_parameter_count(model.spec.layout.size - len(model.spec.sites))
    subjects, size = len(model.chains.first), len(model.fixed)
    limit = MAX_SCORES // _FRAILTY_NODES if model.spec.frailty else MAX_SCORES
    if subjects * size > limit:
        raise SizeLimitError(
            f"{subjects:,} subjects times {size:,} parameters is past the limit of {limit:,}. "
            "Restrict the candidate pairs with network=, or fit fewer sites or subjects."
        )


def _clock_facts(grid: Grid) -> dict[str, object]:
    visits, dated = grid.visits, grid.visits.times.kind == "date"
    if grid.continuous:
        unit = "day" if dated else f"unit of {visits.time_name!r}"
        return {
            "Clock": f"continuous; hazards are per {unit}",
            "Visits": len(visits.states),
            "Median gap": grid.step,
        }
    return {
        "Clock": "steps; odds are per step",
        "Steps": len(visits.states),
        "Days a step" if dated else "Time a step": grid.step,
        "Skipped visits": len(visits.states) - len(grid.recorded),
        **({"Snapped visits": grid.snapped} if grid.snapped else {}),
    }
