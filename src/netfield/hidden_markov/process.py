"""The hidden Markov network with known parameters: simulation, decoding and forecasts."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from netfield.containers.container import cells_of, holding, record_of, require_container
from netfield.containers.panel.follow_up import as_if_alive
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.time_grid import Grid, on_grid
from netfield.containers.panel.visits import Ends, Visits
from netfield.hidden_markov.chains import Chains, Timeline, require_possible
from netfield.hidden_markov.engines import Predictor, predictor
from netfield.hidden_markov.forward import draw_states, misread
from netfield.hidden_markov.known import _LARGEST_EFFECT, _LARGEST_FRAILTY_SD, known_parameters
from netfield.hidden_markov.parameters import Coefficients, Specification, bounded_logit
from netfield.hidden_markov.schedules import future_moves, planned_visits
from netfield.inference.process import Process, Simulator
from netfield.runtime.arrays import Floats, Ints, read_only
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import attend
from netfield.runtime.settings import count
from netfield.tables.inputs import CovariateValues, Labels, Named, Values


class HiddenMarkovProcess(Process[Panel]):
    """The hidden Markov network of Shin et al. (2021), with known parameters.

    A site at 0 turns to 1 with log odds ``baseline[target] + x'beta + sum(effect[source, target])``
    over the sources that were 1 at the last step. In continuous time that sum, over the sources
    that are 1 now, is the log of its hazard. Each observation may be wrong.

    Parameters
    ----------
    baseline : float or array_like, shape (sites,)
    effect : array_like, shape (sites, sites)
        Indexed [source, target], with a zero diagonal.
    false_positive, false_negative : float or array_like, shape (sites,)
        The probabilities of seeing 1 in state 0, and 0 in state 1.
    initial : float or array_like, shape (sites,)
        The probability of starting at 1.
    beta : sequence or mapping, optional
        The covariates' coefficients, without an intercept. A mapping names them.
    sites : sequence, optional
        Names; by default a frame's labels, or 0, 1, ....
    time_step : float, optional
        The time that one step takes. By default, the largest that divides every gap between the
        visits of the panel at hand, and 1 in simulations. In continuous time it only spaces the
        visits of a simulation, and the ``steps`` of a forecast.
    time : {"steps", "continuous"}
        The clock. A continuous hazard is per unit of the panel's times, which for dates is a day.
    frailty_sd : float
        The SD of a normal effect of each subject, which adds to the predictor of all its onsets
        and to its log odds of starting at 1.
    recovery : float or array_like, shape (sites,), optional
        The log hazard, or the log odds in a step, of going back to 0. For up to 12 sites.
    death : mapping, optional
        The log hazard of death for each unit of time, under either clock: its "Intercept", and the
        effects of sites at 1 and of covariates, by name. Those left out have none.
    """

    _container = Panel
    _fitted = False

    def __init__(
        self,
        baseline: Named,
        effect: ArrayLike,
        false_positive: Named = 0.0,
        false_negative: Named = 0.0,
        initial: Named = 0.3,
        *,
        beta: Named | None = None,
        sites: Labels | None = None,
        time_step: float | None = None,
        time: Literal["steps", "continuous"] = "steps",
        frailty_sd: float = 0.0,
        recovery: Named | None = None,
        death: Mapping[Any, float] | None = None,
    ) -> None:
        errors = false_positive, false_negative
        self._coefficients = known_parameters(
            baseline,
            effect,
            errors,
            initial,
            beta,
            sites,
            time_step,
            time,
            frailty_sd,
            recovery,
            death,
        )

    @classmethod
    def _of(cls, coefficients: Coefficients) -> Self:
        process = cls.__new__(cls)
        process._coefficients, process._fitted = coefficients, True
        return process

    @property
    def _spec(self) -> Specification:
        return self._coefficients.spec

    @property
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""
        return pd.Series(self._coefficients.reported, list(self._spec.names))

    def _range(self, place: int) -> tuple[float, float] | None:
        spec, parts = self._spec, self._spec.parts
        if place in np.r_[parts.rates, parts.shares]:
            return 0.0, 1.0
        if place in spec.loadings:
            return 0.0, _LARGEST_FRAILTY_SD
        is_effect = place in np.r_[spec.effects] or place in np.r_[parts.death][-len(spec.sites) :]
        return (-_LARGEST_EFFECT, _LARGEST_EFFECT) if is_effect else None

    def _with_params(self, values: Floats) -> Self:
        spec, parts, whole = self._spec, self._spec.parts, self._coefficients.values.copy()
        whole[: len(values)], shares = values, values[parts.shares]
        whole[parts.rates] = bounded_logit(values[parts.rates])
        if shares.sum() >= 1 or not shares.all():
            raise ValueError("Each subtype_share must be above 0, and their sum below 1.")
        whole[parts.shares] = np.log(shares / (1 - shares.sum()))
        if not self._fitted:  # a fit gives the frailty of the first states a size of its own
            whole[spec.loadings] = whole[spec.loadings[1:]]
        process = copy(self)
        process._coefficients = Coefficients(spec, whole)
        return process

    @property
    def baseline(self) -> Floats:
        """Each site's log odds, or log hazard, of an onset with all else at 0."""
        return read_only(self._coefficients.onsets[0])

    @property
    def beta(self) -> Floats:
        """The coefficients of the covariates that the sites share."""
        shared = len(self._spec.recipe.names) - self._spec.predictors.n_by_site
        return read_only(self._coefficients.onsets[1:shared, 0])

    @property
    def time(self) -> str:
        """The clock: "steps" or "continuous"."""
        return "continuous" if self._spec.continuous else "steps"

    @property
    def frailty_sd(self) -> float:
        """The standard deviation of the subjects' effects."""
        return self._coefficients.frailty_sd

    @property
    def effect(self) -> Floats:
        """The log odds ratios, or log hazard ratios, indexed [source, target]."""
        return read_only(self._coefficients.effect)

    @property
    def false_positive(self) -> float | Floats:
        """The probability of seeing 1 in state 0: a number, or one for each site."""
        return self._rate(0)

    @property
    def false_negative(self) -> float | Floats:
        """The probability of seeing 0 in state 1: a number, or one for each site."""
        return self._rate(1)

    def _rate(self, kind: int) -> float | Floats:
        rates = self._coefficients.rates[kind]
        return read_only(rates) if self._spec.rates_by_site[kind] else float(rates[0])

    @property
    def initial(self) -> Floats:
        """Each site's probability of starting at 1, with all that it depends on at 0."""
        return np.asarray(special.expit(self._coefficients.initial[0]))

    @property
    def sites(self) -> "pd.Index[Any]":
        """The sites' names."""
        return self._spec.sites.copy()

    def simulate(
        self,
        n_subjects: int,
        n_visits: int | None = None,
        covariates: CovariateValues | None = None,
        rng: Rng = None,
        *,
        hidden: bool = False,
        times: Values | None = None,
    ) -> Panel:
        """Draw a panel.

        Parameters
        ----------
        n_subjects : int
        n_visits : int, optional
            Counting the first. They are one step apart, unless ``times`` is given.
        covariates : mapping or data frame, optional
            As for ``Panel``.
        rng : int or numpy.random.Generator, optional
        hidden : bool
            Return the true states in place of the observed. One seed gives a matching pair.
        times : array_like, shape (visits,) or (subjects, visits), optional
            When the visits are. NaN after a subject's last ends its follow-up early.

        Returns
        -------
        Panel
            With the covariates. Under ``death`` the visits stop at each death, and the panel
            records the deaths and the ends of follow-up.
        """
        visits = planned_visits(self._spec, n_subjects, n_visits, times, covariates)
        plan, random = holding(Panel, visits), generator(rng)
        return attend(lambda: self._simulator(plan, hidden)(random), cells_of(plan))

    def _design(self, panel: Panel, rng: np.random.Generator) -> Panel:
        return holding(Panel, as_if_alive(record_of(panel), rng)) if self._spec.death else panel

    def _simulator(self, panel: Panel, hidden: bool = False) -> Simulator[Panel]:
        visits = record_of(panel)
        if self._spec.death:  # follow everybody to its end, or else to its last visit
            ends = visits.ends or Ends(visits.times.values[visits.starts[1:] - 1], None)
            names = (*ends.names, "died")[:2]
            visits = replace(visits, ends=Ends(ends.time, np.zeros(len(ends.time), bool), names))
        chains, grid, places = self._chains(holding(Panel, visits))

        def draw(rng: np.random.Generator) -> Panel:
            states, lived = draw_states(chains, self._coefficients, rng)
            states = states[grid.recorded]
            seen = states if hidden else misread(states, self._coefficients.rates, rng)
            drawn = visits.observing(seen[:, places])
            return holding(
                Panel, _until_death(drawn, chains, grid, lived) if self._spec.death else drawn
            )

        return draw

    def _timeline(self, panel: Panel, to_end: bool) -> tuple[Timeline, Ints]:
        """Return a panel's rows on our clock, and the place of each of its sites among ours."""
        require_container(panel, Panel, "This")
        spec = self._spec
        variables = spec.recipe.variables + spec.initial_recipe.variables
        ordered, places = record_of(panel).with_only_values(variables).with_sites(spec.sites)
        clock: Literal["steps", "continuous"] = "continuous" if spec.continuous else "steps"
        grid = on_grid(spec.timescale.read(ordered), spec.step, clock)
        return Timeline.of(grid, spec.death and to_end), places

    def _encoded(self, timeline: Timeline) -> Chains:
        visits, spec = timeline.acting(self._spec.recipe), self._spec
        covariates = visits.encode(spec.recipe, np.flatnonzero(visits.position > 0))
        return timeline.chains(covariates, visits.encode(spec.initial_recipe, visits.starts[:-1]))

    def _chains(self, panel: Panel) -> tuple[Chains, Grid, Ints]:
        timeline, places = self._timeline(panel, to_end=True)
        return self._encoded(timeline), timeline.grid, places

    def _predictor(
        self, chains: Chains, draws: int, rng: Rng, ahead: Floats | None = None
    ) -> Predictor:
        if not self._spec.recovery:
            require_possible(chains.visits, self._coefficients.rates)
        return predictor(chains, self._coefficients, draws, generator(rng), ahead)

    def _predictions(self, panel: Panel, seed: int) -> Floats:
        """Return each cell's chance of being recorded as 1, given its subject's earlier visits."""
        timeline, places = self._timeline(panel, to_end=False)
        laws = predictor(self._encoded(timeline), self._coefficients, 1, generator(seed))
        positive, negative = self._coefficients.rates
        recorded = positive + (1 - positive - negative) * laws.predictions(timeline.grid.recorded)
        return np.asarray(recorded.clip(0.0, 1.0)[:, places])

    def posterior(self, panel: Panel, *, draws: int = 1000, rng: Rng = None) -> Floats:
        """Return the probability that each hidden state is 1, given all of a subject's visits.

        Parameters
        ----------
        panel : Panel
        draws : int
            Sweeps of the Gibbs sampler to average over, where the sites are too many to be exact.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            Shaped like ``panel.states``; NaN only after a subject's last visit.
        """
        draws = count(draws, "draws")

        def sample() -> Floats:
            chains, grid, places = self._chains(panel)
            probabilities = self._predictor(chains, draws, rng).posterior()
            return record_of(panel).padded(probabilities.clip(0.0, 1.0)[grid.recorded][:, places])

        return attend(sample, cells_of(panel))

    def forecast(
        self,
        panel: Panel,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        after: ArrayLike | None = None,
        draws: int = 500,
        rng: Rng = None,
    ) -> Floats:
        """Return each site's probability of truly being 1 at times after a subject's last visit.

        A visit at which everything is missing still counts as a visit. Under ``death`` it is the
        probability of being alive with the site at 1. A known end of follow-up is not read.

        Parameters
        ----------
        panel : Panel
            The subjects' noisy histories.
        steps : int
            In continuous time a step is ``time_step``, or else the median gap between visits.
        covariates : mapping, optional
            Future values: for each subject, for each step, or (subjects, steps). The others keep
            their last values, and the time moves on.
        after : float or array_like, optional
            Increasing times after each subject's last visit (in days, for dates), in place of
            ``steps``. On a grid they must be whole numbers of steps.
        draws : int
            Histories and futures to average over, where the sites are too many to be exact.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (subjects, steps, sites)
        """
        given = panel, steps, covariates, after, count(draws, "draws")
        risks = attend(lambda: self._forecaster(*given)(self, rng), cells_of(panel))
        return np.ascontiguousarray(risks[..., : len(self._spec.sites)])

    def _forecaster(
        self, panel: Panel, steps: int, covariates: Any, after: Any, draws: int
    ) -> Callable[["HiddenMarkovProcess", Rng], Floats]:
        """Prepare to forecast at any values of the parameters. Any death follows the sites."""
        spec, (timeline, places) = self._spec, self._timeline(panel, to_end=False)
        design, exposure, reported = future_moves(timeline, spec, steps, after, covariates)
        chains = self._encoded(timeline)

        def risks(at: HiddenMarkovProcess, rng: Rng) -> Floats:
            ahead = at._coefficients.move_predictors(design, exposure)
            chances, alive = at._predictor(chains, draws, rng, ahead).forecast(design, exposure)
            if not (spec.recovery or spec.death):  # whatever rounding and draws do
                chances = np.maximum.accumulate(chances, axis=1)
            chances, alive = chances.clip(0.0, 1.0)[:, reported][..., places], alive[:, reported]
            return np.dstack([chances * alive[..., None], 1 - alive]) if spec.death else chances

        return risks

    def __repr__(self) -> str:
        edges = np.count_nonzero(self.effect)
        return f"<HiddenMarkovProcess: {len(self._spec.sites)} sites, {edges} nonzero effects>"


def _until_death(visits: Visits, chains: Chains, grid: Grid, lived: Floats) -> Visits:
    """Stop each subject's visits at the move, if any, of which it lived only a share."""
    assert visits.ends is not None
    rows, times = np.flatnonzero(lived < 1), chains.visits.times.values
    dead, end = chains.visits.subject[rows], visits.ends.time.copy()
    end[dead] = times[rows - 1] + lived[rows] * (
        np.minimum(times[rows], end[dead]) - times[rows - 1]
    )
    fatal_row = np.full(len(end), len(lived))
    fatal_row[dead] = rows
    ends = visits.ends._replace(time=end, died=fatal_row < len(lived))
    return replace(visits.without(grid.recorded >= fatal_row[visits.subject]), ends=ends)
