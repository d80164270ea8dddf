"""The likelihood and the estimates of the rates, against dense algebra and known truths."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import netfield as nf
from oracles import longitudinal as oracle

LAWS = [(0, False), (1, False), (1, True), (2, True)]


@pytest.mark.parametrize(("power", "nugget"), LAWS)
def test_loglik_matches_the_kronecker_oracle(draw, power, nugget):
    data = draw(power=power, nugget=0.3 * nugget, mean={"Intercept": 5, "time": np.arange(6)})
    model = nf.LongitudinalGlasso(power=power, nugget=nugget, covariates="time", penalty=0.1)
    fit = model.fit(data)
    design = np.column_stack([np.ones(len(data.time)), data.time])
    np.testing.assert_allclose(fit.mean, oracle.whiten(data, fit.tau, power, fit.nugget, design)[1])
    mean, precision = design @ fit.mean.to_numpy(), fit.precision.to_numpy()
    expected = oracle.log_likelihood(data, mean, precision, fit.tau, power, fit.nugget)
    assert fit.loglik == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("power", "nugget"), LAWS)
def test_the_shared_rate_maximizes_the_restricted_likelihood(draw, power, nugget):
    data = draw(power=power, nugget=0.3 * nugget)
    fit = nf.LongitudinalGlasso(power=power, nugget=nugget, penalty=0.1).fit(data)

    def deviance(x):
        return oracle.restricted_deviance(data, np.exp(x[0]), power, nugget and special.expit(x[1]))

    best = optimize.minimize(deviance, [-1.0, -1.0], method="Nelder-Mead", tol=1e-5).x
    np.testing.assert_allclose(
        fit.params, [best[0], special.expit(best[1])][: 1 + nugget], atol=1e-3
    )


def test_the_default_network_is_the_glasso_of_whitened_correlations(draw):
    data = draw()
    fit = nf.LongitudinalGlasso(penalty=0.15).fit(data)
    residuals = oracle.whiten(data, fit.tau)[0]
    S = residuals.T @ residuals / len(residuals)
    scale = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    expected = nf.kernels.glasso(S / scale, 0.15).precision / scale
    np.testing.assert_allclose(fit.precision, expected, atol=1e-5)


def test_algorithm_1_ends_where_both_of_its_steps_rest(draw):
    data = draw()
    fit = nf.LongitudinalGlasso(method="paper", penalty=0.05).fit(data)
    residuals, precision = oracle.whiten(data, fit.tau)[0], fit.precision.to_numpy()
    expected = nf.kernels.glasso(residuals.T @ residuals / len(residuals), 0.05, True)
    np.testing.assert_allclose(precision, expected.precision, atol=1e-5)
    best = optimize.minimize_scalar(
        lambda tau: -oracle.log_likelihood(data, fit.mean.to_numpy(), precision, tau),
        bounds=(0.01, 2),
    )
    assert fit.tau == pytest.approx(best.x, rel=1e-3)


def test_algorithm_3_matches_a_fine_integration_of_each_rate(draw):
    x = np.linspace(-1, 1, 6)
    data = draw(6, 4, rate_effects={"x": 0.5}, covariates={"x": x})
    model = nf.LongitudinalGlasso(
        method="paper", rate_covariates="x", penalty=0.03, tau_bounds=(1e-9, 100)
    )
    fit = model.fit(data)
    residuals, precision = data.values - fit.mean.to_numpy(), fit.precision.to_numpy()
    prior_means, grid = (
        np.exp(fit.params.iloc[0] + fit.params.iloc[1] * x),
        np.linspace(-13, 3, 161),
    )
    total, taus = 0.0, np.exp(grid)
    for i, rows in enumerate(oracle.by_subject(data)):
        logs = [
            oracle.subject_log_likelihood(residuals[rows], data.time[rows], precision, t)
            for t in taus
        ]
        density = np.exp(logs - taus / prior_means[i]) * taus / prior_means[i]
        evidence = integrate.trapezoid(density, grid)
        total += np.log(evidence)
        assert fit.tau[i] == pytest.approx(
            integrate.trapezoid(density * taus, grid) / evidence, rel=1e-3
        )
    assert fit.loglik == pytest.approx(total, abs=1e-3)
    score = np.array([np.ones(6), x]) @ (fit.tau / prior_means - 1)  # of the paper's (20)
    np.testing.assert_allclose(score, 0, atol=1e-6)


def test_the_papers_tau_collapses_onto_its_bound_and_the_default_does_not():
    data = nf.designs.longitudinal_glasso(n_variables=30).simulate(rng=0)
    with pytest.warns(nf.BoundaryWarning, match="lower bound, 0.02.*toward zero"):
        paper = nf.LongitudinalGlasso(method="paper", penalty=0.5, tau_bounds=(0.02, 5)).fit(data)
    assert paper.tau == pytest.approx(0.02)
    lower, upper = np.exp(nf.LongitudinalGlasso(penalty=0.5).fit(data).conf_int(0.01).iloc[0])
    assert 2 * paper.tau < lower < 0.14 < upper


@pytest.mark.parametrize("nugget", [0.0, 0.2])
def test_rates_by_covariates_are_recovered_on_any_scale(draw, nugget):
    x = np.random.default_rng(5).normal(size=200)
    covariates = {"x": x, "seconds": 1.7e9 + 1e7 * x}
    data = draw(200, 10, rate_effects={"x": 0.7}, covariates=covariates, nugget=nugget)
    fit, wild = (
        nf.LongitudinalGlasso(rate_covariates=name, nugget=nugget > 0, penalty=0.1).fit(data)
        for name in covariates
    )
    truth = [np.log(0.3), 0.7, nugget][: len(fit.params)]
    assert np.all(np.abs(fit.params - truth) < 3 * fit.bse) and np.all(fit.bse < 0.15)
    true_tau = data.to_frame().groupby("subject")["true_tau"].first()
    assert np.corrcoef(np.log(fit.tau), np.log(true_tau))[0, 1] > 0.9
    assert wild.params.iloc[1] * 1e7 == pytest.approx(fit.params.iloc[1], rel=1e-3)
    assert wild.bse.iloc[1] * 1e7 == pytest.approx(fit.bse.iloc[1], rel=1e-2)


def test_intervals_cover_with_few_subjects_and_correlated_variables():
    process = nf.LongitudinalProcess(np.linalg.inv(0.2 * np.eye(8) + 0.8), 0.14)
    model = nf.LongitudinalGlasso(penalty=1.0)
    study = nf.replicate(lambda rng: model.fit(process.simulate(8, 8, rng=rng)), 300, rng=0)
    row = study.summary(truth=process.params).iloc[0]
    assert abs(row["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)
    assert row["mean_se"] == pytest.approx(row["sd"], rel=0.15)


def test_copies_of_the_variables_add_no_information(draw):
    data = draw()
    tripled = nf.Longitudinal(np.tile(data.values, 3), data.subject, data.time)
    one, three = (
        nf.LongitudinalGlasso(rates="subject", penalty=0.2).fit(d) for d in (data, tripled)
    )
    np.testing.assert_allclose(three.tau, one.tau, rtol=1e-2)
    np.testing.assert_allclose(three.bse, one.bse, rtol=1e-2)


@pytest.mark.parametrize("rates", ["shared", "subject"])
def test_alternating_samples_warn_of_no_serial_correlation(rates):
    values = np.random.default_rng(0).normal(size=(60, 4)) + np.tile([1, -1], 30)[:, None]
    data = nf.Longitudinal(values, np.repeat(np.arange(6), 10), np.tile(np.arange(10), 6))
    with pytest.warns(nf.NetfieldWarning) as caught:
        fit = nf.LongitudinalGlasso(rates=rates, penalty=0.1, standardize=False).fit(data)
    assert "no serial correlation" in str(caught[0].message)
    plain = nf.kernels.glasso(np.cov(values.T, ddof=0), 0.1).precision
    np.testing.assert_allclose(fit.precision, plain, atol=0.02)


def test_one_subject_is_enough(draw):
    fit = nf.LongitudinalGlasso(penalty=0.1).fit(draw(1, 300))
    lower, upper = np.exp(fit.conf_int(0.01).iloc[0])
    assert 0.15 < lower < 0.3 < upper < 0.6


def test_the_sandwich_widens_the_interval_where_rates_differ_after_all(draw):
    model = nf.LongitudinalGlasso(penalty=0.1)
    right, wrong = (model.fit(draw(60, 20, rates=rates)) for rates in ("shared", "subject"))
    assert wrong.bse.iloc[0] > 1.5 * right.bse.iloc[0]
