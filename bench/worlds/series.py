"""Worlds of repeated measurements and counts, for the longitudinal graphical lasso.

A simulator returns ``values[subject, sample, variable]`` and ``days[subject, sample]``. A truth is
a matrix of partial correlations.
"""

from functools import partial

import numpy as np
from scipy import linalg
from scipy.special import softmax

import netfield as nf
from bench.worlds.results import at_most, calibrated
from bench.worlds.runner import World, edge_findings, of_fit

SUBJECTS, SAMPLES, VARIABLES, YEAR, RATE = 40, 10, 20, 365, 0.03
NO_EDGE = np.zeros((VARIABLES, VARIABLES))
FIVE_PAIRS = [(j, j + 1) for j in range(0, 10, 2)]


def network(pairs, size):
    truth = NO_EDGE.copy()
    truth[tuple(np.transpose(pairs))] = size
    return truth + truth.T


def correlated(rng, shape, truth):
    """Normal vectors with unit variances and these partial correlations."""
    factor = np.linalg.cholesky(np.linalg.inv(np.eye(VARIABLES) - truth))
    return rng.normal(size=(*shape, VARIABLES)) @ factor.T / np.linalg.norm(factor, axis=1)


def own_days(rng):
    return np.sort([rng.choice(YEAR, SAMPLES, replace=False) for _ in range(SUBJECTS)])


def stationary(rng, truth=NO_EDGE, days=None, rate=RATE):
    """The model's own law: an Ornstein-Uhlenbeck process with one rate."""
    days = own_days(rng) if days is None else days
    values = correlated(rng, days.shape, truth)
    for t in range(1, days.shape[1]):
        kept = np.exp(-rate * (days[:, t] - days[:, t - 1]))[:, None]
        values[:, t] = kept * values[:, t - 1] + np.sqrt(1 - kept**2) * values[:, t]
    return values, days


def levels(rng, within=NO_EDGE, between=NO_EDGE):
    values, days = stationary(rng, within)
    return (values + correlated(rng, (SUBJECTS, 1), between)) / np.sqrt(2), days


def drift(rng, back=0.0):
    """In each of five pairs the first variable drives the second, which acts ``back``."""
    pull, (first, second) = -np.eye(VARIABLES), np.transpose(FIVE_PAIRS)
    pull[second, first], pull[first, second] = 1.0, back
    covariance = linalg.solve_continuous_lyapunov(pull, -2 * np.eye(VARIABLES))
    days, values = own_days(rng), rng.normal(size=(SUBJECTS, SAMPLES, VARIABLES, 1))
    values[:, 0] = np.linalg.cholesky(covariance) @ values[:, 0]
    for t in range(1, SAMPLES):
        kept = linalg.expm(pull * RATE * (days[:, t] - days[:, t - 1])[:, None, None])
        shock = np.linalg.cholesky(covariance - kept @ covariance @ kept.transpose(0, 2, 1))
        values[:, t] = kept @ values[:, t - 1] + shock @ values[:, t]
    return values[..., 0], days


def batches(rng, truth=NO_EDGE):
    values, days = stationary(rng, truth)
    return values + rng.normal(0, 0.6, (4, VARIABLES))[rng.integers(4, size=days.shape)], days


def groups(rng):
    values, days = stationary(rng)
    return values + rng.normal(0, 0.5, (2, 1, VARIABLES))[np.arange(SUBJECTS) % 2], days


