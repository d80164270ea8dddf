"""The settings of the hidden Markov network, and the steps of its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.time_grid import Clock, Grid, on_grid
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.formulas.design import Covariates
from netfield.hidden_markov.engines import fits_exactly, require_few_sites_for_recovery
from netfield.hidden_markov.estimation import CLEAR_GAIN, Estimation, Lasso
from netfield.hidden_markov.exact import estimation as exact
from netfield.hidden_markov.fit import HiddenMarkovFit
from netfield.hidden_markov.identification import unchanging_sites
from netfield.hidden_markov.parameters import RATE_NAMES
from netfield.hidden_markov.preparation import Settings, Setup, prepare
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.hidden_markov.report import Report
from netfield.hidden_markov.sampled import estimation as sampled
from netfield.hidden_markov.viterbi_training import Split, train
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.networks.candidates import candidate_pairs
from netfield.onsets.fit import death_facts
from netfield.onsets.model import ChosenLasso, LassoData, LassoNetworkModel
from netfield.onsets.stacked import few_onsets_warnings, require_parameter_count, require_site_count
from netfield.runtime.errors import ConvergenceWarning, DataError
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import Named

_MOST_SUBTYPES = 20
_ROUGH_TOLERANCE = 0.5  # for a fit of which only a test statistic, or the clock, is read


@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenMarkovNetwork(LassoNetworkModel[HiddenMarkovFit]):
    """Learn directed spread between sites from misclassified and missing observations.

    The hidden Markov network of Shin et al. (2021), fitted to a ``Panel``. ``effect[a->b]`` is the
    log odds ratio of an onset at b when a was truly 1 at the last step. In continuous time it is
    the log hazard ratio while a is truly 1. If the panel records deaths they are modelled too, with
    a hazard that depends on the sites and the covariates.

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
    initial : {"proportions", "constant", "regression", "pairs"} or float, optional
        The probability of starting at 1: estimated for each site, or for all alike, or by a
        regression for each site; or a known value. "pairs" adds the other sites to that regression,
        for subjects who enter late. By default "regression" if ``initial_covariates`` is given,
        and else "proportions".
    initial_covariates : str or list of str, optional
        The covariates of that regression. By default, the model's that vary at the first visit.
    false_positive, false_negative : float, sequence or mapping, optional
        A known error rate, for all sites or for each. By default it is estimated, as is that of
        each site that a mapping leaves out.
    error_rates : {"shared", "site"}
        Whether an estimated error rate is one for all sites or one for each.
    time : {"auto", "steps", "continuous"}
        The hidden chain's clock. "auto" takes steps where the visits lie on a grid, unless
        continuous time fits clearly better; and always with ``time_step`` or ``method="paper"``.
    time_step : float, optional
        The time between steps of the hidden chain, in days for dates. By default, the largest that
        divides every gap between visits. Nearly regular visits snap to the nearest step.
    frailty : bool
        Give each subject a normal effect on all its onsets, and on its first states. Its standard
        deviation is ``params["frailty_sd"]``.
    recovery : bool
        Let each site go back to 0, at its own rate ``recovery[a]``. For up to 12 sites.
    subtypes : int
        The number of hidden classes of subjects, each with its own baselines and first states.
    tolerance : float
        Where the likelihood is sampled, that goes on until each Monte Carlo error is below this
        share of its standard error.
    method : {"corrected", "paper"}
        The default maximizes the likelihood of the observations: exactly for a few sites, and else
        by sampling. "paper" is Algorithm 1, which trains on decoded states: it is biased, and its
        intervals take those states as known.

    Examples
    --------
    >>> import netfield as nf
    >>> panel = nf.designs.hidden_markov().simulate(n_subjects=926, n_visits=7, rng=0)
    >>> fit = nf.HiddenMarkovNetwork().fit(panel, rng=0)
    """

    initial: Literal["proportions", "constant", "regression", "pairs"] | float | None = None
    initial_covariates: Covariates = None
    false_positive: Named | None = None
    false_negative: Named | None = None
    error_rates: Literal["shared", "site"] = "shared"
    time_step: float | None = None
    tolerance: float = 0.15
    time: Clock = "auto"
    frailty: bool = False
    recovery: bool = False
    subtypes: int = 1

    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {
        "error_rates": ("shared", "site"),
        "initial": ("pairs",),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.initial, str):
            one_of(self.initial, "initial", ("proportions", "constant", "regression", "pairs"))
        elif self.initial is not None:
            number(self.initial, "initial", 0.0, 1 - 1e-9)  # at 1, no site is ever at risk
        if self.initial_covariates is not None and self.initial not in (
            None,
            "regression",
            "pairs",
        ):
            raise ValueError("initial_covariates goes with initial='regression' or 'pairs' only.")
        one_of(self.error_rates, "error_rates", ("shared", "site"))
        number(self.tolerance, "tolerance", 1e-3, 1.0)
        self._check_extensions()

    def _check_extensions(self) -> None:
        one_of(self.time, "time", ("auto", "steps", "continuous"))
        one_of(self.frailty, "frailty", (False, True))
        one_of(self.recovery, "recovery", (False, True))
        count(self.subtypes, "subtypes", most=_MOST_SUBTYPES)
        if self.time_step is not None:
            number(self.time_step, "time_step", low=1e-300)
            if self.time == "continuous":
                raise ValueError("Continuous time has no steps; leave out time_step= or time=.")
        beyond = {
            "time='continuous'": self.time == "continuous",
            "frailty=True": self.frailty,
            "recovery=True": self.recovery,
            "subtypes=": self.subtypes > 1,
            "initial='pairs'": self.initial == "pairs",
            "site_covariates=": self.site_covariates is not None,
        }
        if self.method == "paper" and (asked := [name for name in beyond if beyond[name]]):
            raise ValueError(f"The paper's algorithm has no {asked[0]}; leave out method='paper'.")

    def _grid(self, data: Panel) -> Grid:
        visits = record_of(data)
        if self.method == "paper":
            return on_grid(replace(visits, times=visits.times.ranked()), self.time_step)
        return on_grid(visits, self.time_step, self.time)

    def _chooses_clock(self, grid: Grid) -> bool:
        is_open = self.time == "auto" and self.time_step is None and self.method != "paper"
        return is_open and not grid.continuous

    def _require_few_sites(self, data: Panel) -> None:
        require_site_count(len(data.sites))
        if self.recovery:
            require_few_sites_for_recovery(len(data.sites))

    def _fit(self, data: Panel, run: Run) -> HiddenMarkovFit:
        visits = record_of(data)
        self._require_few_sites(data)
        _require_information(visits)
        # With many sites, the matrices of the parameters are far larger than the panel.
        return attend(
            lambda: self._result(data, *self._estimate(data, run), run), len(visits.sites) ** 4
        )

    def _estimate(self, data: Panel, run: Run) -> tuple[Estimation, float]:
        """Return the estimation, and the log-likelihood that continuous time gains over steps."""
        pairs = candidate_pairs(self.network, record_of(data).sites, directed=True)
        require_parameter_count(int(pairs.sum()) * (1 + (self.method == "paper")))
        grid = self._grid(data)
        settings = Settings(*(getattr(self, name) for name in Settings._fields))
        setup = prepare(settings, grid, pairs)
        require_parameter_count(setup.spec.size - 2 * len(setup.spec.sites) - 2)
        if self.method == "paper":
            split = Split(setup.spec)
            return train(setup, split, self._lasso(split.layout.size, split.n_free, run), run), 0.0
        lasso = self._lasso(setup.spec.layout.size, setup.spec.n_free, run)
        may_change_clock = self._chooses_clock(grid) and pairs.any()

        def in_continuous_time() -> Setup:
            return prepare(settings, on_grid(record_of(data), grid.step, "continuous"), pairs)

        if fits_exactly(setup.chains, setup.spec):
            search = exact.find_mode(setup, run)
            rival = exact.find_mode(in_continuous_time(), run) if may_change_clock else search
            gain = rival.log_likelihood - search.log_likelihood
            return exact.estimate(rival if gain > CLEAR_GAIN else search, lasso), gain
        estimation, gain = sampled.estimate(setup, lasso, self.tolerance, run)
        if may_change_clock and gain > CLEAR_GAIN:
            return sampled.estimate(in_continuous_time(), lasso, self.tolerance, run)[0], gain
        return estimation, 0.0

    def _lasso(self, size: int, n_free: int, run: Run) -> Lasso:
        def choose(data: LassoData, shrinkage: Shrinkage, tolerance: float) -> ChosenLasso:
            auto = "cv-1se" if self.method == "paper" else "cv"
            return self._choose_penalty(data, shrinkage, run, auto, tolerance=tolerance)

        penalty = None if isinstance(self.penalty, str) else float(self.penalty)
        return Lasso(penalty, self._shrinkage(size, n_free), choose)

    def _result(self, data: Panel, found: Estimation, gain: float, run: Run) -> HiddenMarkovFit:
        setup, visits, report = found.setup, record_of(data), Report(found)
        estimates, doubts = report.estimates()
        warnings = [*setup.grid.visits.times.doubts(visits.time_name), *setup.grid.doubts()]
        warnings += [*found.lasso.warnings, *doubts]
        warnings += [*few_onsets_warnings(_onsets(setup), setup.spec.layout.size), *found.warnings]
        if found.failure:
            easier = " Fewer sites or pairs, or known error rates, make the fit easier."
            warnings.append(ConvergenceWarning(found.failure + easier))
        # A time of death has a density, which was per step or typical gap.
        log_likelihood = found.log_likelihood - setup.chains.died.sum() * np.log(setup.grid.step)
        return HiddenMarkovFit(
            _estimates=estimates,
            converged=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
            warnings=tuple(warnings),
            process=HiddenMarkovProcess._of(report.coefficients(penalized=False)),
            penalized=HiddenMarkovProcess._of(report.coefficients(penalized=True)),
            log_likelihood=float(log_likelihood),
            _choice=found.lasso,
            _facts={
                "Method": self.method,
                "Subjects": len(visits.subjects),
                **death_facts(visits, setup.spec.death),
                "Sites": len(visits.sites),
                **_clock_facts(setup.grid),
                **(
                    {"Gain over steps": f"{gain:.0f} in log-likelihood"}
                    if gain > CLEAR_GAIN
                    else {}
                ),
                "Missing cells": int(np.sum(visits.states == UNKNOWN)),
                "Penalty": found.lasso.describe(),
                **found.facts,
                **({} if np.isnan(log_likelihood) else {"Log-likelihood": float(log_likelihood)}),
            },
            _panel=data,
            _seed=stream_key(run.rng),
            _onsets=found.onsets,
            _monte_carlo_error=report.monte_carlo_error(estimates),
            _known_rates=_known_rates(setup),
            _frailty=report.frailty(),
            _subtypes=report.subtypes(),
        )

    def _without_network(self) -> Self:
        return replace(self, network=[])

    def _for_parts(self, data: Panel, quick: bool) -> Self:
        self._require_few_sites(data)
        # The corrected estimates do not depend on the penalty; the paper's do.
        penalty = self.penalty if self.method == "paper" else 0.0
        rough = replace(self, penalty=penalty, tolerance=max(self.tolerance, _ROUGH_TOLERANCE))
        grid = self._grid(data)
        if self._chooses_clock(grid):
            grid = rough._estimate(data, Run(0))[0].setup.grid
        model = rough if quick else self
        return (
            replace(model, time="continuous")
            if grid.continuous
            else replace(model, time_step=grid.step)
        )


def _onsets(setup: Setup) -> int:
    """Count the first recorded onsets or, with recovery, every 0 that a 1 follows."""
    chains, states = setup.chains, setup.chains.visits.states
    first = int(chains.transitions(chains.first_observed_onsets())[1].sum())
    every = int(np.sum((states[chains.moves - 1] == 0) & (states[chains.moves] == 1)))
    return max(first, every) if setup.spec.recovery else first


def _known_rates(setup: Setup) -> tuple[str, ...]:
    """Name each kind of error whose rates were all given, and else those that were."""
    spec, names = setup.spec, []
    for kind, places in zip(RATE_NAMES, spec.parts.rates.start + spec.rate_index, strict=True):
        known = places[~np.isnan(setup.fixed[places])]
        names += [kind] if len(known) == len(places) else [spec.names[j] for j in known]
    return tuple(names)


def _require_information(visits: Visits) -> None:
    if visits.lengths.max() < 2:
        raise DataError("No subject has two visits, so nothing can be learned about spread.")
    if unchanging_sites(visits)[0].all():
        raise DataError(
            "No site ever changes within a subject, so the outcome has one class and nothing can "
            "be estimated. Check the coding of the states."
        )


def _clock_facts(grid: Grid) -> dict[str, object]:
    visits, dated = grid.visits, grid.visits.times.kind == "date"
    if grid.continuous:
        unit = "day" if dated else f"unit of {visits.time_name!r}"
        return {
            "Clock": f"continuous; hazards are per {unit}",
            "Visits": len(grid.recorded),
            "Median gap": grid.step,
        }
    last_visits = grid.recorded[np.searchsorted(grid.recorded, visits.starts[1:]) - 1]
    steps = int(np.sum(visits.position[last_visits] + 1))
    return {
        "Clock": "steps; odds are per step",
        "Steps": steps,
        "Days a step" if dated else "Time a step": grid.step,
        "Skipped visits": steps - len(grid.recorded),
        **({"Snapped visits": grid.snapped} if grid.snapped else {}),
    }
