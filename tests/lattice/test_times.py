"""Shared trends, uneven gaps, and forecasts from fits that allow for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import netfield as nf
from netfield.lattice import estimated as fitting
from netfield.neighbors import cross
from oracles.lattice import Oracle, assert_is_the_maximum, differentiate, grid, shape_matrix

Model = nf.LatticeAutologistic

COORDS = grid(20, 20)
FOUR = shape_matrix(COORDS, "cross", 1, 1)
RISING = np.random.default_rng(0).random((5, 400)) < np.linspace(0.1, 0.6, 5)[:, None]
STEADY = nf.designs.lattice().simulate(5, rng=0).states
MONTHS = ["Month 0", "Month 3", "Month 6", "Month 12", "Month 24"]


def long(states, times, **options):
    table = nf.Field(states, COORDS).to_frame()
    table = table.assign(visit=np.repeat(times, 400)).drop(columns="time")
    return nf.Field.from_long(table, coords=["x", "y"], state="state", time="visit", **options)


@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_a_shared_trend_is_not_taken_for_spread_in_silence(method):
    field, settings = long(RISING, range(2001, 2006)), {"past_neighbors": FOUR, "method": method}
    with pytest.warns(nf.MisfitWarning, match=r"Fit with covariates='C\(time\)'"):
        assert Model(**settings).fit(field).pvalues["past_neighbors"] < 1e-4
    assert Model(**settings, covariates="C(time)").fit(field).pvalues["past_neighbors"] > 0.05


def test_the_trend_test_matches_a_dense_score_test(monkeypatch):
    found, real = [], fitting.trend_pvalue
    monkeypatch.setattr(fitting, "trend_pvalue", lambda parts: found.append(real(parts)) or 1.0)
    states = nf.designs.lattice(2).simulate(5, rng=0).states
    theta = Model().fit(nf.Field(states, COORDS)).params.to_numpy()
    oracle = Oracle(states, [FOUR], covariates=np.eye(5)[1:, :, None])
    point, old, new = np.r_[theta[0], np.zeros(4), theta[1:]], [0, 5, 6], slice(1, 5)
    slopes, risk = differentiate(oracle.logits, point), special.expit(oracle.logits(point))
    scores = slopes * (states[1:] - risk)
    information = np.einsum("ati,bti->ab", slopes * risk * (1 - risk), slopes)
    meat = np.einsum("ati,bti->ab", scores + scores @ FOUR, scores)
    usual = np.diag(information)[new] * meat[0, 0] / information[0, 0]
    for t, extra in enumerate(np.maximum(usual - np.diag(meat)[new], 0), 1):
        meat[np.ix_([0, t], [0, t])] += extra
    efficient = np.eye(7)[new]
    efficient[:, old] = -information[new, old] @ np.linalg.inv(information[np.ix_(old, old)])
    pvalues = []
    for contrasts in (efficient[1:], np.linspace(-1, 1, 4)[None] @ efficient):
        score = contrasts @ scores.sum(axis=(1, 2))
        statistic = score @ np.linalg.solve(contrasts @ meat @ contrasts.T, score)
        pvalues.append(stats.chi2.sf(statistic, len(score)))
    assert 2 * min(pvalues) < 1
    assert found == [pytest.approx(2 * min(pvalues), rel=1e-4)]


def test_the_remedy_suits_the_data():
    rainy = nf.Field(RISING, COORDS, covariates={"rain": [0, 1, 0, 0, 1]})
    with pytest.warns(nf.MisfitWarning, match=r"Fit with covariates='C\(time\)'"):
        Model(covariates="rain").fit(rainy)
    with pytest.warns(nf.MisfitWarning, match="no site differs at 1"):
        Model().fit(nf.Field(RISING * (np.arange(5) != 1)[:, None], COORDS))


@pytest.mark.parametrize(
    "times",
    [
        range(2001, 2006),
        MONTHS,
        list("abcde"),
        pd.date_range("2001", periods=5, freq="YS", tz="UTC"),
    ],
)
@pytest.mark.parametrize("formula", ["C(time)", "C(time) + I(x / 10)"])
def test_a_fit_with_an_intercept_for_each_map_goes_on_at_the_last(times, formula):
    field = nf.Field(RISING, COORDS, times=times)
    fit = Model(covariates=formula, lags=0).fit(field)
    level = fit.params["Intercept"] + fit.params.filter(like="C(time)").iloc[-1]
    offset = level + fit.params.get("I(x / 10)", 0) * COORDS[:, 0] / 10
    terms = {"beta": [0, 1], "spatial": fit.params["spatial"], "covariates": {"x1": offset}}
    by_hand = nf.LatticeProcess(COORDS, neighbors=cross(1, 1), **terms)
    assert_allclose(fit.forecast(2, draws=4, rng=0), by_hand.forecast(field, 2, draws=4, rng=0))
    as_first = fit.forecast(covariates={"time": field.times[:1]}, draws=16, rng=0)
    assert as_first.mean() == pytest.approx(RISING[0].mean(), abs=0.01)
    longer = fit.process.simulate(7, rng=0).states.mean(axis=1)
    assert_allclose(longer, RISING.mean(axis=1)[[0, 1, 2, 3, 4, 4, 4]], atol=0.08)
    assert np.isfinite(nf.cross_validate(Model(covariates=formula), field, 4, rng=0)).all(axis=None)


def test_a_time_that_is_also_a_number_is_not_carried_on_unasked():
    fit = Model(covariates="C(time) + time:x").fit(nf.Field(RISING, COORDS))
    with pytest.raises(nf.DataError, match="not seen when fitting"):
        fit.forecast(draws=1)
    as_last = fit.forecast(covariates={"time": 4}, draws=16, rng=0)
    assert as_last.mean() == pytest.approx(RISING[4].mean(), abs=0.03)


def wide(states, times):
    table = pd.DataFrame(states.T, columns=times).assign(x=COORDS[:, 0], y=COORDS[:, 1])
    return nf.Field.from_wide(table, coords=["x", "y"], times=times)


@pytest.mark.parametrize(
    "read", [long, wide, lambda states, times: nf.Field(states, COORDS, times=times)]
)
@pytest.mark.parametrize(
    ("times", "gaps"),
    [
        (MONTHS, [3, 3, 6, 12]),
        ([0, 2, 4, 7, 9], [2, 2, 3, 2]),
        (["2020-01-01", "2020-01-11", "2020-02-01", "2020-02-11", "2020-03-01"], [10, 21, 10, 19]),
    ],
)
def test_uneven_times_warn_and_gap_is_their_remedy(read, times, gaps):
    field, paper = read(STEADY, times), {"neighbors": cross(1, 2)}
    with pytest.warns(nf.DataWarning, match=r"unevenly spaced.*log\(gap\)"):
        Model(**paper).fit(field)
    fit = Model(**paper, covariates="log(gap)").fit(field)
    logs = np.log([1, *gaps])[:, None]
    assert_is_the_maximum(fit, Oracle(STEADY, [shape_matrix(COORDS, "cross", 1, 2)], (), [logs]))
    usual = fit.forecast(covariates={"gap": sorted(gaps)[1]}, draws=2, rng=0)
    assert_allclose(fit.forecast(draws=2, rng=0), usual)


def test_labels_that_state_no_time():
    model = Model(neighbors=cross(1, 2))
    assert not model.fit(long(STEADY, ["V1", "V2", "V3", "V4", "V5"])).warnings
    with pytest.warns(nf.DataWarning, match="count as equally spaced"):
        model.fit(long(STEADY, ["V1", "V2", "V3", "V8", "V9"]))
    with pytest.warns(nf.DataWarning, match="Month 24 comes before Month 3"):
        model.fit(wide(STEADY, sorted(MONTHS)))


def test_a_column_named_gap_is_the_users():
    canopy = np.random.default_rng(0).normal(size=400)
    field = nf.Field(STEADY, COORDS, covariates={"Gap": canopy})
    fit = Model(covariates="gap").fit(field)
    assert_is_the_maximum(fit, Oracle(STEADY, [FOUR], (), [canopy]))
