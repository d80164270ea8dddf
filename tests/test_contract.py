"""One contract for all five models, and one grammar for the whole public interface."""

import ast
import inspect
import pickle
import re
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import expit
from sklearn.base import clone

import netfield as nf
from oracles.public import exported, function_of, parameters, public_objects
from oracles.tables import MODELS, case, numbers

# The tables are small, and some fits say so.
pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
each_model = pytest.mark.parametrize("name", MODELS)

NETWORKS = ["autologistic", "hidden_markov", "glasso"]


def tables(name):
    """Return the model's tables, in which subjects have unequal numbers of visits."""
    first, *others = (table.copy() for table in case(name).tables)
    return [first.drop([4, 13, 14]) if name in NETWORKS else first, *others]


def read(name):
    return case(name).read(*tables(name))


def model(name, **settings):
    """Return the model, set to draw folds where it can, so that rng and n_jobs have work to do."""
    drawing = {"penalty": "cv", "folds": 3} if name in NETWORKS else {}
    return replace(case(name).model, **drawing | settings)


@cache
def fitted(name):
    return model(name).fit(read(name), rng=0)


def contents(data):
    """Return all that a container holds as one table, and the columns of its outcomes."""
    if isinstance(data, nf.Graph):
        neighbors = [list(data.nodes[row]) for row in data.adjacency.tolil().rows]
        return data.covariates.assign(neighbors=neighbors, outcome=data.outcome), ["outcome"]
    if isinstance(data, nf.Field):
        return data.to_frame(), ["state"]
    return data.to_frame(), list(data.sites if isinstance(data, nf.Panel) else data.variables)


def assert_same_data(first, second):
    assert_frame_equal(contents(first)[0], contents(second)[0], check_exact=True)


def assert_same_fit(first, second):
    assert list(first.params.index) == list(second.params.index)
    assert_array_equal(numbers(first), numbers(second))
    assert str(first.summary()) == str(second.summary())


def simulate_like(process, data, seed):
    return process._simulator(data)(np.random.default_rng(seed))


@each_model
def test_a_second_fit_equals_the_first_and_changes_no_input(name):
    given, estimator = tables(name), model(name)
    data, settings = case(name).read(*given), repr(estimator)
    for _ in range(2):
        assert_same_fit(estimator.fit(data, rng=0), fitted(name))
    assert repr(estimator) == settings
    assert_same_data(data, read(name))
    for after, before in zip(given, tables(name), strict=True):
        assert_frame_equal(after, before, check_exact=True)


def mutable_settings(name):
    pairs = [list(pair) for pair in combinations(case(name).outcomes, 2)][:2]
    network = {"network": pairs, "penalty": 0.01}
    ring = np.roll(np.eye(144), 1, axis=0)
    own = {
        "autologistic": network,
        "hidden_markov": network | {"false_positive": [0.04, 0.03, 0.05]},
        "lattice": {"neighbors": {"ring": ring + ring.T}, "past_neighbors": ring + ring.T},
        "latent": {"susceptibility": ["x"]},
        "glasso": network | {"tau_bounds": [0.01, 0.4]},
    }
    return {"covariates": ["x", "arm"], **own[name]}


def wreck(value):
    if isinstance(value, np.ndarray):
        value.fill(0)
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            wreck(part)
        value.clear()


@each_model
def test_a_model_keeps_its_own_copy_of_its_settings(name):
    data, settings = read(name), mutable_settings(name)
    expected = model(name, **settings).fit(data, rng=0)
    np.testing.assert_equal(settings, mutable_settings(name))

    once = {k: iter(v) if isinstance(v, list) else v for k, v in deepcopy(settings).items()}
    from_iterators, from_lists = model(name, **once), model(name, **settings)
    wreck(settings)
    for estimator in (from_iterators, from_iterators, from_lists):
        assert_same_fit(estimator.fit(data, rng=0), expected)


