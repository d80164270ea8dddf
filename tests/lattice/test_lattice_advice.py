"""Following a lattice fit's advice ends, fits without an error, and mends what drew it."""

import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import netfield as nf
from netfield.lattice import estimate
from netfield.neighbors import box, cross
from oracles.lattice import grid

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

Model = nf.LatticeAutologistic
COORDS = grid(20, 20)
RNG = np.random.default_rng(0)
RISING = RNG.random((5, 400)) < np.linspace(0.1, 0.6, 5)[:, None]
SOIL = RNG.normal(size=400)


def simulated(n_times=7, **changes):
    terms = {"beta": [-1.8], "spatial": 0.3, "temporal": 0.8} | changes
    return nf.LatticeProcess(COORDS, neighbors=cross(1, 1), **terms).simulate(n_times, rng=0)


def follow(model, data, check=False):
    for _ in range(6):
        fit = model.fit(data)
        advice = fit.advice or (fit.check(draws=59, rng=0).advice if check else {})
        if not advice:
            return model, fit
        assert all(getattr(model, name) != value for name, value in advice.items())
        model = model.replace(**advice)
    pytest.fail("The advice did not end.")


@pytest.mark.parametrize("times", [range(5), [0, 1, 2, 5, 6]])
@pytest.mark.parametrize("covariates", ["soil + rain", "time + soil", ["rain", "soil"]])
def test_intercepts_replace_what_varies_only_in_time(times, covariates):
    values = {"soil": SOIL, "rain": np.repeat([[0], [1], [0], [0], [1]], 400, axis=1)}
    states = RISING[[0, 4, 0, 3, 1]]
    field = nf.Field(states, COORDS, times=times, covariates=values)
    model, fit = follow(Model(past_neighbors=cross(1, 1), covariates=covariates), field)
    assert model.covariates == "soil + C(time)" and not fit.warnings
    assert fit.pvalues["past_neighbors"] > 0.05


def test_uneven_gaps():
    states = simulated(5).states
    model, fit = follow(Model(), nf.Field(states, COORDS, times=[0, 1, 2, 5, 6]))
    assert model.covariates == "log(gap)" and not fit.warnings
    # The second lag uses up the only long gap, and a user's own gap is no time.
    for settings, columns in (({"lags": 2}, None), ({}, {"gap": SOIL})):
        field = nf.Field(states, COORDS, times=[0, 3, 4, 5, 6], covariates=columns)
        model, fit = follow(Model(**settings), field)
        assert model.covariates == "C(time)" and not fit.warnings


def test_a_map_without_ones_gets_no_intercept():
    fit = Model().fit(nf.Field(RISING * (np.arange(5) != 1)[:, None], COORDS))
    assert fit.warnings and fit.advice == {}


def test_missing_states_and_the_search():
    states = np.where(np.random.default_rng(0).random((7, 400)) < 0.05, np.nan, simulated().states)
    field = nf.Field(states, COORDS)
    model, fit = follow(Model(neighbors=box(2, 2)), field)
    assert model.missing == "gap" and fit.n_dropped < fit.n_cells
    shapes = [cross(1, 1), box(2, 2)]
    best = Model().search(field, shapes).best
    assert best.advice == {"missing": "gap"} and "missing='gap'" in str(best.warnings[0])
    assert Model(**best.advice).search(field, shapes).best.advice == {}


def test_the_searchs_winner_is_not_advised_its_own_past_neighbors():
    field = simulated(past_neighbors=cross(1, 1), past_effect=0.6, beta=[-2.2])
    best = Model().search(field, past_neighbors=[cross(1, 0)]).best
    check = best.check(draws=59, rng=0)
    assert "search compares past" in " ".join(check.summary().warnings)
    assert "past_neighbors" not in check.advice


def test_the_bootstrap_keeps_the_advice_and_stops_asking_for_itself():
    field = nf.Field(RISING[:4], COORDS, times=[0, 1, 2, 5])
    fit = Model(neighbors=box(6, 6), centering="half").fit(field)
    assert "bootstrap" in str(fit.warnings) and "covariates" in fit.advice
    boot = pickle.loads(pickle.dumps(fit)).bootstrap(4, rng=0, sampler="gibbs", sweeps=5)
    assert boot.advice == fit.advice and "Use fit.bootstrap" not in str(boot.warnings)
    assert fit.advice["covariates"] in str(boot.warnings)


