"""The hidden Markov network with known parameters: simulation, decoding and forecasts."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from netfield.containers.container import cells_of, holding, record_of, require_container
from netfield.containers.panel.arrays import site_probabilities
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.time_grid import Grid, on_grid
from netfield.formulas.recipe import Recipe, known_coefficients
from netfield.hidden_markov import prediction
from netfield.hidden_markov.chains import Chains, require_possible
from netfield.hidden_markov.forward import draw_states, misread
from netfield.hidden_markov.parameters import Coefficients, Specification, bounded_logit
from netfield.hidden_markov.schedules import future_moves, planned_visits
from netfield.inference.process import Process, Simulator
from netfield.kernels import checks
from netfield.onsets.predictors import Predictors
from netfield.runtime.arrays import Floats, Ints, read_only
from netfield.runtime.errors import DataError
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import attend
from netfield.runtime.settings import count, number, one_of
from netfield.tables.arrays import as_names, as_numbers
from netfield.tables.inputs import CovariateValues, Labels, Named, Values
from netfield.tables.labelled import in_site_order, site_matrix

_LARGEST_EFFECT = 30.0  # the sampler multiplies odds, and larger factors could overflow
_LARGEST_FRAILTY_SD = 10.0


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
    """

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
    ) -> None:
        one_of(time, "time", ("steps", "continuous"))
        frail = number(frailty_sd, "frailty_sd", 0.0, _LARGEST_FRAILTY_SD) > 0
        effects, sites = site_matrix(effect, "effect", sites)
        checks.floats(effects, "effect", effects.shape, low=-_LARGEST_EFFECT, high=_LARGEST_EFFECT)
        n = len(effects)
        names = as_names(sites, n, "sites")
        baselines = as_numbers(in_site_order(baseline, names, "baseline"), "baseline", (0, 1))
        if baselines.shape not in ((), (n,)):
            raise DataError(f"baseline has {len(baselines)} values, and there are {n} sites.")
        if not isinstance(beta, Mapping | pd.Series):
            beta = [0.0, *([] if beta is None else np.atleast_1d(beta))]
        elif isinstance(beta.keys(), pd.RangeIndex):
            beta = [0.0, *beta]
        coefficients, recipe = known_coefficients(beta)
        shared = np.repeat(coefficients[:, None], n, axis=1)
        shared[0] += baselines
        positive = site_probabilities(false_positive, "false_positive", names)
        negative = site_probabilities(false_negative, "false_negative", names)
        start = bounded_logit(site_probabilities(initial, "initial", names))
        source, target = np.nonzero(~np.eye(n, dtype=bool))
        by_site = (positive.ndim > 0, negative.ndim > 0)
        step = None if time_step is None else number(time_step, "time_step", low=1e-300)
        predictors = Predictors(recipe, 0, names)
        self._spec = Specification(
            predictors, source, target, Recipe(), by_site, frail, time == "continuous", step
        )
        rates = np.array([np.full(n, positive), np.full(n, negative)])
        loading = np.full((int(frail), n), float(frailty_sd))
        self._coefficients = Coefficients(
            np.vstack([shared, loading, effects]),
            np.vstack([np.full(n, start), loading]),
            rates,
            frail,
        )

    @classmethod
    def _of(cls, spec: Specification, coefficients: Coefficients) -> Self:
        process = cls.__new__(cls)
        process._spec, process._coefficients = spec, coefficients
        return process

    @property
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""
        spec = self._spec
        used, values = spec.layout.index >= 0, np.empty(len(spec.names))
        values[spec.layout.index[used]] = self._coefficients.transition[used]
        values[spec.layout.size + spec.rate_index] = self._coefficients.rates
        return pd.Series(values, list(spec.names))

    @property
    def baseline(self) -> Floats:
        """Each site's log odds, or log hazard, of an onset with all else at 0."""
        return read_only(self._coefficients.transition[0])

    @property
    def beta(self) -> Floats:
        """The coefficients of the covariates that the sites share."""
        shared = len(self._spec.recipe.names) - self._spec.predictors.n_by_site
        return read_only(self._coefficients.transition[1:shared, 0])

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
        """Each site's probability of starting at 1; with any covariates and frailty at 0."""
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
            With the covariates.
        """
        visits = planned_visits(self._spec, n_subjects, n_visits, times, covariates)
        plan, random = holding(Panel, visits), generator(rng)
        return attend(lambda: self._simulator(plan, hidden)(random), cells_of(plan))

    def _simulator(self, panel: Panel, hidden: bool = False) -> Simulator[Panel]:
        chains, grid, places = self._chains(panel)
        law = chains.posterior(self._coefficients)

        def draw(rng: np.random.Generator) -> Panel:
            states = draw_states(law, rng)[grid.recorded]
            seen = states if hidden else misread(states, law.rates, rng)
            return holding(Panel, record_of(panel).observing(seen[:, places]))

        return draw

    def _chains(self, panel: Panel) -> tuple[Chains, Grid, Ints]:
        """Return a panel's chains, its grid, and the place of each of its sites among ours."""
        require_container(panel, Panel, "This")
        spec = self._spec
        ordered, places = record_of(panel).with_sites(spec.sites)
        ordered = spec.timescale.read(ordered)
        grid = on_grid(ordered, spec.step, "continuous" if spec.continuous else "steps")
        visits, later = grid.visits, grid.visits.position > 0
        covariates = visits.encode(spec.recipe, np.flatnonzero(later))
        first = visits.encode(spec.initial_recipe, np.flatnonzero(~later))
        gaps = visits.gaps[later] if spec.continuous else None
        return Chains(visits, covariates, first, gaps), grid, places

    def _predictions(self, panel: Panel, seed: int) -> Floats:
        """Return each cell's chance of being recorded as 1, given its subject's earlier visits."""
        chains, grid, places = self._chains(panel)
        hidden = prediction.before_each_visit(chains, grid, self._coefficients, seed)
        positive, negative = self._coefficients.rates
        recorded: Floats = positive + (1 - positive - negative) * hidden
        return recorded.clip(0.0, 1.0)[:, places]

    def posterior(self, panel: Panel, *, draws: int = 1000, rng: Rng = None) -> Floats:
        """Return the probability that each hidden state is 1, given all of a subject's visits.

        Parameters
        ----------
        panel : Panel
        draws : int
            Sweeps of the Gibbs sampler to average over.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray
            Shaped like ``panel.states``; NaN only after a subject's last visit.
        """
        draws, random = count(draws, "draws"), generator(rng)

        def sample() -> Floats:
            chains, grid, places = self._chains(panel)
            require_possible(chains.visits, self._coefficients.rates)
            law, draw = prediction.burned_in(chains, self._coefficients, random)
            probabilities = law.probabilities(draw, draws, random)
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

        A visit at which everything is missing still counts as a visit.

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
            Histories and futures to average over.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (subjects, steps, sites)
        """
        draws, coefficients = count(draws, "draws"), self._coefficients

        def sample() -> Floats:
            chains, grid, places = self._chains(panel)
            require_possible(chains.visits, coefficients.rates)
            future = future_moves(grid, self._spec.recipe, steps, after, covariates)
            logit = coefficients.base_predictor(future.design) + future.offset[:, None]
            chances = prediction.forecast(chains, coefficients, logit, draws, generator(rng))
            return np.asarray(chances[:, future.reported][..., places])

        return attend(sample, cells_of(panel))

    def __repr__(self) -> str:
        edges = np.count_nonzero(self.effect)
        return f"<HiddenMarkovProcess: {len(self._spec.sites)} sites, {edges} nonzero effects>"
