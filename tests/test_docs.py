"""The examples run and print what the manual shows, links resolve, and all is documented."""

import doctest
import importlib
import inspect
import pkgutil
import re
import warnings
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import netfield as nf
from oracles.public import parameters, public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def place(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Return each ``python`` block, with the ``text`` blocks between it and the next."""
    found = []
    text = page.read_text(encoding="utf-8")
    for kind, block in re.findall(r"^```(python|text)\n(.*?)^```", text, re.M | re.S):
        if kind == "python":
            found.append((block, []))
        else:
            found[-1][1].append(block)
    return found


def is_rounded(shown, printed):
    """A whole number is exact. Any other may be off by one in the last digit that is shown."""
    shown, printed = Decimal(shown), Decimal(printed)
    place = shown.as_tuple().exponent
    return abs(shown - printed) <= (Decimal(1).scaleb(place) if place else 0)


def line_matches(shown, printed):
    """Spacing does not count, and ``...`` stands for any text."""
    parts = re.split(rf"(\.\.\.|{NUMBER})", " ".join(shown.split()))
    pattern = "".join(
        re.escape(part) if k % 2 == 0 else ".*?" if part == "..." else f"({NUMBER})"
        for k, part in enumerate(parts)
    )
    found = re.fullmatch(pattern, " ".join(printed.split()))
    numbers = [part for part in parts[1::2] if part != "..."]
    return bool(found) and all(map(is_rounded, numbers, found.groups()))


def first_unprinted(shown, printed):
    """Return the first line of ``shown`` that is not printed after those before it, or None."""
    rest = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "...") and not any(line_matches(line, each) for each in rest):
            return line
    return None


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=place)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope, stale = {"__name__": "__main__"}, []
    for code, outputs in examples(page):
        assert not re.search(r"print\(.*\)  # (?!warns)", code), "Show output in a text block."
        # A block may raise only the warnings that its comments announce, and must raise those.
        comments = " ".join(re.findall(r"# warns: (.*)", code))
        announced = {getattr(nf, name) for name in re.findall(r"\w+Warning", comments)}
        # Tables print in full, whatever the width of the terminal.
        wide = pd.option_context("display.width", 200, "display.max_columns", 20)
        with wide, warnings.catch_warnings(record=True) as caught:
            for category in announced:
                warnings.simplefilter("always", category)
            exec(compile(code, place(page), "exec"), scope)
        assert announced <= {warning.category for warning in caught}
        printed = capsys.readouterr().out
        if line := first_unprinted("".join(outputs), printed):
            stale.append(f"The page shows\n{line}\nbut its example prints\n{printed}")
    plt.close("all")
    assert not stale, "\n".join(stale)


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("Edges: 3 of 12\nb  -0.2549 3.1e-08", True),
        ("a 1.5 ...\n...\nb -0.26 3e-08", True),
        ("Edges: 4 of 12", False),
        ("Edges: 3", False),
        ("a 1.48 ...", True),
        ("a 1.45 ...", False),
        ("b 0.25 ...", False),
        ("b -0.25 3e-09", False),
        ("c -0.25 ...", False),
        ("b ...\na ...", False),
        ("a ...\na ...", False),
    ],
)
def test_the_comparison_of_output_finds_each_difference(shown, is_right):
    printed = "Edges: 3 of 12\n\na   1.4712  0.0010\nb  -0.2549 3.1e-08\n"
    assert (first_unprinted(shown, printed) is None) == is_right


@pytest.mark.parametrize("page", PAGES, ids=place)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def docstrings_with_examples():
    for found in pkgutil.walk_packages(nf.__path__, "netfield."):
        source = Path(found.module_finder.find_spec(found.name).origin)
        if source.suffix == ".py" and ">>>" in source.read_text(encoding="utf-8"):
            tests = doctest.DocTestFinder().find(importlib.import_module(found.name))
            yield from (test for test in tests if test.examples)


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()), ids=lambda d: d.name)
def test_docstring_examples_run(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not any(example.options.get(doctest.SKIP) for example in docstring.examples)
    # A reader has the usual three imports, and none of the private names of the module.
    docstring.globs = {"nf": nf, "np": np, "pd": pd}
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    result = runner.run(docstring, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)


def documented_parameters(docstring):
    """Return the names that head the entries of a numpydoc Parameters section."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.M)
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get("Parameters", "")
    heads = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?$", section, re.M)
    return [name for head in heads for name in head.split(", ")]


def faults(value):
    docstring = inspect.getdoc(value)
    if not docstring:
        return ["no docstring"]
    taken, listed = [one.name for one in parameters(value)], documented_parameters(docstring)
    return [
        *(f"{name} is not listed" for name in taken if name not in listed),
        *(f"{name} is no parameter" for name in listed if name not in taken),
    ]


def test_every_public_name_has_a_docstring_that_lists_its_parameters():
    found = {name: faults(value) for name, value in public_objects()}
    assert {"Panel", "Panel.from_wide", "Panel.states", "glasso"} <= found.keys()
    lacking = [f"{name}: {fault}" for name in found for fault in found[name]]
    assert not lacking, "\n".join(lacking)


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        ("Parameters\n----------\nn : int\n    The size.\nrng", []),
        ("Parameters\n----------\nn, rng : int\n\nReturns\n-------\nfloat", []),
        (None, ["no docstring"]),
        ("Draw n numbers from rng.", ["n is not listed", "rng is not listed"]),
        ("Parameters\n----------\nrng : int\n    n : how many", ["n is not listed"]),
        ("Parameters\n----------\nrng\n\nReturns\n-------\nn : int", ["n is not listed"]),
        ("Parameters\n----------\nn_max, rng", ["n is not listed", "n_max is no parameter"]),
    ],
)
def test_the_check_of_docstrings_finds_each_fault(docstring, expected):
    def draw(n, rng=None):
        return n, rng

    draw.__doc__ = docstring and f"Draw.\n\n{docstring}"
    assert faults(draw) == expected


def test_the_api_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    blocks = re.findall(r"currentmodule:: (\S+).*?\n\n(.*?)```", text, re.S)
    listed = {f"{module}.{name}" for module, names in blocks for name in names.split()}
    modules = [nf, *filter(inspect.ismodule, (getattr(nf, name) for name in nf.__all__))]
    public = {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert listed == public
