"""A rate for each variable, and the warning that asks for it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import netfield as nf
from oracles import longitudinal as oracle

Model = nf.LongitudinalGlasso
TAUS = np.geomspace(0.05, 0.8, 6)


def test_draws_have_each_variables_own_correlation(chain):
    nuggets = pd.Series(np.linspace(0, 0.5, 6))
    process = nf.LongitudinalProcess(chain, TAUS, nugget=nuggets.rename_axis("id")[::-1])
    cells = process.simulate(20_000, times=[0, 0.5, 3], rng=0).values.reshape(20_000, -1)
    expected = oracle.joint_covariance([0, 0.5, 3], np.linalg.inv(chain), TAUS, 1, nuggets)
    error = np.sqrt(2 / 20_000) * expected.max()
    np.testing.assert_allclose(cells.T @ cells / 20_000, expected, atol=4.5 * error)
    with pytest.raises(ValueError, match="by subject or by variable"):
        nf.LongitudinalProcess(chain, TAUS, rates="subject")
    with pytest.raises(ValueError, match="tau must lie between"):
        nf.LongitudinalProcess(chain, -TAUS)


@pytest.mark.parametrize(("power", "nugget"), [(0, False), (1, False), (1, True), (2, True)])
@pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
def test_each_rate_maximizes_its_variables_restricted_likelihood(draw, power, nugget):
    data = draw(10, 8, tau=TAUS, power=power, nugget=0.3 * nugget)
    fit = Model(rates="variable", power=power, nugget=nugget, penalty=0.1).fit(data)
    for j in (0, 4):
        alone = nf.Longitudinal(data.values[:, [j]], data.subject, data.time)

        def deviance(x, alone=alone):
            noise = nugget and special.expit(x[1])
            return oracle.restricted_deviance(alone, np.exp(x[0]), power, noise)

        least = optimize.minimize(deviance, [-1.0, -1.0], method="Nelder-Mead", tol=1e-3).fun
        found = oracle.restricted_deviance(alone, fit.tau[j], power, fit.nugget[j])
        assert found < least + 2e-3
    law = np.linalg.inv(fit.precision), fit.tau, power, fit.nugget
    exact = oracle.observed_log_likelihood(data, fit.mean.to_numpy(), *law)
    assert fit.loglik == pytest.approx(exact) == fit.score() * data.values.size


def test_the_warning_names_the_extremes_and_its_remedy_recovers_the_rates(draw, chain):
    data = draw(150, 10, tau=TAUS, nugget=0.2, variables=list("abcdef"))
    with pytest.warns(nf.MisfitWarning, match="'a' keeps its level longest, and 'f'"):
        shared = Model().fit(data)
    fit = Model(rates="variable", nugget=True).fit(data)
    truth = nf.LongitudinalProcess(chain, TAUS, nugget=0.2, variables=list("abcdef")).params
    pd.testing.assert_series_equal(fit.process.params, fit.params)
    assert not fit.warnings and np.all(np.abs(fit.params - truth) < 3.5 * fit.bse)
    assert list(fit.tau.index) == list("abcdef") and fit.score() > shared.score()
    assert fit.wald_test({"log_tau[a]": 1, "log_tau[f]": -1}).pvalue < 1e-6


def test_rates_that_differ_by_chance_or_by_little_raise_no_warning(draw):
    for seed in range(20):
        data = draw(8, 8, rates="subject" if seed % 2 else "shared", rng=seed)
        assert not Model(penalty=0.5).fit(data).warnings
    assert not Model(penalty=0.5).fit(draw(1000, 10, tau=np.linspace(0.25, 0.35, 6))).warnings


def test_a_variable_without_serial_correlation_is_named(draw):
    data = draw(20)
    flips = (-1.0) ** np.arange(len(data.time)) + data.values[:, 0] / 10
    flipping = nf.Longitudinal(np.column_stack([data.values, flips]), data.subject, data.time)
    with pytest.warns(nf.BoundaryWarning, match="6 shows no serial correlation"):
        fit = Model(rates="variable", penalty=0.1).fit(flipping)
    assert fit.bse.isna().tolist() == [False] * 6 + [True]
