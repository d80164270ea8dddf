"""Saves a full formula as its text and what it has learned, and rebuilds it without running it."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import formulaic
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as Product

from netfield.formulas.expressions import Expression
from netfield.formulas.parsing import parse
from netfield.formulas.terms import Term
from netfield.inference.saving.safety import ALIAS, LEARNING, checked_codes
from netfield.inference.saving.values import Record, Section, tagged
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError
from netfield.tables.table import Table


def _learned(spec: Any) -> set[tuple[str, Any]]:
    """Name all that the transforms and the categorical factors remember."""
    states = {(code, key) for code, state in spec.transform_state.items() for key in state}
    coded = spec.encoder_state.items()
    return states | {(code, None) for code, (_, state) in coded if "categories" in state}


@dataclass(frozen=True, eq=False)
class _ReadExpression(Expression):
    """formulaic would silently learn from new data whatever state it does not find."""

    names: tuple[str, ...]
    learned: set[tuple[str, Any]]

    def evaluate(self, table: Table) -> Floats:
        values = self.values(table)
        self.require_seen(values, table)
        matrix, spec = self.model_matrix(values)
        names = tuple(map(self.relabel, spec.column_names))
        if names != self.names or _learned(spec) != self.learned:
            raise DataError(
                f"The saved state of {self.text!r} does not give the terms that were fitted. The "
                "file was edited, or this version of formulaic reads the state differently."
            )
        return replace(self, spec=spec).finite(matrix, table)


def _by_column(code: str, terms: dict[str, Term]) -> str:
    """Write code with the columns' names in backticks, in place of their aliases."""
    return ALIAS.sub(lambda alias: f"`{terms[alias[0]].variable}`", code)


def _learning_calls(codes: Iterable[str]) -> list[str]:
    nodes = (node for code in codes for node in ast.walk(ast.parse(code, mode="eval")))
    calls = (node for node in nodes if isinstance(node, ast.Call))
    return [ast.unparse(call) for call in calls if ast.unparse(call.func) in LEARNING]


def keep(expression: Expression) -> Record:
    spec, terms = expression.spec, expression.terms
    _, codes = checked_codes(expression.text, (term.variable for term in terms.values()))
    transforms = {
        _by_column(call, terms): spec.transform_state[call]
        for call in _learning_calls(codes.values())
    }
    categories = {
        _by_column(code, terms): list(spec.encoder_state[code][1]["categories"])
        for code in codes.values()
        if "categories" in spec.encoder_state.get(code, (None, {}))[1]
    }
    return {
        "text": expression.text,
        "transforms": tagged(transforms),
        "categories": tagged(categories),
    }


def restore(saved: Section, columns: tuple[Term, ...], names: tuple[str, ...]) -> Expression:
    text, by_name = saved.text("text"), {term.variable: term for term in columns}
    renamer, codes = checked_codes(text, by_name)
    saved.require(renamer.aliases.keys() == by_name.keys(), "text", "a formula of the columns")
    terms = {alias: by_name[name] for name, alias in renamer.aliases.items()}

    def factor(label: str, is_literal: bool) -> Factor:
        if is_literal:
            return Factor(label, eval_method="literal")
        code = codes[label]
        return Factor(code, eval_method="lookup" if code.isidentifier() else "python")

    products = [Product([factor(f.label, f.is_literal) for f in term]) for term in parse(text)]
    transforms, categories = saved.mapping("transforms"), saved.mapping("categories")
    calls = {call: _by_column(call, terms) for call in _learning_calls(codes.values())}
    saved.require(set(calls.values()) <= transforms.keys(), "transforms", "complete")
    spec = formulaic.ModelSpec(
        formulaic.SimpleFormula(products),
        transform_state={call: dict(transforms[name]) for call, name in calls.items()},
        encoder_state={
            code: (Factor.Kind.CATEGORICAL, {"categories": list(categories[name])})
            for code in codes.values()
            if (name := _by_column(code, terms)) in categories
        },
    )
    labels = {code: label for label, code in reversed(codes.items())}
    texts, wrapped = frozenset(renamer.texts), frozenset(renamer.wrapped)
    return _ReadExpression(text, spec, terms, labels, texts, wrapped, names, _learned(spec))
