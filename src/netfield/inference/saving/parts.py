"""What the files of several models have: estimates, designs, clocks, paths and warnings."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from netfield.formulas.recipe import Recipe
from netfield.formulas.terms import Term
from netfield.inference.estimates import Estimates
from netfield.inference.path import PenaltyPath
from netfield.inference.saving.values import Record, Section, tagged, tagged_labels
from netfield.runtime import errors
from netfield.runtime.errors import DataError, NetfieldWarning
from netfield.tables.columns.fitted_times import FittedTimes

_WARNINGS = {
    "convergence": errors.ConvergenceWarning,
    "not_estimable": errors.NotEstimableWarning,
    "boundary": errors.BoundaryWarning,
    "identification": errors.IdentificationWarning,
    "misfit": errors.MisfitWarning,
    "sampling": errors.SamplingWarning,
    "data": errors.DataWarning,
}
_FORMULAS = ("covariates", "susceptibility")  # how the names of those settings end
_GRAPHS = ("network", "neighbors", "past_neighbors")
# How warnings point at a visit, and what a file says in its place.
_VISITS = (
    (r"(?s)The visit of subject .* comes (\S+) after that at .*\. That", r"A gap is \1 long. That"),
    (r"(?s) \(the longest ends with subject .*\), and", ", and"),
    (r"(?s)(dominate its rate and its edges): .*\. Make a", r"\1. Make a"),
)
_NAMES_A_SUBJECT = re.compile(r"""\b[Ss]ubject (?:['"(\d-]|[\w.]+\()""")


def keep_estimates(estimates: Estimates) -> Record:
    return {
        "names": estimates.names,
        "values": estimates.values,
        "covariance": estimates.covariance,
        "degrees_of_freedom": estimates.freedom,
        "is_proportion": estimates.proportions,
        "open_side": None if estimates.unbounded is None else estimates.unbounded.astype(int),
    }


def restore_estimates(saved: Section) -> Estimates:
    n = len(names := saved.texts("names"))
    return Estimates(
        names,
        saved.floats("values", n),
        saved.floats("covariance", n, n),
        saved.optional(saved.array, "degrees_of_freedom", "fi", (n,)),
        saved.optional(saved.array, "is_proportion", "b", (n,)),
        saved.optional(saved.array, "open_side", "i", (n,)),
    )


def keep_design(recipe: Recipe) -> Record:
    if recipe.parts:
        return {"joined": list(map(keep_design, recipe.parts))}
    formula = None
    if recipe.expression is not None:
        from netfield.inference.saving import expressions  # formulaic is slow to import

        formula = expressions.keep(recipe.expression)
    columns = [
        {
            "name": tagged(term.variable),
            "label": term.label,
            "categories": term.levels,
            "ordered": term.ordered,
        }
        for term in recipe.terms
    ]
    return {"terms": recipe.names, "columns": columns, "formula": formula}


def restore_design(saved: Section) -> Recipe:
    if parts := saved.optional(saved.sections, "joined"):
        first, second = map(restore_design, parts)
        return first.joined(second)
    names = saved.texts("terms")
    terms = tuple(
        Term(
            each.value("name"),
            each.text("label"),
            each.optional(each.texts, "categories"),
            each.flag("ordered"),
        )
        for each in saved.sections("columns")
    )
    if (formula := saved.optional(saved.section, "formula")) is None:
        expected = ("Intercept", *(name for term in terms for name in term.names))
        saved.require(names == expected, "terms", "what the columns give")
        return Recipe(names, terms)
    from netfield.inference.saving import expressions

    return Recipe(names, terms, expressions.restore(formula, terms, names))


def keep_clock(times: FittedTimes) -> Record:
    return {
        "column": tagged(times.name),
        "kind": times.kind,
        "labels": tagged_labels(times.labels),
        "label_times": None if times.values is None else times.values.astype(float),
        "span": None if times.span is None else np.array(times.span, float),
        "typical_gap": times.gap,
    }


def restore_clock(saved: Section) -> dict[str, Any]:
    """Return the arguments of ``FittedTimes``."""
    labels, span = saved.optional(saved.labels, "labels"), saved.optional(saved.floats, "span", 2)
    return {
        "name": saved.value("column"),
        "kind": saved.text("kind", ("number", "date", "measured", "label")),
        "labels": labels,
        "values": None if labels is None else saved.floats("label_times", len(labels)),
        "span": None if span is None else tuple(span.tolist()),
        "gap": saved.optional(saved.number, "typical_gap"),
    }


def keep_path(path: PenaltyPath) -> Record:
    columns = {name: np.asarray(values) for name, values in path.columns.items()}
    return {"penalty": path.penalty, "rule": path.rule, "columns": tagged(columns)}


def restore_path(saved: Section) -> PenaltyPath:
    columns = saved.mapping("columns")
    saved.require({"penalty", "n_edges"} <= columns.keys(), "columns", "complete")
    return PenaltyPath(saved.number("penalty"), saved.optional(saved.text, "rule"), columns)


def keep_warning(warning: NetfieldWarning) -> Record:
    text = str(warning)
    for pattern, anonymous in _VISITS:
        text = re.sub(pattern, anonymous, text)
    if _NAMES_A_SUBJECT.search(text):
        text = "This warning named a subject, so its text was not saved."
    kind = next((name for name, kind in _WARNINGS.items() if isinstance(warning, kind)), "other")
    return {"kind": kind, "text": text}


def restore_warning(saved: Section) -> NetfieldWarning:
    return _WARNINGS.get(saved.text("kind"), NetfieldWarning)(saved.text("text"))


def _are_safe(settings: Mapping[str, Any]) -> bool:
    """Settings and advice can reach a new fit, which would run their formulas."""
    formulas = [value for name, value in settings.items() if name.endswith(_FORMULAS)]
    if all(each is None for each in formulas):
        return True
    from netfield.inference.saving.safety import is_safe

    return all(map(is_safe, formulas))


def keep_settings(settings: Mapping[str, Any]) -> Any:
    """Leave out graphs and tables. Keep nothing if only its own table shows a formula is safe."""
    kept = {}
    for name, value in settings.items():
        is_list = name.endswith(_FORMULAS) and not isinstance(value, str | None)
        if name not in _GRAPHS:
            with suppress(DataError):
                tagged(plain := list(value) if is_list else value)
                kept[name] = plain
    return tagged(kept) if _are_safe(kept) else None


def restore_settings(saved: Section, key: str) -> dict[str, Any] | None:
    settings = saved.optional(saved.mapping, key)
    allowed = "free of code: a formula may hold only columns, arithmetic and known transforms"
    saved.require(_are_safe(settings or {}), key, allowed)
    return settings
