import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import netfield as nf
from oracles import networks as oracle

pytestmark = pytest.mark.usefixtures("engine")

EFFECT = np.array([[0, 1.5, 0], [0.8, 0, 1.0], [0, 0, 0]])
PROCESS = nf.HiddenMarkovProcess([-2.0, -2.4, -1.8], EFFECT, 0.08, 0.12, 0.3, sites=list("abc"))
CLEAN = PROCESS.simulate(400, 5, rng=0)
GAPS = np.where(np.random.default_rng(0).random((400, 5, 3)) < 0.1, np.nan, CLEAN.states)
PANEL = nf.Panel(GAPS, sites=list("abc"))


def fit(panel=PANEL, **settings):
    return nf.HiddenMarkovNetwork(**{"penalty": 0.002, **settings}).fit(panel, rng=0)


@pytest.fixture(scope="module")
def result(engine):
    return fit(penalty="cv", tolerance=0.07)


def exact_posterior(process, states):
    settings = process.false_positive, process.false_negative, process.initial
    return oracle.forward_backward(states, process.baseline, process.effect, *settings)[1]


def test_default_agrees_with_the_exact_maximum_likelihood(result, engine):
    def loss(theta):
        effect = np.zeros((3, 3))
        effect[~np.eye(3, dtype=bool)] = theta[3:9]
        return -oracle.forward_backward(GAPS, theta[:3], effect, *theta[9:11], theta[11:])[0].sum()

    start = np.r_[PROCESS.params, PROCESS.initial]
    bounds = [(None, None)] * 9 + [(0.01, 0.6)] * 5
    exact = optimize.minimize(loss, start, bounds=bounds).x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(exact, loss))))[:11]
    assert result.converged and result.params.index.equals(PROCESS.params.index)
    assert (np.abs(result.params - exact[:11]) < 0.3 * errors).all()
    np.testing.assert_allclose(result.bse, errors, rtol=0.08)
    assert (result.monte_carlo_error <= 0.07 * result.bse).all()
    assert (
        (result.monte_carlo_error.min() > 0)
        == (engine == "sampled")
        == np.isnan(result.log_likelihood)
    )
    assert result.summary().facts["Likelihood"].startswith(engine)
    np.testing.assert_allclose(result.process.initial, exact[11:], atol=0.01)


def test_posterior_states_and_forecast_match_the_forward_algorithm(result):
    new = nf.Panel(GAPS[:40, :, ::-1], sites=list("cba"))
    joint, z = exact_posterior(result.process, GAPS[:40]), oracle.all_states(3)
    exact = (joint @ z)[..., ::-1]
    np.testing.assert_allclose(result.posterior(new, draws=5000), exact, atol=0.02)
    clear = np.abs(exact - 0.5) > 0.05
    np.testing.assert_array_equal(result.states(new)[clear], exact[clear] > 0.5)
    step = oracle.hidden_transition_matrix(result.process.baseline, result.process.effect)
    ahead = np.stack([joint[:, -1] @ step @ z, joint[:, -1] @ step @ step @ z], axis=1)
    np.testing.assert_allclose(result.forecast(new, 2, draws=2000), ahead[..., ::-1], atol=0.04)


def test_simulation_follows_the_joint_law():
    z = oracle.all_states(3)
    step = oracle.hidden_transition_matrix(PROCESS.baseline, EFFECT)
    seen = oracle.emission(z[None].astype(float), z[:, None], 0.08, 0.12).prod(axis=2)
    law = np.where(z, 0.3, 0.7).prod(axis=1) @ step @ step @ seen
    last = PROCESS.simulate(20_000, 3, rng=0).states[:, 2] @ [1, 2, 4]
    assert stats.chisquare(np.bincount(last.astype(int)), 20_000 * law).pvalue > 1e-3


def test_known_zero_error_rates_give_logistic_regression_less_its_bias():
    import statsmodels.api as sm

    x = np.random.default_rng(1).normal(50, 10, (400, 5))
    process = nf.HiddenMarkovProcess(-4.0, EFFECT * (EFFECT > 1), beta={"x": 0.04})
    states = process.simulate(400, 5, {"x": x}, rng=1).states
    found = fit(
        nf.Panel(states, {"x": x}),
        covariates="x",
        false_positive=0,
        false_negative=0,
        network=[(0, 1)],
    )
    subject, t, site = np.nonzero(states[:, :-1] == 0)
    design = np.c_[np.eye(3)[site], x[subject, t + 1], (site == 1) * states[subject, t, 0]]
    peer = sm.Logit(states[subject, t + 1, site], design).fit(disp=0)
    covariance, risk = peer.cov_params(), peer.predict()
    scores = np.zeros((400, 5))
    np.add.at(scores, subject, peer.model.score_obs(peer.params))
    leverage = risk * (1 - risk) * np.sum(design @ covariance * design, axis=1)
    traces = np.sum(scores @ covariance * scores, axis=1) - np.bincount(subject, leverage, 400)
    pull = scores.T @ traces / 2 - np.r_[0, 0, 0, 0, peer.params[4] / 2**2]  # and the prior's
    assert (np.abs(found.params[:5] - peer.params - covariance @ pull) < 0.03 * peer.bse).all()
    np.testing.assert_allclose(found.bse[:5], peer.bse, rtol=0.03)
    assert found.params["false_positive"] == 0 and np.isnan(found.bse["false_positive"])


