"""Neighbors who are alike in a noisy or curved covariate are not said to influence, in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import netfield as nf
from netfield.containers.container import record_of
from netfield.latent.rivals import _two_step_means

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

MODEL = nf.LatentNetworkLogit(covariates="x + w")
N = 2500


def friends(noise=0.0, curve=0.0, delta=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, w, error, taste = rng.normal(size=(4, N))
    rank = np.argsort(np.argsort(x + 0.7 * taste))
    ties = np.triu((np.abs(rank - rank[:, None]) < 80) & (rng.random((N, N)) < 0.05), 1)
    ties, own = 1.0 * (ties | ties.T), x - 0.5 * w
    outcome = rng.random(N) < expit(own + curve * (x**2 - 1) + delta * ties @ own)
    return nf.Graph(outcome, ties, {"x": x + noise * error, "w": w})


def test_a_noisy_covariate():
    graph = friends(noise=0.7)
    test, fit = MODEL.test(graph, 199, rng=0), MODEL.fit(graph)
    assert test.pvalue <= 0.01
    for result in (test, fit):
        (doubt,) = (each for each in result.warnings if isinstance(each, nf.MisfitWarning))
        assert "has errors" in str(doubt) and result.advice == {}


def test_a_curve_is_advised_and_ends_the_finding():
    graph = friends(curve=0.5)
    test = MODEL.test(graph, 199, rng=0)
    assert test.pvalue <= 0.01 and "along a curve" in str(test.warnings)
    assert "center(x ** 2)" in test.advice["covariates"] and MODEL.fit(graph).advice == test.advice
    assert MODEL.replace(**test.advice).test(graph, 199, rng=0).pvalue > 0.05


def test_influence_between_like_neighbors_survives():
    test = MODEL.test(friends(delta=0.1), 199, rng=0)
    assert test.pvalue <= 0.01 and not test.warnings


@pytest.mark.parametrize("directed", [False, True])
def test_two_step_means_follow_every_walk(directed):
    rng = np.random.default_rng(0)
    weights, values = (
        np.triu(rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.1), 1),
        rng.normal(size=(30, 2)),
    )
    graph = nf.Graph(None, weights, weighted=True, directed=directed)
    walks = np.linalg.matrix_power(1 * (weights + weights.T != 0), 2) * (1 - np.eye(30))
    expected = walks @ values / np.maximum(walks.sum(axis=1, keepdims=True), 1)
    assert_allclose(_two_step_means(record_of(graph), values), expected, atol=1e-12)


def test_no_effect_is_not_called_weakly_identified():
    fits = [MODEL.fit(friends(seed=k)) for k in range(4)]
    assert all("cannot be told from 0" in str(fit.warnings) for fit in fits)
    assert not any("weakly identified" in str(fit.warnings) for fit in fits)
