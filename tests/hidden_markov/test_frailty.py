"""Subjects who progress at their own speed: the fit, the forecast, and the test."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import netfield as nf
from oracles.hidden_markov import Exact

pytestmark = pytest.mark.usefixtures("engine")

TIMES = {
    "steps": np.tile(np.arange(5.0), (900, 1)),
    "continuous": np.random.default_rng(0).gamma(2.0, 0.5, (900, 5)).cumsum(axis=1),
}
KNOWN = {"false_positive": 0.03, "false_negative": 0.03}


def panel_of(time, frailty_sd, n_sites=3):
    effect = np.zeros((n_sites, n_sites))
    effect[0, 1] = 1.0
    process = nf.HiddenMarkovProcess(-2, effect, **KNOWN, time=time, frailty_sd=frailty_sd)
    return process.simulate(900, times=TIMES[time], rng=0)


def fit(panel, **settings):
    return nf.HiddenMarkovNetwork(penalty=0.002, **settings).fit(panel, rng=0)


@pytest.fixture(scope="module", params=list(TIMES))
def case(request, engine):
    panel = panel_of(request.param, 1.2)
    return panel, fit(panel, frailty=True, network=[(0, 1)], tolerance=0.1, **KNOWN)


def test_frailty_fit_agrees_with_the_exact_likelihood(case):
    panel, found = case
    states, times, continuous = panel.states, panel.times, found.process.time == "continuous"

    def loss(theta):
        effect = np.zeros((3, 3))
        effect[0, 1] = theta[4]
        exact = Exact(
            theta[:3], effect, 0.03, 0.03, theta[6:], continuous, (theta[3], theta[5]), 11
        )
        return -np.log(exact.likelihoods(states, times)).sum()

    first = found.initial_params["frailty"].iloc[0]
    theta = np.r_[found.params[:5], first, found.process.initial]
    covariance = np.linalg.inv(approx_hess(theta, loss))
    errors = np.sqrt(covariance.diagonal())
    assert found.converged and found.params.index[3] == "frailty_sd"
    assert (np.abs(covariance @ approx_fprime(theta, loss, centered=True)) < 0.35 * errors).all()
    np.testing.assert_allclose(found.bse[:5], errors[:5], rtol=0.08)


def test_a_subjects_speed_enters_its_forecast(case):
    panel, found = case
    exact = Exact.of(found.process, found.initial_params["frailty"].iloc[0])
    means = exact.frailty_means(panel.states, panel.times)
    assert found.frailty.index.equals(panel.subjects)
    assert np.sqrt(np.mean((found.frailty - means) ** 2)) < 0.08 * means.std()
    new = panel.subset(subjects=range(25))
    expected = exact.forecast(new.states, new.times, [1, 2, 3])[:, ::2]
    np.testing.assert_allclose(found.forecast(new, after=[1, 3], draws=1500), expected, atol=0.04)
    expected = exact.predictions(new.states, new.times)[:, 1:].reshape(-1, 3)
    np.testing.assert_allclose(found.predict(new).dropna(), expected, atol=0.035)


@pytest.mark.parametrize("time", list(TIMES))
def test_the_warning_names_a_setting_that_removes_the_false_effects(time):
    panel = panel_of(time, 1.3, n_sites=5)
    with pytest.warns(nf.MisfitWarning, match=r"frailty=True"):
        ignored = fit(panel)
    assert (ignored.edges()["fdr"] < 0.05).sum() > 4 and not ignored.frailty.any()
    found = fit(panel, frailty=True).edges().query("fdr < 0.05")
    assert found[["source", "target"]].to_numpy().tolist() == [[0, 1]]


def test_a_frailty_that_is_not_there_is_flagged_and_does_no_harm():
    panel = panel_of("steps", 0.0)
    plain = fit(panel)
    with pytest.warns(nf.BoundaryWarning, match="cannot tell frailty_sd from 0"):
        found = fit(panel, frailty=True)
    assert found.converged and found.process.frailty_sd == found.params["frailty_sd"] >= 0
    assert ((found.params - plain.params).abs().dropna() < 1.5 * plain.bse.sort_index()).all()
