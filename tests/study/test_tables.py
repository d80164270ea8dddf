"""Results by method, tables of edges, tests that are not valid, and the long form."""

import json
import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import netfield as nf


def regressions(rng, n=12):
    X = pd.DataFrame({"a": 1.0, "b/c": rng.normal(size=n)})
    y = X["b/c"] + rng.normal(size=n)
    if y[0] > 1.5:
        raise ArithmeticError
    return {"full": sm.OLS(y, X).fit(), "slope/only": sm.OLS(y, X[["b/c"]]).fit()}


def test_each_method_reads_as_its_own_study(tmp_path, assert_same):
    settings, truth = {"rng": 0, "scenarios": {"n": [12, 6]}}, lambda n: {"b/c": 1.0}
    study = nf.replicate(regressions, 15, store=tmp_path / "s", **settings)
    assert_same(nf.read_study(tmp_path / "s"), study)
    assert_same(nf.replicate(regressions, 15, store=tmp_path / "s", **settings), study)
    assert study.summary().index.names == ["n", "method", "parameter"]
    assert len(study.failures)
    for method in ("full", "slope/only"):
        alone = nf.replicate(lambda rng, n, m=method: regressions(rng, n)[m], 15, **settings)
        table = study.summary(truth).xs(method, level="method")
        pd.testing.assert_frame_equal(table, alone.summary(truth))
        errors = study.bse.xs(method, level="method").dropna(axis=1)
        pd.testing.assert_frame_equal(errors, alone.bse)
        pd.testing.assert_frame_equal(study.failures, alone.failures)


def test_methods_are_stored_as_the_manual_says(tmp_path):
    nf.replicate(lambda rng: {"m": {"a": 1}, "k": {"a": 2}}, 1, store=tmp_path / "s")
    query = (
        "SELECT names, entries FROM replicates JOIN layouts ON layout = layouts.id "
        "JOIN meanings ON meanings = meanings.id"
    )
    with closing(sqlite3.connect(tmp_path / "s")) as sql:
        names, entries = map(json.loads, sql.execute(query).fetchone())
    assert (names, entries) == (["m/a", "k/a"], [{"method": "m"}, {"method": "k"}])


def test_numbers_beside_the_methods_belong_to_each():
    result = {"m": ({"a": 1}, {"b": 2}), "k": {"a": 3}}, {"events": 9}
    means = nf.replicate(lambda rng: result, 1).summary()["mean"]
    assert means["m"].to_dict() == {"a": 1, "b": 2, "events": 9}
    assert means["k"].to_dict() == {"a": 3, "events": 9}


def test_a_scenario_that_always_fails_shows_for_each_method():
    def one(rng, d):
        return {"m": {"a": 1 / d}, "k": {"a": 2}}

    study = nf.replicate(one, 2, scenarios={"d": [0, 1]})
    assert study.summary()["failed"].tolist() == [2, 2, 0, 0]
    assert study.to_frame()["d"].tolist() == [1] * 4


@pytest.mark.parametrize(
    ("value", "names"),
    [
        (pd.DataFrame({"estimate": [1.0], "se": [2.0]}), ["m[0,0]", "m[0,1]"]),
        (pd.Series({"params": 1.0}), ["m[params]"]),
        (stats.ttest_1samp([1, 2, 4], 0), ["m[0]", "m[1]"]),
    ],
)
def test_a_dict_of_what_reads_as_arrays_has_no_methods(value, names):
    assert nf.replicate(lambda rng: {"m": value}, 1).summary().index.tolist() == names


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"m": {"a": 1}, "penalty": 0.1}, "a float as 'penalty', beside results by method"),
        ({"m": {"k": {"a": 1}}}, "methods of its own"),
        ({"": {"a": 1}}, "needs a name"),
        ({"m": {"a": 1}}, "Rename the argument"),
    ],
)
def test_methods_that_cannot_be_told_apart_are_refused(result, message):
    with pytest.raises(RuntimeError, match=message):
        nf.replicate(lambda rng, method: result, 1, scenarios={"method": ["x"]})


