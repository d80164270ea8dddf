"""The law of each visit given the one before it, and the remedies, for ``check``."""

import numpy as np

from netfield.autologistic.prediction import MOST_FOR_A_STEP, Forecaster
from netfield.autologistic.sampling import TransitionSampler
from netfield.autologistic.terms import AutologisticTerms
from netfield.autologistic.transitions import usable_transitions
from netfield.containers.panel.visits import Visits
from netfield.inference.advice import Remedy
from netfield.inference.check import Diagnostics
from netfield.onsets.checking import POOL, Remedies, from_pool, panel_diagnostics
from netfield.onsets.trend import in_time
from netfield.runtime.arrays import Bits


def _remedies(visits: Visits, terms: AutologisticTerms, subjects_differ: bool) -> Remedies:
    by_site = [{"baselines": "site"}] * terms.predictors.shared_baseline
    absorbing = Remedy(
        otherwise="In this model a 1 is absorbing. If states can be misread, or sites recover, fit "
        "HiddenMarkovNetwork. A fit of panel.absorbing() describes first onsets only."
    )
    differ = Remedy(
        otherwise="Try HiddenMarkovNetwork(frailty=True), or covariates that tell them apart."
    )
    # Unequal subjects make the risk seem to fall, and a term for that adds to their false effects.
    symptom = Remedy(otherwise="That follows if subjects differ, as the fit has found.")
    prevalence = symptom if subjects_differ else in_time(visits, terms.recipe, *by_site)
    return Remedies(prevalence, absorbing, absorbing, differ)


def diagnostics(forecaster: Forecaster, given: Visits, subjects_differ: bool) -> Diagnostics:
    visits, places = forecaster.read(given)
    absorbed = visits.known_since(1)
    usable = usable_transitions(visits.absorbing(), forecaster.terms.clock.stretches)
    sampler = TransitionSampler(forecaster.kernel, 0, MOST_FOR_A_STEP)
    pool = sampler.pool(usable.previous, forecaster.base_at(usable.visits, usable.rows), POOL)
    sampler.report()
    rows, expected = usable.source[usable.rows], np.zeros(len(absorbed))
    expected[rows] = pool.sum(axis=(1, 2)) / POOL - usable.previous.sum(axis=1)
    onsets = np.sum((visits.states[1:] == 1) & ~absorbed[:-1], axis=1)
    kept = np.ones(len(absorbed), dtype=bool)  # visits that are not drawn depart by nothing
    kept[rows] = False
    expected[1:][kept[1:]] = onsets[kept[1:]]
    start, pool = absorbed[:, places].astype(np.uint8), pool[..., places]

    def draw_states(rng: np.random.Generator) -> Bits:
        states = start.copy()
        states[rows] = from_pool(pool, rng)
        return states

    remedies = _remedies(given, forecaster.terms, subjects_differ)
    return panel_diagnostics(given, draw_states, expected, remedies)