@each_model
def test_a_model_is_replaced_and_cloned_by_its_settings(name):
    original = model(name, **mutable_settings(name))
    for copy in (clone(original), original.replace(), type(original)(**original.get_params())):
        assert copy is not original and type(copy) is type(original)
        assert repr(copy) == repr(original)
    wreck(original.get_params())
    changed = original.replace(covariates="x")
    assert (changed.covariates, original.covariates) == ("x", ["x", "arm"])
    assert_same_fit(clone(model(name)).fit(read(name), rng=0), fitted(name))
    with pytest.raises(TypeError, match="no setting 'covariate'"):
        original.replace(covariate="x")


def confounded(name, rng):
    """Return a default model, data with a shared cause and no edge, and the cause's setting."""
    if name == "autologistic":  # the risk rises with time
        onset = rng.weibull(2.5, (800, 1, 4)) * 5
        return nf.AutologisticNetwork(), nf.Panel(onset < np.arange(7)[:, None]), "covariates"
    if name == "hidden_markov":
        truth = nf.HiddenMarkovProcess(-2.0, np.zeros((4, 4)), 0.05, 0.05, frailty_sd=1.2)
        return nf.HiddenMarkovNetwork(), truth.simulate(600, 6, rng=rng), "frailty"
    if name == "lattice":  # some years are worse than others
        maps = rng.random((6, 400)) < expit(np.linspace(-2, 1, 6))[:, None]
        field = nf.Field(maps, np.column_stack(np.divmod(np.arange(400), 20)))
        return nf.LatticeAutologistic(), field, "covariates"
    if name == "latent":  # the outcome depends on the number of friends
        weight, x = rng.gamma(2, 0.5, 1500), rng.normal(2, 1, 1500)
        ties = np.triu(rng.random((1500, 1500)) < np.outer(weight, weight) / 300, 1)
        ties = ties | ties.T
        outcome = rng.random(1500) < expit(0.5 * x + 0.25 * ties.sum(axis=1) - 2.5)
        return (
            nf.LatentNetworkLogit(covariates="x"),
            nf.Graph(outcome, ties, {"x": x}),
            "covariates",
        )
    series = nf.LongitudinalProcess(np.eye(12), 0.3).simulate(60, 8, rng=rng)
    plates = rng.normal(0, 0.6, (3, 12))[rng.integers(3, size=480)]  # unrecorded batches
    series = nf.Longitudinal(series.values + plates, series.subject, series.time)
    return nf.LongitudinalGlasso(), series, "factors"


def smallest_adjusted_pvalue(name, fit):
    effect = {"lattice": "spatial", "latent": "delta"}.get(name)
    if effect:
        return fit.pvalues[effect]
    return (fit.edges(all_pairs=True) if name == "glasso" else fit.edges())["fdr"].min()


@each_model
def test_following_the_advice_ends_and_removes_the_false_network(name):
    estimator, data, setting = confounded(name, np.random.default_rng(0))
    fit, followed = estimator.fit(data, rng=0), set()
    assert smallest_adjusted_pvalue(name, fit) < 0.01
    for _ in range(6):
        result = fit if fit.advice else fit.check(draws=99, rng=0)
        advice, text = result.advice, " ".join(result.summary().warnings)
        if not advice:
            break
        for key, value in advice.items():
            assert value != estimator.get_params()[key] and f"{key}={value!r}" in text
        estimator, followed = estimator.replace(**advice), followed | set(advice)
        fit = estimator.fit(data, rng=0)
    assert not advice and setting in followed
    assert not smallest_adjusted_pvalue(name, fit) < 0.01


@each_model
def test_a_check_leads_with_what_threatens_the_edges(name):
    check = fitted(name).check(draws=19, rng=0)
    assert "edges" in set(check.table["threatens"]) <= {"edges", "predictions"}
    (shown,) = check.summary().tables.values()
    assert shown["threatens"].is_monotonic_increasing


@each_model
def test_n_jobs_changes_nothing(name):
    assert_same_fit(model(name).fit(read(name), rng=0, n_jobs=2), fitted(name))