def test_an_unfinished_published_iteration(monkeypatch):
    monkeypatch.setattr(estimate, "_EMPL_ROUNDS", 2)
    model, fit = follow(Model(method="paper"), simulated())
    assert model.method == "corrected" and fit.converged


@pytest.mark.parametrize(
    ("fault", "setting", "value"),
    [
        ({"beta": {"Intercept": -2.8, "x": 0.15}}, "covariates", "x + y"),
        ({"past_neighbors": cross(1, 1), "past_effect": 0.4}, "past_neighbors", cross(1, 1)),
        ({"temporal": [0.8, 1.2]}, "lags", 2),
    ],
)
def test_the_checks_advice_mends_each_fault(fault, setting, value):
    model, fit = follow(Model(), simulated(**fault), check=True)
    assert value == getattr(model, setting) or value in getattr(model, setting)
    assert fit.check(draws=59, rng=0).passed


def test_lags_stop_at_their_ceiling():
    rng = np.random.default_rng(0)
    field = nf.Field(rng.random((10, 400)) < rng.beta(1, 2, 400), COORDS)
    model, fit = follow(Model(), field, check=True)
    assert model.lags == 3
    assert "Covariates of the sites" in " ".join(fit.check(draws=59, rng=0).summary().warnings)


def test_plots_that_differ_get_intercepts():
    plots = np.where(COORDS[:, 0] < 10, "a", "b")
    states = np.random.default_rng(0).random(400) < np.where(plots == "a", 0.15, 0.6)
    model, fit = follow(Model(), nf.Field(states, COORDS, plots=plots), check=True)
    assert model.covariates == "C(plot)" and fit.pvalues["spatial"] > 0.05


def test_rival_maxima_are_answered_by_the_symmetric_model():
    process = nf.LatticeProcess(COORDS, neighbors=cross(1, 1), beta=[0], spatial=1.5)
    field = process.simulate(1, rng=0)
    first = Model().fit(field)
    assert len(first.maxima) > 1 and first.advice == {"centering": "half"}
    model, fit = follow(Model(), field)
    assert model.centering == "half" and len(fit.maxima) == 1 and not fit.warnings
    assert fit.params["spatial"] == pytest.approx(1.5, abs=2 * fit.bse["spatial"])


@pytest.mark.parametrize("centering", ["none", "half"])
def test_absorbed_neighbors_need_centering(centering):
    rng = np.random.default_rng(0)
    old = rng.random(3600) < 0.5
    new = gaussian_filter(rng.normal(size=(60, 60)), 0.6).ravel() > 0.3
    field = nf.Field([old, old | new], grid(60, 60))
    start = Model(absorbing=True, past_neighbors=cross(1, 1), centering=centering)
    first = start.fit(field)
    assert first.pvalues["past_neighbors"] < 0.05 and "does not measure" in str(first.warnings)
    model, fit = follow(start, field)
    assert model.centering == "two-step" and fit.pvalues["past_neighbors"] > 0.05


def test_a_search_warns_of_what_it_may_have_found_by_chance():
    shapes, found, unwarned = [cross(a, b) for a in (0, 1, 3) for b in (1, 2, 4)], 0, 0
    for seed in range(60):
        field = nf.Field(np.random.default_rng(seed).random((4, 400)) < 0.3, COORDS)
        best = Model(neighbors=None).search(field, past_neighbors=shapes).best
        pvalue, warned = best.pvalues["past_neighbors"], "search may" in str(best.warnings)
        assert warned == (pvalue <= 0.05 < 1 - (1 - pvalue) ** 9)
        assert f"{1 - (1 - pvalue) ** 9:.2g} for past_neighbors" in best.summary().notes[0]
        found, unwarned = found + (pvalue <= 0.05), unwarned + (pvalue <= 0.05 and not warned)
    assert unwarned <= 4 < found
