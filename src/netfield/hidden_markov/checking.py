"""The law of each visit given the earlier ones, and the remedies, for ``check``."""

import numpy as np
from scipy import special

from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.hidden_markov.forward import misread
from netfield.hidden_markov.parameters import Specification
from netfield.hidden_markov.prediction import pool_of_visits
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.advice import Remedy
from netfield.inference.check import Diagnostics
from netfield.onsets.checking import (
    POOL,
    Remedies,
    adding_time,
    from_pool,
    never_seen_at_one,
    panel_diagnostics,
)
from netfield.onsets.misfit import standard_score
from netfield.runtime.arrays import Mask


def _remedies(visits: Visits, spec: Specification) -> Remedies:
    first_onsets = "A fit of panel.absorbing() describes first onsets only."
    return Remedies(
        Remedy(
            *adding_time(visits, spec.recipe),
            otherwise="A curve in the time, or a trend for each site, may describe it.",
        ),
        Remedy({"error_rates": "site"}, otherwise=f"Some sites may recover. {first_onsets}"),
        Remedy(otherwise=f"The model does not allow that. {first_onsets}"),
        Remedy({"frailty": True}, otherwise="Add covariates that tell them apart."),
    )


def diagnostics(process: HiddenMarkovProcess, panel: Panel, seed: int) -> Diagnostics:
    visits, (chains, grid, places) = record_of(panel), process._chains(panel)
    pool = pool_of_visits(chains, grid, process._coefficients, seed, POOL)[..., places]
    rates, later = process._coefficients.rates[:, places], visits.position[:, None] > 0
    recorded = rates[0] + (1 - rates.sum(axis=0)) * pool.mean(axis=1)
    expected = np.sum(recorded * (never_seen_at_one(visits) & (visits.states != UNKNOWN)), axis=1)

    def draw_states(rng: np.random.Generator) -> Mask:
        return np.where(later, misread(from_pool(pool, rng), rates, rng), visits.states)

    return panel_diagnostics(visits, draw_states, expected, _remedies(visits, process._spec))


def first_states_go_together(process: HiddenMarkovProcess, panel: Panel) -> bool:
    """Test at 1% whether sites start at 1 together, as they do when spread began before entry."""
    chains, coefficients = process._chains(panel)[0], process._coefficients
    first, rates = chains.visits.states[chains.visits.starts[:-1]], coefficients.rates
    hidden = special.expit(coefficients.initial_logit(chains.first))
    surprise = (first - rates[0] - (1 - rates.sum(axis=0)) * hidden) * (first != UNKNOWN)
    pairs = surprise.sum(axis=1) ** 2 - np.sum(surprise**2, axis=1)
    return bool(standard_score(pairs) > special.ndtri(0.99))
