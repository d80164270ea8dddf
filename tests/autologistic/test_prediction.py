"""Predictions, forecasts and checks of whole panels, against the full transition matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import netfield as nf
from netfield.containers.container import record_of
from netfield.kernels.onsets.transition import TransitionKernel
from oracles import networks as oracle

ETA0 = np.array([[0, 1.2, 0], [1.2, 0, 0], [0, 0, 0]])
ETA1 = np.array([[0, 0, 1.0], [0, 0, 0.5], [1.0, 0.5, 0]])
X = np.random.default_rng(0).normal(size=(300, 4))
TRUTH = nf.AutologisticProcess(
    {"Intercept": -1.5, "x": 0.4}, ETA0, ETA1, baselines=[-0.5, 0, 0.5], sites=list("abc")
)
PANEL = TRUTH.simulate(300, 4, covariates={"x": X}, rng=0)
ALL = oracle.all_states(3)


@pytest.fixture(scope="module")
def fit():
    return nf.AutologisticNetwork(covariates="x", penalty=0.002).fit(PANEL)


def step(process, x, gap=1.0):
    plain = process.beta[0] + process.baselines.to_numpy() + process.beta[1] * x
    return oracle.transition_matrix(logit(1 - expit(-plain) ** gap), process.eta0, process.eta1)


def number(state):
    return int(state @ [1, 2, 4])


def test_a_process_with_baselines_has_the_law_of_its_conditionals():
    assert TRUTH.baselines.tolist() == pytest.approx([-0.5, 0, 0.5])
    expected = oracle.transition_matrix(np.array([-2, -1.5, -1]) + 0.4, ETA0, ETA1)
    for start in (0, 2, 4):
        law = TRUTH.transition(ALL[start], {"x": 1})
        np.testing.assert_allclose([law.probability(state) for state in ALL], expected[start])
    last = TRUTH.simulate(20_000, 3, initial=0, covariates={"x": 1}, rng=0).states[:, 2]
    np.testing.assert_allclose(last.mean(axis=0), expected[0] @ expected @ ALL, atol=0.012)
    shifted = nf.AutologisticProcess(
        [-2.0], ETA0, ETA1, baselines={"c": 3, "a": 0, "b": 0}, sites=list("abc")
    )
    assert shifted.params["Intercept"] == pytest.approx(-1)
    assert shifted.baselines["c"] == pytest.approx(2)
    with pytest.raises(nf.DataError, match="2 values, and there are 3 sites"):
        nf.AutologisticProcess([-2.0], ETA0, ETA1, baselines=[0, 1])


def test_a_path_takes_each_steps_covariates_and_holds_the_last():
    path, chances = [0], []
    for x in (-2.0, 3.0, 3.0):
        if path[-1] != 7:
            moves = (step(TRUTH, x) * (1 - np.eye(8)))[path[-1]]
            path.append(moves.argmax())
            chances.append(moves.max())
    for given in ({"x": [-2, 3]}, pd.DataFrame({"x": [-2, 3, 3, 9, 9]})):
        found = TRUTH.progression_path([0, 0, 0], given)
        np.testing.assert_allclose(found.pop("probability")[1:], chances)
        np.testing.assert_array_equal(found, ALL[path])


def test_predict_and_score_on_new_uneven_visits_with_sites_in_another_order(fit):
    states, times = PANEL.states[:12], np.array([0, 1, 3.5, 4])
    new = nf.Panel(states[..., [2, 0, 1]], {"x": X[:12]}, sites=list("cab"), times=times)
    expected = np.full(states.shape, np.nan)
    for i, t in np.ndindex(12, 3):
        matrix = step(fit.penalized, X[i, t + 1], times[t + 1] - times[t])
        expected[i, t + 1] = matrix[number(states[i, t])] @ ALL
    found = fit.predict(new)
    assert found.columns.tolist() == list("cab") and found.index[6] == (1, 3.5)
    np.testing.assert_allclose(found[list("abc")], expected.reshape(-1, 3))
    chances = np.where(states == 1, expected, 1 - expected)
    assert fit.score(new) == pytest.approx(np.nanmean(np.log(chances)))
    with pytest.warns(nf.DataWarning, match="check that the unit is the same"):
        fit.predict(nf.Panel(states, {"x": X[:12]}, times=30 * times))
    with pytest.raises(nf.DataError, match="after an earlier 1"):
        fit.score(nf.Panel(states[:, ::-1], {"x": X[:12]}))


def test_a_site_that_was_not_seen_may_have_turned():
    fit = nf.AutologisticNetwork(network=[]).fit(PANEL)
    stay, entry = (
        expit(-fit.penalized.beta[0] - fit.penalized.baselines),
        PANEL.states[:, 0].mean(0),
    )
    nan = np.nan
    new = nf.Panel(np.array([[[0, nan, 0], [nan, nan, 0], [nan, nan, nan], [0, 1, nan]]]))
    expected = 1 - [1, 1 - entry[1], 1] * stay.to_numpy() ** [[1, 1, 1], [2, 2, 1], [3, 3, 2]]
    np.testing.assert_allclose(fit.predict(new)[1:], expected)
    np.testing.assert_allclose(
        fit.forecast(new, 2)[0, 1], [1 - stay["a"] ** 2, 1, 1 - stay["c"] ** 4]
    )


def test_a_panels_forecast_holds_or_takes_covariates_and_gaps(fit):
    new = PANEL.subset(subjects=range(10))
    held, given = fit.forecast(new, 2), fit.forecast(new, 2, {"x": [1, -1], "gap": [0.5, 3]})
    assert fit.forecast(steps=3).shape == (300, 3, 3)
    first, second = step(fit.penalized, 1, 0.5), step(fit.penalized, -1, 3)
    for i, state in enumerate(new.states[:, -1]):
        same, start = step(fit.penalized, X[i, -1]), number(state)
        np.testing.assert_allclose(held[i], [same[start], same[start] @ same] @ ALL)
        np.testing.assert_allclose(given[i], [first[start], first[start] @ second] @ ALL)
    np.testing.assert_allclose(fit.forecast(new), held[:, :1])
    for bad, message in (({"gap": 0}, "gap"), ({"z": 1}, "the model uses 'x'")):
        with pytest.raises(nf.DataError, match=message):
            fit.forecast(new, 2, bad)
    for counts in ({"steps": 10**6}, {"draws": 10**10}):
        with pytest.raises(nf.SizeLimitError, match=next(iter(counts))):
            fit.forecast(**counts)


def test_past_the_exact_sizes_a_panels_risks_are_close_and_say_so(fit, monkeypatch):
    exact = fit.forecast(steps=2)
    monkeypatch.setattr("netfield.autologistic.prediction._MOST_FOR_STEPS", 1)
    with pytest.warns(nf.SamplingWarning, match="4,000 sampled paths"):
        np.testing.assert_allclose(fit.forecast(steps=2, draws=4000), exact, atol=0.035)
    monkeypatch.setattr("netfield.autologistic.prediction.MOST_FOR_A_STEP", 1)
    with pytest.warns(nf.SamplingWarning, match="belief propagation"):
        np.testing.assert_allclose(fit.forecast(), exact[:, :1], atol=0.005)


def test_belief_propagation_is_exact_on_a_tree():
    rng = np.random.default_rng(0)
    eta = np.zeros((12, 12))
    eta[np.arange(1, 12), rng.integers(np.arange(1, 12))] = rng.normal(1, 2, 11)
    kernel = TransitionKernel(eta + eta.T, np.zeros((12, 12)), True)
    states, base = np.eye(3, 12, dtype=np.uint8), rng.normal(-1, 1, (3, 12))
    risk, approximate = kernel.step_risk(states, base, 0)
    assert approximate == 3
    for state, own, found in zip(states, base, risk, strict=True):
        law = oracle.enumerate_states(*kernel.active_field(state, own))
        np.testing.assert_allclose(found[state == 0], law @ oracle.all_states(11), atol=1e-7)


def failures(check):
    return set(check.table.loc[~check.table["passed"], "statistic"])


def test_check_passes_when_follow_up_ends_with_the_last_onset():
    panel = nf.designs.autologistic().simulate(300, rng=0)
    assert nf.AutologisticNetwork().fit(panel, rng=0).check(rng=0).passed


def test_check_names_recoveries_and_a_site_at_its_own_rate(fit):
    states = PANEL.states.copy()
    states[:30, 2:, 0] = 0
    check = fit.check(nf.Panel(states, {"x": X}), rng=0)
    assert {"reversals", "runs of 1, 0, 0"} <= failures(check)
    assert "HiddenMarkovNetwork" in check.summary().as_text()
    shared = nf.AutologisticNetwork(covariates="x", baselines="shared", network=[]).fit(PANEL)
    assert "prevalence by time since entry" in failures(shared.check(rng=0))


def clustered_panel(cascade):
    """Twelve rare sites. At some visits all are at a higher risk, ``cascade``, together."""
    rng = np.random.default_rng(0)
    risk = np.where(rng.random((1500, 5, 1)) < 0.1, cascade, 0.01)
    onsets = rng.random((1500, 5, 12)) < risk
    onsets[:, 0] = False
    return nf.Panel(np.logical_or.accumulate(onsets, axis=1))


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_predictions_leave_out_a_cascade_that_the_data_lack():
    panel = clustered_panel(0.2)
    fit = nf.AutologisticNetwork(penalty=1e-5).fit(panel)
    for result in (
        lambda: fit.penalized.transition([0] * 12).marginals,
        lambda: fit.penalized.progression_path([0] * 12),
        lambda: fit.process.forecast([0] * 12, 2),
    ):
        with pytest.warns(nf.MisfitWarning, match="doubt this result"):
            result()
    assert fit.penalized.transition([0] * 12).marginals.mean() > 0.3
    with pytest.warns(nf.MisfitWarning, match="leave that mode out"):
        first_step = fit.predict().to_numpy()[1::5]
    assert first_step.mean() == pytest.approx(panel.states[:, 1].mean(), rel=0.3)
    with pytest.warns(nf.MisfitWarning, match="leave that mode out"):
        later = fit.forecast(nf.Panel(np.zeros((1, 1, 12))), 4, draws=2000)
    assert later[0, -1].mean() == pytest.approx(panel.states[:, 4].mean(), rel=0.3)
    lagged = nf.AutologisticNetwork(penalty=1e-5, lagged=True).fit(panel).penalized
    assert lagged.transition([0] * 12).marginals.mean() < 0.05


def test_predictions_keep_a_cascade_that_the_data_show():
    truth = nf.AutologisticProcess([-4.0], 0.74 * (1 - np.eye(12)), np.zeros((12, 12)))
    exact = truth.transition([0] * 12).marginals.mean()  # a stated law raises no warning
    assert 0.2 < exact < 0.8
    panel = truth.simulate(300, 2, initial=0, rng=0)
    start = nf.Panel(np.zeros((1, 1, 12)))
    dynamics = truth._forecaster.checked_against(record_of(panel))
    with pytest.warns(nf.MisfitWarning, match="unless the data show them"):
        risk = dynamics.after(dynamics.outlook(record_of(start), 1, None), np.zeros(12), 1, 0)
    assert risk.mean() == pytest.approx(exact)