@each_model
def test_everything_pickles(name):
    originals = model(name), read(name), fitted(name), fitted(name).process
    estimator, data, fit, process = (pickle.loads(pickle.dumps(one)) for one in originals)
    assert_same_data(data, read(name))
    assert_same_fit(fit, fitted(name))
    assert_same_fit(estimator.fit(data, rng=0), fitted(name))
    assert_series_equal(process.params, fitted(name).process.params, check_exact=True)
    assert_same_data(simulate_like(process, data, 1), simulate_like(fitted(name).process, data, 1))


READER = """
import pathlib, pickle, sys, netfield as nf
for path in pathlib.Path(sys.argv[1]).glob("*.netfield"):
    fit, data = nf.read_fit(path), pickle.loads(path.with_suffix(".data").read_bytes())
    edges = fit.edges() if hasattr(fit, "edges") else None
    found = type(fit), str(fit.summary()), fit.predict(data), edges
    path.with_suffix(".found").write_bytes(pickle.dumps(found))
"""


def test_a_saved_fit_gives_the_same_in_a_new_process(tmp_path):
    for name in MODELS:
        fitted(name).save(tmp_path / f"{name}.netfield")
        (tmp_path / f"{name}.data").write_bytes(pickle.dumps(read(name)))
    subprocess.run([sys.executable, "-c", READER, tmp_path], check=True)
    for name in MODELS:
        kind, summary, predicted, edges = pickle.loads((tmp_path / f"{name}.found").read_bytes())
        fit = fitted(name)
        assert (kind, summary) == (type(fit), str(fit.summary()))
        assert_frame_equal(pd.DataFrame(predicted), pd.DataFrame(fit.predict()), check_exact=True)
        if name in NETWORKS:
            assert_frame_equal(edges, fit.edges(), check_exact=True)


@each_model
@pytest.mark.parametrize("method", ["corrected", "paper"])
def test_tests_and_the_process_agree_with_the_estimates(name, method):
    nugget = {"nugget": True} if name == "glasso" else {}  # a parameter with a bound at 0
    fit = model(name, method=method, **nugget).fit(read(name), rng=0)
    for label, pvalue in fit.pvalues.items():
        if np.isnan(pvalue):
            with pytest.raises(nf.DataError, match=re.escape(label)):
                fit.wald_test(label)
        else:
            assert fit.wald_test(label).pvalue == pytest.approx(pvalue, rel=1e-8, abs=0), label

    # The published hidden Markov method also reports a split of the effects that no process has.
    split = (name, method) == ("hidden_markov", "paper")
    params = fit.params.iloc[: len(fitted(name).params)] if split else fit.params
    assert list(fit.process.params.index) == list(params.index)
    assert_allclose(fit.process.params[params.notna()], params.dropna(), rtol=1e-9, atol=1e-12)


@each_model
def test_a_process_simulates_data_shaped_like_the_given(name):
    data, process = read(name), fitted(name).process
    drawn = simulate_like(process, data, 1)
    (before, outcomes), (after, _) = contents(data), contents(drawn)
    assert type(drawn) is type(data)
    assert_frame_equal(after.drop(columns=outcomes), before.drop(columns=outcomes))
    assert_frame_equal(after.isna(), before.isna())
    assert not after.equals(before)
    assert not after.equals(contents(simulate_like(process, data, 2))[0])
    assert_same_data(simulate_like(process, data, 1), drawn)
    assert_same_data(data, read(name))
    assert list(model(name).fit(drawn, rng=0).params.index) == list(process.params.index)


@each_model
def test_a_subset_equals_the_data_read_from_that_part_of_the_tables(name):
    data, (table, *others) = read(name), tables(name)
    if name == "lattice":
        part = data.subset(times=[2004, 2005])
        direct = nf.Field.from_wide(
            table.drop(columns="2006"), coords=["row", "vine"], times=[2004, 2005]
        )
    else:
        kept = [label for k, label in enumerate(table["id"].unique()) if k % 3]
        part = data.subset(**{"nodes" if name == "latent" else "subjects": kept})
        edges = [pairs[pairs.isin(kept).all(axis=1)] for pairs in others]
        direct = case(name).read(table[table["id"].isin(kept)], *edges)
    assert_same_data(part, direct)
    assert_array_equal(*(numbers(case(name).model.fit(one, rng=0)) for one in (part, direct)))
    assert_same_data(data, read(name))


