"""Runs the hidden network forward in time, under either clock."""

from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.kernels.onsets.posterior import OnsetPosterior
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.run import raise_if_cancelled


class Move(NamedTuple):
    """The (subjects, sites) states after a move, and unbiased estimates of their law.

    ``at_one`` and ``at_zero`` vary less between draws than the states, and neither is ever 0 by
    chance alone.
    """

    states: Mask
    at_one: Floats
    at_zero: Floats


def move(
    states: Mask, logit: Floats, effect: Floats, continuous: bool, rng: np.random.Generator
) -> Move:
    """Take one step, or run through one gap. ``logit`` is as in ``OnsetPosterior``."""
    raise_if_cancelled()
    if not continuous:
        risk = np.where(states, 1.0, special.expit(logit + states @ effect))
        return Move(rng.random(risk.shape) < risk, risk, 1 - risk)
    result = Move(states.copy(), states.astype(float), np.zeros(states.shape))
    active, left = np.arange(len(states)), np.ones(len(states))
    while len(active):
        now = result.states[active]
        hazard = np.exp(np.minimum(logit[active] + now @ effect, 300.0)) * ~now
        running = np.cumsum(hazard, axis=1)
        total = np.maximum(running[:, -1], 1e-300)
        result.at_one[active] -= hazard * (np.expm1(-total * left) / total)[:, None]
        result.at_zero[active] += ~now * np.exp(-total * left)[:, None]
        left = left - rng.exponential(size=len(active)) / total
        turning = left > 0
        active, left = active[turning], left[turning]
        chosen = rng.random(len(active)) * total[turning]
        result.states[active, np.argmax(running[turning] > chosen[:, None], axis=1)] = True
    return result


def draw_states(law: OnsetPosterior, rng: np.random.Generator) -> Mask:
    """Draw the hidden state of every row, with no regard to what was observed."""
    firsts, lengths = law.starts[:-1], np.diff(law.starts)
    logit = law.logit if law.loadings is None else law.logit_given(rng.normal(size=len(firsts)))
    states = np.empty(logit.shape, dtype=bool)
    states[firsts] = rng.random(states[firsts].shape) < special.expit(logit[firsts])
    for position in range(1, lengths.max()):
        rows = firsts[lengths > position] + position
        states[rows] = move(states[rows - 1], logit[rows], law.effect, law.continuous, rng).states
    return states


def misread(states: Mask, rates: Floats, rng: np.random.Generator) -> Mask:
    return np.asarray(states ^ (rng.random(states.shape) < np.where(states, rates[1], rates[0])))
