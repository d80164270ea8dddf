"""Draws the data that ``check`` compares with: each visit afresh, given those observed before it.

Whole histories drawn on the observed visits would be wrong wherever follow-up depends on the
states. They would also test the first visits' independence, which the network does not rest on.
"""

import numpy as np
from scipy import special

from netfield.containers.container import holding, record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN
from netfield.hidden_markov.forward import misread
from netfield.hidden_markov.prediction import pool_of_visits
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.check import Diagnostics
from netfield.onsets.misfit import standard_score
from netfield.onsets.statistics import Advice, panel_diagnostics

_POOL = 64  # hidden states for each visit; their own noise adds a few percent to a variance

_ADVICE = Advice(
    prevalence="The risk changes with time in a way that the model lacks. Try the time in "
    "covariates= or site_covariates=.",
    reversals="The sites differ in how often they are misread, or some truly recover. Try "
    "error_rates='site'.",
    runs="A site that is 0 again at successive visits has more likely recovered than been misread, "
    "and the model does not allow that. A fit of panel.absorbing() describes first onsets only.",
    spread="Subjects differ in speed more, or less, than the model gives, which can pass for a "
    "network. Try frailty=True, or covariates that tell them apart.",
)


def diagnostics(process: HiddenMarkovProcess, panel: Panel, seed: int) -> Diagnostics:
    visits, (chains, grid, places) = record_of(panel), process._chains(panel)
    pool = pool_of_visits(chains, grid, process._coefficients, seed, _POOL)[..., places]
    rates, later = process._coefficients.rates[:, places], visits.position[:, None] > 0
    recorded = rates[0] + (1 - rates.sum(axis=0)) * pool.mean(axis=1)
    fresh = ~np.roll(visits.known_since(1), 1, axis=0) & (visits.states != UNKNOWN)

    def simulate(rng: np.random.Generator) -> Panel:
        hidden = pool[np.arange(len(pool)), rng.integers(_POOL, size=len(pool))]
        states = np.where(later, misread(hidden, rates, rng), visits.states)
        return holding(Panel, visits.observing(states))

    expected = np.sum(recorded * fresh, axis=1)
    return panel_diagnostics(visits, _ADVICE, stepwise=expected)._replace(simulate=simulate)


def first_states_go_together(process: HiddenMarkovProcess, panel: Panel) -> bool:
    """Test at 1% whether sites start at 1 together, as they do when spread began before entry."""
    chains, coefficients = process._chains(panel)[0], process._coefficients
    first, rates = chains.visits.states[chains.visits.starts[:-1]], coefficients.rates
    hidden = special.expit(coefficients.initial_logit(chains.first))
    surprise = (first - rates[0] - (1 - rates.sum(axis=0)) * hidden) * (first != UNKNOWN)
    pairs = surprise.sum(axis=1) ** 2 - np.sum(surprise**2, axis=1)
    return bool(standard_score(pairs) > special.ndtri(0.99))
