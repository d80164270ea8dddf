"""Writes the snapshot of the installed release: ``python -m tests.release.record``.

Run it once, at the commit that is released, after adding what is new to ``subjects.py``. Then copy
the last snapshot's ``program.cpp`` and ``program.pyx`` into the new one, and add what is new there.
Only files that the snapshot lacks are written, so a new kind can be added to an older release.
"""

import inspect
import json
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import netfield as nf

from ..oracles import public
from . import changes, subjects
from .snapshot import HERE, Objects, cells, labels

OPERATORS = {"__len__", "__contains__", "__iter__", "__getitem__", "__lt__", "__hash__"}


def signature(function, forwarded=None):
    """Return the signature as text, without types or defaults, with ``**options`` spelled out."""
    bare = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else ...)
        for one in changes.parameters_of(function, forwarded).values()
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...")


def public_names(owner):
    if inspect.ismodule(owner):
        return sorted(owner.__all__)
    names = [name for name in dir(owner) if not name.startswith("_")]
    if inspect.isclass(owner):
        return [name for name in names if inspect.ismethod(getattr(owner, name))]
    inherited = vars(object)
    return names + [
        name
        for name in sorted(OPERATORS)
        if getattr(type(owner), name, None) not in (None, inherited.get(name))
    ]


def members(expression, objects):
    """Yield ``name`` for an attribute, ``name(...)`` for a call, ``name < base`` for an error."""
    owner = objects.evaluate(expression)
    for name in public_names(owner):
        value = getattr(owner, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            base = next(each for each in value.__bases__ if not each.__name__.startswith("_"))
            yield f"{name} < {'nf.' * (base.__module__ != 'builtins')}{base.__name__}"
        elif inspect.isclass(value) and not public.parameters(value):
            yield name  # its constructor is private
        elif callable(value) and name not in OPERATORS:
            forwarded = subjects.FORWARDED.get(f"{expression}.{name}")
            yield name + signature(value, forwarded and objects.evaluate(forwarded))
        else:
            yield name


def interface(objects):
    modules = [f"nf.{name}" for name in nf.__all__ if inspect.ismodule(getattr(nf, name))]
    classes = [f"nf.{name}" for name in nf.__all__ if inspect.isclass(getattr(nf, name))]
    owners = ["nf", *modules, *classes, *subjects.OBJECTS]
    found = {owner: list(members(owner, objects)) for owner in owners}
    found["nf"].append("__version__")
    return {owner: names for owner, names in found.items() if names}


def defaults(objects):
    """Return the default arguments of each call. ``a -> b`` is an ``a`` that passes options on."""
    found = {}
    for owner, names in interface(objects).items():
        for call in (f"{owner}.{name.split('(')[0]}" for name in names if "=..." in name):
            calls = [call, *filter(None, [subjects.FORWARDED.get(call)])]
            found[" -> ".join(calls)] = changes.defaults_of(*map(objects.evaluate, calls))
    return found


def default_results(objects):
    """Return each number of each fit as [its value at seed 0, its mean, its Monte Carlo error]."""
    results = {}
    for call, parts in subjects.DEFAULT_RESULTS.items():
        results[call] = {part: {} for part in parts}
        table = changes.measured(partial(changes.numbers_of, call, parts, objects))
        for (part, label), row in table.iterrows():
            results[call][part][label] = [float(f"{round(x, 10):.6g}") for x in row]
    return results


def paper_results(objects):
    results = {}
    for call, parts in subjects.PAPER_RESULTS.items():
        objects["result"] = objects.evaluate(call)
        numbers = {part: np.ravel(objects.evaluate(f"result.{part}")) for part in parts}
        results[call] = {part: [float(f"{x:.6g}") for x in row] for part, row in numbers.items()}
    return results


def manual():
    root = HERE.parents[1]
    for page in [root / "README.md", *sorted((root / "docs").rglob("*.md"))]:
        text = page.read_text(encoding="utf-8")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            yield f"#: {page.relative_to(root).as_posix()}\n" + "\n".join(blocks)


def study(store, objects):
    """Write a store with every kind of result, failure and warning, and return what it holds."""

    def one(rng, kind, label):
        draw = rng.random()
        if kind == "failure" or (kind == "dict" and draw > 0.6):
            raise nf.DataError(f"Line 1 of données.csv\nholds {draw:.2f}.")
        if kind == "frame":
            warnings.warn("élevé", nf.BoundaryWarning, stacklevel=1)
            warnings.warn(f"{draw:.2f}", RuntimeWarning, stacklevel=1)
        objects.update(pd=pd, draw=draw)
        return objects.evaluate(subjects.STUDY_RESULTS[kind])

    kinds, tags = [*subjects.STUDY_RESULTS, "failure"], ["é", 1, 2.5, None, (1, "b")]
    grid = [{"kind": kind, "label": tags[k % len(tags)]} for k, kind in enumerate(kinds)]
    objects["study"] = written = nf.replicate(one, 3, scenarios=grid, rng=2**100, store=store)
    tables = {call: cells(objects.evaluate(call)) for call in subjects.STUDY_TABLES}
    return {"seed": written.seed, "draw": written.rng(2).random(), "tables": tables}


def as_json(value, depth):
    """Return JSON with a line for each entry down to ``depth``, which reads and diffs well."""
    if depth == 0 or not isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        ends, lines = "{}", [f"{as_json(k, 0)}: {as_json(v, depth - 1)}" for k, v in value.items()]
    else:
        ends, lines = "[]", [as_json(entry, depth - 1) for entry in value]
    return ends[0] + "\n  " + ",\n".join(lines).replace("\n", "\n  ") + "\n" + ends[1]


def main():
    folder = HERE / nf.__version__
    folder.mkdir(exist_ok=True)
    definitions = subjects.OBJECTS | subjects.VARIANTS
    objects = Objects(definitions)

    def tables():
        return {c: list(dict.fromkeys(labels(objects.evaluate(c)))) for c in subjects.TABLES}

    files = {
        "objects.json": lambda: as_json(definitions, 1),
        "interface.json": lambda: as_json(interface(objects), 2),
        "defaults.json": lambda: as_json(defaults(objects), 1),
        "labels.json": lambda: as_json(tables(), 1),
        "choices.json": lambda: as_json(subjects.CHOICES, 1),
        "paper.json": lambda: as_json(paper_results(objects), 2),
        "numbers.json": lambda: as_json(default_results(objects), 3),
        "study.json": lambda: as_json(study(folder / "study.sqlite", objects), 3),
        "manual.txt": lambda: "\n".join(manual()).rstrip(),
    }
    for name, text in files.items():
        if not (folder / name).exists():
            (folder / name).write_text(text() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
