"""Worlds of subjects whose sites turn on, for the hidden Markov and the autologistic network.

A simulator returns the true states as [subject, visit, site], or a ``Cohort`` where subjects have
their own visits. Effects are matrices of [source, target].
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import netfield as nf
from bench.worlds.results import at_most, calibrated, covers, under
from bench.worlds.runner import World, edge_findings, of_fit

SUBJECTS, VISITS, SITES = 800, 7, 6
NO_EDGE = np.zeros((SITES, SITES))


class Cohort(NamedTuple):
    """``times`` is [subject, visit], with NaN for no visit. ``fate`` has columns by subject."""

    states: np.ndarray
    times: np.ndarray | None = None
    fate: dict | None = None


def onset_times(rng, log_rate=0.0, shape=1.0, median=6.0):
    """Independent Weibull onsets. A tenth of the sites are 1 from the start."""
    hazard = rng.exponential(size=(SUBJECTS, SITES)) / np.exp(log_rate) / np.log(2)
    return np.where(rng.random(hazard.shape) < 0.1, -np.inf, median * hazard ** (1 / shape))


def onsets(rng, visits=VISITS, entry=0.0, **law):
    """Those onsets, seen at unit steps from ``entry``."""
    times = np.arange(visits) + np.reshape(entry, (-1, 1))
    return onset_times(rng, **law)[:, None] <= times[..., None]


def frailty(rng, sd=0.7):
    return onsets(rng, log_rate=rng.normal(0, sd, (SUBJECTS, 1)))


def late_entry(rng, shape):
    return onsets(rng, entry=rng.uniform(0, 6, SUBJECTS), shape=shape, median=8.0)


def diagnosed(rng):
    states = onsets(rng, visits=40, median=8.0)
    return _from_visit(states, np.minimum(states.any(axis=2).argmax(axis=1), 40 - VISITS))


def _from_visit(states, first):
    return states[np.arange(SUBJECTS)[:, None], first[:, None] + np.arange(VISITS)]


def dropout(rng):
    states = onsets(rng)
    dies = rng.random((SUBJECTS, VISITS)) < expit(-4 + 0.8 * states.sum(axis=2))
    dies[:, 0] = False
    return np.where(np.logical_or.accumulate(dies, axis=1)[..., None], np.nan, states)


def prompted(rng):
    when, steps = onset_times(rng), np.arange(VISITS)
    routine = steps + rng.uniform(-0.3, 0.3, (SUBJECTS, VISITS)) * (steps > 0)
    extra = when + rng.uniform(0.02, 0.15, when.shape)
    comes = (rng.random(when.shape) < 0.5) & (extra > 0) & (extra < VISITS - 0.5)
    times = np.hstack([routine, np.where(comes, extra, np.nan)])
    return Cohort(when[:, None] <= times[..., None], times)


def recovering(rng):
    states = rng.random((SUBJECTS, VISITS, SITES)) < 0.1
    for t in range(1, VISITS):
        states[:, t] = rng.random((SUBJECTS, SITES)) < np.where(states[:, t - 1], 0.95, 0.11)
    return states


def centers(rng, shared=0.0, by_site=0.0):
    own = rng.normal(0, shared, (10, 1)) + rng.normal(0, by_site, (10, SITES))
    return onsets(rng, log_rate=own[np.arange(SUBJECTS) % 10])


def subtypes(rng, size):
    return onsets(rng, log_rate=_subtype_shifts(rng, size, SUBJECTS, SITES))


def _subtype_shifts(rng, size, subjects, sites):
    """Half the subjects are fast at the first half of the sites, and the others at the rest."""
    pattern = np.where(np.arange(sites) < sites / 2, size, -size)
    return np.outer(rng.choice([-1, 1], subjects), pattern)


def spreading(rng, effect, longest_unseen=0):
    """The hidden Markov network's own law, in steps."""
    states = rng.random((SUBJECTS, VISITS + longest_unseen, SITES)) < 0.15
    for t in range(1, states.shape[1]):
        chance = expit(-2.5 + states[:, t - 1] @ effect)
        states[:, t] = states[:, t - 1] | (rng.random(chance.shape) < chance)
    return _from_visit(states, rng.integers(longest_unseen + 1, size=SUBJECTS))


