"""Runs the hidden network forward in time, under either clock."""

from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import raise_if_cancelled


class Move(NamedTuple):
    """The (subjects, sites) states after a move, as if nobody died in it.

    Without recovery, ``at_one`` and ``at_zero`` estimate their law without bias. They vary less
    between draws than the states, and neither is ever 0 by chance alone.
    """

    states: Mask
    at_one: Floats
    at_zero: Floats
    death_hazard: Floats  # summed over the move
    lived: Floats  # the share of the move at which that sum passes the subject's ``reserve``, or 1


def move(
    states: Mask,
    logit: Floats,
    exposure: Floats | float,
    coefficients: Coefficients,
    rng: np.random.Generator,
    reserve: Floats | None = None,
) -> Move:
    """Take one step, or run through one gap. ``logit`` is from ``move_predictors``."""
    raise_if_cancelled()
    spec, (n, sites) = coefficients.spec, states.shape
    effect, recovery = coefficients.effect, coefficients.recovery if spec.recovery else -np.inf
    death_hazard, lived = np.zeros(n), np.ones(n)

    def stay(who: Ints | slice, now: Mask, begun: Floats | float, length: Floats | float) -> None:
        """Add the hazard of death over a part of the move in which the states do not change."""
        if not spec.death:
            return
        hazard = np.exp(np.clip(logit[who, -1] + now @ coefficients.death_effect, -300.0, 300.0))
        if reserve is not None:
            wait = (reserve - death_hazard)[who] / hazard
            lived[who] = np.where((wait > 0) & (wait <= length), begun + wait, lived[who])
        death_hazard[who] += hazard * length

    if not spec.continuous:
        stay(slice(None), states, 0.0, 1.0)
        onset = special.expit(logit[:, :sites] + states @ effect)
        risk = np.where(states, special.expit(-recovery), onset)
        return Move(rng.random(risk.shape) < risk, risk, 1 - risk, death_hazard, lived)

    # Gillespie's (1977) algorithm, for all the subjects whose move is not yet over.
    result = Move(states.copy(), states.astype(float), np.zeros(states.shape), death_hazard, lived)
    back = np.broadcast_to(np.exp(recovery) * np.reshape(exposure, (-1, 1)), states.shape)
    active, left = np.arange(n), np.ones(n)
    while len(active):
        raise_if_cancelled()
        now = result.states[active]
        onset = np.exp(np.minimum(logit[active, :sites] + now @ effect, 300.0))
        hazard = np.where(now, back[active], onset)
        running = np.cumsum(hazard, axis=1)
        total = np.maximum(running[:, -1], 1e-300)
        result.at_one[active] -= hazard * (np.expm1(-total * left) / total)[:, None]
        result.at_zero[active] += ~now * np.exp(-total * left)[:, None]
        wait = rng.exponential(size=len(active)) / total
        stay(active, now, 1 - left, np.minimum(wait, left))
        turning = wait < left
        active, left = active[turning], (left - wait)[turning]
        chosen = rng.random(len(active)) * total[turning]
        result.states[active, np.argmax(running[turning] > chosen[:, None], axis=1)] ^= True
    return result


def _first_states(logit: Floats, coefficients: Coefficients, rng: np.random.Generator) -> Mask:
    uniform, pairs, order = (
        rng.random(logit.shape),
        coefficients.pairs,
        coefficients.spec.first_order,
    )
    states: Mask = uniform < special.expit(logit)
    if pairs is not None and order is not None:
        for site in np.argsort(order):
            states[:, site] = uniform[:, site] < special.expit(
                logit[:, site] + states @ pairs[:, site]
            )
    return states


def draw_states(
    chains: Chains, coefficients: Coefficients, rng: np.random.Generator
) -> tuple[Mask, Floats]:
    """Draw every row's hidden states, with no regard to what was observed.

    Return also the share of each row's move that comes before a death in it, or else 1.
    """
    spec, starts, lengths = coefficients.spec, chains.visits.starts, chains.visits.lengths
    logit, firsts, sites = chains.logit(coefficients), starts[:-1], len(spec.sites)
    if (effects := coefficients.subject_effects) is not None:
        frailty = rng.normal(size=len(firsts)) if spec.frailty else np.zeros(len(firsts))
        subtype = np.zeros(len(firsts), dtype=np.intp)
        if spec.subtypes > 1:
            subtype = rng.choice(spec.subtypes, len(firsts), p=np.exp(effects.log_shares))
        logit[:, :sites] += effects.by_row(frailty, subtype, starts)
    states, lived = np.empty((len(logit), sites), dtype=bool), np.ones(len(logit))
    states[firsts] = _first_states(logit[firsts, :sites], coefficients, rng)
    # A subject dies when its summed hazard reaches a standard exponential number.
    reserve = rng.exponential(size=len(firsts)) if spec.death else np.zeros(len(firsts))
    for position in range(1, lengths.max()):
        followed = lengths > position
        rows = firsts[followed] + position
        exposure = chains.records.exposure[rows]
        moved = move(states[rows - 1], logit[rows], exposure, coefficients, rng, reserve[followed])
        states[rows], lived[rows] = moved.states, moved.lived
        reserve[followed] -= moved.death_hazard
    return states, lived


def misread(states: Mask, rates: Floats, rng: np.random.Generator) -> Mask:
    return np.asarray(states ^ (rng.random(states.shape) < np.where(states, rates[1], rates[0])))