def state_types(rng):
    values, days = stationary(rng)
    state = rng.integers(4, size=days.shape)
    for t in range(1, SAMPLES):
        state[:, t] = np.where(rng.random(SUBJECTS) < 0.8, state[:, t - 1], state[:, t])
    return values + 4.0 * (np.arange(VARIABLES) // 3 == state[..., None]), days


def shared_days(rng):
    values, days = stationary(rng, days=np.tile(np.arange(60), (9, 1)), rate=0.7)
    return values[:8] + values[8, :, :1] * (np.arange(VARIABLES) < 4), days[:8]


def single(rng, season=0.0):
    values, days = stationary(rng, days=np.arange(YEAR)[None], rate=0.7)
    phase = days[..., None] / YEAR + rng.random(VARIABLES)
    return values + season * np.sin(2 * np.pi * phase), days


def measured(rng, simulate):
    return _container(*simulate(rng))


def sequenced(rng, simulate, trend=0.0, dominant=False):
    """Multinomial reads of a series. Log depth varies by sample, and by ``trend`` over the year."""
    values, days = simulate(rng)
    logs = 1.5 * values + rng.permutation(np.linspace(0, 6, VARIABLES))
    if dominant:
        logs[..., 0] = 8 + 3 * values[..., 0]
    depth = 5000 * np.exp(0.4 * rng.normal(size=days.shape) + trend * (days / YEAR - 0.5))
    counts = rng.multinomial(np.maximum(depth, 50).astype(int), softmax(logs, axis=-1))
    return nf.microbiome.log_ratio(_container(counts, days), 0.0)  # a pool would have no truth


def _container(values, days):
    subject = np.repeat(np.arange(len(days)), days.shape[1])
    return nf.Longitudinal(values.reshape(-1, VARIABLES), subject, days.ravel())


def analyze(model, data, truth, rng, between=False):
    fit = model.fit(data, rng=rng, progress=False)
    edges = fit.between_subjects() if between else fit.edges(all_pairs=True)
    return of_fit(fit, edge_findings(edges.assign(estimate=edges["debiased"]), truth), rng)


def world(name, description, data, truth=NO_EDGE, targets=(), analyze=analyze, **settings):
    model = partial(nf.LongitudinalGlasso, **settings)
    targets = [at_most("Silent", 0.1), at_most("False after", 1), *targets]
    return World(name, description, data, model, truth, analyze, targets, watched=["factors"])


def both(name, description, simulate, truth=NO_EDGE, targets=(), **settings):
    """A world as measurements, and as counts."""
    values, counts = (partial(record, simulate=simulate) for record in (measured, sequenced))
    return [
        world(name, description, values, truth, targets, **settings),
        world(f"{name}, counts", "The same, sequenced.", counts, truth, targets, **settings),
    ]


def right(name, description, truth):
    simulate, targets = partial(stationary, truth=truth), [at_most("Reaches factors", 0.1)]
    return both(name, f"Right model: {description}", simulate, truth, targets)


PAIRS, LINKED = network(FIVE_PAIRS, 0.4), network(FIVE_PAIRS, np.nan)
CHAINS = network([(j, j + 1) for j in range(VARIABLES) if j % 5 < 4], 0.35)
HUBS = network([(hub, hub + j) for hub in (0, 10) for j in range(1, 7)], 0.3)
CLIQUES = network([(c + j, c + k) for c in (0, 10) for k in range(4) for j in range(k)], 0.25)
WITHIN, BETWEEN = network(FIVE_PAIRS, 0.3), network(FIVE_PAIRS, -0.6)
opposed = partial(levels, within=WITHIN, between=BETWEEN)

WORLDS = [
    *right("no edge", "independent variables.", NO_EDGE),
    *right("pairs", "five pairs at 0.4.", PAIRS),
    *right("chains", "four chains of five, at 0.35.", CHAINS),
    *right("hubs", "two hubs with six neighbors each, at 0.3.", HUBS),
    *right("cliques", "two cliques of four, at 0.25.", CLIQUES),
    *both("batches", "Four unrecorded plates, each with a bias of SD 0.6 by variable.", batches),
    *both(
        "batches, own rates",
        'Batches, starting from `rates="variable", nugget=True`.',
        batches,
        rates="variable",
        nugget=True,
    ),
    *both("batches and pairs", "Batches, over five pairs.", partial(batches, truth=PAIRS), PAIRS),
    *both("groups", "Two unrecorded groups of subjects, whose means have SD 0.5.", groups),
    *both(
        "state types",
        "Subjects switch between four states, in each of which three variables rise by 4.",
        state_types,
    ),
    *both(
        "shared days", "Eight subjects on the same 60 days, which move four variables.", shared_days
    ),
    *both("one subject", "Right model: 365 daily samples, at rate 0.7.", single),
    *both(
        "one subject, seasons",
        "Each variable also has a yearly wave of amplitude 1.",
        partial(single, season=1.0),
    ),
    *both("levels", "Half the variance is a subject's lasting level.", levels),
    *both(
        "levels in pairs",
        "The levels of five pairs correlate by -0.6. The truth is the network within subjects, so "
        "these edges count as false.",
        partial(levels, between=BETWEEN),
    ),
    *both("opposed levels", "Those pairs also have 0.3 within subjects.", opposed, WITHIN),
    world(
        "opposed levels, within",
        "Opposed levels, starting from `levels=True`.",
        partial(measured, simulate=opposed),
        WITHIN,
        calibrated(0.1),
        levels=True,
    ),
    world(
        "opposed levels, between",
        "The same fits, judged by `between_subjects()`.",
        partial(measured, simulate=opposed),
        BETWEEN,
        calibrated(0.1),
        partial(analyze, between=True),
        levels=True,
    ),
    *both(
        "drift",
        "In five pairs one variable drives the other. Those pairs count as true edges of no "
        "stated size, and all others as false.",
        drift,
        LINKED,
    ),
    *both(
        "predator and prey",
        "In five pairs each drives the other, with opposite signs, so that they are uncorrelated "
        "at any one time. They count as in drift.",
        partial(drift, back=-1.0),
        LINKED,
    ),
    world(
        "rising depth, counts",
        "Log depth rises by 2 over the year.",
        partial(sequenced, simulate=stationary, trend=2.0),
    ),
    world(
        "dominant taxon, counts",
        "One taxon lies 2 above the next in mean log abundance, and varies twice as much.",
        partial(sequenced, simulate=stationary, dominant=True),
    ),
]
