"""Fits against the dense oracle and statsmodels, and the messages for dead ends."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import netfield as nf
from netfield.kernels.lattice import pseudolikelihood
from netfield.lattice import estimate
from netfield.neighbors import box, cross, ellipse
from oracles.lattice import Oracle, assert_is_the_maximum, grid, shape_matrix

Model = nf.LatticeAutologistic

RNG = np.random.default_rng(0)
COORDS = RNG.permutation(grid(15, 15))[:200]
COVARIATES = {
    "soil": RNG.normal(size=200),
    "rain": RNG.normal(size=(7, 1)),
    "vigor": RNG.normal(size=(7, 200)),
}
FOUR, EIGHT = shape_matrix(COORDS, "cross", 1, 1), shape_matrix(COORDS, "box", 1, 1)
PROCESS = nf.LatticeProcess(
    COORDS, neighbors=cross(1, 1), beta={"Intercept": -1.6, "soil": 0.4}, spatial=0.5, temporal=0.8
)
FIELD = PROCESS.simulate(7, covariates=COVARIATES, rng=0)
STATES = FIELD.states
CUMULATIVE = np.maximum.accumulate(STATES)


def field_of(states, **covariates):
    return nf.Field(states, COORDS, covariates=covariates)


@pytest.mark.parametrize("centering", ["two-step", "one-step", "none", "half"])
def test_every_term_at_once(centering):
    fit = Model(
        neighbors={"near": cross(1, 1), "all": box(1, 1)},
        past_neighbors={"side": FOUR, "corner": EIGHT - FOUR},
        covariates="soil + rain + vigor",
        lags=2,
        centering=centering,
    ).fit(FIELD)
    assert list(fit.params.index[4:]) == [
        *("past_neighbors[side]", "past_neighbors[corner]", "spatial[near]", "spatial[all]"),
        *("temporal[1]", "temporal[2]"),
    ]
    oracle = Oracle(STATES, [FOUR, EIGHT], (FOUR, EIGHT - FOUR), COVARIATES.values(), 2, centering)
    assert_is_the_maximum(fit, oracle)
    pd.testing.assert_series_equal(fit.process.params, fit.params)


def test_a_single_map_and_independent_maps():
    assert_is_the_maximum(Model().fit(field_of(STATES[3])), Oracle(STATES[3:4], [FOUR], lags=0))
    assert_is_the_maximum(Model(lags=0).fit(FIELD), Oracle(STATES, [FOUR], lags=0))


@pytest.mark.parametrize("missing", ["drop", "gap"])
@pytest.mark.parametrize("absorbing", [False, True])
def test_missing_states_follow_their_rule(missing, absorbing):
    states = (CUMULATIVE if absorbing else STATES).copy()
    lost = np.random.default_rng(1).random(states.shape) < 0.02
    states[lost] = np.nan
    vigor = np.where(lost, np.nan, COVARIATES["vigor"])
    model = Model(past_neighbors=FOUR, covariates=["vigor"], missing=missing, absorbing=absorbing)
    fit = model.fit(field_of(states, vigor=vigor))
    if absorbing:
        states[np.logical_or.accumulate(states == 1)] = 1
    settings = {"lags": int(not absorbing), "absorbing": absorbing, "gaps": missing == "gap"}
    assert_is_the_maximum(fit, Oracle(states, [FOUR], (FOUR,), [COVARIATES["vigor"]], **settings))
    assert fit.n_missing == lost.sum()
    assert fit.n_cells + fit.n_dropped == (np.sum(states[:-1] != 1) if absorbing else 1200)
    assert f"leaves out {fit.n_dropped} cells" in fit.summary().as_text()
    assert fit.bootstrap(3, rng=0).bse.notna().all()


def test_absorption_is_the_limit_of_a_large_temporal_term():
    with pytest.warns(nf.DataWarning, match=f"{int((CUMULATIVE - STATES).sum())} states of 0"):
        fit = Model(absorbing=True).fit(FIELD)
    limit = Oracle(CUMULATIVE, [FOUR]).value([*fit.params, 50.0])
    assert fit.log_pseudolikelihood == pytest.approx(limit)


def test_empl_is_the_logistic_regression_on_its_own_centering():
    fit = Model(covariates="soil", method="paper").fit(FIELD)
    intercept, soil, _, temporal = fit.params
    kappa = special.expit(intercept + soil * COVARIATES["soil"] + temporal * STATES[:-1])
    columns = np.broadcast_arrays(1.0, COVARIATES["soil"], (STATES[1:] - kappa) @ FOUR, STATES[:-1])
    outside = sm.Logit(STATES[1:].ravel(), np.stack(columns, -1).reshape(-1, 4)).fit(disp=0)
    assert_allclose(fit.params, outside.params, atol=1e-7)
    assert_allclose(fit.bse, outside.bse, rtol=1e-6)


def test_independent_plots_add_up():
    other = PROCESS.simulate(7, covariates=COVARIATES, rng=1).states
    states = np.hstack([STATES, other])
    field = nf.Field(states, np.vstack([COORDS, COORDS]), plots=np.repeat(["b", "a"], 200))
    oracle = Oracle(states, [np.kron(np.eye(2), FOUR)], covariates=[np.repeat([1, 0], 200)])
    assert_is_the_maximum(Model(covariates="plot").fit(field), oracle)
    with pytest.raises(nf.DataError, match="plots are independent"):
        Model(neighbors=np.kron(np.ones((2, 2)), FOUR)).fit(field)


def test_any_form_of_a_graph_gives_one_fit():
    by_position = nx.from_numpy_array(FOUR)
    by_place = nx.grid_2d_graph(15, 15).subgraph(map(tuple, COORDS.tolist()))
    expected = Model().fit(FIELD).params
    for graph in (FOUR, sparse.coo_array(FOUR), by_position, by_place):
        assert_array_equal(Model(neighbors=graph).fit(FIELD).params, expected)


def test_libpysal_weights():
    weights = pytest.importorskip("libpysal.weights")
    given = weights.W(
        {i: list(np.flatnonzero(row)) for i, row in enumerate(EIGHT)}, silence_warnings=True
    )
    assert_array_equal(
        Model(neighbors=given).fit(FIELD).params, Model(neighbors=EIGHT).fit(FIELD).params
    )
    given.transform = "r"
    with pytest.raises(nf.DataError, match="transform = 'b'"):
        Model(neighbors=given)


def test_dates_as_seconds():
    plain = Model(covariates="time").fit(FIELD)
    wild = Model(covariates="when").fit(field_of(STATES, when=1.7e9 + 86_400 * np.arange(7)))
    assert_allclose(wild.params.iloc[1:] * [86_400, 1, 1], plain.params.iloc[1:], rtol=1e-8)
    assert_allclose(wild.bse.iloc[1:] * [86_400, 1, 1], plain.bse.iloc[1:], rtol=1e-8)


def test_threads_and_pickles_change_nothing(monkeypatch):
    monkeypatch.setattr(pseudolikelihood, "_WORTH_THREADS", 0)
    monkeypatch.setattr(pseudolikelihood, "_BAND", 1)
    field, model = nf.designs.lattice(2, side=70).simulate(11, rng=0), Model(covariates="season")
    fit = model.fit(field)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).fit(field, n_jobs=2)))
    assert_array_equal(copy.cov_params(), fit.cov_params())
    assert_array_equal(
        copy.process.simulate(3, rng=0).states, fit.process.simulate(3, rng=0).states
    )


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = Model(covariates="soil").fit(FIELD)
    boot = fit.bootstrap(150, rng=0)
    assert_array_equal(boot.params, fit.params)
    assert_allclose(boot.bse, boot.replicates.std())
    assert_allclose(boot.bse, fit.bse, rtol=0.3)
    assert (abs(boot.replicates.mean() - fit.params) < 0.5 * fit.bse).all()
    assert_array_equal(fit.bootstrap(6, rng=1, n_jobs=2).bse, fit.bootstrap(6, rng=1).bse)


def test_failed_bootstrap_replicates_are_counted():
    rare = np.isin(np.arange(200), [np.argmax(STATES[3]), np.argmin(STATES[3])])
    fit = Model(covariates="rare", centering="half").fit(field_of(STATES[3], rare=rare))
    with pytest.warns(nf.ConvergenceWarning, match="of 12 bootstrap replicates"):
        assert len(fit.bootstrap(12, rng=0).replicates) < 12


@pytest.mark.filterwarnings("ignore:The search may explain")
@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_the_search_equals_separate_fits(method):
    present = [cross(1, 1), EIGHT, {"along": cross(0, 1), "across": cross(1, 0)}, ellipse(2, 2)]
    past = [box(1, 1), None, cross(1, 1)]
    model = Model(covariates="soil", method=method)
    search = model.search(FIELD, present, past)
    fits = [
        Model(neighbors=a, past_neighbors=b, covariates="soil", method=method).fit(FIELD)
        for a in present
        for b in past
    ]
    fits.sort(key=lambda fit: -fit.log_pseudolikelihood)
    table = search.table
    assert_allclose(
        table["log_pseudolikelihood"], [f.log_pseudolikelihood for f in fits], atol=1e-5
    )
    assert_allclose(table["estimate[soil]"], [fit.params["soil"] for fit in fits], atol=1e-5)
    assert_array_equal(search.best.params, fits[0].params)
    again = pickle.loads(pickle.dumps(model.search(FIELD, present, past, n_jobs=2)))
    pd.testing.assert_frame_equal(again.table, table, check_exact=True)


def test_the_search_compares_candidates_on_the_same_cells():
    states = STATES.copy()
    states[3, :4] = np.nan
    search = Model().search(field_of(states), [FOUR, EIGHT])
    narrow = search.table.set_index("neighbors").loc["candidate 0"]
    theta = narrow.filter(like="estimate").to_numpy(float)
    logits = Oracle(states, [FOUR]).logits(theta) + 0 * Oracle(states, [EIGHT]).logits(theta)
    expected = np.nansum(states[1:] * logits - np.log1p(np.exp(logits)))
    assert narrow["log_pseudolikelihood"] == pytest.approx(expected)


SPARED = STATES[1:].sum(axis=0) == 0
HOLED = np.where(np.arange(200) == 5, np.nan, COVARIATES["soil"])


@pytest.mark.parametrize(
    ("settings", "field", "message"),
    [
        ({"neighbors": np.triu(FOUR)}, FIELD, "not symmetric"),
        ({"neighbors": FOUR[:9, :9]}, FIELD, "9 rows, but there are 200 sites"),
        ({"neighbors": nx.path_graph("abc")}, FIELD, "Relabel"),
        ({"neighbors": ellipse(0.5, 0.5)}, FIELD, r"holds no one.*ellipse\(0.5, 0.5\)"),
        ({"past_neighbors": {"far": 0 * FOUR}}, FIELD, r"holds no one.*past_neighbors\[far\]"),
        ({"neighbors": {"a": FOUR, "b": cross(1, 1)}}, FIELD, r"spatial\[a\], spatial\[b\].*apart"),
        ({}, field_of(CUMULATIVE), "Separation.*absorbing=True"),
        ({"covariates": "spared"}, field_of(STATES, spared=SPARED), "Separation.*by spared"),
        ({"covariates": "spared", "method": "paper"}, field_of(STATES, spared=SPARED), "by spared"),
        ({"covariates": "soil"}, field_of(STATES, soil=HOLED), r"soil.*time"),
        ({"covariates": "spatial"}, field_of(STATES, spatial=SPARED), "named 'spatial'"),
        ({}, field_of([0 * STATES[0], STATES[1]]), "temporal: not estimable.*lower lags"),
        ({}, field_of(0 * STATES), "0 in every cell"),
        ({}, field_of(STATES * np.nan), "no cell to fit"),
        ({"lags": 7}, FIELD, "at least 8 maps"),
        ({"absorbing": True}, field_of(STATES[0]), "at least 2 maps"),
    ],
)
def test_dead_ends_name_their_cause(settings, field, message):
    with pytest.raises(nf.DataError, match=message):
        Model(**settings).fit(field)


def test_doubts_about_the_data():
    with pytest.warns(nf.DataWarning, match="2005 is followed by 2008"):
        Model().fit(nf.Field(STATES, COORDS, times=[*range(2000, 2006), 2008]))
    holed = np.where(np.random.default_rng(0).random(STATES.shape) < 0.12, np.nan, STATES)
    with pytest.warns(nf.DataWarning, match="Fit with missing='gap'"):
        Model().fit(field_of(holed))


def test_a_neighborhood_as_large_as_the_field_asks_for_the_bootstrap():
    with pytest.warns(nf.NetfieldWarning, match="200 cells are few.*bootstrap"):
        Model(neighbors=box(3, 3), centering="half").fit(field_of(STATES[3]))


def test_an_unfinished_iteration_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(estimate, "_EMPL_ROUNDS", 2)
    with pytest.warns(nf.ConvergenceWarning):
        fit = Model(method="paper").fit(FIELD)
    assert not fit.converged and fit.bse.isna().all()
