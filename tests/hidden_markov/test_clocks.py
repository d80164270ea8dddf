"""Continuous time against the exact likelihood, and the choice of the clock."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import netfield as nf
from netfield.containers.container import record_of
from netfield.containers.panel.time_grid import on_grid
from oracles.hidden_markov import Exact
from oracles.networks import all_states

pytestmark = pytest.mark.usefixtures("engine")

EFFECT = np.array([[0, 1.5, 0], [0.8, 0, 1.0], [0, 0, 0]])
BASELINE, SITES = [-2.0, -2.4, -1.8], list("abc")
TIMES = np.random.default_rng(0).gamma(2.0, 0.5, (600, 5)).cumsum(axis=1)
STEPPED = nf.HiddenMarkovProcess(BASELINE, EFFECT, 0.05, 0.08, 0.2, sites=SITES)


def process(*rates, **settings):
    return nf.HiddenMarkovProcess(
        BASELINE, EFFECT, *rates, initial=0.2, sites=SITES, time="continuous", **settings
    )


def read(table):
    return nf.Panel.from_wide(table, subject="subject", time="time", sites=SITES)


def with_missing_cells(panel):
    table = panel.to_frame()
    table[SITES] = table[SITES].mask(np.random.default_rng(0).random((len(table), 3)) < 0.1)
    return read(table)


def fit(panel, **settings):
    return nf.HiddenMarkovNetwork(**{"penalty": 0.002, **settings}).fit(panel, rng=0)


PANEL = with_missing_cells(process(0.05, 0.08).simulate(600, times=TIMES, rng=0))


@pytest.fixture(scope="module")
def result(engine):
    return fit(PANEL, penalty="cv", tolerance=0.08)


@pytest.mark.parametrize("errors", [True, False])
def test_continuous_fit_agrees_with_the_exact_likelihood(result, errors):
    panel = PANEL if errors else with_missing_cells(process().simulate(600, times=TIMES, rng=0))
    found = result if errors else fit(panel, false_positive=0, false_negative=0, tolerance=0.08)
    size, states = 11 if errors else 9, panel.states

    def loss(theta):
        effect = np.zeros((3, 3))
        effect[~np.eye(3, dtype=bool)] = theta[3:9]
        rates = theta[9:11] if errors else (0.0, 0.0)
        return -np.log(
            Exact(theta[:3], effect, *rates, theta[size:]).likelihoods(states, TIMES)
        ).sum()

    theta = np.r_[found.params[:size], found.process.initial]
    covariance = np.linalg.inv(approx_hess(theta, loss))
    to_maximum = covariance @ approx_fprime(theta, loss, centered=True)
    exact_errors = np.sqrt(covariance.diagonal())
    assert found.converged and found.process.time == "continuous"
    assert (np.abs(to_maximum) < 0.3 * exact_errors).all()
    np.testing.assert_allclose(found.bse[:size], exact_errors[:size], rtol=0.08)


def test_irregular_visits_give_their_known_values(data_dir):
    panel = read(data_dir / "irregular_visits.csv")
    found = fit(panel, false_positive=0, false_negative=0, tolerance=0.04)
    known = [-2.0408, -1.9356, -2.0169, 1.4411, 0.0847, 0.1206, 1.4786, -0.0760, 0.0128]
    np.testing.assert_allclose(found.params[:9], known, atol=0.02)
    exact, states = Exact.of(found.process), panel.states
    first = exact.likelihoods(states[:, :1], panel.times[:, :1])
    given_first = np.log(exact.likelihoods(states, panel.times) / first).sum()
    assert -2648.55 < given_first < -2648.497


def test_posterior_forecast_and_predictions_match_the_forward_algorithm(result):
    new, exact = PANEL.subset(subjects=PANEL.subjects[:30]), Exact.of(result.process)
    seen = new.states, new.times
    np.testing.assert_allclose(result.posterior(new, draws=4000), exact.posterior(*seen), atol=0.02)
    after = [0.05, 1.0, 4.5]
    ahead = result.forecast(new, after=after, draws=2000)
    np.testing.assert_allclose(ahead, exact.forecast(*seen, after), atol=0.04)
    predicted = result.predict(new).to_numpy().reshape(30, 5, 3)[:, 1:]
    expected = exact.predictions(*seen)[:, 1:]
    np.testing.assert_allclose(predicted, expected, atol=0.025)
    scores = stats.bernoulli.logpmf(new.states[:, 1:], expected)
    assert result.score(new) == pytest.approx(np.nanmean(scores), abs=0.003)


def test_a_long_series_is_predicted_as_if_nothing_were_forgotten():
    slow = nf.HiddenMarkovProcess(-3.5, EFFECT, 0.1, 0.1, 0.1, sites=SITES)
    found = fit(slow.simulate(300, 12, rng=0))
    new = with_missing_cells(slow.simulate(8, 30, rng=1))
    expected = Exact.of(found.process).predictions(new.states, new.times)[:, 1:]
    np.testing.assert_allclose(found.predict(new).dropna(), expected.reshape(-1, 3), atol=0.025)


@pytest.mark.parametrize("frailty_sd", [0.0, 1.0])
def test_continuous_simulation_follows_the_joint_law(frailty_sd):
    truth, times = process(0.05, 0.08, frailty_sd=frailty_sd), np.array([0.0, 0.3, 2.2])
    states = truth.simulate(20_000, times=times, rng=0).states[:, [0, 2]].reshape(-1, 6)
    pairs = np.insert(all_states(6).reshape(-1, 2, 3).astype(float), 1, np.nan, axis=1)
    law = Exact.of(truth).likelihoods(pairs, np.tile(times, (64, 1)))
    counts = np.bincount((states @ 2 ** np.arange(6)).astype(int), minlength=64)
    assert stats.chisquare(counts, 20_000 * law).pvalue > 1e-3


def test_only_the_baselines_depend_on_the_unit_of_time(result):
    seconds = read(PANEL.to_frame().assign(time=lambda table: table["time"] * 2.0**20))
    found = fit(seconds, penalty="cv", tolerance=0.08)
    shift = np.log(2.0**20) * found.params.index.str.startswith("baseline")
    np.testing.assert_allclose(found.params + shift, result.params, atol=1e-9)
    assert found.penalty == pytest.approx(result.penalty)
    np.testing.assert_allclose(
        found.forecast(after=2.0**20, draws=3), result.forecast(after=1, draws=3)
    )
    assert found.summary().facts["Clock"] == "continuous; hazards are per unit of 'time'"


def test_covariates_by_site_and_a_partial_network_in_continuous_time():
    rng = np.random.default_rng(0)
    table = process(0.05, 0.05, beta={"age": 0.04}).simulate(
        600, times=TIMES, covariates={"age": rng.normal(0, 10, 600)}, rng=rng
    )
    faster = nf.HiddenMarkovProcess(
        np.add(BASELINE, [0, 0, 1]),
        EFFECT,
        0.05,
        0.05,
        0.2,
        beta={"age": 0.04},
        sites=SITES,
        time="continuous",
    ).simulate(600, times=TIMES, covariates={"age": rng.normal(0, 10, 600)}, rng=rng)
    men = faster.to_frame().assign(sex="male", subject=lambda rows: rows["subject"] + 600)
    panel = read(pd.concat([table.to_frame().assign(sex="female"), men]))
    found = fit(panel, covariates="age + gap", site_covariates="sex", network=EFFECT != 0)
    truth = pd.Series({"age": 0.04, "gap": 0, "baseline[c]": -1.8, "effect[b->c]": 1.0})
    truth = pd.concat([truth, pd.Series([0, 0, 1], [f"sex[T.male][{site}]" for site in SITES])])
    assert ((found.params - truth).abs() / found.bse < 3).sum() == 7
    assert found.bse["sex[T.male][c]"] < 0.12 and len(found.edges()) == 3
    pd.testing.assert_series_equal(found.process.params, found.params)
    men, women = (found.forecast(None, 1, {"sex": sex}, draws=20) for sex in ("male", "female"))
    assert np.argmax((men - women).mean(axis=(0, 1))) == 2


@pytest.fixture(scope="module")
def monthly():
    """The same states, every 30 days and with up to two days of jitter; some visits are skipped."""
    table = STEPPED.simulate(300, 6, rng=0).to_frame().query("time != 1 + subject % 9")
    exact = table.assign(time=30 * table["time"])
    jitter = np.random.default_rng(0).integers(-2, 3, len(table))
    return read(exact), read(exact.assign(time=exact["time"] + jitter))


@pytest.mark.filterwarnings("ignore:Viterbi training entered a cycle")
def test_nearly_regular_visits_snap_only_when_asked(monthly):
    exact, jittered = monthly
    assert fit(jittered).process.time == "continuous"
    expected, snapped = fit(exact), fit(jittered, time_step=30)
    pd.testing.assert_series_equal(snapped.params, expected.params)
    moved = np.diff(jittered.times, axis=1) - np.diff(exact.times, axis=1)
    assert snapped.summary().facts["Snapped visits"] == np.sum(np.abs(moved) > 0)
    assert "Snapped visits" not in expected.summary().facts
    for settings in ({"time": "steps"}, {"method": "paper"}):
        guessed = fit(jittered, **settings)
        pd.testing.assert_series_equal(guessed.params, fit(exact, **settings).params)
        assert guessed.summary().facts["Time a step"] == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("settings", [{"time": "steps"}, {"time_step": 1}, {"method": "paper"}])
def test_irregular_visits_are_never_binned(settings):
    with pytest.raises(nf.DataError, match=r"no common grid.*use time='continuous', without"):
        fit(PANEL, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"time": "continuous", "time_step": 1},
        {"time": "continuous", "method": "paper"},
        {"frailty": True, "method": "paper"},
        {"site_covariates": "sex", "method": "paper"},
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings):
    with pytest.raises(ValueError, match="leave out"):
        nf.HiddenMarkovNetwork(**settings)


def test_labels_that_state_times_are_not_equal_steps():
    table = STEPPED.simulate(200, 5, rng=0).to_frame().query("time != 2")
    labelled = read(table.assign(time="Month " + (3 * table["time"]).astype(str)))
    pd.testing.assert_series_equal(fit(labelled).params, fit(read(table)).params)
    with pytest.warns(nf.DataWarning, match="equally spaced"):
        paper = fit(labelled, method="paper")
    assert paper.summary().facts["Skipped visits"] == 0
    assert paper.states(labelled.subset(subjects=[0])).shape == (1, 4, 3)


def test_on_a_grid_gap_is_the_time_between_recorded_visits():
    table = pd.DataFrame({"subject": 0, "time": [0, 2, 8, 10], "a": 0, "b": 0, "c": 0})
    steps = on_grid(record_of(read(table))).visits
    assert steps.frame(np.arange(1, 6))["gap"].tolist() == [2, 6, 6, 6, 2]


def test_one_mistyped_time_is_named():
    table = STEPPED.simulate(100, 4, rng=0).to_frame().assign(time=lambda t: t["time"] + 2010)
    table.loc[7, "time"] = 20130
    with pytest.warns(nf.DataWarning):
        panel = read(table)
    with pytest.raises(nf.DataError, match=r"subject 1 at time 20130.*mistyped.*time='continuous'"):
        fit(panel)
    with warnings.catch_warnings(action="ignore"):
        found = fit(panel, time="continuous", tolerance=0.5)
    assert "subject 1 at time 20130" in str(found.warnings[0])


def test_horizons_on_a_grid_are_whole_steps():
    truth = nf.HiddenMarkovProcess(-2.0, np.zeros((2, 2)), beta={"dose": 1.0}, time_step=30)
    panel = nf.Panel(np.zeros((3, 2, 2)), {"dose": 0.0}, times=[0, 30])
    ahead = truth.forecast(panel, 1, {"dose": [[0.0, 1.0]]}, after=[31, 90], draws=3000, rng=0)
    stay = special.expit([2.0, 1.0, 1.0]).cumprod()[[0, 2]]
    np.testing.assert_allclose(ahead.mean(axis=(0, 2)), 1 - stay, atol=0.01)
    with pytest.raises(nf.DataError, match="multiples of that"):
        truth.forecast(panel, after=45)
    with pytest.raises(nf.DataError, match="increasing times above 0"):
        truth.forecast(panel, after=[60, 30])
    with pytest.raises(nf.SizeLimitError):
        truth.forecast(panel, after=3e300)


def test_simulated_visits_may_end_early_and_be_dates():
    ragged = process().simulate(2, times=[[0, 0.5, 2], [1, 4, np.nan]], rng=0)
    np.testing.assert_array_equal(ragged.times, [[0, 0.5, 2], [1, 4, np.nan]])
    dates = pd.to_datetime(["2020-01-01", "2020-01-04", "2020-03-01"])
    assert np.diff(process().simulate(1, times=dates, rng=0).times).tolist() == [[3, 57]]
    for times, problem in (
        ([0, 2, 1], "increase"),
        ([0, np.nan, 1], "NaN"),
        ([[0, 1]] * 3, "shape"),
    ):
        with pytest.raises(nf.DataError, match=problem):
            process().simulate(2, times=times)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        ([[0, 1, 2.5]], [6]),
        ([[0, 0.083, 0.167, 0.583]], [8]),
        (
            [
                ["2021-01-31", "2021-02-28", "2021-03-31"],
                ["2021-01-10", "2021-02-10", "2021-04-10"],
            ],
            [3, 4],
        ),
    ],
)
def test_regular_schedules_find_their_grid(times, steps):
    table = pd.DataFrame({"time": times, "a": 0}).explode("time").reset_index()
    panel = nf.Panel.from_wide(table, subject="index", time="time", sites="a")
    grid = on_grid(record_of(panel), time="auto")
    assert not grid.continuous and grid.visits.lengths.tolist() == steps


def test_a_subjects_states_are_drawn_at_their_times(result):
    ax = result.plot(kind="states", subject=3)
    across = ax.transData.transform([(visit, 0) for visit in range(5)])[:, 0]
    assert np.corrcoef(across, TIMES[3])[0, 1] == pytest.approx(1)