def test_paper_method_is_the_corrected_lasso_on_its_decoded_states():
    found = fit(
        nf.Panel(PROCESS.simulate(400, 5, rng=0, hidden=True).states),
        method="paper",
        false_positive=0,
        false_negative=0,
    )
    states = found.states()
    before, after = (part.reshape(-1, 3) for part in (states[:, :-1], states[:, 1:]))
    X, y = oracle.stack_design(before, after, np.full(len(before), 0.5), directed=True)
    lasso = nf.kernels.lasso_path(X, y, 0.002, tolerance=1e-15)
    design, theta = np.c_[np.ones(len(y)), X], np.r_[lasso.intercept, lasso.coef[0]]
    p = special.expit(design @ theta)
    inverse = np.linalg.pinv((design.T * p * (1 - p)) @ design, 1e-10)
    corrected = theta + inverse @ design.T @ (y - p)
    pairs = [f"[{k}->{j}]" for j in range(3) for k in range(3) if j != k]
    names = ["Intercept", *(kind + pair for kind in ("eta0", "eta1") for pair in pairs)]
    np.testing.assert_allclose(found.bse[names], np.sqrt(np.diag(inverse)), rtol=1e-3)
    effects = found.params[["effect" + pair for pair in pairs]]
    np.testing.assert_allclose(effects, (corrected[1:7] + corrected[7:]) / 2, atol=1e-4)
    np.testing.assert_allclose(effects, found.params[names[1:]].to_numpy().reshape(2, 6).mean(0))
    assert "penalty alone decides" in " ".join(found.summary().notes)


def test_paper_method_escapes_its_start_and_decodes_new_subjects():
    found = fit(method="paper", penalty="cv", covariates="time")
    assert 0.03 < found.params["false_positive"] < 0.08
    truth = PROCESS.simulate(400, 5, rng=0, hidden=True).states
    for decoded in (found.states(), found.states(nf.Panel(GAPS, sites=list("abc")))):
        assert (np.diff(decoded, axis=1) >= 0).all() and (decoded == truth).mean() > 0.92


def test_skipped_visits_equal_blank_ones_in_any_unit_of_time():
    states = GAPS.copy()
    states[::3, 2] = np.nan
    blank = nf.Panel(states, sites=list("abc"))
    expected = fit(blank).params
    table = blank.to_frame().dropna(subset=list("abc"), how="all", axis=0)
    table = pd.concat([table, blank.to_frame().query("time in (0, 4)")]).drop_duplicates(
        ["subject", "time"]
    )
    months = pd.to_datetime(["2020-01-15", "2020-02-15", "2020-03-15", "2020-04-15", "2020-05-15"])
    for times in (2 * table["time"], (table["time"] / 12).round(4), months[table["time"]]):
        panel = nf.Panel.from_wide(
            table.assign(time=times), subject="subject", time="time", sites=list("abc")
        )
        pd.testing.assert_series_equal(fit(panel).params, expected)


def test_unequal_follow_up_and_single_visits():
    table = PANEL.to_frame().query("time <= subject % 5")
    panel = nf.Panel.from_wide(table, subject="subject", time="time", sites=list("abc"))
    found = fit(panel, false_positive=0.08, false_negative=0.12)
    exists = np.arange(5) < panel.n_visits[:, None]
    exact = exact_posterior(found.process, panel.states) @ oracle.all_states(3)
    posterior = found.posterior(draws=3000)
    np.testing.assert_allclose(posterior[exists], exact[exists], atol=0.03)
    assert np.isnan(posterior[~exists]).all()


def test_error_rates_by_site():
    process = nf.HiddenMarkovProcess(-2.0, EFFECT, [0.03, 0.1, 0.2], 0.1)
    found = fit(process.simulate(600, 5, rng=0), error_rates="site", false_negative=0.1)
    assert found.params.index.equals(process.params.index)
    assert (np.abs(found.params - process.params) < 3.5 * found.bse).sum() == 12


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")  # the edited site has no errors
def test_initial_models():
    x = np.linspace(-2, 2, 400)
    start = np.random.default_rng(0).random(400) < special.expit(1.5 * x - 1)
    states = CLEAN.states.copy()
    states[:, :, 2] = np.where(start[:, None], 1, states[:, :, 2] * (np.arange(5) > 2))
    panel = nf.Panel(states, {"x": x})
    slopes = fit(panel, covariates="x + time", initial="regression").initial_params["x"]
    np.testing.assert_allclose(slopes, [0, 0, 1.5], atol=0.45)
    assert np.ptp(fit(initial="constant").process.initial) == 0
    np.testing.assert_allclose(fit(initial=0.25).process.initial, 0.25)


