"""Follows the autologistic network's advice to its end, on data that draw it."""

import numpy as np
import pandas as pd
import pytest

import netfield as nf

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")


def independent(rates, exposures, subjects=1500):
    """States of unrelated sites, after these cumulative exposures to their hazards."""
    onsets = np.random.default_rng(0).exponential(size=(subjects, 1, len(rates)))
    return (onsets < np.multiply.outer(exposures, rates)).astype(int)


def panel_of(states, times, time="t"):
    subjects, visits, sites = states.shape
    table = pd.DataFrame(states.reshape(-1, sites))
    table["id"] = np.repeat(np.arange(subjects), visits)
    table["x"], table[time] = table["id"] % 2, np.tile(times, subjects)
    return nf.Panel.from_wide(table, subject="id", time=time, sites=list(range(sites)))


def follow(panel, **settings):
    """Return the advice at each step, and the first and last fits."""
    model = nf.AutologisticNetwork(**{"penalty": 1e-3} | settings)
    fits = [model.fit(panel, rng=0)]
    while advice := fits[-1].advice:
        assert len(fits) < 8
        for name, value in advice.items():
            assert getattr(model, name) != value
            assert any(f"{name}={value!r}" in str(each) for each in fits[-1].warnings)
        model = model.replace(**advice)
        fits.append(model.fit(panel, rng=0))
    return [fit.advice for fit in fits[:-1]], fits[0], fits[-1]


def found(fit):
    return int((fit.edges()["fdr"] < 0.05).sum())


@pytest.mark.parametrize("settings", [{"baselines": "shared"}, {"method": "paper"}])
def test_unequal_rates_lead_to_a_baseline_for_each_site(settings):
    panel = nf.Panel(independent(np.geomspace(0.02, 0.3, 4), np.arange(5) + 0.5))
    steps, first, last = follow(panel, **settings)
    assert steps == [{"baselines": "site"}]
    assert found(first) > 0 and found(last) == 0 and not last.warnings


@pytest.mark.parametrize(
    ("time", "covariates", "advised", "times"),
    [
        ("t", None, "t", np.arange(6)),
        ("study day", ["x"], "x + `study day`", np.arange(6)),
        ("visit", "x", "x + visit", [f"Month {month}" for month in range(6)]),
        ("date", None, "date", pd.date_range("2020-01-01", periods=6, freq="30D")),
    ],
)
def test_a_rising_risk_leads_to_the_time_as_a_covariate(time, covariates, advised, times):
    states = independent(np.full(4, 0.02), np.cumsum(1.5 ** np.arange(6)))
    steps, first, last = follow(panel_of(states, times, time), covariates=covariates)
    assert steps == [{"covariates": advised}]
    assert found(first) > 0 and found(last) == 0 and not last.warnings


def test_a_doubt_that_another_hides_is_answered_in_its_turn():
    states = independent(np.geomspace(0.005, 0.05, 4), np.cumsum(1.5 ** np.arange(6)))
    steps, _, last = follow(panel_of(states, np.arange(6)), baselines="shared")
    assert steps == [{"baselines": "site"}, {"covariates": "t"}] and found(last) == 0


def test_uneven_gaps_lead_from_the_papers_method_to_the_default():
    times = np.array([0, 1, 2, 8])
    panel = panel_of(independent(np.full(4, 0.04), times + 0.5), times)
    steps, first, last = follow(panel, method="paper")
    assert steps[0]["method"] == "corrected"
    assert found(first) > 0 and found(last) == 0 and not last.warnings


def test_separation_leads_from_the_papers_method_to_a_finite_estimate():
    states = independent(np.full(3, 0.1), np.arange(5) + 0.5, subjects=300)
    for visit in range(1, 5):  # once either of two sites has turned, the other always follows
        states[:, visit, :2] |= states[:, visit - 1, :2].max(axis=1, keepdims=True)
    steps, first, last = follow(nf.Panel(states), method="paper")
    assert steps[0]["method"] == "corrected"
    assert np.isnan(first.params["eta1[0,1]"]) and 3 < last.params["eta1[0,1]"] < 20


def test_few_onsets_lead_to_the_default_only_if_they_suffice_for_it():
    states = independent(np.full(4, 0.2), np.arange(4), subjects=30)
    steps, first, last = follow(nf.Panel(states), method="paper", penalty=0.01)
    assert steps[0]["method"] == "corrected" and not last.warnings
    assert any(isinstance(each, nf.IdentificationWarning) for each in first.warnings)
    last = follow(nf.Panel(states[:10]), penalty=0.01)[2]
    assert any(isinstance(each, nf.IdentificationWarning) for each in last.warnings)


@pytest.mark.parametrize("settings", [{"baselines": "shared"}, {"method": "paper"}])
def test_a_site_that_never_turns_leads_to_a_baseline_for_each_site(settings):
    panel = nf.Panel(independent(np.array([0.1, 0.1, 0.1, 0.0]), np.arange(5) + 0.5, 400))
    steps, _, last = follow(panel, **settings)
    assert steps[0]["baselines"] == "site" and found(last) == 0 and last.converged


def test_a_lasso_that_never_settles_is_given_larger_penalties_up_to_a_ceiling(monkeypatch):
    monkeypatch.setattr("netfield.autologistic.estimation._SETTLED", 0.0)
    steps, _, last = follow(nf.designs.autologistic().simulate(100, 4, rng=0), penalty=0.0)
    assert [step["penalty"] for step in steps] == [0.001, 0.01, 0.1, 1.0] and not last.converged


def test_an_effect_with_no_estimate_draws_no_advice_to_drop_its_pairs_other_effect():
    steps, fit, _ = follow(nf.Panel(independent(np.full(3, 0.4), np.arange(2), subjects=300)))
    assert not steps and fit.params.filter(like="eta0").notna().all()
    [warning] = fit.warnings
    assert "eta1[0,1]" in str(warning) and "network=" not in str(warning)