def coupled(rng, eta, baseline=-2.0):
    """The autologistic network's own law with eta0 = eta1, by enumeration of the next state."""
    every = np.array(list(itertools.product([0, 1], repeat=SITES)))
    log_weight = every @ (baseline - expit(baseline) * eta.sum(axis=0))
    log_weight += np.sum(every @ eta * every, axis=1) / 2
    states = rng.random((SUBJECTS, VISITS, SITES)) < 0.1
    for t in range(1, VISITS):
        reverts = states[:, t - 1] @ (1 - every.T) > 0
        noisy = np.where(reverts, -np.inf, log_weight) + rng.gumbel(size=reverts.shape)
        states[:, t] = every[noisy.argmax(axis=1)]
    return states


def clinic(
    rng, effect, baseline=-2.0, recovery=0.0, death=0.0, before=0.0, subtype=0.0, yearly=False
):
    """Sites turn on and off in continuous time, by Gillespie's algorithm.

    Each site at 1 adds 0.7 to the log hazard of death. With ``before``, subjects start healthy
    about that long before their first visit, and enter only if they are still alive.
    """
    n, sites = SUBJECTS * (3 if death and before else 1), len(effect)
    gaps = np.ones((n, VISITS - 1)) if yearly else rng.gamma(2, 0.5, (n, VISITS - 1))
    times = np.c_[np.zeros(n), gaps.cumsum(axis=1)]
    level = baseline + _subtype_shifts(rng, subtype, n, sites)
    on = rng.random((n, sites)) < (0.0 if before else 0.03 if yearly else 0.2)
    now, end = -before * rng.uniform(0.5, 1.5, n), times[:, -1].copy()
    states = np.zeros((n, VISITS, sites), bool)
    while (now < end).any():
        flips = np.where(on, recovery, np.exp(level + on @ effect))
        rates = np.c_[flips, death * np.exp(0.7 * on.sum(axis=1))]
        with np.errstate(divide="ignore"):  # an event with no rate never comes
            waits = rng.exponential(size=rates.shape) / rates
        states = np.where((times >= now[:, None])[..., None], on[:, None], states)
        now, event = now + waits.min(axis=1), waits.argmin(axis=1)
        on ^= event[:, None] == np.arange(sites)
        end = np.where(event == sites, np.minimum(now, end), end)
    kept = np.flatnonzero(end > 0)[:SUBJECTS]
    fate = {"end": end[kept], "died": (end < times[:, -1])[kept].astype(int)} if death else None
    return Cohort(states[kept], np.where(times <= end[:, None], times, np.nan)[kept], fate)


def misread(rng, states, false_positive=0.05, false_negative=0.1, lean=0.0):
    """Record states with errors. ``lean`` moves the log odds of recording a 1."""
    chance = expit(logit(np.where(states == 1, 1 - false_negative, false_positive)) + lean)
    return np.where(np.isnan(states), np.nan, rng.random(states.shape) < chance)


def leaning(rng, states, lasting):
    lean = rng.normal(size=(SUBJECTS, 1 if lasting else VISITS, 1))
    return misread(rng, states, 0.035, 0.07, lean)


def faint_at_first(rng, states):
    age = np.cumsum(states, axis=1) + 2 * states[:, :1]
    return misread(rng, states, 0.05, np.select([age == 1, age == 2], [0.4, 0.2], 0.05))


def errors_by_site(rng, states):
    return misread(rng, states, np.linspace(0.01, 0.12, SITES), np.linspace(0.2, 0.02, SITES))


