"""Recovery, death, late entry and subtypes: the fit, what it predicts, and its advice."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import netfield as nf
from netfield.hidden_markov import engines
from oracles.joint_states import Subject
from oracles.networks import all_states

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
CLOCKS = pytest.mark.parametrize("time", ["steps", "continuous"])
SITES, CHAIN = list("abc"), 1.2 * np.eye(3, k=1)
STEPS = np.arange(7)[:, None]
DEATH = {"Intercept": -3.0, "a": 0.5, "c": 1.0, "x": 0.3}


def process(time, **settings):
    return nf.HiddenMarkovProcess(-1.8, CHAIN, 0.04, 0.06, 0.2, sites=SITES, time=time, **settings)


def cohort(time, subjects, **settings):
    rng = np.random.default_rng(0)
    times = rng.gamma(2, 0.5, (subjects, 6)).cumsum(axis=1) if time == "continuous" else None
    truth = process(time, beta={"x": 0.4}, death=DEATH, **settings)
    return truth, truth.simulate(subjects, 6, {"x": rng.normal(size=subjects)}, rng, times=times)


@cache
def fitted(time):
    truth, panel = cohort(time, 1500, recovery=[-1.5, -1.0, -2.0])
    return truth, panel, nf.HiddenMarkovNetwork(covariates="x", recovery=True).fit(panel, rng=0)


def by_matrices(found, visits, after=None):
    """The oracle of one subject's rows: up to its end, or else with blank visits ``after``."""
    params, continuous, x = found.params, found.time == "continuous", visits["x"].iloc[0]
    left = visits["end"].iloc[0] - visits["time"].iloc[-1]
    tail = [left] if continuous else np.diff(np.r_[np.arange(np.ceil(left)), left])
    tail = tail if after is None else np.diff(after, prepend=0)
    exposure = np.r_[np.diff(visits["time"]), tail]
    return Subject(
        np.vstack([visits[SITES].to_numpy(float), np.full((len(tail), 3), np.nan)]),
        exposure,
        np.tile(found.baseline + params["x"] * x, (len(exposure), 1)),
        found.effect,
        special.logit(found.initial),
        np.zeros((3, 3)),
        (found.false_positive, found.false_negative),
        continuous,
        params.filter(like="recovery").to_numpy(),
        np.full(len(exposure), params["death[Intercept]"] + params["death[x]"] * x),
        params[[f"death[{site}]" for site in SITES]].to_numpy(),
        after is None and visits["died"].iloc[0] == 1,
    )


@CLOCKS
def test_recovery_and_death_are_found_again(time):
    truth, _, fit = fitted(time)
    assert fit.converged and fit.process.time == time and not fit.advice
    assert fit.params.index.equals(truth.params.index)
    pd.testing.assert_series_equal(fit.process.params, fit.params)
    error = fit.params - truth.params
    assert stats.chi2.sf(error @ np.linalg.solve(fit.cov_params(), error), len(error)) > 0.001
    assert fit.bse["death[c]"] < 0.2 and fit.bse["recovery[b]"] < 0.2


@CLOCKS
def test_likelihood_posterior_and_forecast_match_whole_matrices(time):
    panel = fitted(time)[1].subset(subjects=range(150))
    fit = nf.HiddenMarkovNetwork(covariates="x", recovery=True, time=time).fit(panel, rng=0)
    posterior, risk, total = fit.posterior(), fit.forecast(after=[1, 2]), 0.0
    for i, visits in panel.to_frame().groupby("subject"):
        likelihood, _, smoothed = by_matrices(fit.process, visits).laws()
        total += np.log(likelihood / by_matrices(fit.process, visits[:1], []).laws()[0])
        expected = smoothed[: len(visits)] @ all_states(3)
        np.testing.assert_allclose(posterior[i, : len(visits)], expected, atol=1e-6)
        alive, _, ahead = by_matrices(fit.process, visits, [1, 2]).laws()
        alive /= by_matrices(fit.process, visits, []).laws()[0]
        np.testing.assert_allclose(risk[i, 1], alive * ahead[-1] @ all_states(3), atol=1e-6)
    assert fit.log_likelihood == pytest.approx(total, abs=1e-5)


