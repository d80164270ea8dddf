"""A saved fit gives what the fit gave, holds no subject and no code, and refuses damage."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from datetime import date
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal
from scipy import sparse

import netfield as nf
from netfield.formulas.design import build_design
from netfield.inference.saving import archive, parts
from netfield.inference.saving.values import Section, tagged_labels
from oracles.saved import FEATURES, featured, results
from oracles.tables import MODELS, case

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")


@pytest.fixture
def path(tmp_path):
    yield tmp_path / "fit.netfield"
    plt.close("all")


def again(fit, path):
    fit.save(path)
    return nf.read_fit(path)


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def rewrite(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in contents.items():
            file.writestr(name, data)


def edit(path, change):
    contents = members(path)
    change(document := json.loads(contents["fit.json"]))
    rewrite(path, contents | {"fit.json": json.dumps(document)})


def through_file(record, path):
    archive.write(path, record)
    with path.open("rb") as file:
        return Section(*archive.read(file))


def assert_same_state(old, new, place):
    """Compare all that two objects hold, so that a field which the file lacks is noticed."""
    if isinstance(old, pd.Index):
        assert (list(old), old.names) == (list(new), new.names), place
    elif isinstance(old, np.ndarray) or sparse.issparse(old):
        assert_array_equal(*(x.toarray() if sparse.issparse(x) else x for x in (old, new)), place)
    elif isinstance(old, dict | list | tuple):
        assert len(old) == len(new), place
        for key in old if isinstance(old, dict) else range(len(old)):
            assert_same_state(old[key], new[key], f"{place}[{key!r}]")
    elif type(old).__module__.startswith("netfield") and hasattr(old, "__dict__"):
        # Those are rebuilt, compared by their results, or left out on purpose.
        for name in vars(old).keys() - {"_graphs", "_kernel", "spec", "covariates", "doubts"}:
            if not isinstance(getattr(type(old), name, None), cached_property):
                assert_same_state(getattr(old, name), getattr(new, name), f"{place}.{name}")
    else:
        assert old == new, place


@pytest.mark.parametrize("name", FEATURES)
def test_a_fit_that_was_read_gives_the_same(name, path):
    fit, data = featured(name)
    kept = again(fit, path)
    assert (type(kept), repr(kept), kept.advice) == (type(fit), repr(fit), fit.advice)
    assert list(map(type, kept.warnings)) == list(map(type, fit.warnings))
    assert kept._repr_html_() == fit._repr_html_()
    assert str(kept.summary(0.01)) == str(fit.summary(0.01))
    expected, found = results(fit, data), results(pickle.loads(pickle.dumps(kept)), data)
    for key, table in expected.items():
        assert_frame_equal(found[key], table, rtol=1e-12, atol=1e-14, obj=key)
    if name != "lattice graph":
        assert_same_state(fit.process, kept.process, "process")
    old, new = (each.process.replace({}).simulate_like(data, rng=0) for each in (fit, kept))
    assert fit.score(new) == fit.score(old)
    assert kept.plot().has_data()
    written = path.read_bytes()
    kept.save(path)
    assert path.read_bytes() == written


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_was_read_checks_data_and_advises(name, path):
    fit, data = case(name).fit(), case(name).read(*case(name).tables)
    kept = again(fit, path)
    old, new = (each.check(data, draws=19, rng=0) for each in (fit, kept))
    assert_frame_equal(new.table, old.table)
    assert new.advice == old.advice
    assert repr(kept._model) == repr(fit._model)


def test_a_bootstrap_and_forecasts_are_kept(path):
    fit, field = featured("lattice classes")
    fit = fit.bootstrap(5, rng=0)
    kept = again(fit, path)
    assert_frame_equal(kept.replicates, fit.replicates)
    assert_frame_equal(kept.curves(), fit.curves())
    assert str(kept.summary()) == str(fit.summary())
    forecast = kept.process.forecast(field, 2, draws=5, rng=0)
    assert_array_equal(forecast, fit.forecast(2, draws=5, rng=0))


def test_the_paper_decodes_new_subjects_as_before(path):
    fit, panel = featured("hidden_markov paper")
    some = panel.subset(subjects=panel.subjects[:20])
    assert_array_equal(again(fit, path).states(some), fit.states(some))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        *((name, "predict()") for name in ("autologistic dates", "lattice graph", "latent paper")),
        ("autologistic dates", "forecast()"),
        ("hidden_markov frailty", "frailty"),
        ("hidden_markov subtypes", "subtypes"),
        ("hidden_markov paper", "states()"),
        ("hidden_markov deaths", "plot(kind='states')"),
        ("lattice surface", "bootstrap(5)"),
        ("lattice surface", "forecast()"),
        ("lattice graph", "process.simulate()"),
        ("latent formula", "posterior()"),
        ("latent formula", "conf_int(0.2)"),
        ("glasso by subject", "tau"),
        ("glasso levels", "check()"),
        ("glasso levels", "precision_path()"),
    ],
)
def test_a_call_that_needs_the_fitted_data_says_so(name, call, path):
    kept = again(featured(name)[0], path)
    with pytest.raises(nf.DataError, match="needs the fitted data"):
        eval(f"fit.{call}", {"fit": kept})
    assert not hasattr(kept, "no_such_name")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("autologistic", {"method": "paper"}),
        ("hidden_markov", {"frailty": True, "time": "continuous"}),
        ("hidden_markov", {"method": "paper"}),
        ("latent", {}),
        ("glasso", {"rates": "subject"}),
    ],
)
def test_the_file_holds_no_subject(name, settings, path):
    first, *others = (table.copy() for table in case(name).tables)
    first["id"] = "Mrs. " + first["id"]
    is_pointed_out = name == "autologistic" or "time" in settings
    if is_pointed_out:
        first.loc[4, "visit"] = 987
    fit = case(name).fit(first, *("Mrs. " + table for table in others), **settings)
    kept, contents = again(fit, path), members(path)
    assert b"Mrs" not in path.read_bytes()
    if is_pointed_out:
        assert "Mrs" in str(fit.summary())
        assert "987" not in " ".join(kept.summary().warnings)
        assert "was not saved" not in str(kept.summary())
    shapes = (np.load(io.BytesIO(data)).shape for key, data in contents.items() if ".npy" in key)
    assert not {len(first), first["id"].nunique()} & {n for shape in shapes for n in shape}


def test_a_warning_of_a_wild_value_is_saved_without_its_subject(path):
    values = np.random.default_rng(0).normal(size=(60, 3))
    values[7, 0] = 9999
    data = nf.Longitudinal(values, np.repeat([f"Smith{k}" for k in range(10)], 6), np.arange(60))
    fit = nf.LongitudinalGlasso().fit(data)
    assert "Smith1" in str(fit.warnings)
    fit.save(path)
    kept = str(nf.read_fit(path).warnings)
    assert "far from all others" in kept and "Smith" not in kept and "9999" not in kept


def test_a_fit_to_a_graph_holds_no_node(path):
    featured("lattice graph")[0].save(path)
    assert b"007" not in members(path)["fit.json"]
    assert max(len(data) for key, data in members(path).items() if ".npy" in key) < 400


def test_any_other_warning_that_names_a_subject_loses_its_text():
    assert "Ann" not in parts.keep_warning(nf.DataWarning("Odd: subject 'Ann' is late."))["text"]


def frame(seed):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.random(60) + 1 for name in ("x", "z", "CD4+", "Sepal.Length", "center")}
    return pd.DataFrame(numbers | {"g": rng.choice(list("abc"), 60), "k": rng.integers(3, size=60)})


@pytest.mark.parametrize(
    "formula",
    [
        "x + g + C(k)",
        "scale(x) + center(z) * g + standardize(`CD4+`) + center",
        "bs(x, df=4, extrapolation='extend') + poly(z, 3) + C(g, Sum)",
        "cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center')",
        "C(k, contr.treatment(base=2)) + C(z > 1.5) + poly(x, 2, raw=True)",
        "np.log(Sepal.Length) + I(center(x) ** 2 / 10) + np.where(g == 'a', z, 0)",
        "sqrt(Q('CD4+')) + np.clip(x, None, 1.5) + abs(z - 1.5) + C(g, contr.poly)",
        "scale(np.sin(2 * np.pi * x)) + C(g, levels=['c', 'b', 'a']):z + I((x > 1.5) & (k == 1))",
    ],
)
def test_a_formula_keeps_what_it_learned(formula, path):
    recipe = build_design(formula, frame(0)).recipe
    kept = parts.restore_design(through_file(parts.keep_design(recipe), path))
    for new in (frame(1), frame(1).iloc[:1]):
        assert_array_equal(kept.apply(new), recipe.apply(new))
    if "g" in recipe.variables:
        with pytest.raises(nf.DataError, match="not seen when fitting"):
            kept.apply(frame(1).assign(g="d"))


def test_a_formula_never_learns_its_state_from_new_data(path):
    fit, graph = featured("latent formula")
    fit.save(path)
    edit(
        path,
        lambda d: d["fit"]["design"]["formula"]["transforms"]["mapping"][0][1]["mapping"].pop(),
    )
    with pytest.raises(nf.DataError, match="saved state"):
        nf.read_fit(path).predict(graph)


def test_code_in_a_formula_is_refused_on_saving(path):
    fit = case("latent").fit(covariates="x.apply(lambda v: 2 * v)")
    with pytest.raises(nf.DataError, match="only columns, arithmetic and known transforms"):
        fit.save(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w'))",
        "np.save('ran', x)",
        "x.to_csv('ran')",
        "np.clip(x, x.to_csv, 1)",
        "I(x.__class__)",
        "I([v for v in x])",
        "I(x[0])",
        "I(np.lib)",
        "I(x + 9**9**9)",
        "scale(x, _state=x)",
        """center(x, '"')""",
    ],
)
@pytest.mark.parametrize("place", ["design", "advice", "settings"])
def test_code_in_a_formula_is_refused_on_reading(term, place, path, monkeypatch):
    def plant(document):
        if place == "design":
            document["fit"]["design"]["formula"]["text"] += f" + {term}"
        else:
            document[place] = {"mapping": [["covariates", term]]}

    monkeypatch.chdir(path.parent)
    featured("latent formula")[0].save(path)
    edit(path, plant)
    with pytest.raises(nf.DataError, match="only columns, arithmetic and known transforms"):
        nf.read_fit(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_column_whose_name_looks_like_code_is_saved(path):
    nodes = case("latent").frame.rename(columns={"x": "age (years)"})
    fit, graph = (
        case("latent").fit(nodes, covariates="age (years)"),
        case("latent").read(nodes, case("latent").tables[1]),
    )
    assert_array_equal(again(fit, path).predict(graph), fit.predict(graph))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 9, 2, name="time"),
        pd.Index([7, "7", 0.5, ("a", 1), date(2020, 1, 1)], tupleize_cols=False),
        pd.Index([0.5, np.inf], name=2004),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["plot", None]),
        pd.DatetimeIndex(["2020-03-01", "2020-04-01"], tz="Europe/Paris").as_unit("s"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.to_timedelta([-1, 0.5, 400], "D"),
    ],
)
def test_labels_keep_their_types(index, path):
    assert_index_equal(
        through_file({"x": tagged_labels(index)}, path).labels("x"), index, exact=True
    )


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


VALUES = "estimates/values.npy"
DAMAGE = {
    "not a zip": lambda p: p.write_bytes(p.read_bytes()[:-200]),
    "CRC": lambda p: p.write_bytes(p.read_bytes().replace(b"wrist", b"waist", 1)),
    "no fit.json": lambda p: rewrite(p, {"other": ""}),
    "format is not": lambda p: rewrite(p, {"fit.json": "[]"}),
    "compressed": lambda p: rewrite(p, members(p), zipfile.ZIP_DEFLATED),
    "not plain numbers": lambda p: rewrite(p, members(p) | {VALUES: npy(np.array([{}]))}),
    "header states": lambda p: rewrite(p, members(p) | {VALUES: npy(np.zeros(99))[:200]}),
    "values is not of the shape": lambda p: rewrite(p, members(p) | {VALUES: npy(np.zeros(2))}),
    "source is not within": lambda p: rewrite(p, members(p) | {"fit/source.npy": npy([0, 1, 9])}),
    "fit/lagged is not there": lambda p: edit(p, lambda d: d["fit"].pop("lagged")),
    "model is not one of": lambda p: edit(p, lambda d: d.update(model="os")),
    "version 2 .* Upgrade netfield": lambda p: edit(p, lambda d: d.update(version=2)),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_newer_file_is_named(message, path):
    featured("autologistic dates")[0].save(path)
    DAMAGE[message](path)
    with pytest.raises(nf.DataError, match=f"fit.netfield.*{message}"):
        nf.read_fit(path)


def test_entries_of_a_later_release_are_ignored(path):
    fit = featured("autologistic dates")[0]
    fit.save(path)
    edit(path, lambda d: (d["fit"].update(new=1), d["settings"]["mapping"].append(["new", 1])))
    assert str(nf.read_fit(path).summary()) == str(fit.summary())


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_DOCUMENT_BYTES", "MAX_MEMBERS"])
def test_an_oversized_file_is_refused_before_it_is_unpacked(limit, path, monkeypatch):
    fit = featured("autologistic dates")[0]
    fit.save(path)
    monkeypatch.setattr(archive, limit, 5)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    for call in (nf.read_fit, fit.save):
        with pytest.raises(nf.SizeLimitError, match="limit for a saved fit is 5"):
            call(path)


def test_a_bad_path_is_named(path):
    fit = featured("autologistic dates")[0]
    with pytest.raises(FileNotFoundError, match=r"fit\.netfield"):
        nf.read_fit(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(path / "inside")
    with pytest.raises(FileExistsError, match="not a regular file"):
        fit.save(path.parent)


def test_a_failed_write_leaves_only_the_earlier_file(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        featured("autologistic dates")[0].save(path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"earlier"]


KILLED = """
import os, sys, numpy as np, netfield as nf
fit, write = nf.read_fit(sys.argv[1]), np.lib.format.write_array
def die(*arguments, **keywords):
    write(*arguments, **keywords)
    os._exit(9)  # as when killed, nothing is cleaned up
np.lib.format.write_array = die
fit.save(sys.argv[1])
"""


def test_a_killed_write_leaves_the_earlier_file_whole(path):
    featured("hidden_markov deaths")[0].save(path)
    earlier = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    assert path.read_bytes() == earlier
    assert len(list(path.parent.glob(".netfield-*.partial"))) == 1
