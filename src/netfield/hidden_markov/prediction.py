"""What a subject's earlier visits say about its later states."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.containers.panel.time_grid import Grid
from netfield.containers.panel.visits import UNKNOWN, positions_within, starts_of
from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.forward import move
from netfield.hidden_markov.parameters import Coefficients
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats, Ints, Mask

_BURN_IN = 30
# A prediction reads this many visits. Those before reach it through each site's own probability
# where they end, which keeps the cost linear in visits. A frailty is not forgotten, and reads all.
_MEMORY = 12
_CELL_SWEEPS = 2_000_000  # small panels are given more sweeps, since those cost little


def burned_in(
    chains: Chains, coefficients: Coefficients, rng: np.random.Generator
) -> tuple[OnsetPosterior, Draw]:
    law = chains.posterior(coefficients)
    return law, law.sample(chains.closest_onsets(coefficients.rates), _BURN_IN, rng)


def forecast(
    chains: Chains, coefficients: Coefficients, logit: Floats, draws: int, rng: np.random.Generator
) -> Floats:
    """Return the chances of being 1 after each future move of (subjects, moves, sites) logits."""
    law, start = burned_in(chains, coefficients, rng)
    at_one, at_zero = np.zeros((2, *logit.shape))
    for draw in law.draws(start, draws, rng):
        states = draw.onsets < chains.visits.lengths[:, None]
        shift = coefficients.frailty_sd * draw.frailty[:, None]
        for ahead in range(logit.shape[1]):
            states, one, zero = move(
                states, logit[:, ahead] + shift, law.effect, law.continuous, rng
            )
            at_one[:, ahead] += one
            at_zero[:, ahead] += zero
    return np.maximum.accumulate(at_one / (at_one + at_zero), axis=1)  # 1 is absorbing


class _Window(NamedTuple):
    """The rows that lead up to one visit of each subject, with that visit blank."""

    predicted: Ints  # its row in the panel
    law: OnsetPosterior
    start: Draw
    rng: np.random.Generator


def _windows(
    chains: Chains, grid: Grid, coefficients: Coefficients, seed: int, chances: Floats
) -> Iterator[_Window]:
    """Yield a window for each place in the order of visits; the caller fills in its ``chances``.

    Each has a random stream of its own, so that no later cell can touch a prediction.
    """
    law, visits = chains.posterior(coefficients), chains.visits
    firsts = np.flatnonzero(visits.position[grid.recorded] == 0)
    lengths = np.diff(firsts, append=len(grid.recorded))
    for position in range(1, lengths.max()):
        predicted = firsts[lengths > position] + position
        forgets = position > _MEMORY and not coefficients.frailty
        opening = predicted - (_MEMORY if forgets else position)
        sizes = grid.recorded[predicted] - grid.recorded[opening] + 1
        starts = starts_of(sizes)
        rows = np.repeat(grid.recorded[opening], sizes) + positions_within(sizes)
        window = replace(law, starts=starts, observed=law.observed[rows], logit=law.logit[rows])
        window.observed[starts[1:] - 1] = UNKNOWN
        if forgets:
            window.logit[starts[:-1]] = special.logit(chances[opening].clip(1e-9, 1 - 1e-9))
        rng = np.random.default_rng([seed, position])
        never = Draw.of(np.repeat(sizes[:, None], len(visits.sites), axis=1))
        yield _Window(predicted, window, window.sample(never, _BURN_IN // 2, rng), rng)


def before_each_visit(chains: Chains, grid: Grid, coefficients: Coefficients, seed: int) -> Floats:
    """Return each recorded cell's chance of being 1 given the earlier visits; NaN at the first."""
    sweeps = int(np.clip(_CELL_SWEEPS / chains.visits.states.size, 100, 1000))
    chances = np.full((len(grid.recorded), len(chains.visits.sites)), np.nan)
    for predicted, law, start, rng in _windows(chains, grid, coefficients, seed, chances):
        chances[predicted] = law.probabilities(start, sweeps, rng)[law.starts[1:] - 1]
    return chances


def pool_of_visits(
    chains: Chains, grid: Grid, coefficients: Coefficients, seed: int, size: int
) -> Mask:
    """Return (visits, size, sites) draws of each visit's states, given the earlier visits."""
    pool = np.zeros((len(grid.recorded), size, len(chains.visits.sites)), dtype=bool)
    chances = np.empty(pool.shape[::2])
    for predicted, law, start, rng in _windows(chains, grid, coefficients, seed, chances):
        never = np.diff(law.starts)[:, None]
        for place, draw in enumerate(law.draws(start, size, rng)):
            pool[predicted, place] = draw.onsets < never
        chances[predicted] = (pool[predicted].sum(axis=1) + 0.1) / (size + 0.2)
    return pool