@each_model
def test_a_subset_refuses_a_label_that_the_data_lack(name):
    keyword = {"lattice": "times", "latent": "nodes"}.get(name, "subjects")
    with pytest.raises(nf.DataError, match="1999"):
        read(name).subset(**{keyword: [1999]})


@pytest.mark.parametrize("name", NETWORKS)
def test_paths_share_their_columns(name):
    fit = fitted(name)
    assert {"penalty", "n_edges", "criterion", "se"} <= set(fit.path)
    assert fit.path["penalty"][fit.path["criterion"].idxmin()] == pytest.approx(fit.penalty)


FORECASTS = {
    "autologistic": lambda fit, given: fit.process.forecast([1, 0, 0], 2, given),
    "hidden_markov": lambda fit, given: fit.forecast(steps=2, covariates=given, draws=5, rng=0),
    "lattice": lambda fit, given: fit.forecast(2, covariates=given, draws=5, rng=0),
}


@pytest.mark.parametrize("name", FORECASTS)
@pytest.mark.parametrize("known", [{}, {"x": 0.5}], ids=["no covariate", "a covariate"])
def test_a_forecast_refuses_an_unknown_covariate(name, known):
    fit = case(name).fit(covariates=list(known) or None)
    assert np.isfinite(np.asarray(FORECASTS[name](fit, known or None))).all()
    with pytest.raises(nf.DataError, match="dose"):
        FORECASTS[name](fit, known | {"dose": 1.0})


def assert_unique_or_refused(clash, labels, *arguments):
    try:
        found = labels(*arguments)
    except nf.DataError as error:
        assert clash in str(error)
    else:
        assert found.is_unique, clash


@each_model
def test_a_covariate_cannot_take_the_name_of_a_parameter_or_column(name):
    def renamed(label):
        first, *others = tables(name)
        return case(name).read(first.rename(columns={"x": label}), *others)

    def params(label):
        return replace(case(name).model, covariates=[label]).fit(renamed(label), rng=0).params.index

    others = fitted(name).params.index.drop(["x", "arm[T.traité]"], errors="ignore")
    for label in {label.partition("[")[0]: label for label in others}.values():
        assert_unique_or_refused(label, params, label)
    for label in ("subject", "time", "state") if name != "latent" else ():
        assert_unique_or_refused(label, lambda label: renamed(label).to_frame().columns, label)


def test_a_site_cannot_take_the_name_of_a_parameter_or_column():
    zeros = np.zeros((4, 4))

    def autologistic(*sites):
        return nf.AutologisticProcess([-1.0], zeros, zeros, sites=sites)

    def hidden_markov(*sites):
        return nf.HiddenMarkovProcess(-1.0, zeros, sites=sites)

    clashes = {
        "a,b,c": lambda: autologistic("a", "a,b", "b,c", "c").params.index,
        "a->b->c": lambda: hidden_markov("a", "a->b", "b->c", "c").params.index,
        "probability": lambda: (
            autologistic("probability", *"abc").transition([0] * 4).top().columns
        ),
        "time": lambda: hidden_markov("time", *"abc").simulate(3, 2, rng=0).to_frame().columns,
    }
    for clash, labels in clashes.items():
        assert_unique_or_refused(clash, labels)


