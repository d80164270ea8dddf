"""The law of each visit given the earlier ones, and the remedies, for ``check``."""

from typing import NamedTuple

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.engines import predictor
from netfield.hidden_markov.forward import misread
from netfield.hidden_markov.misfit import recovery_remedy
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.hidden_markov.process import HiddenMarkovProcess
from netfield.inference.advice import Remedy
from netfield.inference.check import Diagnostics, Statistic
from netfield.onsets.checking import (
    POOL,
    Remedies,
    from_pool,
    never_seen_at_one,
    panel_diagnostics,
    periods,
)
from netfield.onsets.trend import in_time
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.rng import generator


def _remedies(visits: Visits, spec: Specification) -> Remedies:
    recovery = recovery_remedy(spec)
    return Remedies(
        in_time(visits, spec.recipe),
        Remedy({"error_rates": "site"}, *recovery.options, otherwise=recovery.otherwise),
        recovery,
        Remedy({"frailty": True}, otherwise="Add covariates that tell them apart."),
    )


def diagnostics(process: HiddenMarkovProcess, panel: Panel, seed: int) -> Diagnostics:
    visits, (chains, grid, places) = record_of(panel), process._chains(panel)
    coefficients, has_deaths = process._coefficients, chains.died.any()
    rows = np.arange(len(chains.visits.states)) if has_deaths else grid.recorded
    whole_pool = predictor(chains, coefficients, 1, generator(seed)).pool(rows, POOL)
    pool = (whole_pool[grid.recorded] if has_deaths else whole_pool)[..., places]
    rates, later = coefficients.rates[:, places], visits.position[:, None] > 0
    recorded = rates[0] + (1 - rates.sum(axis=0)) * pool.mean(axis=1)
    expected = np.sum(recorded * (never_seen_at_one(visits) & (visits.states != UNKNOWN)), axis=1)

    def draw_states(rng: np.random.Generator) -> Mask:
        return np.where(later, misread(from_pool(pool, rng), rates, rng), visits.states)

    states = panel_diagnostics(visits, draw_states, expected, _remedies(visits, process._spec))
    return _with_deaths(states, chains, coefficients, whole_pool) if has_deaths else states


class _Drawn(NamedTuple):
    panel: Panel
    deaths: Ints  # by period


def _with_deaths(
    states: Diagnostics, chains: Chains, coefficients: Coefficients, pool: Mask
) -> Diagnostics:
    """Add the deaths in each period, against the same number dealt out by the predicted hazards."""
    (period, spans), moves = periods(chains.visits), chains.moves
    by_state = np.exp(np.einsum("rdj,j->rd", pool[moves], coefficients.death_effect))
    hazards = np.exp(chains.logit(coefficients)[moves, -1]) * by_state.mean(axis=1)
    shares = np.bincount(period[moves], hazards) / hazards.sum()
    observed = np.bincount(period[chains.visits.starts[1:][chains.died] - 1], minlength=len(spans))

    def simulate(rng: np.random.Generator) -> _Drawn:
        assert states.simulate is not None
        return _Drawn(states.simulate(rng), rng.multinomial(observed.sum(), shares))

    def measure(data: Panel | _Drawn) -> list[Floats]:
        panel, deaths = data if isinstance(data, _Drawn) else (data, observed)
        return [*states.measure(panel), deaths.astype(float)]

    deaths = Statistic(
        "deaths by time since entry",
        [f"time {span}" for span in spans],
        "predictions",
        "The hazard of death changes with time, beyond what the sites explain.",
        in_time(chains.visits, coefficients.spec.recipe),
        1.0,
    )
    return Diagnostics([*states.statistics, deaths], measure, simulate)
