"""Plain logistic regression, against statsmodels and on separated data."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from netfield.inference.logistic import fit_logistic

NAMES = ["Intercept", "a", "b"]


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    return matrix, (rng.random(300) < expit(matrix @ [-0.5, 1, -1])).astype(float)


def test_counts_and_offset_match_statsmodels(sample):
    matrix, _ = sample
    rng = np.random.default_rng(1)
    trials, offset = rng.integers(0, 6, 300), rng.normal(size=300)
    wins = rng.binomial(trials, expit(matrix @ [-0.5, 1, -1] + offset))
    fit = fit_logistic(matrix, wins / np.maximum(trials, 1), NAMES, weights=trials, offset=offset)
    used = trials > 0
    counts = np.column_stack([wins, trials - wins])[used]
    peer = sm.GLM(counts, matrix[used], sm.families.Binomial(), offset=offset[used]).fit(tol=1e-12)
    assert fit.converged
    np.testing.assert_allclose(fit.coef, peer.params, rtol=1e-8)
    np.testing.assert_allclose(fit.estimates.errors, peer.bse, rtol=1e-5)


def test_wild_scales_change_only_the_units(sample):
    matrix, outcome = sample
    peer = sm.Logit(outcome, matrix).fit(disp=0)
    fit = fit_logistic(matrix * [1, 1e5, 1e-9] + [0, 1.7e9, 0], outcome, NAMES)
    assert fit.loglik == pytest.approx(peer.llf, rel=1e-10)
    np.testing.assert_allclose(fit.coef[1:] * [1e5, 1e-9], peer.params[1:], rtol=1e-7)
    np.testing.assert_allclose(fit.estimates.errors[1:] * [1e5, 1e-9], peer.bse[1:], rtol=1e-5)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [([-0.3, 1, 0], ("a",)), ([0, 1, 1], tuple(NAMES)), ([1, 0, 0], ("Intercept",))],
)
def test_complete_separation_is_named(sample, rule, cause):
    matrix, _ = sample
    fit = fit_logistic(matrix, (matrix @ rule > 0).astype(float), NAMES)
    assert (fit.converged, fit.separated) == (False, cause)
    assert np.isnan(fit.estimates.values).all()
    assert np.isfinite(fit.coef).all()


def test_a_separated_group_leaves_the_other_estimates_valid(sample):
    matrix, outcome = sample
    matrix[:, 2] = np.arange(300) < 10
    outcome[:10] = 1
    fit = fit_logistic(matrix, outcome, NAMES)
    peer = sm.Logit(outcome[10:], matrix[10:, :2]).fit(disp=0)
    assert fit.separated == ("b",)
    np.testing.assert_allclose(fit.estimates.values, [*peer.params, np.nan], rtol=1e-6)
    np.testing.assert_allclose(fit.estimates.errors, [*peer.bse, np.nan], rtol=1e-5)


def test_one_extreme_row_is_not_separation(sample):
    matrix, outcome = sample
    matrix[0, 1], outcome[0] = 1e4, 1
    assert fit_logistic(matrix, outcome, NAMES).converged


def test_collinear_columns_are_named_but_not_called_separated(sample):
    matrix, outcome = sample
    matrix[:, 2] = 2 * matrix[:, 1]
    fit = fit_logistic(matrix, outcome, NAMES)
    assert (fit.converged, fit.separated) == (False, ())
    assert str(fit.warnings[0]).startswith("a, b: not estimable")