def study_design(name):
    """Return a truth, how to draw from it, its model, and replicates for 200 intervals or more."""
    chain, x = np.eye(3, k=1), {"x": np.linspace(-1.5, 1.5, 400)}
    if name == "autologistic":
        truth = nf.AutologisticProcess(
            {"Intercept": -1.5, "x": 0.5}, *[0.7 * (chain + chain.T)] * 2
        )
        design = {"n_subjects": 400, "n_visits": 5, "covariates": x}
        return truth, design, nf.AutologisticNetwork(covariates="x"), 40
    if name == "hidden_markov":
        truth = nf.HiddenMarkovProcess(-2.0, chain, 0.05, 0.05, beta={"x": 0.5})
        design = {"n_subjects": 400, "n_visits": 6, "covariates": x}
        return truth, design, nf.HiddenMarkovNetwork(covariates="x"), 25
    if name == "lattice":
        estimator = nf.LatticeAutologistic(neighbors=nf.neighbors.cross(1, 2))
        return nf.designs.lattice(), {"n_times": 8}, estimator, 100
    if name == "latent":
        design = {"graph": nf.designs.latent_graph("II", rng=0)}
        return (
            nf.designs.latent_network(0.3),
            design,
            nf.LatentNetworkLogit(covariates="x1 + x2"),
            40,
        )
    truth = nf.LongitudinalProcess(np.eye(3) - 0.4 * (chain + chain.T), 0.2, nugget=0.3)
    return truth, {"n_subjects": 60}, nf.LongitudinalGlasso(nugget=True, penalty=0.05), 100


@each_model
def test_a_quick_study_covers_roughly_as_it_should(name):
    truth, design, estimator, replicates = study_design(name)
    study = nf.replicate(
        lambda rng: estimator.fit(truth.simulate(**design, rng=rng), rng=rng), replicates, rng=0
    )
    table = study.summary(truth.params).loc[truth.params.index]
    assert (table["n"] == replicates).all()
    # Both bounds lie about four Monte Carlo errors out, pooled over the parameters.
    assert table["coverage"].mean() > 0.89
    errors = ((study.estimates - truth.params) / study.bse)[truth.params.index]
    assert 0.8 < np.sqrt(np.mean(errors.to_numpy() ** 2)) < 1.2


def as_text(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"typing\.|ForwardRef", "", text)


def says_nothing(annotation):
    """Tell whether an annotation is absent, Any, or a union with Any. list[Any] says something."""

    def is_open(node):
        match node:
            case ast.BinOp(left=left, right=right):
                return is_open(left) or is_open(right)
            case ast.Subscript(value=ast.Name(id="Optional" | "Union"), slice=options):
                return any(map(is_open, getattr(options, "elts", [options])))
        return ast.unparse(node) in ("Any", "inspect._empty")

    return is_open(ast.parse(as_text(annotation), mode="eval").body)


def result_types(value):
    if inspect.isclass(value):
        fields = inspect.get_annotations(value)
        return [kind for name, kind in fields.items() if not name.startswith("_")]
    return [inspect.signature(function_of(value)).return_annotation]


def test_public_signatures_name_their_parameters_and_types():
    assert all(map(says_nothing, ["Any", "int | Any | None", inspect.Parameter.empty]))
    assert not any(map(says_nothing, ["list[Any] | None", int | None, pd.DataFrame]))
    faults = []
    for name, value in public_objects():
        for one in parameters(value):
            is_open = one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
            # replace takes the constructor's keywords, and refuses any other by name.
            if (is_open and not name.endswith(".replace")) or says_nothing(one.annotation):
                faults.append(f"{name}({one})")
        faults += [f"{name} gives {kind}" for kind in result_types(value) if says_nothing(kind)]
    assert not faults, "\n".join(faults)


def test_every_class_that_users_are_handed_is_exported():
    sources = (path.read_text(encoding="utf-8") for path in Path(nf.__file__).parent.rglob("*.py"))
    concrete = re.compile(r"^class ([A-Z]\w*)\b(?!\(Protocol)", re.M)
    classes = {name for text in sources for name in concrete.findall(text)}
    handed = {
        word
        for _, value in public_objects()
        for kind in result_types(value)
        for word in re.findall(r"\w+", as_text(kind))
    }
    handed |= {type(fitted(name)).__name__ for name in MODELS}
    assert {"Study", "Summary", "TransitionLaw"} <= handed & classes
    # Table gives these two to the containers' readers; a user has no call for them.
    assert handed & classes - {"Column", "Times"} <= dict(exported()).keys()
