"""Neighbors given as matrices and graphs: directions, weights, labels, and a Graph as the data."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import netfield as nf
from netfield.neighbors import cross, ellipse
from oracles.lattice import Oracle, assert_is_the_maximum, grid, shape_matrix

Model = nf.LatticeAutologistic

RNG = np.random.default_rng(0)
COORDS = RNG.permutation(grid(12, 12))
FOUR = shape_matrix(COORDS, "cross", 1, 1)
WIND = shape_matrix(COORDS, "box", 1, 2) * (COORDS[:, None, 1] > COORDS[None, :, 1])
WIND *= RNG.uniform(-0.5, 2, WIND.shape)
PROCESS = nf.LatticeProcess(
    COORDS, neighbors=FOUR, past_neighbors=WIND, beta=[-1.5], spatial=0.5, past_effect=0.4
)
FIELD = PROCESS.simulate(6, initial=0.3, rng=0)
EXPECTED = Model(past_neighbors=WIND).fit(FIELD).params

NAMES = pd.Index([f"c{i}" for i in range(144)])
TABLE = pd.DataFrame(FIELD.states.T).assign(x=COORDS[:, 0], y=COORDS[:, 1])
MIXED = RNG.permutation(144)


def read(table):
    return nf.Field.from_wide(table, coords=["x", "y"], times=range(6))


def frame(matrix, labels):
    return pd.DataFrame(matrix, labels, labels)


@pytest.mark.parametrize("missing", ["drop", "gap"])
def test_past_neighbors_may_be_directed_and_weighted(missing):
    states = np.where(np.random.default_rng(1).random((6, 144)) < 0.01, np.nan, FIELD.states)
    fit = Model(past_neighbors=sparse.coo_array(WIND), missing=missing).fit(
        nf.Field(states, COORDS)
    )
    assert_is_the_maximum(fit, Oracle(states, [FOUR], (WIND.T,), gaps=missing == "gap"))


def test_a_row_holds_who_acts_on_its_site():
    process = nf.LatticeProcess(
        COORDS, neighbors=FOUR, past_neighbors=WIND, beta=[-1.5], spatial=0, past_effect=0.4
    )
    expected = special.expit(-1.5 + 0.4 * WIND @ FIELD.states[-1])
    assert_allclose(process.forecast(FIELD, draws=1, rng=0)[0], expected)


def test_an_edge_acts_on_its_target():
    graph = nx.DiGraph()
    graph.add_nodes_from(MIXED.tolist())
    graph.add_weighted_edges_from((j, i, WIND[i, j]) for i, j in np.argwhere(WIND).tolist())
    assert_allclose(Model(past_neighbors=graph).fit(FIELD).params, EXPECTED)


def test_the_weights_of_an_undirected_graph_are_not_dropped_in_silence():
    both = abs(WIND + WIND.T)
    graph = nx.from_numpy_array(both)
    with pytest.warns(nf.DataWarning, match=r"to_directed\(\)"):
        fit = Model(past_neighbors=graph).fit(FIELD)
    assert_allclose(fit.params, Model(past_neighbors=both != 0).fit(FIELD).params)
    followed = Model(past_neighbors=graph.to_directed()).fit(FIELD)
    assert_allclose(followed.params, Model(past_neighbors=both).fit(FIELD).params)


@pytest.mark.parametrize("matrix", [WIND != 0, 2 * FOUR])
def test_present_neighbors_may_be_neither_and_the_remedy_works(matrix):
    with pytest.raises(nf.DataError, match="Only past_neighbors may"):
        Model(neighbors=matrix)
    assert Model(neighbors=matrix + matrix.T != 0).fit(FIELD).converged


def libpysal_w(matrix, labels):
    weights = pytest.importorskip("libpysal.weights")
    rows = dict(zip(labels, matrix, strict=True))
    neighbors = {name: list(labels[row != 0]) for name, row in rows.items()}
    values = {name: list(row[row != 0]) for name, row in rows.items()}
    return weights.W(neighbors, values, silence_warnings=True)


FORMS = {
    "frame": lambda matrix, labels: frame(matrix, labels).iloc[MIXED, ::-1],
    "networkx": lambda matrix, labels: nx.relabel_nodes(
        nx.from_numpy_array(matrix.T[np.ix_(MIXED, MIXED)], create_using=nx.DiGraph),
        {k: labels[j] for k, j in enumerate(MIXED)},
    ),
    "libpysal W": libpysal_w,
    "libpysal Graph": lambda matrix, labels: pytest.importorskip("libpysal.graph").Graph.from_W(
        libpysal_w(matrix, labels)
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("labels", [NAMES, pd.RangeIndex(144), pd.Index(7 * MIXED + 100)])
@pytest.mark.parametrize("where", ["column", "index"])
def test_labels_are_matched_to_the_sites(form, labels, where):
    table = TABLE.assign(name=labels) if where == "column" else TABLE.set_axis(labels)
    table = (
        table.sample(frac=1, random_state=0).reset_index(drop=True)
        if where == "column"
        else table[::-1]
    )
    settings = {"neighbors": FORMS[form](FOUR, labels), "past_neighbors": FORMS[form](WIND, labels)}
    assert_allclose(Model(**settings).fit(read(table)).params, EXPECTED, atol=1e-8)


def test_numbered_rows_stay_positions_where_that_puts_neighbors_together():
    field = read(TABLE.set_axis(MIXED))
    fit = Model(neighbors=pd.DataFrame(FOUR), past_neighbors=pd.DataFrame(WIND)).fit(field)
    assert_allclose(fit.params, EXPECTED)


def test_numbers_in_a_file_match_numbers_as_text():
    field = read(TABLE.assign(name=MIXED + 500)[::-1])
    fit = Model(past_neighbors=frame(WIND, (MIXED + 500).astype(str))).fit(field)
    assert_allclose(fit.params, EXPECTED, atol=1e-8)


def test_labels_that_cannot_be_matched():
    model = Model(past_neighbors=frame(WIND, NAMES))
    with pytest.warns(nf.DataWarning, match="in no column"):
        assert_allclose(model.fit(FIELD).params, EXPECTED)
    named = nf.Field(FIELD.states[:, MIXED], COORDS[MIXED], covariates={"name": NAMES[MIXED]})
    assert_allclose(model.fit(named).params, EXPECTED, atol=1e-8)
    with pytest.raises(nf.DataError, match="lacks the sites 'C7'"):
        model.fit(read(TABLE.assign(name=NAMES.where(NAMES != "c7", "C7"))))
    with pytest.raises(nf.DataError, match="the row 'c0' but no such column"):
        Model(neighbors=frame(FOUR, NAMES).rename(columns={"c0": "d0"}))


def test_a_process_matches_labels_too():
    coords = pd.DataFrame(COORDS, NAMES, ["x", "y"])
    terms = {"beta": [-1.5], "spatial": 0.5, "past_effect": 0.4}
    graphs = {
        "neighbors": FORMS["frame"](FOUR, NAMES),
        "past_neighbors": FORMS["frame"](WIND, NAMES),
    }
    first = pd.Series(FIELD.states[0], NAMES)
    drawn = nf.LatticeProcess(coords, **graphs, **terms).simulate(3, initial=first[::-1], rng=0)
    assert_array_equal(drawn.states, PROCESS.simulate(3, initial=FIELD.states[0], rng=0).states)


def test_a_given_graph_follows_its_sites_into_other_data():
    table, left = TABLE.assign(name=NAMES), COORDS[:, 0] < 6
    bare = Model(past_neighbors=WIND).fit(FIELD)
    assert_allclose(bare.predict(read(table.iloc[MIXED])), bare.predict().iloc[:, MIXED], atol=1e-9)
    named = Model(past_neighbors=frame(WIND, NAMES)).fit(read(table[left]))
    right = Oracle(FIELD.states[:, ~left], [FOUR[~left][:, ~left]], (WIND[~left][:, ~left].T,))
    expected = special.expit(right.logits(named.params))
    assert_allclose(named.predict(read(table[~left]))[1:], expected)
    with pytest.raises(nf.DataError, match="lacks the site"):
        bare.predict(nf.Field(FIELD.states, COORDS + 0.5))


@pytest.mark.parametrize("scattered", [False, True])
def test_a_shape_in_other_units_is_noticed_and_its_remedy_works(scattered):
    jitter = scattered * np.random.default_rng(0).uniform(-0.05, 0.05, COORDS.shape)
    field = nf.Field(FIELD.states, (COORDS + jitter) * 0.001 + [10, 45])
    with pytest.raises((nf.DataWarning, nf.DataError), match="units of the coordinates") as doubt:
        Model().fit(field)
    shape = eval(str(doubt.value).partition("in which ")[2].partition(" holds")[0])
    fit = Model(neighbors=shape).fit(field)
    per_site = fit.summary().facts["Neighbors per site"]
    if scattered:
        assert 2.5 < float(per_site.split()[0]) < 4.5
    else:
        assert per_site == "3.7 (2 to 4)"
        assert_allclose(fit.params, Model().fit(FIELD).params)
    with pytest.raises((nf.DataWarning, nf.DataError), match=r"past_neighbors, ellipse\(2, 2\)"):
        Model(neighbors=shape, past_neighbors=ellipse(2, 2)).fit(field)


def test_a_shape_that_leaves_most_sites_alone_is_noticed():
    coords = np.where(COORDS[:, :1] < 4, COORDS, 3 * COORDS)
    with pytest.warns(nf.DataWarning, match="leaves 96 of 144 sites without"):
        Model(neighbors=cross(1, 1)).fit(nf.Field(FIELD.states, coords))


@pytest.fixture(scope="module")
def graph():
    rng = np.random.default_rng(0)
    adjacency, age = nf.kernels.block_model([300], [[0.015]], rng), rng.normal(size=300)
    terms = {"beta": [-0.5, 0.7], "spatial": 0.6}
    drawn = nf.LatticeProcess(grid(300, 1), neighbors=adjacency, **terms).simulate(
        1, covariates=age[:, None], rng=rng
    )
    outcome = np.where(np.arange(300) % 40, drawn.states[0], np.nan)
    return nf.Graph(outcome, adjacency, {"age": age}, nodes=[f"n{i}" for i in range(300)])


@pytest.mark.parametrize("missing", ["drop", "gap"])
def test_a_graph_is_one_map_whose_neighbors_are_its_edges(graph, missing):
    fit = Model(covariates="age + degree", missing=missing).fit(graph)
    near = graph.adjacency.toarray()
    terms = [near], (), [graph.covariates["age"].to_numpy(), near.sum(axis=0)], 0
    assert_is_the_maximum(fit, Oracle(graph.outcome[None], *terms, gaps=missing == "gap"))
    logits = Oracle(graph.outcome[None], *terms, gaps=True).predicted(fit.params)
    predicted = fit.predict()
    assert predicted.index.equals(graph.nodes)
    assert_allclose(predicted, special.expit(logits[0]))


def test_a_fit_to_a_graph_simulates_checks_and_predicts_other_graphs(graph):
    fit = Model(covariates="age").fit(graph)
    drawn = fit.process.simulate(rng=0)
    assert drawn.nodes.equals(graph.nodes) and not np.isnan(drawn.outcome).any()
    replicates = fit.bootstrap(60, rng=0).replicates
    assert (abs(replicates.median() - fit.params) < 0.5 * replicates.std()).all()
    assert fit.check(draws=50, rng=0).passed
    assert fit.summary().facts["Nodes"] == 300
    part = graph.subset(nodes=graph.nodes[:150])
    oracle = Oracle(part.outcome[None], [part.adjacency.toarray()], (), [part.covariates["age"]], 0)
    oracle.gaps = True
    assert_allclose(fit.predict(part), special.expit(oracle.predicted(fit.params)[0]))


def test_nodes_without_edges_or_outcomes_are_predicted_but_not_checked(graph):
    fit, alone = (
        Model(covariates="age").fit(graph),
        nf.Graph(None, np.zeros((2, 2)), {"age": [0, 1]}),
    )
    assert_allclose(fit.predict(alone), special.expit(fit.params.iloc[:2].cumsum()))
    with pytest.raises(nf.DataError, match="nothing to check"):
        fit.check(alone)


def test_weights_too_large_to_square_are_refused():
    with pytest.raises(nf.DataError, match="Divide them"):
        Model(past_neighbors=WIND * 1e200)


def test_what_a_graph_cannot_be_fitted_with(graph):
    outcome, adjacency = graph.outcome, graph.adjacency
    with pytest.raises(nf.DataError, match="undirected"):
        Model().fit(nf.Graph(outcome, sparse.triu(adjacency), directed=True))
    with pytest.raises(nf.DataError, match="has weights"):
        Model().fit(nf.Graph(outcome, 2 * adjacency, weighted=True))
    with pytest.raises(nf.DataError, match="brings its own neighbors"):
        Model(neighbors=ellipse(2, 2)).fit(graph)
    with pytest.raises(nf.DataError, match="no column 'x'"):
        Model(covariates="x").fit(graph)
    holed = graph.covariates.assign(age=lambda f: f["age"].mask(f.index == "n7"))
    with pytest.raises(nf.DataError, match="n7"):
        Model(covariates="age").fit(nf.Graph(outcome, adjacency, holed, nodes=graph.nodes))