def test_subjects_share_a_pass_only_if_all_their_data_are_the_same():
    """Without errors and with three visits, many differ only in a covariate or in their end."""
    rng = np.random.default_rng(0)
    truth = nf.HiddenMarkovProcess(-1.5, CHAIN, sites=SITES, beta={"x": 0.8}, death=DEATH)
    table = truth.simulate(600, 3, {"x": rng.integers(2, size=600)}, rng).to_frame()
    table["end"] = np.ceil(table["end"])
    columns = {"subject": "subject", "time": "time", "end": "end", "died": "died", "sites": SITES}
    apart = table.assign(x=table["x"] + 1e-12 * table["subject"])
    model = nf.HiddenMarkovNetwork(covariates="x", frailty=True, penalty=0.0, time="steps")
    shared, own = (model.fit(nf.Panel.from_wide(each, **columns)) for each in (table, apart))
    np.testing.assert_allclose([shared.params, shared.bse], [own.params, own.bse], atol=1e-5)


def test_a_study_counts_the_intervals_that_the_fit_gives():
    def one(rng):
        return nf.HiddenMarkovNetwork(penalty=0.0).fit(process("steps").simulate(40, 5, rng=rng))

    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0,)))
    study, bounds = nf.replicate(one, 1, rng=0), one(rng).conf_int()
    np.testing.assert_allclose(study.to_frame()[["ci_lower", "ci_upper"]], bounds)
    coverage = study.summary(process("steps").params, alpha=0.1)["coverage"]
    assert np.isnan(coverage["false_positive"]) and coverage["effect[a->b]"] in (0, 1)


def test_onsets_need_a_common_start_if_a_subject_dies_without_one():
    columns = {"subject": "id", "site": "site", "onset": "at", "end": "end", "died": "died"}
    table = pd.DataFrame(
        {"id": [1, 1, 2], "site": list("aba"), "at": [3, 4, None], "end": [6, 6, 2]}
    )
    with pytest.raises(nf.DataError, match=r"Subject 2 died without an onset.*times="):
        nf.Panel.from_onsets(table.assign(died=[0, 0, 1]), **columns)
    assert nf.Panel.from_onsets(table.assign(died=0), **columns).n_visits.tolist() == [4, 1]
    whole = nf.Panel.from_onsets(table.assign(died=[0, 0, 1]), times=range(7), **columns)
    assert whole.n_visits.tolist() == [7, 3]


def test_a_fit_knows_its_own_panel_after_a_covariate_was_carried():
    table = cohort("steps", 100)[1].to_frame()
    table["x"] = table["x"].where(table["time"] == 0)
    panel = nf.Panel.from_wide(table, subject="subject", time="time", sites=SITES)
    fit = nf.HiddenMarkovNetwork(covariates="x", penalty=0.0).fit(panel)
    checks = (fit.check(*given, draws=19, rng=0) for given in ([], [panel]))
    assert len({str(check.summary()) for check in checks}) == 1


def test_heart_transplants_give_the_values_of_msm(data_dir):
    columns = {"subject": "id", "time": "years", "sites": ["cav"], "end": "end", "died": "died"}
    panel = nf.Panel.from_wide(data_dir / "heart_transplant_visits.csv", **columns)
    fit = nf.HiddenMarkovNetwork(recovery=True, false_positive=0, false_negative=0).fit(panel)
    known = {"baseline[cav]": -2.0786, "recovery[cav]": -2.179, "death[Intercept]": -3.2954}
    known = pd.Series(known | {"death[cav]": 1.4967})
    # The weak prior and the correction of bias move them a little.
    assert ((fit.params - known).abs() / fit.bse)[known.index].max() < 0.15
    assert -1732.109 - 0.02 < fit.log_likelihood < -1732.108


