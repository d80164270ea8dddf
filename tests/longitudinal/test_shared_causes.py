"""Hidden factors, days that subjects share, and means with many terms."""

import numpy as np
import pytest
from sklearn.decomposition import FactorAnalysis

import netfield as nf
from netfield.longitudinal.margins import working_mean
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso
pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")


def series(precision=None, subjects=50, visits=10, rng=0):
    precision = np.eye(15) if precision is None else precision
    return nf.LongitudinalProcess(precision, 0.4).simulate(subjects, visits, rng=rng)


def plus(data, added, **covariates):
    return nf.Longitudinal(
        data.values + added, data.subject, data.time, covariates=covariates or None
    )


def found(fit):
    edges = fit.edges(all_pairs=True).query("fdr <= 0.05")
    return set(zip(edges.source, edges.target, strict=True))


def test_without_edges_the_factors_are_those_of_factor_analysis():
    rng = np.random.default_rng(0)
    data = plus(series(), rng.normal(size=(500, 2)) @ rng.normal(size=(2, 15)))
    fit = Model(factors=2, network=[], penalty=0).fit(data)
    rows = oracle.whiten(data, fit.tau)[0]
    outside = FactorAnalysis(2, tol=1e-8, svd_method="lapack").fit(np.vstack([rows, -rows]))
    loadings = fit.loadings.to_numpy()
    np.testing.assert_allclose(
        loadings @ loadings.T, outside.components_.T @ outside.components_, atol=0.01
    )
    np.testing.assert_allclose(1 / np.diag(fit.precision), outside.noise_variance_, rtol=0.01)
    covariance = loadings @ loadings.T + np.linalg.inv(fit.precision)
    exact = oracle.log_likelihood(data, fit.mean.to_numpy(), np.linalg.inv(covariance), fit.tau)
    assert fit.score() * data.values.size == pytest.approx(exact)
    assert fit.loglik == pytest.approx(exact, abs=1)
    drawn = fit.process.simulate(3000, 2, rng=0).values
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.1 * covariance.max())


@pytest.mark.parametrize("missing", [0, 0.1])
def test_batches_are_noticed_and_removed_and_a_true_edge_stays(missing):
    rng, precision = np.random.default_rng(1), np.eye(15)
    precision[0, 1] = precision[1, 0] = -0.5
    plate = rng.integers(3, size=500)
    added = np.where(rng.random((500, 15)) < missing, np.nan, rng.normal(0, 0.7, (3, 15))[plate])
    data = plus(series(precision), added, plate=plate)
    plain = Model().fit(data)
    assert len(found(plain)) > 5 and plain.advice["factors"] == 2 and plain.loadings.empty
    fit = Model(factors=2).fit(data)
    assert found(fit) == {(0, 1)} == found(Model(covariates="C(plate)").fit(data))
    assert "factors" not in fit.advice and fit.loadings.shape == (15, 2)
    removed = f"removed {len(found(plain)) - 1} of {len(found(plain))}"
    assert removed in fit.summary().facts["Factors"] and "true hub" in str(fit.summary())


def test_a_cause_that_fades_like_the_variables_is_noticed_too():
    cause = series(np.eye(2), rng=1).values[:, :1]
    assert Model().fit(plus(series(), cause * np.linspace(0.5, 1, 15))).advice == {"factors": 1}


def test_a_switch_between_states_is_noticed():
    state = np.cumsum(np.random.default_rng(0).random(500) < 0.1) % 2
    fit = Model().fit(plus(series(), 5 * np.outer(state, np.arange(15) < 4)))
    assert fit.advice["factors"] == 1


def test_true_hubs_draw_no_factors():
    precision = np.eye(15)
    precision[0, 1:8] = precision[1:8, 0] = -0.3
    assert not any("factors" in Model().fit(series(precision, rng=k)).advice for k in range(20))


def test_days_that_subjects_share_give_no_edges():
    days = series(np.eye(2), 1, 60, rng=1).values[:, :1]
    plain = series(subjects=8, visits=60)
    fit = Model().fit(plus(plain, np.tile(days, (8, 1)) * (np.arange(15) < 4)))
    assert not found(fit) and len(fit.edges()) >= 6 and "factors" not in fit.advice
    assert fit.summary().facts["Shared days"].startswith("60")
    assert "Shared days" not in Model().fit(plain).summary().facts


@pytest.mark.parametrize("hidden", [False, True])
def test_a_working_mean_agrees_with_the_exact_one(hidden, monkeypatch):
    data = series(np.eye(4), 12, 30)
    values = np.maximum(data.values, -0.8 if hidden else -9)
    data = nf.Longitudinal(values, data.subject, data.time, censored=values == -0.8)
    model = Model(rates="variable", covariates="C(time)")
    quick = model.fit(data)
    monkeypatch.setattr(working_mean, "_MOST_EXACT_TERMS", 99)
    exact = model.fit(data)
    np.testing.assert_allclose(quick.params, exact.params, atol=0.04 if hidden else 1e-3)
    np.testing.assert_allclose(quick.mean, exact.mean, atol=0.1 if hidden else 1e-6)
    assert np.median(quick.mean_table().se / exact.mean_table().se) == pytest.approx(1, abs=0.1)


def test_one_variable_driving_another_fails_the_check():
    values = np.random.default_rng(0).normal(size=(50, 10, 5))
    for t in range(1, 10):
        values[:, t] = 0.8 * values[:, t] + 0.6 * values[:, t - 1]
        values[:, t, 1] += 0.3 * values[:, t - 1, 3]
    data = nf.Longitudinal(values.reshape(-1, 5), np.arange(500) // 10, np.arange(500) % 10)
    table = Model().fit(data).check(rng=0).table.query("not passed")
    assert table.query("statistic == 'lead and lag'").level.tolist() == [3]


def test_dead_ends_are_named():
    with pytest.raises(nf.DataError, match="factors=5 at most"):
        Model(factors=6).fit(series())
    with pytest.raises(ValueError, match="factors"):
        Model(factors=-1)
    with pytest.raises(ValueError, match="paper has no factors=1"):
        Model(factors=1, method="paper")
