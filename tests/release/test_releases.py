"""Whatever a release offered is still there, and gives what it gave. Additions are free."""

import inspect
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import netfield as nf

from .changes import ATOL, RTOL
from .snapshot import HERE, RELEASES, Objects, broken_calls, cells, labels, objects, recorded


def each(part):
    cases = [(release, key) for release in RELEASES for key in recorded(release, part)]
    return pytest.mark.parametrize(("release", "key"), cases)


def pages(release):
    text = (HERE / release / "manual.txt").read_text(encoding="utf-8")
    _, *parts = re.split(r"^#: (.*)\n", text, flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def parsed(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_first_release_has_its_snapshot():
    assert "0.1.0" in RELEASES


@each("interface")
def test_names_and_parameters_stay(release, key):
    owner, problems = objects(release).evaluate(key), []
    for member in recorded(release, "interface")[key]:
        name, parameters, base = re.fullmatch(r"(\w+)(?:\((.*)\)| < (.*))?", member).groups()
        is_listed = not inspect.ismodule(owner) or name in [*owner.__all__, "__version__"]
        if not is_listed or not hasattr(owner, name):
            problems.append(f"{name} is gone")
            continue
        value = getattr(owner, name)
        if parameters is not None:
            broken = broken_calls(parsed(parameters), inspect.signature(value))
            problems += [f"{name}: {problem}" for problem in broken]
        elif base:
            if not issubclass(value, objects(release).evaluate(base)):
                problems.append(f"{name} is no longer a {base}")
        elif name.startswith("__"):
            if value is None or getattr(type(owner), name, None) is vars(object).get(name, ...):
                problems.append(f"{name} is gone")
        elif inspect.isroutine(value):
            problems.append(f"{name} has become a method")
    assert not problems


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("a, b=1, *, c=1", []),
        ("a=0, b=2, c=1, d=1, *, e=1", []),
        ("a, b=1", ["c is gone"]),
        ("a, **options", ["b is gone"]),
        ("a, d=1, b=1, *, c=1", ["b has left position 1"]),
        ("a, *, b=1, c=1", ["b has left position 1"]),
        ("a, /, b=1, *, c=1", ["a is no longer a keyword"]),
        ("a, b, *, c=1", ["b is no longer optional"]),
        ("a, b=1, *, c=1, d", ["d is new and required"]),
    ],
)
def test_the_comparison_of_signatures_finds_each_kind_of_break(new, expected):
    assert broken_calls(parsed("a, b=1, *, c=1"), parsed(new)) == expected


@each("choices")
def test_the_words_that_settings_take_stay(release, key):
    for word in recorded(release, "choices")[key]:
        assert objects(release).evaluate(key.format(repr(word))) is not None


@each("labels")
def test_labels_and_columns_stay(release, key):
    old, new = recorded(release, "labels")[key], labels(objects(release).evaluate(key))
    assert not [label for label in old if label not in new]
    if key.endswith(".params"):  # wald_test takes a matrix in this order
        assert [label for label in new if label in old] == old


@each("paper")
def test_the_published_methods_give_the_same_numbers(release, key):
    scope = Objects({})
    scope["result"] = objects(release).evaluate(key)
    for part, old in recorded(release, "paper")[key].items():
        new = np.ravel(scope.evaluate(f"result.{part}"))
        np.testing.assert_allclose(new, old, RTOL, ATOL, err_msg=f"{key}.{part}")


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize(("release", "page"), [(r, page) for r in RELEASES for page in pages(r)])
def test_the_examples_of_the_manual_run(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(pages(release)[page], f"{page} of {release}", "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("release", RELEASES)
def test_the_study_store_opens_whole(release, tmp_path):
    original, old = HERE / release / "study.sqlite", recorded(release, "study")
    store = shutil.copyfile(original, tmp_path / "study.sqlite")
    scope = Objects({})
    scope["study"] = study = nf.read_study(store)
    assert (study.seed, study.rng(2).random()) == (old["seed"], old["draw"])
    for call, rows in old["tables"].items():
        new = cells(scope.evaluate(call))
        assert list(new) == list(rows), call
        for label, row in rows.items():
            for column, values in row.items():
                expected = values if isinstance(values[0], str) else pytest.approx(values, 1e-12)
                assert new[label][column] == expected, (call, label, column)
    assert store.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("release", RELEASES)
def test_cython_and_cpp_programs_compile(release, tmp_path):
    """Checks names and types. tests/embedding links such programs, and checks their results."""
    folder, translated = HERE / release, tmp_path / "translated.cpp"
    cython = [sys.executable, "-m", "cython", "--cplus", "-3", "-I", Path(nf.__file__).parents[1]]
    cython += [shutil.copy(folder / "program.pyx", tmp_path), "-o", translated]
    compiler = [os.environ.get("CXX", "c++"), "-std=c++20", "-fsyntax-only", "-I", nf.get_include()]
    # As one unit, since parsing the headers takes most of the time.
    compiler += [
        "-I",
        sysconfig.get_path("include"),
        "-include",
        folder / "program.cpp",
        translated,
    ]
    for command in (cython, compiler):
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