def two_subtypes(time, subjects):
    """Each is fast at other sites. They enter after two unseen visits, and may die."""
    tables = []
    for kind, (size, shift) in enumerate([(3 * subjects // 5, 1.0), (2 * subjects // 5, -1.0)]):
        baseline = -2.2 + shift * np.array([1, -1, 1, -1])
        settings = {"time": time, "death": {"Intercept": -3.5, 1: 1.0}}
        truth = nf.HiddenMarkovProcess(baseline, np.eye(4, k=1), 0.04, 0.04, 0.05, **settings)
        table = truth.simulate(size, 8, rng=kind).to_frame().query("time >= 2")
        tables.append(table.assign(subject=table["subject"] + kind * subjects))
    columns = {"subject": "subject", "time": "time", "end": "end", "died": "died"}
    return nf.Panel.from_wide(pd.concat(tables), sites=range(4), **columns)


@CLOCKS
def test_the_exact_and_the_sampled_fit_agree_with_every_feature(time, monkeypatch):
    panel = two_subtypes(time, 700)
    model = nf.HiddenMarkovNetwork(subtypes=2, initial="pairs", time=time, penalty=0.002)
    exact, some = model.fit(panel, rng=0), panel.subset(subjects=panel.subjects[::40])
    expected = exact.posterior(some), exact.forecast(some, 2), exact.predict(some)
    for limit in ("EXACT_FIT_WORK", "EXACT_FIT_SITES", "EXACT_PREDICTION_SITES"):
        monkeypatch.setattr(engines, limit, 0)
    sampled = model.fit(panel, rng=0)
    assert exact.converged and sampled.converged and np.isnan(sampled.log_likelihood)
    assert ((exact.params - sampled.params).abs() < 0.6 * exact.bse).all()
    assert ((exact.penalized.params - sampled.penalized.params).abs() < 1.5 * exact.bse).all()
    np.testing.assert_allclose(sampled.bse, exact.bse, rtol=0.2)
    assert (exact.subtypes - sampled.subtypes).abs().to_numpy().mean() < 0.05
    assert ((exact.subtypes[1] > 0.5) == (panel.subjects < 700)).mean() > 0.85
    assert exact.params["subtype_share[2]"] == pytest.approx(0.4, abs=0.1)
    assert list(exact.initial_params) == ["Intercept", "subtype[2]", 0, 1, 2, 3]
    drawn = exact.posterior(some), exact.forecast(some, 2, draws=1500), exact.predict(some)
    for found, wanted in zip(drawn, expected, strict=True):
        assert np.nanmean(np.abs(np.asarray(found - wanted))) < 0.015
    # A fit's own simulation has its subtypes, its paired first states and its deaths.
    monkeypatch.undo()
    again = model.fit(exact.process.simulate(1500, 6, rng=1), rng=0)
    assert ((again.params - exact.params).abs() < 4 * again.bse).all()
    assert exact.check(draws=39, rng=0).table["statistic"].str.startswith("deaths").any()
    assert "subtype 2" in exact.plot(kind="subtypes").get_legend().get_texts()[1].get_text()


def test_deaths_reach_the_comparisons_and_the_pictures():
    _, panel, fit = fitted("continuous")
    some = panel.subset(subjects=range(600))
    model = nf.HiddenMarkovNetwork(recovery=True, penalty=0.002)
    assert nf.cross_validate(model, some, folds=2, rng=0)["gain"].iloc[0] > 0
    halves = nf.compare(model, some, np.arange(600) % 2, rng=0, permutations=19)
    assert len(halves.edges()) == 6 and halves.pvalue > 0.05
    assert "death" in {text.get_text() for text in fit.plot().texts}
    dead = panel.to_frame().query("died == 1")["subject"].iloc[0]
    assert "died" in fit.plot(kind="states", subject=dead).get_title("left")
    ignoring = nf.AutologisticNetwork(penalty=0.01).fit(some.absorbing())
    assert any("ignores them" in note for note in ignoring.summary().notes)


def test_a_check_finds_deaths_that_come_early():
    table = cohort("continuous", 600)[1].to_frame()
    entry = table.groupby("subject")["time"].transform("min")
    early = table["subject"] % 4 == 0
    table.loc[early, ["end", "died"]] = np.c_[entry[early] + 0.1, np.ones(early.sum())]
    columns = {"subject": "subject", "time": "time", "end": "end", "died": "died"}
    panel = nf.Panel.from_wide(table.query("time <= end"), sites=SITES, **columns)
    rows = nf.HiddenMarkovNetwork().fit(panel, rng=0).check(draws=99, rng=0).table
    assert not rows["passed"][rows["statistic"].str.startswith("deaths")].all()


def test_recovery_past_twelve_sites_is_refused_with_the_remedy():
    with pytest.raises(nf.SizeLimitError, match=r"at most 12 sites.*panel\.absorbing"):
        nf.HiddenMarkovNetwork(recovery=True).fit(nf.Panel(np.zeros((5, 2, 13))))
    with pytest.raises(nf.SizeLimitError, match="at most 12 sites"):
        nf.HiddenMarkovProcess(-2, np.zeros((13, 13)), recovery=-1)


def misread(states, rng, rates=0.04):
    return nf.Panel(states ^ (rng.random(states.shape) < rates))


def faulty(fault, rng, n=1000):
    waits = rng.exponential(8, (n, 1, 4)) * (rng.random((n, 1, 4)) > 0.1)
    if fault == "recovery":
        return process("steps", recovery=-2.0).simulate(n, 7, rng=rng)
    if fault == "error_rates":
        return misread(waits <= STEPS, rng, [0.01, 0.03, 0.06, 0.1])
    if fault == "initial":
        return nf.Panel(process("steps").simulate(2 * n, 9, rng=rng).states[:, 3:])
    if fault == "covariates":
        return misread(np.sqrt(5 * waits) <= STEPS, rng)
    return misread(
        waits * np.exp(rng.choice([-0.8, 0.8], (n, 1, 1)) * [1, 1, -1, -1]) <= STEPS, rng
    )


@pytest.mark.parametrize("fault", ["recovery", "error_rates", "initial", "covariates", "subtypes"])
def test_each_fault_draws_its_own_advice(fault, engine):
    fit = nf.HiddenMarkovNetwork(penalty=0.002).fit(faulty(fault, np.random.default_rng(0)), rng=0)
    assert next(iter(fit.advice)) == fault


def advice_in_turn(model, panel):
    settings = {}
    while advice := model.replace(**settings).fit(panel, rng=0).advice:
        settings |= advice
    return settings


def test_subtypes_are_found_where_false_effects_have_absorbed_most_of_them(engine):
    rng, found = np.random.default_rng(0), 0
    for _ in range(5):
        rates = np.exp(rng.choice([-0.5, 0.5], (800, 1, 1)) * [1, 1, 1, -1, -1, -1])
        waits = rng.exponential(8, (800, 1, 6)) * rates * (rng.random((800, 1, 6)) > 0.1)
        fit = nf.HiddenMarkovNetwork(penalty=0.002).fit(misread(waits <= STEPS, rng), rng=0)
        found += fit.advice == {"subtypes": 2}
    assert found >= 4


@pytest.mark.parametrize(("subjects", "baseline", "errors"), [(100, -2.5, 0.05), (300, -4.5, 0.0)])
def test_rare_events_that_did_not_happen_draw_no_advice(subjects, baseline, errors):
    truth = nf.HiddenMarkovProcess(baseline, np.eye(4, k=1), errors, errors, 0.02 + errors)
    model = nf.HiddenMarkovNetwork(penalty=0.0, time="steps")
    fits = (model.fit(truth.simulate(subjects, 6, rng=seed), rng=0) for seed in range(30))
    assert sum(bool(fit.advice) for fit in fits) <= 3


def test_subtypes_are_told_from_late_entry_by_their_first_states(engine):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.choice([-0.8, 0.8], (800, 1, 1)) * [1, 1, -1, -1])
    panel = misread(rng.exponential(10, (800, 1, 4)) * rates <= 4 + STEPS, rng)
    assert advice_in_turn(nf.HiddenMarkovNetwork(penalty=0.002), panel) == {"subtypes": 2}


@pytest.mark.parametrize("seed", range(3))
def test_entry_at_the_first_onset_is_not_taken_for_subtypes(seed):
    rng = np.random.default_rng(seed)
    waits = np.ceil(rng.exponential(12, (800, 1, 5)))
    states = waits <= waits.min(axis=2, keepdims=True) + STEPS
    fit = nf.HiddenMarkovNetwork(penalty=0.002).fit(misread(states, rng), rng=0)
    assert "initial" in fit.advice and "subtypes" not in fit.advice
    assert not nf.AutologisticNetwork(penalty=0.01).fit(nf.Panel(states)).warnings


@pytest.mark.parametrize("model", [nf.HiddenMarkovNetwork, nf.AutologisticNetwork])
def test_a_risk_that_curves_leads_to_the_square_of_the_time(model):
    rng = np.random.default_rng(0)
    states = np.sqrt(rng.exponential(40, (4000, 1, 3))) <= STEPS
    settings = advice_in_turn(model(penalty=0.002), nf.Panel(states))
    assert settings["covariates"] == "time + I(center(time) ** 2)"
    fit = model(penalty=0.002, **settings).fit(nf.Panel(states), rng=0)
    assert np.isfinite(fit.forecast(steps=2)).all() and fit.edges()["fdr"].min() > 0.05


def test_late_entry_beside_a_rising_risk_leads_to_a_frailty():
    rng = np.random.default_rng(0)
    ages = rng.uniform(0, 6, (2000, 1, 1)) + STEPS
    panel = misread(np.sqrt(rng.exponential(90, (2000, 1, 4))) <= ages, rng)
    assert nf.HiddenMarkovNetwork(covariates="time").fit(panel, rng=0).advice == {"frailty": True}


def test_the_autologistic_check_advises_no_trend_for_subjects_who_differ():
    rng = np.random.default_rng(0)
    waits = rng.exponential(8, (1500, 1, 5)) * rng.lognormal(size=(1500, 1, 1))
    check = nf.AutologisticNetwork(penalty=0.01).fit(nf.Panel(waits <= STEPS)).check(rng=0)
    assert not check.passed and not check.advice


def test_the_autologistic_network_notices_subtypes():
    rng = np.random.default_rng(0)
    rates = np.exp(rng.choice([-0.75, 0.75], (800, 1, 1)) * [1, 1, 1, -1, -1, -1])
    waits = rng.exponential(8, (800, 1, 6)) * rates * (rng.random((800, 1, 6)) > 0.1)
    fit = nf.AutologisticNetwork(penalty=0.01).fit(nf.Panel(waits <= STEPS))
    assert "subtypes=2" in str(fit.warnings[0])


@CLOCKS
def test_the_data_choose_the_clock_on_a_grid(time, engine):
    truth = nf.HiddenMarkovProcess([-2, -3, -3], 2.5 * CHAIN, 0.03, 0.05, 0.02, time=time)
    panel = truth.simulate(1000, 6, rng=0)
    fit = nf.HiddenMarkovNetwork(penalty=0.002).fit(panel, rng=0)
    assert fit.process.time == time and fit.pvalues["effect[0->2]"] > 0.01
    np.testing.assert_array_equal(
        fit.forecast(steps=2, draws=5), fit.forecast(after=[1, 2], draws=5)
    )


def test_nested_stages_are_unbounded_and_leave_the_rest_alone(engine):
    rng = np.random.default_rng(0)
    onsets = rng.exponential([8, 5], (400, 1, 2)).cumsum(axis=2)
    panel = nf.Panel(onsets <= np.arange(0, 12, 2)[:, None], sites=list("ab"))
    fit = nf.HiddenMarkovNetwork(time="continuous", false_positive=0, false_negative=0).fit(
        panel, rng=0
    )
    lower, upper = fit.conf_int().loc["effect[a->b]"]
    assert lower > 2 and upper == np.inf and "effect[a->b] to infinity" in str(fit.warnings)
    assert np.isnan(fit.params["effect[b->a]"]) and fit.process.effect[1, 0] == 0


def test_error_rates_may_be_known_for_some_sites_and_stay_in_range():
    truth = nf.HiddenMarkovProcess(-2.0, np.zeros((2, 2)), [0.004, 0], [0.01, 0], sites=["a", "b"])
    model = nf.HiddenMarkovNetwork(false_positive={"b": 0}, false_negative={"b": 0, "a": None})
    fit = model.fit(truth.simulate(200, 6, rng=0), rng=0)
    assert fit.params["false_positive[b]"] == 0 and np.isnan(fit.bse["false_negative[b]"])
    lower, upper = fit.conf_int().loc["false_positive[a]"]
    assert 0 < lower < 0.004 < upper < 0.05
