"""Outcomes over time on a known graph, whose nodes have no coordinates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import netfield as nf

Model = nf.LatticeAutologistic
N = 300


def adoption(effect=0.6, of_degree=0.0):
    """Return tables of nodes and edges. The names are shuffled, and node 1 has no edge."""
    rng = np.random.default_rng(0)
    acts = (rng.random((N, N)) < rng.uniform(0, 8 / N, (N, 1))) & ~np.eye(N, dtype=bool)
    names, age, month = rng.permutation(N) + 1, rng.normal(size=N), np.full(N, np.nan)
    acts[names == 1] = acts[:, names == 1] = False
    for t in range(1, 11):
        logit = (
            -2.8 + 0.5 * age + effect * (acts & (month < t)).sum(1) + of_degree * (acts.sum(1) - 4)
        )
        month[np.isnan(month) & (rng.random(N) < expit(logit))] = t
    target, source = np.nonzero(acts)
    edges = pd.DataFrame({"source": names[source], "target": names[target]})
    return pd.DataFrame({"node": names, "month": month, "age": age}), edges


NODES, EDGES = adoption()
FIELD = nf.Field.from_onsets(NODES, site="node", onset="month")
SPREAD = Model(neighbors=None, past_neighbors=EDGES, absorbing=True, covariates="age")


def regression(nodes, edges, onset, end, formula):
    """Fit a logistic regression to the rows at risk, which pandas builds."""
    when, rows = nodes.set_index("node")[onset], []
    for t in range(2, end + 1):
        before = edges["source"].map(when) < t
        exposure = (before * edges.get("weight", 1)).groupby(edges["target"]).sum()
        part = nodes[~(nodes[onset] < t)]
        exposure = part["node"].map(exposure).fillna(0)
        rows.append(part.assign(time=t, y=1 * (part[onset] == t), past_neighbors=exposure))
    return smf.logit(f"y ~ {formula} + past_neighbors", pd.concat(rows)).fit(disp=0)


def assert_same(fit, expected):
    assert_allclose(fit.params, expected.params, atol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert fit.log_pseudolikelihood == pytest.approx(expected.llf) and fit.n_cells == expected.nobs


@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_the_fit_is_a_logistic_regression_on_the_rows_at_risk(method):
    fit = SPREAD.replace(method=method).fit(FIELD)
    assert list(fit.params.index) == ["Intercept", "age", "past_neighbors"]
    assert_same(fit, regression(NODES, EDGES, "month", 10, "age"))


def test_weights_give_the_share_of_contacts():
    edges = EDGES.assign(weight=1 / EDGES.groupby("target")["source"].transform("size"))
    fit = SPREAD.replace(past_neighbors=edges).fit(FIELD)
    assert_same(fit, regression(NODES, edges, "month", 10, "age"))


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
def test_the_physicians(data_dir):
    nodes, edges = (data_dir / f"physicians_{part}.csv" for part in ("nodes", "edges"))
    field = nf.Field.from_onsets(nodes, site="node", onset="toa", end=17)
    model = SPREAD.replace(past_neighbors=edges, covariates="C(time)")
    fit = model.fit(field)
    assert_same(fit, regression(pd.read_csv(nodes), pd.read_csv(edges), "toa", 17, "C(time)"))
    # Some months have one adopter, without whom they have no intercept.
    gain, error = nf.cross_validate(model, field, rng=0).iloc[0][["gain", "gain_se"]]
    assert gain < 2 * error


def test_every_form_of_a_graph_gives_the_same_fit(tmp_path):
    networkx, libpysal = pytest.importorskip("networkx"), pytest.importorskip("libpysal")
    EDGES.to_csv(tmp_path / "edges.csv", index=False)
    in_order = NODES.sort_values("node")
    graph = nf.Graph.from_tables(in_order, EDGES, node="node", outcome=None, directed=True)
    digraph = networkx.from_pandas_edgelist(EDGES, create_using=networkx.DiGraph)
    digraph.add_node(1)
    named = {node: list(digraph.predecessors(node)) for node in digraph}
    weights = libpysal.weights.W(named, silence_warnings=True)
    expected = SPREAD.fit(FIELD).params
    for form in (graph, digraph, weights, tmp_path / "edges.csv", EDGES.astype(str)):
        assert_allclose(SPREAD.replace(past_neighbors=form).fit(FIELD).params, expected)
        if form is not digraph:
            again = nf.Graph(None, form, nodes=graph.nodes, directed=True)
            assert (again.adjacency != graph.adjacency).nnz == 0


def test_in_one_map_an_edge_acts_both_ways():
    acts = nf.Graph(None, EDGES, nodes=NODES["node"], directed=True).adjacency
    listed, matrix = (SPREAD.replace(neighbors=each) for each in (EDGES, acts + acts.T != 0))
    assert_allclose(listed.fit(FIELD).params, matrix.fit(FIELD).params)


def test_every_constructor_does_without_coordinates():
    long = FIELD.to_frame().sample(frac=1, random_state=0)
    wide = NODES.assign(**{str(t): FIELD.states[t - 1] for t in range(1, 11)})
    frame = pd.DataFrame(FIELD.states, columns=NODES["node"])
    fields = [
        nf.Field.from_long(long, site="node", time="time", state="state"),
        nf.Field.from_wide(wide, site="node", times=range(1, 11)),
        nf.Field(frame, covariates={"age": NODES["age"].to_numpy()}),
    ]
    fit = SPREAD.fit(FIELD)
    for field in fields:
        assert field.coords is None
        assert_allclose(SPREAD.fit(field).params, fit.params, atol=1e-6)
        assert_allclose(fit.predict(field)[NODES["node"]], fit.predict())
    with pytest.raises(nf.DataError, match="same order"):
        fit.process.forecast(fields[0])


def test_the_times_of_the_maps():
    table = {"onset": [2, 6, None, 99], "day": ["2020-01-05", "2020-02-20", None, "2020-01-01"]}
    field = nf.Field.from_onsets(table, onset="onset", end=8)
    assert list(field.times) == [2, 4, 6, 8]
    assert_array_equal(field.states.sum(axis=0), [4, 2, 0, 0])
    dated = nf.Field.from_onsets(table, onset="day", times=["2020-01-01", "2020-02-01"])
    assert_array_equal(dated.states, [[0, 0, 0, 1], [1, 0, 0, 1]])
    for settings, message in [
        ({"onset": "day"}, "times="),
        ({"onset": "onset", "end": 1}, "before every onset"),
        ({"onset": "onset", "end": "May"}, "whole numbers"),
        ({"onset": "day", "times": [1, 2]}, "both dates"),
    ]:
        with pytest.raises(nf.DataError, match=message):
            nf.Field.from_onsets(table, **settings)


def test_what_cannot_be_read_is_refused():
    with pytest.raises(nf.DataError, match=r"no coordinates.*neighbors=None"):
        Model(past_neighbors=EDGES, absorbing=True).fit(FIELD)
    with pytest.raises(nf.DataError, match="999"):
        SPREAD.replace(past_neighbors=EDGES.replace({5: 999})).fit(FIELD)
    with pytest.raises(nf.DataError, match="'source' and 'target'"):
        SPREAD.replace(past_neighbors=EDGES.set_axis(["from", "to"], axis=1))
    with pytest.raises(TypeError, match="must be a shape"):
        Model(neighbors="cross")
    with pytest.raises(nf.DataError, match="second site"):
        nf.Field.from_onsets(NODES.replace({5: 6}), site="node", onset="month")
    with pytest.raises(nf.DataError, match="site="):  # its numbers could be the rows'
        edges = EDGES[(EDGES < N).all(axis=1)]
        SPREAD.replace(past_neighbors=edges).fit(nf.Field.from_onsets(NODES, onset="month"))
    with pytest.raises(nf.DataError, match="'x'"):
        SPREAD.replace(covariates="x").fit(FIELD)


def test_forecasts_checks_and_held_out_scores():
    fit = pickle.loads(pickle.dumps(SPREAD.fit(FIELD)))
    adopted = NODES["node"][NODES["month"].notna()]
    exposure = EDGES["source"].isin(adopted).groupby(EDGES["target"]).sum()
    columns = np.c_[np.ones(N), NODES["age"], NODES["node"].map(exposure).fillna(0)]
    expected = np.where(NODES["month"].notna(), 1, expit(columns @ fit.params))
    assert_allclose(fit.forecast(2, rng=0)[0], expected)
    assert fit.check(draws=59, rng=0).passed
    assert_allclose(fit.bootstrap(60, rng=0).bse, fit.bse, rtol=0.3)
    gain, error = nf.cross_validate(SPREAD, FIELD, rng=0).iloc[0][["gain", "gain_se"]]
    assert gain > 2 * error
    assert SPREAD.search(FIELD, [None, EDGES], [None, EDGES]).table["converged"].all()


@pytest.mark.filterwarnings("ignore::netfield.MisfitWarning")
def test_the_check_notices_an_effect_of_degree():
    field = nf.Field.from_onsets(adoption(0, 0.4)[0], site="node", onset="month")
    table = SPREAD.replace(covariates="age + C(time)").fit(field).check(draws=59, rng=0).table
    assert "outcome by degree" in set(table["statistic"][~table["passed"]])


def test_a_process_on_a_graph():
    graph = nf.Graph(None, EDGES, nodes=NODES["node"], directed=True)
    terms = {"neighbors": None, "past_neighbors": graph}
    process = nf.LatticeProcess(beta=[-2], past_effect=0.3, temporal=1, **terms)
    fit = Model(**terms).fit(process.simulate(30, rng=0))
    assert np.all(np.abs(fit.params - process.params) < 3 * fit.bse)


def test_pictures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = SPREAD.fit(FIELD)
    assert_allclose(fit.plot().lines[2].get_ydata(), FIELD.states[1:].mean(axis=1))
    tiles = nf.plots.field_maps(FIELD)[-1].images[0].get_array()
    assert_array_equal(tiles[::-1].ravel()[:N], FIELD.states[-1])
    assert len(nf.plots.forecast_maps(FIELD, fit.forecast(rng=0))) == 1
    pyplot.close("all")
