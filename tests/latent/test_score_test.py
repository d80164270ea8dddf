"""The supremum score test: its statistic, its null distribution and its invariances."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import netfield as nf
from oracles import latent as oracle

pytestmark = pytest.mark.filterwarnings("ignore:The score is skewed")

GRID = np.random.default_rng(0).uniform(-2, 2, (12, 3))


@pytest.fixture(scope="module")
def printed(graph):
    y, X, M = oracle.arrays(graph, ["x1", "x2"])
    scores, terms = map(
        np.array, zip(*(oracle.score_terms(y, X, M, X, g) for g in GRID), strict=True)
    )
    norms = np.linalg.norm(terms, axis=1)
    multipliers = np.random.default_rng(1).normal(size=(len(y), 3000))
    return (scores / norms) ** 2, ((terms @ multipliers / norms[:, None]) ** 2).max(axis=0)


# The longer grid takes two pieces, and so draws a multiplier for each node.
@pytest.mark.parametrize(("copies", "room"), [(1, 10**6), (1, 0), (180, 10**6)])
def test_statistic_and_null_are_the_printed_ones(model, graph, printed, copies, room, monkeypatch):
    monkeypatch.setattr("netfield.latent.scores._MOST_KEPT", room)
    surface, null = printed
    test = model.test(graph, draws=3000, rng=2, grid=np.repeat(GRID, copies, axis=0))
    assert test.statistic == pytest.approx(surface.max(), rel=1e-8)
    np.testing.assert_allclose(test.peak, GRID[surface.argmax()])
    assert stats.ks_2samp(test.null, null).pvalue > 1e-3
    assert len(np.unique(test.null)) > 2900


def test_redrawn_outcomes_follow_a_slow_bootstrap_and_not_the_normal_law(model, graph):
    rare = nf.LatentNetworkProcess([-4, 0.5, 0.5], 0.0).simulate(graph, rng=0)
    y, X, M = oracle.arrays(rare, ["x1", "x2"])
    gamma = np.array([-7.0, -3, -1])
    chance = expit(X @ oracle.logistic(y, X))
    leverage = oracle.score_terms(y, X, M, X, gamma)[1] / (y - chance)
    terms = ((np.random.default_rng(1).random((4000, len(y))) < chance) - chance) * leverage
    slow = terms.sum(axis=1) ** 2 / (terms**2).sum(axis=1)
    null = model.test(rare, 4000, 2, grid=[gamma], resampling="outcomes").null
    assert stats.ks_2samp(null, slow).pvalue > 1e-3
    assert stats.kstest(null, stats.chi2(1).cdf).pvalue < 1e-3


@pytest.mark.parametrize("resampling", ["auto", "multipliers", "outcomes"])
def test_rescaling_a_covariate_changes_nothing(model, graph, resampling):
    rescaled = nf.Graph(graph.outcome, graph.adjacency, graph.covariates * [-1e8, 1e-5])
    first, second = (model.test(g, 200, 0, resampling=resampling) for g in (graph, rescaled))
    assert first.statistic == pytest.approx(second.statistic, rel=1e-9)
    np.testing.assert_allclose(first.null, second.null, rtol=1e-4)


@pytest.mark.parametrize("resampling", ["multipliers", "outcomes"])
def test_threads_change_nothing(model, resampling):
    graph = nf.designs.latent_network(0.0).simulate(nf.designs.latent_graph("I", 9000, 0), rng=1)
    one, two = (
        model.test(graph, 50, 0, grid=GRID, resampling=resampling, n_jobs=n) for n in (1, 2)
    )
    assert one.statistic == two.statistic
    np.testing.assert_array_equal(one.null, two.null)


def test_many_covariates(graph):
    noise = np.random.default_rng(0).normal(size=(graph.n_nodes, 18))
    wide = nf.Graph(graph.outcome, graph.adjacency, np.c_[graph.covariates, noise])
    test = nf.LatentNetworkLogit(covariates=wide.covariates.columns).test(wide, 199, 0)
    assert (test.pvalue, len(test.peak)) == (0.005, 21)


def test_constant_susceptibility_gives_a_chi_squared_test(graph):
    model = nf.LatentNetworkLogit(covariates="x1 + x2", susceptibility="1")
    test = model.test(graph, 5000, 0, resampling="multipliers")
    assert stats.kstest(test.null, stats.chi2(1).cdf).pvalue > 1e-3


def test_critical_value_agrees_with_the_pvalue(model, graph):
    unrelated = nf.designs.latent_network(0.0).simulate(graph, rng=0)
    test = pickle.loads(pickle.dumps(model.test(unrelated, 99, 0)))
    for alpha in np.arange(101) / 100:
        assert (test.statistic > test.critical_value(alpha)) == (test.pvalue <= alpha)
    assert test.summary().facts["p-value"] == test.pvalue


def test_bad_arguments(model, graph):
    with pytest.raises(nf.DataError, match="a column for each of Intercept, x1, x2"):
        model.test(graph, grid=[[0, 1]])
    with pytest.raises(ValueError, match="draws"):
        model.test(graph, draws=0)
    with pytest.raises(nf.SizeLimitError):
        model.test(graph, draws=10**9)