@pytest.mark.parametrize("labelled", [False, True])
def test_a_fit_with_several_equations_keeps_its_numbers_together(labelled):
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(200, 2)))
    fit = sm.MNLogit(rng.integers(0, 3, 200), pd.DataFrame(X) if labelled else X).fit(disp=0)
    table = nf.replicate(lambda rng: fit, 1).to_frame().set_index("parameter")
    for row, equation in np.ndindex(3, 2):
        found = table.loc[f"{equation}[{row}]" if labelled else f"params[{row},{equation}]"]
        b, se, p = (np.asarray(v)[row, equation] for v in (fit.params, fit.bse, fit.pvalues))
        expected = [b, se, b - 1.959964 * se, b + 1.959964 * se, p]
        assert found["estimate":].tolist() == pytest.approx(expected, abs=1e-6)


def edges(rng):
    estimate = rng.normal([1, 2, 3])
    return pd.DataFrame({"source": [0, 0, 1], "target": [1, 2, 2], "estimate": estimate, "se": 1.0})


def ranked(rng):
    return edges(rng).sort_values("estimate", ignore_index=True)


def test_rows_that_change_their_pairs_are_named_by_them(tmp_path, assert_same):
    fixed = nf.replicate(edges, 20, rng=0).summary()
    assert fixed.index.tolist() == ["0", "1", "2"]
    study = nf.replicate(ranked, 20, rng=0, store=tmp_path / "s")
    pairs = ["edge[0,1]", "edge[0,2]", "edge[1,2]"]
    pd.testing.assert_frame_equal(study.summary().loc[pairs].set_axis(fixed.index), fixed)
    assert_same(nf.read_study(tmp_path / "s"), study)
    by_method = nf.replicate(lambda rng: {"m": ranked(rng)}, 20, rng=0).summary().loc["m"]
    pd.testing.assert_frame_equal(by_method, study.summary())


def test_a_pair_that_is_listed_twice_stays_two():
    study = nf.replicate(lambda rng: pd.concat([ranked(rng)] * 2, ignore_index=True), 9, rng=0)
    assert study.estimates["edge[0,1] (2)"].equals(study.estimates["edge[0,1]"])


def test_rows_that_the_caller_named_keep_their_names():
    study = nf.replicate(lambda rng: ranked(rng).set_axis(["low", "middle", "high"]), 9, rng=0)
    assert study.summary().index.tolist() == ["low", "middle", "high"]


@pytest.mark.parametrize("index", [None, ["source", "target"]])
def test_a_pair_that_is_listed_only_when_large_has_no_rates(index):
    def selected(rng):
        table = edges(rng).query("estimate > 1.5 or source == 1")
        return table.set_index(index) if index else table

    study = nf.replicate(selected, 30, rng=0)
    table = study.summary(dict.fromkeys(study.estimates.columns, 2.0))
    assert (table["n"] < 30).sum() == 2
    for rate in ("coverage", "rejection", "rejection_mcse"):
        assert table[rate].isna().equals(table["n"] < 30)


def test_the_edges_of_a_glasso_are_kept_apart():
    process = nf.designs.longitudinal_glasso(n_variables=5, density=0.4)

    def one(rng):
        fit = nf.LongitudinalGlasso(penalty=0.1).fit(process.simulate(10, rng=rng))
        return fit.edges(all_pairs=True)

    study = nf.replicate(one, 4, rng=0)
    for row in one(study.rng(3)).itertuples():
        found = study.estimates.loc[3, f"edge[{row.source},{row.target}]"]
        assert found == pytest.approx(row.estimate)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("n_groups", [2, 3])
def test_a_comparison_gives_its_overall_test_and_each_pair(n_groups):
    data = nf.designs.longitudinal_glasso(n_variables=3, density=0.5).simulate(18, rng=0)
    model, groups = nf.LongitudinalGlasso(penalty=0.1), np.arange(18) % n_groups
    result = nf.compare(model, data, groups, rng=0, permutations=19)
    study, pairs = nf.replicate(lambda rng: result, 1), result.edges()
    table, column = study.to_frame(), "difference" if n_groups == 2 else "statistic"
    names = [f"{column}[{row.source},{row.target}]" for row in pairs.itertuples()]
    assert table["parameter"].tolist() == ["overall", *names]
    assert table["pvalue"].tolist() == [result.pvalue, *pairs["pvalue"]]
    assert table["estimate"][1:].tolist() == pairs[column].tolist()
    rejected = study.summary(alpha=0.5)["rejection"]
    assert rejected.tolist() == (table["pvalue"] <= 0.5).tolist()


