"""Draws the data that ``check`` compares with: each visit afresh, from the one observed before it.

Whole histories drawn on the observed visits would be wrong wherever follow-up depends on the
states, as when it ends once every site is 1, or sooner for those who are worse.
"""

import numpy as np

from netfield.autologistic.prediction import MOST_FOR_A_STEP, Forecaster
from netfield.autologistic.sampling import TransitionSampler
from netfield.autologistic.transitions import usable_transitions
from netfield.containers.container import holding
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import Visits
from netfield.inference.check import Diagnostics
from netfield.onsets.statistics import Advice, panel_diagnostics

# Working out a transition's law costs far more than drawing from it. So each gets a pool of draws
# once, whose own noise adds 1 part in this many to a statistic's variance.
_POOL = 64

_ADVICE = Advice(
    prevalence="The risk changes with time, or differs between sites, in a way that the model "
    "lacks. Try the time in covariates= or site_covariates=, and baselines='site'.",
    reversals="In this model a 1 is absorbing. If states can be misread, fit HiddenMarkovNetwork; "
    "if sites truly recover, a fit of panel.absorbing() describes their first onsets only.",
    runs="A site that is 0 again at successive visits has more likely recovered than been misread, "
    "and neither panel model allows that.",
    spread="Subjects differ in speed more, or less, than the model gives, which can pass for a "
    "network. Try HiddenMarkovNetwork(frailty=True), or covariates that tell them apart.",
)


def diagnostics(forecaster: Forecaster, given: Visits) -> Diagnostics:
    visits, places = forecaster.read(given)
    absorbed = visits.known_since(1)
    usable = usable_transitions(visits.absorbing(), forecaster.terms.clock.stretches)
    sampler = TransitionSampler(forecaster.kernel, 0, MOST_FOR_A_STEP)
    pool = sampler.pool(usable.previous, forecaster.base_at(usable.visits, usable.rows), _POOL)
    sampler.report()
    rows, expected = usable.source[usable.rows], np.zeros(len(absorbed))
    expected[rows] = pool.sum(axis=(1, 2)) / _POOL - usable.previous.sum(axis=1)
    onsets = np.sum((visits.states[1:] == 1) & ~absorbed[:-1], axis=1)
    kept = np.ones(len(absorbed), dtype=bool)  # visits that are not drawn depart by nothing
    kept[rows] = False
    expected[1:][kept[1:]] = onsets[kept[1:]]
    start, pool = absorbed[:, places].astype(np.uint8), pool[..., places]

    def simulate(rng: np.random.Generator) -> Panel:
        states = start.copy()
        states[rows] = pool[np.arange(len(pool)), rng.integers(_POOL, size=len(pool))]
        return holding(Panel, given.observing(states))

    return panel_diagnostics(given, _ADVICE, stepwise=expected)._replace(simulate=simulate)