def panel(rng, simulate, errors):
    drawn = simulate(rng)
    states, times, fate = drawn if isinstance(drawn, Cohort) else Cohort(drawn)
    states = errors(rng, states) if errors else states
    if times is None:
        return nf.Panel(states)
    subject, visit = np.nonzero(~np.isnan(times))
    table = pd.DataFrame(states[subject, visit]).assign(subject=subject, time=times[subject, visit])
    table = table.assign(**{name: values[subject] for name, values in (fate or {}).items()})
    columns = {name: name for name in ["subject", "time", *(fate or ())]}
    return nf.Panel.from_wide(table, sites=range(states.shape[2]), **columns)


def absorbing_panel(rng, simulate, errors):
    """The autologistic network refuses a 0 after a 1, and says to carry each 1 forward."""
    data = panel(rng, simulate, errors)
    by_subject = data.to_frame().groupby("subject")[list(data.sites)]
    return data.absorbing() if (by_subject.diff() < 0).any(axis=None) else data


def analyze(model, data, truth, rng):
    fit = model.fit(data, rng=rng, progress=False)
    return of_fit(fit, edge_findings(fit.edges(), truth), rng)


TARGETS = [at_most("Silent", 0.1), under("False after", 0.5)]
RIGHT = [at_most("Advised", 0.1)]
CALIBRATED = [*calibrated(0.05), covers("Null cover")]


def hidden_markov(name, description, simulate, effect=NO_EDGE, targets=(), errors=misread):
    data, model = partial(panel, simulate=simulate, errors=errors), nf.HiddenMarkovNetwork
    replicates = 200 if CALIBRATED[0] in targets else 100
    held = [*TARGETS, *targets]
    return World(f"HM: {name}", description, data, model, effect, analyze, held, replicates)


def autologistic(name, description, simulate, eta=NO_EDGE, targets=(), errors=None):
    data, model = partial(absorbing_panel, simulate=simulate, errors=errors), nf.AutologisticNetwork
    return World(f"AL: {name}", description, data, model, eta, analyze, [*TARGETS, *targets])


def both(name, description, simulate, targets=(), **errors):
    """A world without edges, for each model. Errors that are given reach both."""
    return [
        hidden_markov(name, description, simulate, targets=targets, **errors),
        autologistic(name, "The same.", simulate, targets=targets, **errors),
    ]


def directed(name, description, simulate, effect, targets, **errors):
    """A world with effects, which the autologistic network can find but has no size for."""
    simulate, linked = partial(simulate, effect=effect), np.where(effect + effect.T, np.nan, 0.0)
    return [
        hidden_markov(name, description, simulate, effect, targets, **errors),
        autologistic(name, "The same. A pair is true if either acts.", simulate, linked),
    ]


def in_clinic(name, description, effect=None, right=False, **settings):
    effect = np.eye(4, k=1) if effect is None else effect
    errors = partial(misread, false_positive=0.04, false_negative=0.04)
    simulate, targets = partial(clinic, **settings), CALIBRATED + RIGHT * right
    return directed(name, description, simulate, effect, targets, errors=errors)


CHAIN, HUB, CLIQUE = 1.5 * np.eye(SITES, k=1), NO_EDGE.copy(), NO_EDGE.copy()
HUB[0, 1:5], CLIQUE[:3, :3] = 1.0, 1 - np.eye(3)
ETA = 0.8 * (np.eye(SITES, k=1) + np.eye(SITES, k=-1))

MUSCLES, MUSCLES_AL = in_clinic(
    "clinic, 16 sites",
    "A chain of 16 sites at log rate -3, with late entry, subtypes, and deaths at log rate -7.6.",
    np.eye(16, k=1),
    baseline=-3.0,
    death=0.0005,
    before=4.0,
    subtype=0.75,
)

