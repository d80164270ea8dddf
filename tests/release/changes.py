"""Finds what has changed in the defaults since a release, and what docs/upgrading.md says has.

Only the last release is compared, since each was compared with the one before it. So a row on the
page excuses its change until the next release is recorded, and no longer.
"""

import ast
import inspect
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .snapshot import HERE, Objects

PAGE = HERE.parents[1] / "docs" / "upgrading.md"
# Two means of this many fits differ by chance with a standard deviation of 0.22 Monte Carlo errors.
SEEDS = 40
# Room for where a solver stops, but not for a factor n / (n - 1) in a variance.
RTOL, ATOL = 1e-3, 1e-4


class Move(NamedTuple):
    """How far the number ``label`` has moved in the ``part``, such as ``bse``, of one fit."""

    call: str
    part: str
    label: str
    size: float


def parameters_of(function, forwarded=None):
    """Return a function's parameters, with those of ``forwarded`` in place of its ``**options``."""
    parameters = dict(inspect.signature(function).parameters)
    if forwarded:
        parameters.popitem()
        for name, option in inspect.signature(forwarded).parameters.items():
            if option.default is not option.empty:
                parameters.setdefault(name, option.replace(kind=option.KEYWORD_ONLY))
    return parameters


def defaults_of(function, forwarded=None):
    parameters = parameters_of(function, forwarded).values()
    return {one.name: repr(one.default) for one in parameters if one.default is not one.empty}


def numbers_of(call, parts, objects, seed):
    """Fit, and return the numbers by part and label. A table's labels are ``column[row]``."""
    objects["seed"] = seed
    scope, numbers = Objects({}), {}
    scope["fit"] = objects.evaluate(call)
    for part in parts:
        found = scope.evaluate(f"fit.{part}")
        if isinstance(found, pd.DataFrame):
            table = found.set_index(["source", "target"]) if "source" in found else found
            found = {
                f"{column}[{','.join(row)}]": value
                for column in ("estimate", "se")
                for row, value in table[column].items()
            }
        numbers |= {(part, label): float(value) for label, value in found.items()}
    return pd.Series(numbers)


def measured(fit):
    """Return each number that ``fit(seed)`` gives: at seed 0, its mean, and its Monte Carlo error.

    That error is the standard deviation over seeds. The mean is over the seeds that give a number.
    """
    runs = pd.DataFrame([fit(seed) for seed in range(SEEDS)])
    return pd.DataFrame({"first": runs.iloc[0], "mean": runs.mean(), "error": runs.std()})


def moves(call, old, fit):
    """Return the numbers of ``old`` that have moved by more than their Monte Carlo error."""
    first = fit(0).reindex(old.index)
    if np.allclose(first, old["first"], RTOL, ATOL, equal_nan=True):
        return []  # the same draws give the same numbers, so other seeds need not be tried
    runs = pd.DataFrame([first, *(fit(seed).reindex(old.index) for seed in range(1, SEEDS))])
    shift = (runs.mean() - old["mean"]).abs()
    shift[runs.mean().isna() != old["mean"].isna()] = np.inf
    scatter = (runs - old["mean"]).abs().median()  # grows if the fit has only become noisier
    error, tolerance = old["error"].fillna(0), ATOL + RTOL * old["mean"].abs().fillna(0)
    has_moved = (shift > error + tolerance) | (scatter > 2 * error + tolerance)
    return [Move(call, *key, size) for key, size in np.fmax(shift, scatter)[has_moved].items()]


def rows(page, release, heading):
    """Return the rows of the table under a heading, in the page's section for a release."""
    section = re.search(rf"^## From {re.escape(release)}\n(.*?)(?=^## |\Z)", page, re.M | re.S)
    part = section and re.search(rf"^### {heading}\n(.*?)(?=^#|\Z)", section[1], re.M | re.S)
    lines = re.findall(r"^\|(.*)\|$", part[1], re.M) if part else []
    table = [[cell.strip() for cell in line.split("|")] for line in lines]
    return [dict(zip(table[0], row, strict=True)) for row in table[2:]]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def unlisted_defaults(changes, listed):
    """Compare each ``(call, argument, was, is)`` with the rows of "Defaults that differ"."""

    def plain(call, *rest):  # a method's owner may be called fit, or model
        return call.split(".")[-1], *(text.replace('"', "'") for text in rest)

    said = {
        plain(call, *(quoted(row[column])[0] for column in ("Argument", "Was", "Is")))
        for row in listed
        for call in quoted(row["Call"])
    }
    found = {plain(*change) for change in changes}
    line = "| `{}` | `{}` | `{}` | `{}` |".format
    return [
        *(f"The page lacks the row {line(*change)}" for change in sorted(found - said)),
        *(f"No default changed as in the row {line(*row)}" for row in sorted(said - found)),
    ]


def _model_and_settings(text):
    model = next(
        node
        for node in ast.walk(ast.parse(text.replace("nf.", "")))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    )
    return model.func.id, {ast.unparse(setting) for setting in model.keywords}


def _describes(row, move):
    """Say whether a row names the fit's model and no setting that it lacks, and the number."""
    model, settings = _model_and_settings(move.call)
    fits = map(_model_and_settings, quoted(row["Fits"]))
    names = {name.split("(")[0] for name in quoted(row["What moves"])}
    is_named = move.part.split("(")[0] in names and {move.label, move.label.split("[")[0]} & names
    return is_named and any(name == model and some <= settings for name, some in fits)


def _bound(row):
    return float(row["By up to"].replace("any amount", "inf") or 0)


def unlisted_moves(found, listed):
    """Compare the moves with the rows of "Results that differ".

    A row's figure must be at least the largest move that it describes, and at most twice that. A
    row with no figure is about fits that are not recorded, and excuses nothing.
    """
    problems = [
        f"`{move.part}` of `{move.label}` moved by {move.size:.2g} in {move.call}"
        for move in found
        if not any(_describes(row, move) and move.size <= _bound(row) for row in listed)
    ]
    for row in listed:
        largest = max((move.size for move in found if _describes(row, move)), default=0)
        if _bound(row) > 2 * largest:
            problems.append(f"{row['Fits']} moved by {largest:.2g}, not {row['By up to']}")
    return problems
