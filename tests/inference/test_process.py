"""From a fit to a plan: ``process.replace`` and ``process.simulate_like``."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import netfield as nf
from oracles.tables import MODELS, case

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
PAIR = np.array([[0.0, 1.0], [1.0, 0.0]])


@cache
def pilot(name):
    data = case(name).read(*case(name).tables)
    return data, case(name).model.fit(data, rng=0).process


def outcomes(data):
    names = ("states", "values", "outcome")
    return next(np.asarray(getattr(data, name)) for name in names if hasattr(data, name))


@pytest.mark.parametrize("name", MODELS)
def test_replace_changes_one_parameter_and_leaves_the_original(name):
    data, process = pilot(name)
    before = process.params
    for label in before.index:
        changed = process.replace({label: 0.25})
        assert type(changed) is type(process)
        assert_allclose(changed.params, before.mask(before.index == label, 0.25), atol=1e-12)
    assert_series_equal(process.params, before)
    same = (each.simulate_like(data, rng=1) for each in (process, process.replace(before)))
    assert_allclose(*map(outcomes, same))


def stated(kind, a, b):
    """Return a process with two free values, their names, and a draw from it."""
    if kind == "autologistic":
        process = nf.AutologisticProcess([-a], b * PAIR, PAIR, baselines=[-0.5, 0.5])
        return process, {"Intercept": -a, "eta0[0,1]": b}, lambda p: p.simulate(50, 4, rng=0)
    if kind == "hidden_markov":
        process = nf.HiddenMarkovProcess(-1.0, PAIR, b, frailty_sd=a)
        return process, {"frailty_sd": a, "false_positive": b}, lambda p: p.simulate(50, 4, rng=0)
    if kind == "lattice":
        coords, around = np.argwhere(np.ones((6, 6))), nf.neighbors.cross(1, 1)
        process = nf.LatticeProcess(coords, neighbors=around, beta=[-1], spatial=b, temporal=a)
        return process, {"temporal": a, "spatial": b}, lambda p: p.simulate(rng=0)
    if kind == "latent":
        process, graph = nf.LatentNetworkProcess([a, -1, 1], b), nf.designs.latent_graph(rng=0)
        return process, {"Intercept": a, "delta": b}, lambda p: p.simulate(graph, rng=0)
    process = nf.LongitudinalProcess(np.eye(2), [a, 1.0], nugget=[0.1, b])
    return process, {"log_tau[0]": np.log(a), "nugget[1]": b}, lambda p: p.simulate(rng=0)


@pytest.mark.parametrize("kind", MODELS)
def test_a_replaced_process_draws_what_one_built_with_those_values_does(kind):
    built, values, draw = stated(kind, 2.0, 0.3)
    assert_allclose(
        outcomes(draw(stated(kind, 0.5, 0.1)[0].replace(values))), outcomes(draw(built))
    )


def test_levels_can_be_resized_or_removed():
    data = pilot("glasso")[0]
    process = replace(case("glasso").model, levels=True).fit(data, rng=0).process
    spreads = []
    for share in (0.0, 0.9):
        drawn = process.replace({"level_share": share}).simulate_like(data, 200, rng=0)
        spreads.append(drawn.values.var(axis=0).mean())
    assert spreads[1] > 3 * spreads[0]


def test_bad_replacements_are_named():
    process = nf.HiddenMarkovProcess(-2.0, PAIR, sites=["a", "b"])
    for given, message in [
        ({"effect[a-b]": 1}, r"Did you mean 'effect\[a->b\]'"),
        ({"false_positive": 1.5}, "between 0 and 1"),
        ({"effect[a->b]": 99}, "between -30 and 30"),
        ({"baseline[a]": np.nan}, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            process.replace(given)
    with pytest.raises(TypeError, match="mapping"):
        process.replace([1.0])


@pytest.mark.parametrize("name", MODELS)
def test_simulate_like_keeps_the_holes_and_draws_new_outcomes(name):
    data, process = pilot(name)
    drawn, seen = outcomes(process.simulate_like(data, rng=0)), outcomes(data)
    assert_array_equal(np.isnan(drawn), np.isnan(seen))
    assert not np.array_equal(drawn, seen, equal_nan=True)
    with pytest.raises(TypeError, match="simulate_like takes"):
        process.simulate_like(case(name).tables[0])


@pytest.mark.parametrize("name", ["autologistic", "hidden_markov", "glasso"])
def test_subjects_are_resampled_evenly_with_their_designs(name):
    data, process = pilot(name)
    n = len(data.subjects)

    def designs(of):
        frame = of.to_frame()
        return frame.groupby(frame.columns[0])["x"].agg(tuple).value_counts()

    for size, copies in [(3 * n, {3}), (2 * n + 5, {2, 3}), (n - 5, {1})]:
        drawn = process.simulate_like(data, size, rng=0)
        assert drawn.subjects.tolist() == list(range(size))
        assert set((designs(drawn) / designs(data)).dropna()) == copies
    larger = case(name).model.fit(process.simulate_like(data, 2 * n, rng=0), rng=0)
    assert list(larger.params.index) == list(process.params.index)


@pytest.mark.parametrize("name", ["lattice", "latent"])
def test_a_map_or_graph_has_no_subjects_to_resample(name):
    data, process = pilot(name)
    with pytest.raises(ValueError, match="no independent subjects"):
        process.simulate_like(data, 10)


@pytest.mark.parametrize("entry", ["together", "staggered", "dated"])
def test_the_dead_borrow_follow_up_so_that_deaths_stay_as_common(entry):
    rng, n, hazard = np.random.default_rng(0), 4000, 0.2
    planned, arm = rng.choice([2, 8], n), rng.integers(2, size=n)
    times = np.where(np.arange(9) <= planned[:, None], np.arange(9.0), np.nan)
    times += rng.integers(50, size=(n, 1)) * (entry != "together")
    if entry == "dated":
        times = pd.to_datetime(times.ravel(), unit="D").to_numpy().reshape(times.shape)
    death = {"Intercept": np.log(hazard)}
    process = nf.HiddenMarkovProcess(-2.0, PAIR, time="continuous", death=death)
    data = process.simulate(n, covariates={"arm": arm}, times=times, rng=1)
    drawn = process.simulate_like(data, rng=2).to_frame()
    by_subject = drawn.groupby("subject")
    assert by_subject["died"].max().mean() == pytest.approx(
        1 - np.exp(-hazard * planned).mean(), abs=0.025
    )
    assert_array_equal(drawn["arm"], arm[drawn["subject"]])
    assert drawn["time"].dtype.kind == data.to_frame()["time"].dtype.kind
    immortal = process.replace({"death[Intercept]": -50}).simulate_like(data, rng=3)
    assert set(immortal.n_visits) == {3, 9}
    assert np.mean(immortal.n_visits == 9) == pytest.approx(0.5, abs=0.025)


def test_a_fitted_autologistic_process_simulates_at_the_gaps_that_it_is_given():
    days = np.ceil(np.random.default_rng(0).gamma(2, 45, (200, 5))).cumsum(axis=1)
    truth = nf.HiddenMarkovProcess(-6.5, PAIR, initial=0.2, time="continuous")
    process = nf.AutologisticNetwork().fit(truth.simulate(200, times=days, rng=0), rng=0).process
    panel = process.simulate(8000, 3, 0.0, {"gap": [np.nan, 30, 365]}, rng=0)
    assert_array_equal(panel.times[0], [0, 30, 395])
    expected = process.forecast([0, 0], 2, {"gap": [30, 365]})
    assert_allclose(panel.states[:, 1:].mean(axis=0), expected, atol=0.02)
    tabled = process.simulate(5, covariates=pd.DataFrame({"gap": [200] * 5}), rng=0)
    mapped = process.simulate(5, covariates={"gap": 200}, rng=0)
    assert_frame_equal(tabled.to_frame(), mapped.to_frame())
    assert np.nanmax(mapped.times) == 200 * (mapped.n_visits.max() - 1)