WORLDS = [
    *both("no edge", "Right model: constant hazards, with a median of 6 steps.", onsets, RIGHT),
    *directed(
        "chain",
        "Right model: each site acts on the next by 1.5.",
        spreading,
        CHAIN,
        RIGHT + CALIBRATED,
    ),
    *directed("hub", "Right model: a site acts on four by 1.", spreading, HUB, RIGHT),
    *directed("clique", "Right model: three act on each other by 1.", spreading, CLIQUE, RIGHT),
    autologistic(
        "coupled chain",
        "Right model: adjacent sites have both etas at 0.8.",
        partial(coupled, eta=ETA),
        ETA,
        RIGHT,
    ),
    *directed(
        "chain entered late",
        "The chain, after 0 to 8 unseen steps.",
        partial(spreading, longest_unseen=8),
        CHAIN,
        CALIBRATED,
    ),
    *both("frailty", "Subjects' log rates have SD 0.7.", frailty),
    *both("rising risk", "Weibull onsets of shape 2.", partial(onsets, shape=2.0)),
    *both("late entry", "Entry after 0 to 6 unseen steps.", partial(late_entry, shape=1.0)),
    *both("late entry, rising risk", "Late entry, at shape 2.", partial(late_entry, shape=2.0)),
    *both("diagnosed", "Entry at the first visit with some site at 1.", diagnosed),
    *both("dropout", "Each site at 1 adds 0.8 to the log odds of an unrecorded death.", dropout),
    *both(
        "prompted visits",
        "Half of the onsets prompt an extra visit. Sites are independent, so every edge counts "
        "as false, though the visits' times carry news of the states.",
        prompted,
    ),
    *both("recovery", "A site at 1 returns to 0 in 5% of steps.", recovering),
    *both(
        "centers",
        "Ten unrecorded centers, whose log rates have SD 0.5.",
        partial(centers, shared=0.5),
    ),
    *both("centers by site", "Centers differ so at each site.", partial(centers, by_site=0.5)),
    *both(
        "subtypes 0.5",
        "Half the subjects have log rates of +0.5 at three sites and -0.5 at the others, and "
        "half the reverse.",
        partial(subtypes, size=0.5),
    ),
    *both("subtypes 0.75", "Subtypes of size 0.75.", partial(subtypes, size=0.75)),
    *both(
        "errors by site",
        "From site to site, false positives rise from 1% to 12% and misses fall from 20% to 2%.",
        onsets,
        errors=errors_by_site,
    ),
    *both(
        "errors by visit",
        "Errors of 3.5% and 7% lean one way at each visit, with SD 1 in log odds.",
        onsets,
        errors=partial(leaning, lasting=False),
    ),
    *both(
        "errors by subject",
        "Such errors lean one way at all of a subject's visits.",
        onsets,
        errors=partial(leaning, lasting=True),
    ),
    *both(
        "errors at first",
        "40% of new onsets are missed, 20% a step later, and then 5%.",
        onsets,
        errors=faint_at_first,
    ),
    *in_clinic(
        "clinic",
        "Right model: four sites in continuous time, each acting on the next by 1; uneven gaps "
        "of mean 1; errors of 4%.",
        right=True,
    ),
    *in_clinic("clinic, recovery", "Sites recover at rate 0.3.", recovery=0.3),
    *in_clinic(
        "clinic, deaths", "Recorded deaths at log rate -3.5, and 0.7 more a site.", death=0.03
    ),
    *in_clinic("clinic, late entry", "Healthy 2 to 6 units before entry.", before=4.0),
    *in_clinic("clinic, subtypes", "Subtypes of size 0.75.", subtype=0.75),
    *in_clinic(
        "clinic, all four",
        "Recovery, deaths, late entry and subtypes together.",
        recovery=0.3,
        death=0.03,
        before=4.0,
        subtype=0.75,
    ),
    replace(MUSCLES, targets=TARGETS, replicates=25),
    replace(
        MUSCLES,
        name=f"{MUSCLES.name}, set right",
        description='The same, starting from `initial="pairs", subtypes=2`.',
        model=partial(nf.HiddenMarkovNetwork, initial="pairs", subtypes=2),
    ),
    MUSCLES_AL,
    *in_clinic(
        "seen yearly",
        "Three sites in continuous time, each acting on the next by 3, seen at unit steps.",
        3 * np.eye(3, k=1),
        baseline=np.array([-2.0, -3.0, -3.0]),
        yearly=True,
    ),
]
