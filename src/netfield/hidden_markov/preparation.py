"""Turns a model's settings and a panel into what every way of fitting starts from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.panel.arrays import site_probabilities
from netfield.containers.panel.time_grid import Grid
from netfield.containers.panel.visits import Visits
from netfield.formulas.design import Covariates, Design
from netfield.hidden_markov.chains import Chains, Timeline, require_possible
from netfield.hidden_markov.parameters import RATE_NAMES, Coefficients, Specification, bounded_logit
from netfield.onsets.predictors import site_design
from netfield.onsets.stacked import independence_fit
from netfield.onsets.terms import Timescale
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.tables.labelled import is_numbered, site_positions


class Settings(NamedTuple):
    """Those of the model's settings that say which parameters it has."""

    covariates: Covariates
    site_covariates: Covariates
    initial: str | float | None
    initial_covariates: Covariates
    false_positive: Any
    false_negative: Any
    error_rates: str
    frailty: bool
    subtypes: int
    recovery: bool
    method: str


@dataclass(frozen=True, eq=False)
class Setup:
    """The covariates are standardized, and hazards are per step or typical gap.

    ``fixed`` has the values that are not to be estimated, and NaN for the others. The transforms
    take coefficients to the covariates' own units.
    """

    spec: Specification
    chains: Chains
    grid: Grid
    fixed: Floats
    transform: Floats
    initial_transform: Floats

    def coefficients(self, values: Floats) -> Coefficients:
        return Coefficients(self.spec, values)


def prepare(model: Settings, grid: Grid, pairs: Mask) -> Setup:
    """``pairs`` marks the candidate effects, as [source, target]."""
    death = grid.visits.died is not None and model.method != "paper"
    timeline = Timeline.of(grid, death)
    visits, moves = timeline.grid.visits, np.flatnonzero(timeline.grid.visits.position > 0)
    formulas = model.covariates, model.site_covariates
    design = site_design(visits, *formulas, moves)
    if timeline.acts_from_middle(design.predictors.recipe):
        design = site_design(timeline.acting(design.predictors.recipe), *formulas, moves)
    first = _initial_design(model, visits, design.shared)
    rates, by_site = _known_rates(model, visits)
    recorded = np.isin(np.arange(len(grid.visits.states)), grid.recorded)
    variables = design.predictors.recipe.variables + first.recipe.variables
    source, target = np.nonzero(pairs)
    spec = Specification(
        design.predictors,
        source,
        target,
        first.recipe,
        by_site,
        continuous=grid.continuous,
        step=grid.step,
        timescale=Timescale.learn(grid.visits.without(~recorded), variables),
        frailty=bool(model.frailty),
        subtypes=int(model.subtypes),
        recovery=bool(model.recovery),
        death=death,
        shared_initial=model.initial not in (None, "proportions", "regression", "pairs"),
        first_order=_commonest_first(visits) if model.initial == "pairs" else None,
    )
    chains = timeline.chains(design.standardized, first.standardized().matrix, grid.step)
    before, onset = chains.transitions(chains.first_observed_onsets())
    # After the last visits no onset is seen, so there the time alone could separate them.
    if onset.any() and not death:
        independence_fit(design.shared, before, onset)
    fixed = _fixed_values(spec, rates, model.initial)
    transforms = design.transform, first.standardized().transform
    return Setup(spec, chains, timeline.grid, fixed, *transforms)


def _commonest_first(visits: Visits) -> Ints:
    """Rank the sites by their prevalence at the first visit, and then overall.

    The ranks come from the data, so that neither the sites' order nor their names matter.
    """
    overall = np.sum(visits.states == 1, axis=0)
    return np.argsort(np.lexsort([-overall, -visits.first_prevalence()]))


def _initial_design(model: Settings, visits: Visits, design: Design) -> Design:
    rows = visits.starts[:-1]
    covariates = model.initial_covariates
    if covariates is None and model.initial in ("regression", "pairs") and design.recipe.variables:
        frame = visits.frame(rows)
        usable = set(frame.columns[(frame.nunique() > 1) & frame.notna().all()])
        covariates = [name for name in design.recipe.variables if name in usable]
    return visits.design(covariates, rows)


def _known_rates(model: Settings, visits: Visits) -> tuple[Floats, tuple[bool, bool]]:
    """Return the (2, sites) rates, NaN where unknown, and whether each kind goes by site."""
    rates, by_site = np.full((2, len(visits.sites)), np.nan), [model.error_rates == "site"] * 2
    for kind, name in enumerate(RATE_NAMES):
        setting = getattr(model, name)
        places: Ints = np.arange(len(visits.sites))
        is_partial = isinstance(setting, pd.Series) and len(setting) < len(places)
        if is_partial and not is_numbered(setting.index):
            setting = dict(setting.items())
        if isinstance(setting, dict):  # the sites that it leaves out are estimated
            known = {site: rate for site, rate in setting.items() if rate is not None}
            places, setting = site_positions(known, visits.sites, name), list(known.values())
        if setting is not None and len(places):
            rates[kind, places] = given = site_probabilities(setting, name, visits.sites[places])
            by_site[kind] = given.ndim > 0
    if np.any(np.nansum(rates, axis=0) >= 1):
        raise DataError("false_positive and false_negative must add up to less than 1.")
    if not model.recovery:
        require_possible(visits, rates)
    if model.initial == 0 and np.any((visits.states[visits.starts[:-1]] == 1) & (rates[0] == 0)):
        raise DataError(
            "A site is 1 at a first visit, which initial=0 and false_positive=0 rule out."
        )
    return rates, (by_site[0], by_site[1])


def _fixed_values(spec: Specification, rates: Floats, initial: str | float | None) -> Floats:
    fixed = np.full(spec.size, np.nan)
    fixed[spec.parts.rates.start + spec.rate_index] = bounded_logit(rates)
    if not isinstance(initial, str | None):
        fixed[spec.parts.initial.start] = bounded_logit(np.array(initial))
    if initial == 0:  # nothing about a subject can move a chance of 0
        fixed[spec.hidden_index[0]] = 0.0
    return fixed
