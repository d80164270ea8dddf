"""An effect of degree is not reported as influence in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import netfield as nf
from oracles import latent as printed

MODEL = nf.LatentNetworkLogit(covariates="x1 + x2")


@pytest.fixture(scope="module")
def popular():
    """The outcome rises with degree, and the neighbors are random."""
    rng, activity = np.random.default_rng(0), np.array([2, 6, 18])
    chance = np.outer(activity, activity) / (300 * activity.sum())
    adjacency, x = nf.kernels.block_model([300] * 3, chance, rng), rng.normal(2, 1, (900, 2))
    logit = 0.1 * (adjacency.sum(axis=1) - 8) + (x - 2) @ [0.5, 0.3]
    return nf.Graph(rng.random(900) < expit(logit), adjacency, x)


@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_the_test_and_the_fit_name_degree(popular, method):
    model = nf.LatentNetworkLogit(covariates="x1 + x2", method=method, max_rounds=300)
    with pytest.warns(nf.NetfieldWarning) as caught:
        test, fit = model.test(popular, 199, rng=0), model.fit(popular)
    assert test.pvalue <= 0.01 and test.pvalue_given_degree > 0.05
    assert sum(each.category is nf.MisfitWarning for each in caught) == 2
    for result in (test, fit):
        assert "degree may explain" in result.summary().as_text()
    assert "p-value given degree" in test.summary().facts


def test_the_pvalue_given_degree_is_the_papers_formula_on_centered_sums(popular):
    y, X, M = printed.arrays(popular, ["x1", "x2"])
    degree = popular.adjacency.sum(axis=1)
    centered = M - degree[:, None] * np.linalg.lstsq(degree[:, None], M, rcond=None)[0]
    gamma = np.array([1.0, -1.0, 0.5])
    extra = np.c_[degree, np.sqrt(degree)]
    score, terms = printed.score_terms(y, np.c_[X, extra], np.c_[centered, 0 * extra], X, gamma)
    with pytest.warns(nf.MisfitWarning):
        test = MODEL.test(popular, 100_000, rng=0, grid=[gamma], resampling="multipliers")
    exact = stats.chi2.sf(score**2 / (terms @ terms), 1)
    assert test.pvalue_given_degree == pytest.approx(exact, abs=0.005)


def test_the_remedy_works(popular):
    model = nf.LatentNetworkLogit(covariates="center(x1) + center(x2) + center(degree)")
    test = model.test(popular, 199, rng=0)
    assert test.pvalue > 0.05 and not test.warnings


def test_real_influence_survives(model, graph, fit):
    test = model.test(graph, 199, rng=0)
    assert test.pvalue_given_degree == test.pvalue == 1 / 200
    assert not test.warnings and not fit.warnings


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_degree_in_a_formula_counts_who_acts_on_a_node(popular):
    rng = np.random.default_rng(1)
    weights = np.triu(popular.adjacency.toarray() * rng.uniform(1, 2, (900, 900)))

    def graph(**columns):
        covariates = popular.covariates.assign(**columns)
        return nf.Graph(popular.outcome, weights, covariates, weighted=True, directed=True)

    model = nf.LatentNetworkLogit(covariates="x1 + degree", susceptibility="1")
    fit, by_hand = model.fit(graph()), model.fit(graph(degree=weights.sum(axis=0)))
    pd.testing.assert_series_equal(fit.params, by_hand.params, rtol=1e-6)
    pd.testing.assert_series_equal(fit.predict(), by_hand.predict(), rtol=1e-6)
    own = model.fit(graph(Degree=popular.covariates["x2"]))
    assert np.allclose(own.logistic["estimate"], MODEL.fit(graph()).logistic["estimate"])


@pytest.mark.filterwarnings("ignore:Likeness")
def test_equal_degrees_are_never_blamed():
    rng = np.random.default_rng(0)
    ring = np.roll(np.eye(600), 1, axis=1)
    x = rng.normal(3, 1, (600, 2))
    curved = nf.Graph(rng.random(600) < expit((x[:, 0] - 3) ** 2 + x[:, 1] - 4), ring + ring.T, x)
    test = MODEL.test(curved, 199, rng=0)
    assert test.pvalue <= 0.05 < test.pvalue_given_degree
    assert "degree" not in str(test.warnings) and "** 2" in test.advice["covariates"]


@pytest.mark.filterwarnings("ignore::netfield.IdentificationWarning")
def test_family_planning(family_planning):
    model = nf.LatentNetworkLogit(covariates="age + sons")
    with pytest.warns(nf.MisfitWarning, match="degree"):
        test = model.test(family_planning, 499, rng=0)
    assert test.pvalue < 0.05 and test.pvalue_given_degree > 0.3
    with pytest.warns(nf.MisfitWarning, match="degree"):
        model.fit(family_planning)
