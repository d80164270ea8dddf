"""Predictions, scores, held-out scores and the check's statistics, against the dense oracle."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import netfield as nf
from netfield.neighbors import box, cross
from netfield.runtime.run import Run
from oracles.lattice import Oracle, grid, shape_matrix

Model = nf.LatticeAutologistic

RNG = np.random.default_rng(0)
COORDS, SOIL = RNG.permutation(grid(13, 13))[:150], RNG.normal(size=150)
FOUR, EIGHT = shape_matrix(COORDS, "cross", 1, 1), shape_matrix(COORDS, "box", 1, 1)
TERMS = {"beta": {"Intercept": -1.8, "soil": 0.4}, "spatial": 0.5, "temporal": 0.8}
FIELD = nf.LatticeProcess(COORDS, neighbors=FOUR, **TERMS).simulate(
    6, covariates={"soil": SOIL}, rng=0
)
STATES = FIELD.states
HOLED = np.where(RNG.random(STATES.shape) < 0.1, np.nan, STATES)


def field_of(states, soil=SOIL):
    return nf.Field(states, COORDS, times=range(2001, 2007), covariates={"soil": soil})


@pytest.mark.parametrize("centering", ["two-step", "one-step", "none", "half"])
def test_predictions_and_scores_on_other_data(centering):
    model = Model(past_neighbors=box(1, 1), covariates="soil", lags=2, centering=centering)
    fit, soil = model.fit(FIELD), np.where(np.arange(150) == 9, np.nan, -SOIL)
    oracle = Oracle(HOLED, [FOUR], (EIGHT,), [soil], 2, centering, gaps=True)
    expected, predicted = (
        special.expit(oracle.predicted(fit.params)),
        fit.predict(field_of(HOLED, soil)),
    )
    assert list(predicted.index) == list(range(2001, 2007))
    assert list(predicted.columns) == list(map(tuple, COORDS))
    assert predicted[:2].isna().all(axis=None)
    assert_allclose(predicted[2:], expected)
    scores = stats.bernoulli.logpmf(HOLED[2:], expected)
    assert fit.score(field_of(HOLED, soil)) == pytest.approx(np.nanmean(scores))
    assert fit.score() == pytest.approx(fit.log_pseudolikelihood / fit.n_cells)


def test_an_absorbed_site_is_certain_and_is_not_scored():
    cumulative = np.maximum.accumulate(STATES)
    fit = Model(past_neighbors=FOUR, absorbing=True).fit(field_of(cumulative))
    oracle = Oracle(cumulative, [FOUR], (FOUR,), lags=0, absorbing=True)
    assert_allclose(
        fit.predict()[1:], np.nan_to_num(special.expit(oracle.logits(fit.params)), nan=1)
    )
    assert fit.score() == pytest.approx(fit.log_pseudolikelihood / fit.n_cells)


@pytest.mark.parametrize("absorbing", [False, True])
def test_no_cell_reaches_its_own_prediction(absorbing):
    states = np.maximum.accumulate(STATES) if absorbing else STATES
    fit = Model(neighbors=box(1, 1), covariates="soil", absorbing=absorbing).fit(field_of(states))
    before = fit.predict().to_numpy()
    for t, site in zip(range(1, 6), range(0, 150, 30), strict=True):
        for value in (0, 1, np.nan):
            changed = states.copy()
            changed[t, site] = value
            assert fit.predict(field_of(changed)).iloc[t, site] == before[t, site]


@pytest.mark.parametrize("part", ["map", "block"])
def test_held_out_cells_are_left_out_but_later_maps_still_depend_on_them(part):
    held = np.zeros(STATES.shape, bool)
    held[np.s_[3] if part == "map" else np.s_[:, COORDS[:, 0] < 4]] = True
    model, whole = Model(covariates="soil"), Oracle(STATES, [FOUR], (), [SOIL])

    def training_loss(theta):
        large = theta[0] + theta[1] * SOIL + theta[3] * STATES[:-1]
        logit = large + theta[2] * (~held[1:] * (STATES[1:] - special.expit(large))) @ FOUR
        return -np.sum(~held[1:] * stats.bernoulli.logpmf(STATES[1:], special.expit(logit)))

    theta = optimize.minimize(training_loss, [-1.8, 0.4, 0.5, 0.8], tol=1e-7).x
    expected = stats.bernoulli.logpmf(STATES[1:], special.expit(whole.logits(theta)))
    assert_allclose(model._held_out(FIELD, held, Run(), True)[0][1:], expected, atol=1e-4)
    columns = np.stack(np.broadcast_arrays(1.0, SOIL, STATES[:-1]), -1)
    plain = sm.Logit(STATES[1:][~held[1:]], columns[~held[1:]]).fit(disp=0).params
    expected = stats.bernoulli.logpmf(STATES[1:], special.expit(columns @ plain))
    spread = Model(covariates="soil", past_neighbors=EIGHT)
    assert_allclose(spread._held_out(FIELD, held, Run(), False)[0][1:], expected, atol=1e-7)


def test_the_statistics_of_the_check():
    fit = Model(covariates="soil").fit(FIELD)
    observed = fit.check(draws=19, rng=0).table.set_index(["statistic", "level"])["observed"]
    assert_allclose(observed["prevalence"], STATES[1:].mean(axis=1))
    intercept, soil, _, temporal = fit.params
    residual = STATES[1:] - special.expit(Oracle(STATES, [FOUR], (), [SOIL]).logits(fit.params))
    deviation = STATES[1:] - special.expit(intercept + soil * SOIL + temporal * STATES[:-1])

    def correlation(residual, other):
        other = other - other.mean()
        return np.sum(residual * other) / np.sqrt(np.sum(residual**2) * np.sum(other**2))

    walks = FOUR @ FOUR * (1 - np.eye(150))
    history = STATES[:-2].cumsum(axis=0) / np.arange(1, 5)[:, None]
    expected = {
        ("clustering beyond the neighborhood", "two steps"): (residual, deviation @ walks),
        ("spread from the last map", "all"): (residual, STATES[:-1] @ FOUR),
        ("memory beyond the lags", "all"): (residual[1:], history),
    }
    for key, pair in expected.items():
        assert observed[key] == pytest.approx(correlation(*pair))


FAULTS = {
    "clustering beyond the neighborhood": {"beta": {"Intercept": -2.8, "x": 0.15}},
    "spread from the last map": {"past_neighbors": cross(1, 1), "past_effect": 0.4},
    "memory beyond the lags": {"temporal": [0.8, 1.2]},
}


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
@pytest.mark.parametrize("statistic", [None, *FAULTS])
def test_each_fault_fails_its_statistic(statistic):
    terms = {"beta": [-1.8], "spatial": 0.3, "temporal": 0.8} | FAULTS.get(statistic, {})
    field = nf.LatticeProcess(grid(20, 20), neighbors=cross(1, 1), **terms).simulate(7, rng=0)
    table = Model().fit(field).check(draws=59, rng=0).table
    failed = set(table["statistic"][~table["passed"]])
    assert statistic in failed if statistic else not failed


def test_the_check_falls_back_on_gibbs_sweeps_past_the_phase_transition():
    process = nf.LatticeProcess(grid(30, 30), neighbors=cross(1, 1), beta=[0], spatial=3)
    fit = Model(centering="half").fit(process.simulate(1, sampler="gibbs", sweeps=60, rng=0))
    with pytest.raises(RuntimeError, match="did not coalesce"):
        fit.process.simulate(1, max_sweeps=512, rng=0)
    assert np.isfinite(fit.check(draws=19, rng=0).table["expected"]).all()


def test_the_search_says_why_its_best_fit_differs_from_its_table():
    states = STATES.copy()
    states[3, :4] = np.nan
    search = Model().search(field_of(states), [FOUR, EIGHT])
    assert search.best.log_pseudolikelihood < search.table["log_pseudolikelihood"][0] - 1
    common = Model(neighbors=EIGHT).fit(field_of(states)).n_cells
    for text in (repr(search), search.best.summary().as_text()):
        assert f"on the {common} cells that every one can use" in " ".join(text.split())
    complete = Model().search(FIELD, [FOUR, EIGHT])
    assert "cells" not in " ".join(complete.best.summary().notes)


def test_maps_with_intercepts_of_their_own_are_held_out_in_blocks():
    level = np.tile([-1.0, 1.0], 3)[:, None]
    process = nf.LatticeProcess(
        grid(30, 30), neighbors=cross(1, 1), beta={"Intercept": -1, "level": 1.5}, spatial=0.5
    )
    field = process.simulate(6, covariates={"level": level}, rng=0)
    models = {"by map": Model(covariates="C(time)"), "true": Model(covariates="level")}
    table = nf.cross_validate(models, field, rng=0)
    assert table.loc["by map", "gain"] > 2 * table.loc["by map", "gain_se"]
    assert table.loc["by map", "score"] == pytest.approx(table.loc["true", "score"], abs=0.005)