@pytest.mark.parametrize("method", ["corrected", "paper"])
@pytest.mark.parametrize("value", [0, 1])
def test_a_site_that_never_changes_is_named(method, value):
    states = np.concatenate([CLEAN.states, np.full((400, 5, 1), value)], axis=2)
    with pytest.warns(nf.NetfieldWarning) as caught:
        found = fit(nf.Panel(states, sites=list("abcd")), method=method)
    assert "Site 'd' never changes" in str(caught.pop(nf.NotEstimableWarning).message)
    assert found.bse[["baseline[d]", "effect[a->d]", "effect[d->a]"]].isna().all()
    assert (
        found.conf_int().loc["effect[a->b]", "lower"] > 0
        and np.isfinite(found.process.params).all()
    )


def test_an_error_rate_at_zero_has_no_interval():
    panel = nf.HiddenMarkovProcess(-2.0, EFFECT, 0.1, 0.0).simulate(400, 6, rng=0).absorbing()
    with pytest.warns(nf.BoundaryWarning, match="false_positive, false_negative ended at zero"):
        found = fit(panel)
    assert (
        found.params["false_negative"] == 0 and found.conf_int().loc["false_negative"].isna().all()
    )
    assert found.converged and found.bse["effect[0->1]"] < 0.3


def test_threads_pickling_edges_and_pictures(result):
    again = nf.HiddenMarkovNetwork(tolerance=0.07).fit(PANEL, rng=0, n_jobs=2)
    again = pickle.loads(pickle.dumps(again))
    pd.testing.assert_frame_equal(again.edges(), result.edges(), check_exact=True)
    assert result.process.effect[0, 1] == result.params["effect[a->b]"]
    graph = result.to_networkx(fdr=0.01)
    assert graph.edges["b", "c"]["estimate"] == result.params["effect[b->c]"]
    assert not graph.has_edge("c", "b")
    assert result.plot(kind="heatmap").images[0].get_array()[1, 2] == result.params["effect[b->c]"]
    assert result.plot(kind="states", subject=3).get_xlabel() == "time"
    assert {text.get_text() for text in result.plot().texts} >= set("abc")


def test_presence_of_common_genera_in_the_infant_gut(data_dir):
    table = pd.read_csv(data_dir / "ecam_counts.csv")
    counts = table.filter(like="k__")
    present = (counts > 0).loc[:, (counts > 0).mean() > 0.75]
    month = (table["day_of_life"] / 30.4).round().rename("month")
    monthly = present.groupby([table["studyid"], month]).max().reset_index()
    panel = nf.Panel.from_wide(monthly, subject="studyid", time="month", sites=present.columns)
    with pytest.warns(nf.NetfieldWarning) as caught:  # 42 infants, and dozens of effects
        found = nf.HiddenMarkovNetwork(tolerance=0.5).fit(panel, rng=0)
    assert "onsets for each" in str(caught.pop(nf.IdentificationWarning).message)
    assert found.converged and found.summary().facts["Skipped visits"] > 100
    assert 0 < found.conf_int().loc["false_negative", "lower"] < 0.2
    seen = ~np.isnan(panel.states)
    assert (found.states(draws=200)[seen] == panel.states[seen]).mean() > 0.85


def test_new_subjects_keep_the_fitted_scale_of_time():
    def read(table):
        return nf.Panel.from_wide(table, subject="subject", time="time", sites=list("abc"))

    table = PANEL.to_frame().assign(time=lambda t: "V" + t["time"].astype(str))
    found = fit(read(table), covariates="time")
    late = table.query("subject == 0 and time in ('V1', 'V4')")
    alone, together = read(late), read(pd.concat([late, table.query("subject == 1")]))
    np.testing.assert_allclose(
        found.forecast(alone, draws=2000)[0], found.forecast(together, draws=2000)[0], atol=0.04
    )
    with pytest.raises(nf.DataError, match="'W9'"):
        found.states(read(late.replace("V4", "W9")))

    bimonthly = fit(nf.Panel(GAPS, times=[0, 2, 4, 6, 8]), covariates="C(time)").process
    simulated = bimonthly.simulate(3, 5, {"time": [0, 2, 4, 6, 8]}, rng=0)
    assert simulated.times[0].tolist() == [0, 2, 4, 6, 8]
    assert bimonthly.posterior(simulated, draws=5).shape == (3, 5, 3)


def test_forecasts_take_future_covariates_by_name():
    process = nf.HiddenMarkovProcess(-2.0, np.zeros((3, 3)), beta={"dose": 1.0, "time": 0.1})
    panel = nf.Panel(np.zeros((2, 3, 3)), {"dose": [0.5, 1.0]})
    np.testing.assert_allclose(
        process.forecast(panel, draws=1)[:, 0, 0], special.expit([-1.2, -0.7])
    )
    np.testing.assert_allclose(process.forecast(panel, 1, {"Dose": 2}, draws=1), special.expit(0.3))
    with pytest.raises(nf.DataError, match="has 'dosage'"):
        process.forecast(panel, 1, {"dosage": 2})
