"""Worlds of one social graph, for the latent network's test of influence."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import expit

import netfield as nf
from bench.worlds.results import at_most
from bench.worlds.runner import World, effect_findings, of_fit

NODES = 2000
TEST_DRAWS = 399


def befriend(rng, trait):
    """Each node names four others, within 100 places in the order of a noisy copy of the trait."""
    order = np.argsort(trait + 0.7 * rng.normal(size=NODES))
    place = np.repeat(np.arange(NODES), 4)
    other = np.abs(place + rng.choice([-1, 1], len(place)) * rng.integers(1, 100, len(place)))
    other = np.where(other < NODES, other, 2 * NODES - 2 - other)  # reflected at both ends
    named = sparse.coo_array((place != other, (order[place], order[other])), (NODES, NODES))
    return sparse.csr_array(named + named.T > 0).astype(float)


def homophily(rng, reliability=1.0, curve=0.0, hidden=0.0):
    x, w, trait, error = rng.normal(size=(4, NODES))
    log_odds = x + curve * (x**2 - 1) - 0.5 * w + hidden * trait
    seen = np.sqrt(reliability) * x + np.sqrt(1 - reliability) * error
    return _graph(rng, log_odds, befriend(rng, trait if hidden else x), seen, w)


def villages(rng, link):
    """Ties lie within 25 villages, whose hidden effects correlate ``link`` with their mean x."""
    village, (wealth, luck) = np.arange(NODES) % 25, rng.normal(size=(2, 25))
    x, w = 0.5 * wealth[village] + 0.87 * rng.normal(size=NODES), rng.normal(size=NODES)
    shared = 0.5 * (link * wealth + np.sqrt(1 - link**2) * luck)[village]
    tied = (village == village[:, None]) & (rng.random((NODES, NODES)) < 0.1)
    ties = sparse.csr_array(np.triu(tied, 1)).astype(float)
    return _graph(rng, x - 0.5 * w + shared, ties + ties.T, x, w)


def influence(rng, delta, everyone):
    x, w = rng.normal(size=(2, NODES))
    ties, own = befriend(rng, x), x - 0.5 * w
    susceptible = everyone | (rng.random(NODES) < expit(w))
    return _graph(rng, own + delta * susceptible * (ties @ own), ties, x, w)


def _graph(rng, log_odds, ties, x, w):
    return nf.Graph(rng.random(NODES) < expit(log_odds - 0.5), ties, {"x": x, "w": w})


def analyze(model, data, truth, rng):
    """The test gives the finding, its warnings and advice; the fit gives the interval and check."""
    test = model.test(data, TEST_DRAWS, rng, progress=False)
    fit = model.fit(data, rng=rng, progress=False)
    analysis = of_fit(fit, effect_findings(fit, "delta", test.pvalue, truth), rng)
    return analysis._replace(warnings=test.warnings, advice=test.advice)


def world(name, description, simulate, **settings):
    data, model = partial(simulate, **settings), partial(nf.LatentNetworkLogit, covariates="x + w")
    truth = settings.get("delta", 0.0)
    return World(name, description, data, model, truth, analyze, [at_most("Unwarned", 0.2)])


WORLDS = [
    world("homophily", "Right model: friends are alike in x, and have no influence.", homophily),
    world(
        "influence on some",
        "Right model: delta is 0.3, and the log odds of being susceptible are w.",
        influence,
        delta=0.3,
        everyone=False,
    ),
    world("influence on all", "Delta is 0.1 for everyone.", influence, delta=0.1, everyone=True),
    world("noisy covariate", "x is measured with reliability 0.7.", homophily, reliability=0.7),
    world("curved covariate", "The square of x acts too, by 0.5.", homophily, curve=0.5),
    world("hidden trait", "Friends share a hidden trait that acts by 1.", homophily, hidden=1.0),
    world("villages", "Ties lie in 25 villages, with effects of SD 0.5.", villages, link=0.0),
    world("rich villages", "Those effects correlate 0.5 with the mean x.", villages, link=0.5),
]
