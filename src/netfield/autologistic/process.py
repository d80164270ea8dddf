"""The autologistic network with known parameters: transition laws, forecasts and simulation."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.autologistic.law import TransitionLaw, state_table
from netfield.autologistic.prediction import Forecaster, sampled_forecast
from netfield.autologistic.sampling import TransitionSampler
from netfield.autologistic.terms import AutologisticTerms
from netfield.containers.container import holding, record_of
from netfield.containers.panel.arrays import (
    one_state,
    site_probabilities,
    step_design,
    visit_columns,
)
from netfield.containers.panel.panel import Panel, simulated_panel
from netfield.containers.panel.visits import GAP, UNKNOWN, require_panel_size
from netfield.formulas.recipe import Recipe, known_coefficients
from netfield.inference.process import Process, Simulator
from netfield.kernels import checks
from netfield.onsets.predictors import Predictors
from netfield.runtime.arrays import Bits, Floats, read_only
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.rng import Rng
from netfield.runtime.run import attend
from netfield.runtime.settings import count
from netfield.tables.arrays import as_names
from netfield.tables.columns.column import as_column
from netfield.tables.columns.times import to_times
from netfield.tables.inputs import CovariateValues, Labels, Named
from netfield.tables.labelled import site_matrix, site_numbers

_MAX_PROPAGATED_SITES = 18  # an exact step of a forecast visits 3^sites pairs of states
_MAX_OPEN_ENDED_VISITS = 10_000


class AutologisticProcess(Process[Panel]):
    """The autologistic network of Shin et al. (2019), with known parameters.

    Parameters
    ----------
    beta : sequence or mapping
        The intercept, then the covariates' coefficients. A mapping names them, and may give a
        covariate a coefficient for each site.
    eta0, eta1 : array_like, shape (sites, sites)
        Symmetric with a zero diagonal: the effect of a site that was 0, and of one that was 1, at
        the last visit.
    eta : array_like, shape (sites, sites), optional
        In place of ``eta0`` and ``eta1``, for the lagged model (8).
    baselines : sequence or mapping, optional
        Each site's departure from the intercept. As in a fit, ``params`` reports the sites' mean.
    sites : sequence, optional
        Names; by default a frame's labels, or 0, 1, ....
    """

    _container = Panel
    _fitted = False

    def __init__(
        self,
        beta: Named | Mapping[Any, Named],
        eta0: ArrayLike | None = None,
        eta1: ArrayLike | None = None,
        *,
        eta: ArrayLike | None = None,
        baselines: Named | None = None,
        sites: Labels | None = None,
    ) -> None:
        given = {"eta0": eta0, "eta1": eta1, "eta": eta}
        given = {name: value for name, value in given.items() if value is not None}
        if list(given) not in (["eta0", "eta1"], ["eta"]):
            raise TypeError("Give eta0 and eta1, or eta alone for the lagged model.")
        matrices: list[Floats] = []
        for name, value in given.items():
            matrix, sites = site_matrix(value, name, sites)
            matrices.append(checks.symmetric(matrix, name, len(matrices[0]) if matrices else None))
        names = as_names(sites, len(matrices[0]), "sites")
        predictors, coefficients = _known_predictors(beta, baselines, names)
        first, second = np.triu_indices(len(names), 1)
        coef = np.concatenate([coefficients, *(matrix[first, second] for matrix in matrices)])
        checks.floats(coef, "params", (None,), low=-1e10, high=1e10)
        self._set(AutologisticTerms(predictors, first, second, "eta" in given), coef)

    def _set(self, terms: AutologisticTerms, coef: Floats) -> None:
        self._terms, self._values = terms, terms.named(coef)
        self._forecaster = Forecaster(terms, coef)
        self._kernel = self._forecaster.kernel

    @classmethod
    def _of(cls, terms: AutologisticTerms, coef: Floats) -> Self:
        process = cls.__new__(cls)
        process._set(terms, coef)
        process._fitted = True
        return process

    @property
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""
        return pd.Series(self._values, list(self._terms.names), copy=True)

    def _with_params(self, values: Floats) -> Self:
        process, baselines = copy(self), self._forecaster.coef[: len(self._terms.averaging)]
        process._set(self._terms, np.append(baselines + (values[0] - self._values[0]), values[1:]))
        return process

    @property
    def beta(self) -> Floats:
        """The intercept and the covariates' coefficients."""
        return read_only(self._values[: self._terms.n_beta])

    @property
    def eta0(self) -> Floats:
        """The effects of sites that were 0 at the last visit; eta in a lagged model."""
        return read_only(self._terms.matrices(self._values)[0])

    @property
    def eta1(self) -> Floats:
        """The effects of sites that were 1 at the last visit; eta in a lagged model."""
        return read_only(self._terms.matrices(self._values)[1])

    @property
    def sites(self) -> "pd.Index[Any]":
        """The sites' names."""
        return self._terms.sites.copy()

    @property
    def baselines(self) -> "pd.Series[float]":
        """Each site's departure from the intercept."""
        own = self._forecaster.coef[self._terms.predictors.index[0]]
        return pd.Series(own - self._values[0], self.sites)

    def _future_base(self, covariates: Any, steps: int | None) -> Floats:
        """Return the (steps, sites) base; without ``steps``, for as many as the covariates have."""
        recipe = self._terms.predictors.recipe
        covariates, gaps = self._forecaster.split_gaps(covariates)
        recipe.require_used(covariates)
        design = recipe.apply(covariates, steps).reshape(-1, len(recipe.names))
        if gaps is not None:
            length = max(len(design), gaps.size) if steps is None else steps
            if gaps.ndim > 1 or {gaps.size, len(design)} - {1, length}:
                raise DataError(f"gap has shape {gaps.shape}. Give one, or one for each step.")
        return self._forecaster.base(design, gaps)

    def _law(self, state: Bits, base: Floats, rng: Rng = None, draws: int = 1) -> TransitionLaw:
        sampler = TransitionSampler(self._kernel, rng)
        return TransitionLaw(sampler, self._terms.sites, state, base, draws, self._fitted)

    def transition(
        self,
        state: Named,
        covariates: CovariateValues | None = None,
        *,
        draws: int = 4000,
        rng: Rng = None,
    ) -> TransitionLaw:
        """Return the law of the state at the next visit.

        Parameters
        ----------
        state : sequence or mapping
            0 or 1 for each site, now.
        covariates : mapping, optional
            Their values at the next visit, where the model has any. A fit's process also takes
            ``gap``, the time until then; by default, the typical one.
        draws : int
            Samples behind the marginals when more than 25 sites are at 0.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        TransitionLaw
            With ``probability(state)``, ``marginals`` and ``top(n)``.
        """
        previous = one_state(state, self._terms.sites)
        draws = count(draws, "draws")
        require_panel_size(draws, len(previous), "Lower draws=.")
        return self._law(previous, self._future_base(covariates, 1)[0], rng, draws)

    def progression_path(
        self, state: Named, covariates: CovariateValues | None = None
    ) -> pd.DataFrame:
        """Follow the most probable change, again and again, until every site is 1.

        Parameters
        ----------
        state : sequence or mapping
            0 or 1 for each site, with at most 25 at 0.
        covariates : mapping or data frame, optional
            One value of each, or one for each step in turn; the last is held to the path's end.

        Returns
        -------
        DataFrame
            A row a step, from the start: a column for each site, and the ``probability`` of the
            transition into that state. Visits at which nothing changes are not steps.
        """
        bases = self._future_base(covariates, None)
        steps = [(one_state(state, self._terms.sites), 1.0)]
        while not steps[-1][0].all():
            base = bases[min(len(steps), len(bases)) - 1]
            steps.append(self._law(steps[-1][0], base)._likeliest_change())
        states, probabilities = zip(*steps, strict=True)
        return state_table(states, probabilities, self._terms.sites).rename_axis("step")

    def forecast(
        self,
        state: Named,
        steps: int = 1,
        covariates: CovariateValues | None = None,
        *,
        draws: int = 4000,
        rng: Rng = None,
    ) -> pd.DataFrame:
        """Return each site's probability of being 1 at each of the coming visits.

        The result is exact for one step with up to 25 sites at 0, and for more steps with up to
        18. Otherwise it is sampled, with a ``SamplingWarning``.

        Parameters
        ----------
        state : sequence or mapping
            0 or 1 for each site, now.
        steps : int
        covariates : mapping or data frame, optional
            One value of each, or one for each step. A fit's process also takes ``gap``.
        draws : int
            Paths to sample, where that is needed.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            A row a step and a column a site.
        """
        origin = one_state(state, self._terms.sites)
        steps, draws = count(steps, "steps"), count(draws, "draws")
        require_panel_size(steps, len(origin), "Lower steps=.")
        require_panel_size(draws, len(origin), "Lower draws=.")
        bases = self._future_base(covariates, steps)
        first = self._law(origin, bases[0], rng, draws)
        if steps == 1:
            risk = first._risk[None]
        elif len(first._active) <= _MAX_PROPAGATED_SITES:
            risk = self._kernel.forecast(origin[None], bases[None])[0]
        else:
            risk = sampled_forecast(first._sampler.step, origin[None], bases[None], draws)[0]
            first._sampler.report(f"The forecast is the mean of {draws:,} sampled paths.")
        if steps > 1:
            first._doubt(risk[0])
        return pd.DataFrame(risk, pd.RangeIndex(1, steps + 1, name="step"), self.sites)

    def simulate(
        self,
        n_subjects: int,
        n_visits: int | None = None,
        initial: Named = 0.25,
        covariates: CovariateValues | None = None,
        rng: Rng = None,
    ) -> Panel:
        """Draw a panel.

        Transitions are exact draws with up to 25 sites at 0. Past that they come from Gibbs
        sampling, with a ``SamplingWarning``.

        Parameters
        ----------
        n_subjects : int
        n_visits : int, optional
            Counting the first. By default a subject is followed until every site is 1.
        initial : float or array_like
            The probability of a 1 at the first visit: one number, one for each site, or one for
            each subject and site. Zeros and ones fix the state.
        covariates : mapping or data frame, optional
            As for ``Panel``. They can vary in time only if ``n_visits`` is given. A fit's process
            also takes ``gap``, the time since the visit before, which then sets the panel's times.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Panel
            With the covariates.
        """
        sites, n_subjects = self._terms.sites, count(n_subjects, "n_subjects")
        n_visits = None if n_visits is None else count(n_visits, "n_visits")
        planned = n_visits or 1
        require_panel_size(n_subjects * planned, len(sites))
        recipe = self._terms.predictors.recipe
        columns = visit_columns(covariates, n_subjects, planned, recipe.variables)
        gaps = None
        if GAP in columns:  # no step ends at the first visit, so its gap may be blank
            gaps = self._forecaster.split_gaps({GAP: columns[GAP][:, min(planned - 1, 1) :]})[1]
        if gaps is not None:
            del columns[GAP]
        if n_visits is None:
            design = recipe.apply(columns or None, (n_subjects, 1))
        else:
            design = step_design(recipe, columns, n_subjects, n_visits)
        chance = site_probabilities(initial, "initial", sites, n_subjects)
        sampler = TransitionSampler(self._kernel, rng)

        def draw() -> Panel:
            history = [(sampler.rng.random((n_subjects, len(sites))) < chance).astype(np.uint8)]
            lengths = np.full(n_subjects, planned)
            ongoing = np.arange(n_subjects)
            while len(history) != n_visits:
                state = history[-1].copy()
                ongoing = ongoing[~state[ongoing].all(axis=1)]
                if n_visits is None:
                    if not len(ongoing):
                        break
                    lengths[ongoing] += 1
                    _require_an_end(len(history), state.shape)
                rows = ongoing, 0 if n_visits is None else len(history) - 1
                base = self._forecaster.base(design[rows], None if gaps is None else gaps[rows])
                state[ongoing] = sampler.step(state[ongoing], base)
                history.append(state)
            return simulated_panel(np.stack(history, axis=1), lengths, sites, columns)

        panel = attend(draw, n_subjects * planned * len(sites))
        sampler.report()
        return panel if gaps is None else _spaced(panel, gaps)

    def _simulator(self, panel: Panel) -> Simulator[Panel]:
        given = record_of(panel)
        visits, places = self._forecaster.read(given)
        later, firsts = np.flatnonzero(visits.position > 0), visits.starts[:-1]
        base = np.zeros(visits.states.shape)
        base[later] = self._forecaster.base_at(visits, later)
        # A first state that is missing is 0 if a later one is, and else as likely as the others'.
        entry, healthy = visits.states[firsts], visits.known_since(0, backward=True)[firsts]
        chance = np.where(entry == UNKNOWN, visits.first_prevalence() * ~healthy, entry)

        def draw(rng: np.random.Generator) -> Panel:
            sampler, states = (
                TransitionSampler(self._kernel, rng),
                np.empty(visits.states.shape, np.uint8),
            )
            states[firsts] = rng.random(chance.shape) < chance
            for step in range(1, visits.lengths.max()):
                rows = firsts[visits.lengths > step] + step
                states[rows] = sampler.step(states[rows - 1], base[rows])
            sampler.report()
            return holding(Panel, given.observing(states[:, places]))

        return draw

    def __repr__(self) -> str:
        edges = np.count_nonzero(self._values[self._terms.n_beta :])
        return f"<AutologisticProcess: {len(self._terms.sites)} sites, {edges} nonzero effects>"


