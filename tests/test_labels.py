"""Relabelling or reordering a labelled argument changes nothing, or is refused."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netfield as nf
from netfield.assess.groups import read_groups
from netfield.networks.candidates import candidate_pairs

N = 12
VALUES = np.linspace(0.01, 0.3, N)
MARKS = np.arange(N) % 3 == 0
ARCS = np.triu(np.random.default_rng(0).random((N, N)) < 0.4, 1) * 1.0
NAMINGS = {
    "text": [f"P{i}" for i in range(N)],
    "from 0": list(range(N)),
    "from 1": list(range(1, N + 1)),
    "shuffled": np.random.default_rng(1).permutation(N).tolist(),
    "numerals": [str(i) for i in range(5, N + 5)],
}


def panel(names, **given):
    return nf.Panel(np.zeros((N, 2, 2)), subjects=names, **given)


@cache
def fit_of(model):
    truth = nf.AutologisticProcess({"Intercept": -1.5, "x": 1.0}, *np.zeros((2, 2, 2)))
    data = truth.simulate(100, 4, covariates={"x": np.linspace(-1, 1, 100)}, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NetfieldWarning)
        return model(covariates="x", penalty=0.05).fit(data, rng=0)


def forecast(model, names, covariates):
    return fit_of(model).forecast(panel(names, covariates={"x": np.zeros(N)}), 1, covariates)


def hidden(names, baseline=-2.0, effect=0 * ARCS, **given):
    return nf.HiddenMarkovProcess(baseline, effect, 0.0, 0.0, sites=names, **given)


def as_frame(values):
    return values.to_frame("x") if isinstance(values, pd.Series) else {"x": values}


def field(names, soil):
    coords = pd.DataFrame({"a": np.arange(N), "b": 0}, names)
    return nf.Field(np.zeros((1, N)), coords, covariates={"x": soil}).to_frame()["x"]


def graph(names, outcome=None, covariates=None):
    return nf.Graph(outcome, ARCS + ARCS.T, covariates, nodes=names)


# Each takes the names, and what labels an array that is in their order.
AUTO, HIDDEN = nf.AutologisticNetwork, nf.HiddenMarkovNetwork
USES = {
    "covariates": lambda n, by: panel(n, covariates={"x": by(VALUES)}).to_frame()["x"],
    "table": lambda n, by: panel(n, covariates=as_frame(by(VALUES))).to_frame()["x"],
    "end": lambda n, by: panel(n, end=by(1 + VALUES)).to_frame()["end"],
    "mask": lambda n, by: pd.Index(n).get_indexer(panel(n).subset(subjects=by(MARKS)).subjects),
    "by": lambda n, by: read_groups(panel(n), by(MARKS)).codes,
    "forecast": lambda n, by: forecast(AUTO, n, {"x": by(VALUES)}),
    "forecast gap": lambda n, by: forecast(AUTO, n, {"gap": by(VALUES)}),
    "forecast table": lambda n, by: forecast(HIDDEN, n, as_frame(by(VALUES))),
    "forecast series": lambda n, by: forecast(HIDDEN, n, by(VALUES)),
    "baseline": lambda n, by: hidden(n, by(VALUES)).params,
    "initial": lambda n, by: hidden(n, initial=by(VALUES)).initial,
    "effect": lambda n, by: hidden(n, effect=by(ARCS)).effect,
    "network": lambda n, by: candidate_pairs(by(ARCS), pd.Index(n), directed=True),
    "tau": lambda n, by: nf.LongitudinalProcess(np.eye(N), by(VALUES), variables=n).params,
    "precision": lambda n, by: (
        nf.LongitudinalProcess(by(np.diag(VALUES)), 1.0, variables=n).precision
    ),
    "soil": lambda n, by: field(n, by(VALUES)),
    "outcome": lambda n, by: graph(n, by(MARKS)).outcome,
    "new outcome": lambda n, by: graph(n).with_outcome(by(MARKS)).outcome,
    "node covariate": lambda n, by: graph(n, None, {"x": by(VALUES)}).covariates["x"],
}
NEVER_SORTED = ("outcome", "new outcome")


def labeller(labels, order, name=None):
    index = pd.Index(labels, name=name)

    def label(values):
        if values.ndim == 2:
            return pd.DataFrame(values, index, index).iloc[order, order]
        return pd.Series(values, index).iloc[order]

    return label


@pytest.mark.parametrize("naming", NAMINGS)
@pytest.mark.parametrize("use", USES)
def test_labels_decide_or_the_argument_is_refused(use, naming):
    names, rng = NAMINGS[naming], np.random.default_rng(0)
    expected = USES[use](names, np.asarray)
    respelled = [int(name) if naming == "numerals" else str(name) for name in names]
    for order in np.arange(N), np.arange(N)[::-1], np.argsort(names), rng.permutation(N):
        for labels, name in (names, None), (names, "id"), (respelled, None):
            try:
                found = USES[use](names, labeller(labels, order, name))
            except nf.DataError:
                is_doubtful = name is None and set(labels) == set(range(N))
                assert (is_doubtful or use in NEVER_SORTED) and np.any(order != np.arange(N))
            else:
                assert_allclose(found, expected)


@pytest.mark.parametrize("naming", NAMINGS)
@pytest.mark.parametrize("use", sorted(set(USES) - {"effect", "network", "precision", "soil"}))
def test_leftover_row_numbers_are_never_names(use, naming):
    names, rng = NAMINGS[naming], np.random.default_rng(2)
    expected = USES[use](names, np.asarray)
    for rows in np.arange(N), rng.permutation(N), rng.permutation(2 * N)[:N]:
        try:
            found = USES[use](names, labeller(rows, np.arange(N)))
        except nf.DataError:
            assert naming == "shuffled" or np.any(rows != np.arange(N))
        else:
            assert_allclose(found, expected)


def test_a_falling_range_names_its_sites():
    rates = pd.Series([0.0, 4.0, 2.5], pd.RangeIndex(3, 0, -1))
    process = nf.HiddenMarkovProcess(rates, np.zeros((3, 3)), 0.0, 0.0, sites=[1, 2, 3])
    assert_allclose(process.baseline, [2.5, 4.0, 0.0])


def test_the_table_that_gave_the_names_is_in_their_order():
    people = pd.DataFrame({"key": NAMINGS["shuffled"], "x": VALUES})
    for names in people["key"], list(people["key"]):
        assert_allclose(panel(names, covariates=people).to_frame()["x"][::2], VALUES)
        assert_allclose(graph(names, people["x"] > 0.1, people).outcome, VALUES > 0.1)


def test_a_forecast_finds_its_subjects_in_a_column_and_among_others():
    names = NAMINGS["text"]
    expected = forecast(AUTO, names, {"x": VALUES})
    table = pd.DataFrame({"patient": [*names, "other"], "x": [*VALUES, 9.0]})[::-1]
    assert_allclose(forecast(AUTO, names, table), expected)
    assert_allclose(forecast(AUTO, names, {"x": table.set_index("patient")["x"]}), expected)
    with pytest.raises(nf.DataError, match="names 'other'"):
        forecast(AUTO, names, {"x": table.set_index("patient")["x"][:N]})


def test_labels_that_name_too_few_subjects_or_none():
    names, strangers = NAMINGS["text"], pd.Series(VALUES, [f"Q{i}" for i in range(N)])
    with pytest.raises(nf.DataError, match="has no value for P1"):
        forecast(AUTO, names, {"x": pd.Series({"P0": 1.0})})
    with pytest.raises(nf.DataError, match="names 'Q0'"):
        forecast(AUTO, names, {"x": strangers})
    with pytest.warns(nf.DataWarning, match="read by position"):
        assert_allclose(panel(names, covariates={"x": strangers}).to_frame()["x"][::2], VALUES)


def test_log_ratio_refuses_a_column_of_totals():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(20, (30, 4)), columns=list("abcd"))
    with pytest.warns(nf.DataWarning, match="looks like a total"):
        data = nf.Longitudinal(counts.assign(depth=counts.sum(axis=1)), [0] * 30, np.arange(30))
    with pytest.raises(nf.DataError, match="'depth' is a total"):
        nf.microbiome.log_ratio(data)
