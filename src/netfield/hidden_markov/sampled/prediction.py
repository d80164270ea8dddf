"""The law of the hidden states from draws, given a subject's earlier records or all of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.containers.panel.visits import UNKNOWN, positions_within, starts_of
from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.forward import move
from netfield.hidden_markov.parameters import Coefficients
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.rng import stream_key

_BURN_IN = 30
_CELL_SWEEPS = 2_000_000  # the budget of a prediction, which buys 100 to 1,000 sweeps
# A prediction reads this many visits. Those before reach it through each site's own probability
# where they end, which keeps the cost linear in visits. A frailty or a subtype is not forgotten.
_MEMORY = 12


class _Window(NamedTuple):
    """The rows that lead up to one visit of each subject, with that visit blank."""

    predicted: Ints  # its place among the rows that were asked for
    law: OnsetPosterior
    start: Draw
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class SampledPredictor:
    """``draws`` is the number of sweeps behind a posterior or a forecast."""

    chains: Chains
    coefficients: Coefficients
    draws: int
    rng: np.random.Generator

    def _burned_in(self) -> tuple[OnsetPosterior, Draw]:
        law = self.chains.posterior(self.coefficients)
        start = self.chains.closest_onsets(self.coefficients.rates)
        return law, law.sample(start, _BURN_IN, self.rng)

    def posterior(self) -> Floats:
        law, start = self._burned_in()
        return law.probabilities(start, self.draws, self.rng)

    def forecast(self, covariates: Floats, exposure: Floats) -> tuple[Floats, Floats]:
        coefficients, (law, start) = self.coefficients, self._burned_in()
        logit, n = coefficients.move_predictors(covariates, exposure), start.onsets.shape[1]
        at_one, at_zero = np.zeros((2, *logit.shape[:2], n))
        alive = np.zeros(logit.shape[:2])
        for draw in law.draws(start, self.draws, self.rng):
            states, own = draw.onsets < self.chains.visits.lengths[:, None], logit.copy()
            if law.subject_effects is not None:
                own[..., :n] += law.subject_effects.of(draw.frailty, draw.subtype)[:, 1:]
            survival = np.ones((len(states), 1))
            for ahead, length in enumerate(exposure):
                moved = move(states, own[:, ahead], length, coefficients, self.rng)
                states, one, zero = moved.states, moved.at_one, moved.at_zero
                if coefficients.spec.death:  # each path counts by its chance of being survived
                    survival *= np.exp(-moved.death_hazard)[:, None]
                    one, zero = survival * states, survival * ~states
                at_one[:, ahead] += one
                at_zero[:, ahead] += zero
                alive[:, ahead] += survival[:, 0]
        return at_one / (at_one + at_zero + 1e-300), alive / self.draws

    def _windows(self, rows: Ints, chances: Floats) -> Iterator[_Window]:
        """Yield a window for each place in the order of visits; the caller fills in ``chances``.

        Each has a random stream of its own, so that no later cell can touch a prediction.
        """
        law, visits = self.chains.posterior(self.coefficients), self.chains.visits
        firsts, seed = np.flatnonzero(visits.position[rows] == 0), stream_key(self.rng)
        lengths, n = np.diff(firsts, append=len(rows)), len(visits.sites)
        for position in range(1, lengths.max()):
            predicted = firsts[lengths > position] + position
            forgets = position > _MEMORY and law.subject_effects is None
            opening = predicted - (_MEMORY if forgets else position)
            sizes = rows[predicted] - rows[opening] + 1
            starts = starts_of(sizes)
            read = np.repeat(rows[opening], sizes) + positions_within(sizes)
            window = replace(
                law,
                starts=starts,
                observed=law.observed[read],
                logit=law.logit[read],
                pairs=None if forgets else law.pairs,
                died=None if law.died is None else np.zeros(len(sizes), dtype=bool),
            )
            window.observed[starts[1:] - 1] = UNKNOWN
            if forgets:
                window.logit[starts[:-1], :n] = special.logit(chances[opening].clip(1e-9, 1 - 1e-9))
            rng, never = (
                np.random.default_rng([seed, position]),
                np.repeat(sizes[:, None], n, axis=1),
            )
            yield _Window(predicted, window, window.sample(Draw.of(never), _BURN_IN // 2, rng), rng)

    def predictions(self, rows: Ints) -> Floats:
        sweeps = int(np.clip(_CELL_SWEEPS / self.chains.visits.states.size, 100, 1000))
        chances = np.full((len(rows), len(self.chains.visits.sites)), np.nan)
        for predicted, law, start, rng in self._windows(rows, chances):
            chances[predicted] = law.probabilities(start, sweeps, rng)[law.starts[1:] - 1]
        return chances

    def pool(self, rows: Ints, size: int) -> Mask:
        pool = np.zeros((len(rows), size, len(self.chains.visits.sites)), dtype=bool)
        chances = np.empty(pool.shape[::2])
        for predicted, law, start, rng in self._windows(rows, chances):
            never = np.diff(law.starts)[:, None]
            for place, draw in enumerate(law.draws(start, size, rng)):
                pool[predicted, place] = draw.onsets < never
            chances[predicted] = (pool[predicted].sum(axis=1) + 0.1) / (size + 0.2)
        return pool
