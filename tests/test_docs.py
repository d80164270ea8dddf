"""The manual's examples run, its links resolve, and every public name is documented."""

import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import netfield as nf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), scope)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


# Users get these from calls, and never construct them.
RESULTS = {
    "autologistic.fit": ["AutologisticFit"],
    "autologistic.law": ["TransitionLaw"],
    "hidden_markov.fit": ["HiddenMarkovFit"],
    "lattice.fit": ["LatticeFit"],
    "lattice.search": ["LatticeSearch"],
    "latent.fit": ["LatentNetworkFit"],
    "latent.score_test": ["ScoreTest"],
    "longitudinal.fit": ["LongitudinalFit"],
    "inference.summary": ["Summary"],
    "microbiome.phylogeny": ["TreeTest"],
    "kernels.graphical_lasso": ["GlassoResult"],
    "study.results": ["Study"],
}


def members(owner):
    for name, part in inspect.getmembers(owner):
        home = getattr(getattr(part, "fget", part), "__module__", None) or ""
        if not name.startswith("_") and home.startswith("netfield"):
            yield f"{owner.__name__}.{name}", part


def public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif callable(value):
            yield name, value
            yield from members(value) if inspect.isclass(value) else ()


def result_members():
    for module, names in RESULTS.items():
        for name in names:
            yield from members(getattr(importlib.import_module(f"netfield.{module}"), name))


def test_every_public_name_has_a_docstring_that_covers_its_arguments():
    lacking = []
    for name, value in [*public_objects(nf), *result_members()]:
        text = inspect.getdoc(value) or ""
        takes_arguments = callable(value) and not (
            inspect.isclass(value) and issubclass(value, Exception)
        )
        arguments = inspect.signature(value).parameters if takes_arguments else ()
        missing = [a for a in arguments if a != "self" and a[0] != "_" and a not in text]
        if not text or missing:
            lacking.append((name, missing))
    assert not lacking
