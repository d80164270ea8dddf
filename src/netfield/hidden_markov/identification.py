"""What the observations settle before any search: a start, a prior, and what is estimable.

Nothing here is random, so no seed can change which parameters a fit reports.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.hidden_markov.chains import require_sites_at_risk
from netfield.hidden_markov.preparation import Setup
from netfield.kernels.onsets.histories import Prior
from netfield.kernels.onsets.posterior import Draw
from netfield.kernels.square import inverse_among
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.scans import accumulate, reduce_runs

FIRST_ERROR_RATE = 0.05
# Zero is a stationary point of the likelihood in a frailty's SD and in the subtypes' shifts, so the
# search starts at this size instead.
_FIRST_SPREAD = 0.7
# The prior's standard deviations. That of an effect allows odds ratios from 1/50 to 50. It holds
# for all that one site or subtype does to another, and for the log ratio of two subtypes' shares.
_EFFECT_SD = 2.0
_OTHER_SD = 3.0
# Where the likelihood only levels off, halving the prior's precision moves an estimate by about
# 0.8 log(2). One event against it brings that down to 0.5 log(2). This lies between the two.
_HELD_BY_PRIOR = 0.6
_TELLING_ONSETS = 3  # where a quarter of one is expected, chance gives so many once in 500 times


def unchanging_sites(visits: Visits) -> tuple[Mask, Mask]:
    """Mark the sites that change within no subject, and those with one value in the whole panel."""
    ones, zeros = (
        reduce_runs(np.logical_or, visits.states == s, visits.starts[:-1]) for s in (1, 0)
    )
    constant = ~(ones.any(axis=0) & zeros.any(axis=0))
    return np.asarray(~(ones & zeros).any(axis=0)), np.asarray(constant)


def uninformed(setup: Setup) -> Mask:
    """Mark the parameters that unchanging sites, or a lack of deaths, leave without information."""
    spec = setup.spec
    still, constant = unchanging_sites(setup.chains.visits)
    marks, own = np.zeros(spec.size, dtype=bool), spec.layout.index[: -len(still)]
    marks[own[:, still]] = True
    marks[own[:, ~still]] = False
    marks[spec.effects] = still[spec.target] | constant[spec.source]
    if spec.recovery:
        marks[spec.parts.recovery] = still
    if spec.death:
        marks[spec.parts.death][-len(still) :] = constant
        marks[spec.parts.death] |= not setup.chains.died.any()
    return marks


def needless_rates(setup: Setup) -> Mask:
    """Mark the unknown error rates of sites at which no 1 is ever followed by a 0."""
    visits, spec = setup.chains.visits, setup.spec
    reverses = (visits.known_since(1) & (visits.states == 0)).any(axis=0)
    marks = np.zeros(spec.size, dtype=bool)
    marks[spec.parts.rates] = True
    marks[spec.parts.rates.start + spec.rate_index[:, reverses]] = False
    if special.expit(setup.fixed[spec.parts.initial.start]) < 1e-80:  # so a first 1 is false
        starts_at_one = (visits.states[visits.starts[:-1]] == 1).any(axis=0)
        marks[spec.parts.rates.start + spec.rate_index[0, starts_at_one]] = False
    return marks & np.isnan(setup.fixed)


@dataclass(frozen=True, eq=False)
class StartingPoint:
    """Independent sites, at the rates of the states that best match the observations."""

    draw: Draw  # the onsets of those states, were there no recovery
    values: Floats
    prior: Prior
    free: Mask  # neither fixed, nor held at its start for want of any information
    estimable: Mask
    vanished: Mask  # the error rates that are zero, since nothing reverses


def starting_point(setup: Setup) -> StartingPoint:
    spec, chains, vanished = setup.spec, setup.chains, needless_rates(setup)
    known = np.where(vanished, -np.inf, setup.fixed).clip(-200.0, 200.0)
    values = np.zeros(spec.size)
    values[spec.parts.rates] = special.logit(FIRST_ERROR_RATE)
    draw = chains.closest_onsets(setup.coefficients(np.where(np.isnan(known), values, known)).rates)
    if not spec.recovery:
        require_sites_at_risk(chains, draw.onsets)
    states = _last_recorded(chains.visits) if spec.recovery else chains.states(draw.onsets)
    _set_crude_rates(setup, states, values)
    prior = Prior(np.where(np.isnan(known), values, known), _prior_precision(setup))

    free = np.isnan(known) & ~uninformed(setup)
    informed, estimable = _information_beyond_prior(setup, states, prior, free)
    # An effect of which nothing is seen stays at 0. Left free, it would stand in for others.
    free[spec.effects] &= informed[spec.effects]
    values = prior.center + free * _spread(setup, states, prior.center)
    return StartingPoint(draw, values, prior, free, estimable, vanished)


def _last_recorded(visits: Visits) -> Mask:
    """Return each cell's latest record, and 0 before a subject's first."""
    rows = np.arange(len(visits.states))[:, None]
    latest = np.where((visits.states != UNKNOWN) | (visits.position == 0)[:, None], rows, 0)
    accumulate(np.maximum, latest, latest)
    return np.asarray(np.take_along_axis(visits.states, latest, axis=0) == 1)


def _set_crude_rates(setup: Setup, states: Mask, values: Floats) -> None:
    """Set each intercept to its events over its time at risk, with half an event added."""
    spec, chains, n = setup.spec, setup.chains, states.shape[1]
    link = np.log if chains.continuous else special.logit

    def rate(source: Mask) -> Floats:
        leaving = np.sum(source[chains.moves - 1] & ~source[chains.moves], axis=0)
        return np.asarray(link((leaving + 0.5) / (chains.time_in(source).sum(axis=0) + 1)))

    values[:n] = rate(~states)
    if spec.recovery:
        values[spec.parts.recovery] = rate(states)
    if spec.death:
        deaths = chains.died.sum() + 0.5
        values[spec.parts.death.start] = np.log(deaths / (chains.exposure.sum() + 1))
    at_one = (states[chains.visits.starts[:-1]].sum(axis=0) + 0.5) / (len(chains.first) + 1)
    values[spec.initial_index[0]] = special.logit(at_one)


def _prior_precision(setup: Setup) -> Floats:
    spec, n = setup.spec, len(setup.spec.sites)
    like_effects = [
        np.r_[spec.effects, spec.parts.shares],
        np.r_[spec.parts.death][-n:],
        spec.hidden_index[:, int(spec.frailty) :].ravel(),
        spec.initial_index[-n:][spec.initial_index[-n:] >= 0],
    ]
    precision = np.full(spec.size, _OTHER_SD**-2)
    precision[np.concatenate(like_effects)] = _EFFECT_SD**-2
    return precision


def _information_beyond_prior(
    setup: Setup, states: Mask, prior: Prior, free: Mask
) -> tuple[Mask, Mask]:
    """Mark the parameters of which the states, were they known, would say more than the prior.

    The first marks take each alone, and the second with all the others to estimate too.
    """
    spec, chains, own = setup.spec, setup.chains, setup.spec.parts.onsets
    # In continuous time, the first half of a gap has the states before it, and the rest the next.
    sides = [chains.moves - 1, chains.moves][: 1 + chains.continuous]
    known = np.hstack([chains.covariates, np.zeros((len(chains.moves), spec.n_hidden))])
    features = np.vstack([np.hstack([known, states[rows]]) for rows in sides])
    trials = np.vstack([~states[rows] for rows in sides]).astype(float)
    if chains.continuous:  # so that a logistic trial has the information of a Poisson count
        odds = np.exp(prior.center[: states.shape[1]])
        trials *= np.tile(chains.exposure, 2)[:, None] / 2 * (1 + odds) ** 2
    information = spec.layout.loss(features, 0 * trials, trials).derivatives(prior.center[own])[2]
    precision, alone, together = prior.precision[own], free.copy(), free.copy()
    # That is the information at no effect. A rare source that onsets keep following has a large
    # effect, about which each of those onsets gives about one unit.
    effects = np.r_[spec.effects]
    if (is_rare := information[effects, effects] <= precision[effects]).any():
        before = states[chains.moves - 1]
        followed = sparse.csr_array(before.T, dtype=float) @ (states[chains.moves] & ~before)
        followed = followed[spec.source, spec.target]
        information[effects, effects] += followed * (is_rare & (followed >= _TELLING_ONSETS))
    alone[own] &= information.diagonal() > precision
    variance = inverse_among(lambda rows: information[rows], precision, free[own]).diagonal()
    together[own] &= variance * precision < 0.5
    together[spec.hidden_index] = free[spec.hidden_index]
    return alone, together


def _spread(setup: Setup, states: Mask, center: Floats) -> Floats:
    """Start a frailty at a moderate size, and subtypes along the residuals' principal axes."""
    spec, chains, n = setup.spec, setup.chains, states.shape[1]
    spread = np.zeros(spec.size)
    spread[spec.loadings] = _FIRST_SPREAD
    if spec.subtypes > 1:
        rate = (np.exp if chains.continuous else special.expit)(center[:n])
        onsets = states[chains.moves] & ~states[chains.moves - 1]
        residuals = np.zeros((len(chains.first), n))
        owners = chains.visits.subject[chains.moves]
        np.add.at(residuals, owners, onsets - rate * chains.time_in(~states))
        # What raises all sites alike is as likely to be the network, or the frailty.
        residuals -= residuals.mean(axis=1, keepdims=True) * (n > 1)
        axes = np.linalg.eigh(residuals.T @ residuals)[1][:, ::-1].T
        axes *= np.sign(np.sum(axes**3, axis=1, keepdims=True) + 1e-9)
        later = np.arange(spec.subtypes - 1)
        shifts = _FIRST_SPREAD * np.sqrt(n) * axes[later % n] / (1 + later[:, None] // n)
        spread[spec.hidden_index[1, int(spec.frailty) :]] = shifts
    return spread


def unbounded_sides(setup: Setup, prior: Prior, values: Floats, covariance: Floats) -> Ints:
    """Return 1 or -1 for a rate or an effect that only the prior keeps from infinity; else 0."""
    spec, n = setup.spec, len(setup.spec.sites)
    # The move of the estimates for each unit by which the log of the prior's precision falls.
    release = covariance @ -prior.slope(values)
    candidates = np.r_[:n, spec.effects, spec.parts.recovery, np.r_[spec.parts.death][-n:]]
    sides = np.zeros(spec.size, dtype=np.int8)
    outward = np.sign(values - prior.center)
    sides[candidates] = (outward * (outward * release > _HELD_BY_PRIOR))[candidates]
    return sides
