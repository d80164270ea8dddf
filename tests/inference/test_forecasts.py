"""Tables of forecasts, against the delta method and against binomial intervals."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit

import netfield as nf
from netfield.inference.forecasts import forecast_table, uncertainty
from netfield.runtime.run import Run
from oracles.tables import case

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
each_model = pytest.mark.parametrize("name", ["autologistic", "hidden_markov", "lattice"])
LINKS = 1.2 * np.eye(3, k=1)


@cache
def fitted(name):
    data = case(name).read(*case(name).tables)
    settings = {"covariates": None} if name == "lattice" else {}
    return data, case(name).model.replace(**settings).fit(data, rng=0)


def linear(size, rng, noise=0.0):
    """Return a table of risks whose log odds are linear in the parameters, and their exact SDs."""
    root, slopes = rng.normal(size=(size, size)), rng.normal(size=(200, size)) / size / 5
    errors = uncertainty(list(map(str, range(size))), root @ root.T, np.zeros(size, bool))

    def moved(shift):
        return expit(slopes @ shift + noise * rng.normal(size=200))

    labels = {"site": pd.RangeIndex(200)}
    table = forecast_table(labels, moved(np.zeros(size)), moved, errors, 0.05, Run(rng))
    return table, slopes @ root


def test_with_few_parameters_the_interval_is_that_of_the_delta_method():
    table, loadings = linear(6, np.random.default_rng(0))
    assert_allclose(logit(table["upper"]), 1.959964 * np.linalg.norm(loadings, axis=1), rtol=1e-6)


@pytest.mark.parametrize(("size", "noise"), [(20, 0.0), (100, 0.0), (3, 0.2), (3, 1.0)])
def test_many_parameters_and_sampled_forecasts_are_covered(size, noise):
    rng, held = np.random.default_rng(0), []
    for _ in range(150):
        table, loadings = linear(size, rng, noise)
        truth = expit(loadings @ rng.normal(size=size))
        held.append(np.mean((table["lower"] <= truth) & (truth <= table["upper"])))
    assert np.mean(held) == pytest.approx(0.95, abs=0.012)


@each_model
def test_the_table_labels_the_forecast(name):
    data, fit = fitted(name)
    given = {"steps": 2, "draws": 20, "rng": 3}
    table, risk = fit.forecast_table(**given), fit.forecast(**given)
    keys = {"horizon": [1, 2], "site": fit.predict().columns.to_flat_index()}
    keys = keys if name == "lattice" else {"subject": data.subjects} | keys
    assert list(table) == [*keys, "risk", "lower", "upper"]
    for key, labels in keys.items():
        assert table[key].unique().tolist() == list(labels)
    assert_array_equal(table["risk"], risk.ravel())
    assert np.all(np.diff(table[["lower", "risk", "upper"]].assign(one=1.0), prepend=0.0) >= 0)
    assert_frame_equal(table, fit.forecast_table(**given))
    narrow = fit.forecast_table(**given, alpha=0.5)
    assert (narrow["upper"] - narrow["lower"]).sum() < 0.6 * (table["upper"] - table["lower"]).sum()
    with pytest.raises(ValueError, match="alpha"):
        fit.forecast_table(alpha=5)


@pytest.mark.parametrize("name", ["autologistic", "hidden_markov"])
def test_a_fit_that_was_read_gives_the_same_table(name, tmp_path):
    data, fit = fitted(name)
    fit.save(tmp_path / "fit.netfield")
    kept = nf.read_fit(tmp_path / "fit.netfield")
    assert_frame_equal(kept.forecast_table(data), fit.forecast_table())


def test_independent_sites_get_the_interval_of_a_proportion():
    data = nf.AutologisticProcess([-1.0], eta=np.zeros((3, 3))).simulate(2000, 2, 0.0, rng=0)
    shares = data.states[:, 1].mean(axis=0)
    reach = 1.96 / np.sqrt(2000 * shares * (1 - shares))
    fit = nf.AutologisticNetwork(network=[]).fit(data, rng=0)
    table = fit.forecast_table(nf.Panel(np.zeros((1, 1, 3))))
    assert_allclose(table["lower"], expit(logit(shares) - reach), atol=0.002)
    assert_allclose(table["upper"], expit(logit(shares) + reach), atol=0.002)


@pytest.mark.parametrize(("sites", "near_mode"), [(4, False), (4, True), (14, False)])
@pytest.mark.parametrize("steps", [1, 2])
def test_a_repeated_forecast_is_the_forecast(sites, near_mode, steps):
    links = 0.5 * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    process = nf.AutologisticProcess([-2.0], links, links)
    plain = replace(process._forecaster, near_mode=near_mode)
    outlook = plain.outlook(process.simulate(6, 1, 0.1, rng=0)._record, steps, None)
    expected = plain.after(outlook, np.zeros(sites), 20, 0)
    with warnings.catch_warnings(action="error"):
        repeated = replace(plain, repeats=True).after(outlook, np.zeros(sites), 20, 0)
    assert_array_equal(repeated, expected)


def test_death_has_rows_and_the_interval_of_a_constant_hazard():
    process = nf.HiddenMarkovProcess(-2.0, LINKS, time="continuous", death={"Intercept": -2.5})
    data = process.simulate(400, 6, rng=0)
    model = nf.HiddenMarkovNetwork(
        network=[], false_positive=0, false_negative=0, time="continuous"
    )
    fit = model.fit(data, rng=0)
    table = fit.forecast_table(nf.Panel(np.zeros((1, 1, 3))), after=[0.001, 2.0])
    assert table["site"].tolist() == [0, 1, 2, "death"] * 2
    assert table["horizon"].tolist() == [0.001] * 4 + [2.0] * 4
    # So soon the sites are still 0, and the risk is the baseline hazard times the horizon.
    expected = 0.001 * np.exp(fit.conf_int().loc["death[Intercept]"])
    assert_allclose(table.loc[3, ["lower", "upper"]].astype(float), expected, rtol=0.01)


def test_rates_near_zero_and_shares_stay_in_range():
    data = nf.HiddenMarkovProcess(-2.0, LINKS, 0.003, 0.003).simulate(150, 5, rng=0)
    fit = nf.HiddenMarkovNetwork(subtypes=2, error_rates="site", penalty=0.0).fit(data, rng=0)
    table = fit.forecast_table()
    assert table[["lower", "upper"]].notna().all(axis=None)
    always = data.states.all(axis=1).ravel()
    assert table["lower"][always].min() > 0.9


@pytest.mark.parametrize("model", [nf.AutologisticNetwork, nf.HiddenMarkovNetwork])
def test_a_parameter_without_an_estimate_is_named_and_widens_what_rests_on_it(model):
    states = nf.HiddenMarkovProcess(-2.0, LINKS).simulate(300, 5, rng=0).states.copy()
    states[..., 2] = 0
    fit = model(penalty=0.01).fit(nf.Panel(states), rng=0)
    with pytest.warns(nf.NotEstimableWarning, match="do not settle"):
        table = fit.forecast_table(nf.Panel([[[0, 0, 0]] * 3, [[0, 0, 1]] * 3]))
    width = (table["upper"] - table["lower"]).to_numpy()
    assert width[3] > max(0.5, 3 * width[0])  # only the second subject feels the unknown effects
    assert width[2] > 0.01  # a site that never turned is not thereby safe


@each_model
def test_the_picture_shows_the_rows_of_the_table(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    table = fitted(name)[1].forecast_table(draws=10, rng=0)
    subject = None if name == "lattice" else table["subject"].iloc[-1]
    shown = table.nlargest(20, "risk") if subject is None else table[table["subject"] == subject]
    ax = nf.plots.forecast_intervals(table, subject)
    assert_allclose(ax.lines[0].get_xdata(), shown["risk"])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], shown[["lower", "upper"]])
    pyplot.close(ax.figure)
    with pytest.raises(nf.DataError, match="no subject"):
        nf.plots.forecast_intervals(table, "nobody")


@each_model
def test_a_saved_fit_gives_the_same_table(name, tmp_path):
    data, fit = fitted(name)
    fit.save(tmp_path / "fit.netfield")
    given = {"field" if name == "lattice" else "panel": data, "draws": 20, "rng": 3}
    kept = nf.read_fit(tmp_path / "fit.netfield")
    assert_frame_equal(kept.forecast_table(**given), fit.forecast_table(**given))


def test_rounding_in_a_covariance_does_not_change_the_draws():
    """Another BLAS rounds differently, and a seed should still give the same intervals."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(20, 40))
    covariance, names, unknown = factor @ factor.T, list(map(str, range(20))), np.zeros(20, bool)
    expected = uncertainty(names, covariance, unknown).root
    for _ in range(10):
        scale = 1 + 1e-12 * rng.normal(size=20)
        root = uncertainty(names, covariance * np.outer(scale, scale), unknown).root
        assert_allclose(root, expected, atol=1e-8)
