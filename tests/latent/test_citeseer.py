"""The CiteSeer citation network (LINQS collection), against published and independent values."""

from itertools import product

import numpy as np
import pytest

import netfield as nf
from oracles import latent as oracle

MODEL = nf.LatentNetworkLogit(covariates="pc1 + pc2")
pytestmark = pytest.mark.filterwarnings("ignore:Likeness between neighbors")


@pytest.fixture(scope="module")
def citeseer(data_dir):
    files = data_dir / "citeseer_nodes.csv", data_dir / "citeseer_edges.csv"
    return nf.Graph.from_tables(*files, node="paper", outcome="is_ai")


def test_counts(citeseer):
    assert (citeseer.n_nodes, citeseer.n_edges, citeseer.outcome.sum()) == (3312, 4536, 249)


def test_default_fit_and_plain_logistic(citeseer):
    with pytest.warns(nf.IdentificationWarning, match="weakly identified.*below -4.*above 1"):
        fit = MODEL.fit(citeseer)
    assert fit.converged
    np.testing.assert_allclose(fit.logistic["estimate"], [-2.5526, 0.3986, -0.3582], atol=5e-5)
    np.testing.assert_allclose(fit.params.iloc[1:4], [-2.344, 0.034, -0.070], atol=5e-4)
    # The reference's -2.05 is -2.04496 rounded twice: the printed formula is level at ours.
    rounded = fit.params.iloc[[0, 4, 5, 6]].round(3)
    np.testing.assert_allclose(rounded, [10.72, -0.04, -2.05, 6.77], atol=5e-3)
    y, X, M = oracle.arrays(citeseer, ["pc1", "pc2"])
    theta = fit.params.to_numpy()
    slope = oracle.differences(lambda t: oracle.penalized_loglik(t, y, X, M, X), theta, 1e-6)
    np.testing.assert_allclose(slope, 0, atol=1e-6)
    assert fit.loglik == pytest.approx(-846.03, abs=5e-3)
    assert fit.profile_interval() == (-np.inf, np.inf)


@pytest.mark.filterwarnings("ignore::netfield.IdentificationWarning")
def test_the_confidence_set_passes_through_infinity(citeseer):
    fit = MODEL.fit(citeseer)
    (_, below), (above, _) = fit._confidence_set(0.05)
    y, X, M = oracle.arrays(citeseer, ["pc1", "pc2"])
    theta = fit.params.to_numpy()
    for delta in (below, above):
        start = theta[1:] * [1, theta[0] / delta, theta[0] / delta, 1, 1, 1]
        fall = oracle.penalized_loglik(theta, y, X, M, X) - oracle.profile(delta, start, y, X, M, X)
        assert 2 * fall == pytest.approx(3.8415, abs=1e-3)


def test_likelihood_at_the_published_estimates(citeseer):
    table_5 = nf.LatentNetworkProcess(
        [-2.4419, 0.3034, -0.1540], 1.8986, [-1.0855, -3.9585, 6.1909]
    )
    chance = table_5.predict(citeseer)
    loglik = np.log(np.where(citeseer.outcome, chance, 1 - chance)).sum()
    assert loglik == pytest.approx(-855.98, abs=5e-3)


def test_published_score_test(citeseer):
    grid = list(product(range(-5, 6), repeat=3))
    with pytest.warns(nf.NetfieldWarning, match="skewed"):
        test = MODEL.test(citeseer, draws=10_000, rng=0, grid=grid)
    assert test.statistic == pytest.approx(41.285, abs=5e-4)
    assert test.critical_value(0.05) == pytest.approx(9.1, abs=0.3)  # 3 Monte Carlo errors


def test_default_test_allows_for_the_rare_outcome(citeseer):
    test = MODEL.test(citeseer, rng=0)
    assert test.resampling == "outcomes"
    assert test.pvalue < 0.01


def test_the_finding_outlasts_the_advised_curves_in_the_topics(citeseer):
    with pytest.warns(nf.MisfitWarning, match="acts along a curve"):
        advice = MODEL.test(citeseer, rng=0).advice
    test = MODEL.replace(**advice).test(citeseer, rng=0)
    assert test.pvalue < 0.05 and not test.advice


def test_published_em_says_that_it_does_not_converge(citeseer):
    model = nf.LatentNetworkLogit(covariates="pc1 + pc2", method="paper", max_rounds=2000)
    with pytest.warns(nf.ConvergenceWarning, match="2,000 rounds"):
        fit = model.fit(citeseer)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())