@pytest.fixture(scope="module")
def latent_fit():
    data = nf.designs.latent_network(0.3).simulate(nf.designs.latent_graph(rng=0), rng=0)
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        return nf.LatentNetworkLogit(covariates="x1 + x2").fit(data)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: (f, {"k": 1}), lambda f: {"m": f}])
def test_delta_has_coverage_but_no_rejection_rate(latent_fit, wrap, tmp_path):
    ran = nf.replicate(lambda rng: wrap(latent_fit), 2, store=tmp_path / "s")
    for study in (ran, nf.read_study(tmp_path / "s")):
        table = study.summary(latent_fit.params).reset_index().set_index("parameter")
        assert table.loc["delta", ["rejection", "rejection_mcse"]].isna().all()
        assert table.loc["delta", "coverage"] == 1 and table.loc["x1", "rejection"] in (0, 1)
        assert study.to_frame().query("parameter == 'delta'")["pvalue"].isna().all()


def test_resuming_marks_delta_in_a_store_that_does_not(latent_fit, tmp_path):
    nf.replicate(lambda rng: latent_fit, 2, store=tmp_path / "s")
    with closing(sqlite3.connect(tmp_path / "s")) as sql, sql:
        sql.execute("UPDATE replicates SET meanings = NULL")
    resumed = nf.replicate(lambda rng: latent_fit, 2, store=tmp_path / "s")
    assert resumed.summary().query("rejection.isna()").index.tolist() == ["delta"]


@pytest.mark.parametrize(
    ("hypothesis", "value", "is_valid"),
    [
        ("delta", 0, False),
        (["x1", {"delta": 2, "x1": 1}], [1, 1], False),
        ("delta", 0.3, True),
        ({"delta": 1, "x1": -1}, 0, True),
        (["x1", "x2"], 0, True),
    ],
)
def test_nor_has_a_wald_test_that_sets_delta_to_zero(latent_fit, hypothesis, value, is_valid):
    table = nf.replicate(lambda rng: latent_fit.wald_test(hypothesis, value), 1).summary()
    assert table["rejection"].notna().item() == is_valid


def test_the_long_form_gives_the_summary_again(sample_mean):
    def one(rng, n):
        return {"wald": sample_mean(rng, n), "t": sm.OLS(rng.normal(size=n), np.ones(n)).fit()}

    truth = {"mean": 0.3, "params[0]": 0.3}
    study = nf.replicate(one, 40, rng=0, scenarios={"n": [9, 4]})
    long = study.to_frame(truth)
    numbers = ["estimate", "se", "ci_lower", "ci_upper", "pvalue", "truth"]
    assert long.columns.tolist() == ["n", "method", "replicate", "parameter", *numbers]
    assert not long.duplicated(["n", "method", "replicate", "parameter"]).any()
    again = long.dropna().assign(
        mean=long["estimate"],
        coverage=long["truth"].between(long["ci_lower"], long["ci_upper"]),
        rejection=long["pvalue"] <= 0.05,
    )
    columns = ["mean", "coverage", "rejection"]
    again = again.groupby(["n", "method", "parameter"], sort=False)[columns].mean()
    np.testing.assert_allclose(again, study.summary(truth)[columns].dropna())


def test_a_setting_named_like_a_column_is_kept():
    study = nf.replicate(lambda rng, se: 1.5, 1, scenarios={"se": ["robust"]})
    assert study.to_frame().loc[0, ["scenario_se", "estimate"]].tolist() == ["robust", 1.5]


def test_a_notebook_shows_the_tables_of_fits_and_studies(latent_fit):
    assert latent_fit._repr_html_() == latent_fit.summary().as_html()
    page = nf.replicate(lambda rng: {"<b>": 0.625, "v": np.zeros(99)}, 2)._repr_html_()
    assert "&lt;b&gt;" in page and "0.6250" in page and "the first 60 of 100" in page