def _known_predictors(
    beta: Any, baselines: Any, sites: "pd.Index[Any]"
) -> tuple[Predictors, Floats]:
    """Return the predictors that ``beta`` and ``baselines`` describe, and their values."""
    by_site = {}
    if isinstance(beta, Mapping):
        by_site = {
            name: site_numbers(value, f"beta[{name!r}]", sites)
            for name, value in beta.items()
            if name != "Intercept" and (isinstance(value, Mapping) or np.ndim(value) == 1)
        }
        beta = {name: value for name, value in beta.items() if name not in by_site}
    shared, recipe = known_coefficients(beta)
    if by_site:
        recipe = recipe.joined(Recipe.from_names(by_site))
    departures = np.zeros(1) if baselines is None else site_numbers(baselines, "baselines", sites)
    values = np.concatenate([shared[0] + departures, shared[1:], *by_site.values()])
    return Predictors(recipe, len(by_site), sites, baselines is None), values


def _spaced(panel: Panel, gaps: Floats) -> Panel:
    """Put the visits so far apart. ``gaps`` has a column for each step, or one for all."""
    visits = record_of(panel)
    steps = np.broadcast_to(gaps, (len(gaps), visits.lengths.max() - 1))
    times = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))[visits.subject, visits.position]
    return holding(Panel, replace(visits, times=to_times(as_column(times, "times"))))


def _require_an_end(visits: int, shape: tuple[int, ...]) -> None:
    if visits >= _MAX_OPEN_ENDED_VISITS:
        raise SizeLimitError(f"Some sites were still 0 after {visits:,} visits. Give n_visits.")
    require_panel_size(visits * shape[0], shape[1], "Give n_visits, or use fewer subjects.")
