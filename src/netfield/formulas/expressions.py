"""Evaluates a full formula with formulaic. Only the user's own string is ever evaluated."""

import contextlib
import copy
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as Product
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from netfield.formulas.parsing import Renamer, parse
from netfield.formulas.terms import Term, require_design_size
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import objects, spell
from netfield.tables.table import Table


def _exp10(x: Any) -> Any:
    return np.power(10.0, x)


# formulaic 1.2 computes x**10 for exp10, and lacks the others.
_FUNCTIONS = {"exp10": _exp10, "sqrt": np.sqrt, "log1p": np.log1p, "expm1": np.expm1}


def _level(text: str) -> Any:
    """Return a category as the number that it spells, so that ``base=2`` finds it."""
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(text)) and spell(number) == text:
            return int(text) if text.lstrip("-").isdigit() else number
    return text


def _unwrapped(factor: Any) -> "pd.Series[Any]":
    return pd.Series(getattr(factor, "__wrapped__", factor))


def _width(factor: Any) -> int:
    """Return how many columns an evaluated factor takes at most."""
    kind = getattr(getattr(factor, "__formulaic_metadata__", None), "kind", None)
    if isinstance(factor, dict):
        return len(factor)
    if np.ndim(factor) != 1:
        return math.prod(np.shape(factor)[1:])
    is_text = _unwrapped(factor).dtype.kind == "O"
    return _unwrapped(factor).nunique() if is_text or kind is Factor.Kind.CATEGORICAL else 1


@dataclass(frozen=True, eq=False)
class Expression:
    """A formula in terms of aliases, with the centers, knots and categories that it has learned."""

    text: str
    spec: Any  # formulaic's
    terms: dict[str, Term]  # by alias
    labels: dict[str, str]  # each factor as the user wrote it, by its code
    texts: frozenset[str]  # categories that the formula writes as strings
    wrapped: frozenset[str]  # columns that stand alone in a C(...)

    def relabel(self, text: str) -> str:
        """Write a column's name, or formulaic's message, in the user's terms."""
        known = {alias: term.label for alias, term in self.terms.items()} | self.labels
        codes = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        return re.sub(codes, lambda code: known[code[0]], text) if known else text

    def values(self, table: Table) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for alias, term in self.terms.items():
            column = table.column(term.variable)
            if term.levels is None:
                columns[alias] = term.numbers(column)
                continue
            levels = objects(text if text in self.texts else _level(text) for text in term.levels)
            if set(term.levels) == {"False", "True"} and self.texts.isdisjoint(term.levels):
                levels = objects(text == "True" for text in term.levels)
            index = pd.Index(levels, dtype=object)
            columns[alias] = pd.Categorical.from_codes(term.codes(column), index, term.ordered)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))

    def model_matrix(self, values: pd.DataFrame) -> tuple[Floats, Any]:
        """Return the matrix, and the state that formulaic has after making it."""
        try:
            with np.errstate(all="ignore"):
                matrix = self.spec.get_model_matrix(
                    values, context=_FUNCTIONS, output="numpy", na_action="ignore"
                )
            return np.array(matrix, dtype=np.float64, order="C"), matrix.model_spec
        except Exception as error:  # the formula is the user's code, and may raise anything
            reason = self.relabel(str(error))
            raise DataError(f"The formula {self.text!r} cannot be evaluated: {reason}") from None

    def finite(self, result: Floats, table: Table) -> Floats:
        if not np.isfinite(result).all():
            row, j = np.argwhere(~np.isfinite(result))[0]
            raise DataError(
                f"The term {self.relabel(self.spec.column_names[j])!r} is {result[row, j]} "
                f"in {table.place(row)}. Change the formula so that it is finite, or drop the row."
            )
        return result

    def factor(self, code: str, values: pd.DataFrame) -> Any:
        """Evaluate one factor, before it is coded; None if that fails, as model_matrix will."""
        if code in self.terms:
            return values[code]
        names = {**TRANSFORMS, **_FUNCTIONS, **dict(values.items())}
        learned = copy.deepcopy(getattr(self.spec, "transform_state", {}))
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(code, names, None, learned, None)
        except Exception:
            return None

    def require_seen(self, values: pd.DataFrame, table: Table) -> None:
        """Refuse a category that a factor lacks, which formulaic would code as the reference."""
        for code, (_, state) in self.spec.encoder_state.items():
            if "categories" not in state or code in self.terms:
                continue
            if (found := self.factor(code, values)) is None:
                return
            found = _unwrapped(found).astype(object)
            if (unseen := ~found.isin(list(state["categories"])).to_numpy()).any():
                row = int(np.argmax(unseen))
                raise DataError(
                    f"The term {self.labels[code]} has the category {spell(found.iloc[row])} in "
                    f"{table.place(row)}, which was not seen when fitting, or is not in its levels "
                    f"({listing(map(spell, state['categories']))}). Use one of those, or fit again "
                    "with it."
                )

    def require_within_splines(self, values: pd.DataFrame, table: Table) -> None:
        """Name the row and the fitted range, where formulaic would only say that it fails."""
        for code, state in self.spec.transform_state.items():
            spline = re.fullmatch(r"bs\((\w+)\s*(,.*)?\)", code)
            if not spline or spline[1] not in self.terms or "extrapolation" in code:
                continue
            numbers, low, high = values[spline[1]], state["lower_bound"], state["upper_bound"]
            if (beyond := ~numbers.between(low, high).to_numpy()).any():
                row = int(np.argmax(beyond))
                raise DataError(
                    f"{self.terms[spline[1]].label!r} is {numbers[row]:g} in {table.place(row)}, "
                    f"and its spline was fitted from {low:g} to {high:g}. To go beyond that, fit "
                    "with extrapolation='clip' or 'extend' in bs(), or with cr()."
                )

    def evaluate(self, table: Table) -> Floats:
        """Return the matrix of new data, with the centers, knots and categories of the old."""
        values = self.values(table)
        self.require_seen(values, table)
        self.require_within_splines(values, table)
        return self.finite(self.model_matrix(values)[0], table)


def _require_row_by_row(expression: Expression, values: pd.DataFrame, whole: Floats) -> None:
    """Refuse the likes of ``I(x - x.mean())``, which would take another mean on new data."""
    for row in {0, len(whole) // 3, len(whole) - 1, *whole.argmax(axis=0)[:3]}:
        try:
            alone = expression.model_matrix(values.iloc[[row]])[0]
        except DataError:
            alone = np.array(np.nan)
        if not np.allclose(alone, whole[row], rtol=1e-9, atol=1e-12):
            raise DataError(
                f"In {expression.text!r} a row's value depends on the other rows, so predictions "
                "would be on another scale. Use center(x) or scale(x), which remember theirs, or a "
                "constant, or compute the column beforehand."
            )


def learn(text: str, table: Table) -> tuple[Floats, tuple[str, ...], Expression]:
    """Return a formula's matrix, its column names, and what does the same to new data."""
    renamer, products = Renamer(table), []
    labels: dict[str, str] = {}
    for written in parse(text):
        factors = []
        for factor in written:
            if factor.is_literal:
                factors.append(Factor(factor.label, eval_method="literal"))
            else:
                labels.setdefault(code := renamer.rename(factor), factor.label)
                factors.append(
                    Factor(code, eval_method="lookup" if code.isidentifier() else "python")
                )
        products.append(Product(factors))
    terms = {
        alias: Term.learn(name, table.column(name), categorical=name not in renamer.bare)
        for name, alias in renamer.aliases.items()
    }
    formula = formulaic.SimpleFormula(products)
    texts, wrapped = frozenset(renamer.texts), frozenset(renamer.wrapped)
    expression = Expression(text, formula, terms, labels, texts, wrapped)
    values = expression.values(table)
    widths = {code: _width(expression.factor(code, values)) for code in labels}
    width = sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in products)
    require_design_size(len(table), width)
    matrix, spec = expression.model_matrix(values)
    expression = replace(expression, spec=spec)
    for term, _, columns in spec.structure:
        if not columns:
            raise DataError(
                f"The term {expression.relabel(str(term))} gives no column in the rows that are "
                "fitted: it has a single category, or repeats other terms. Leave it out."
            )
    expression.require_seen(values, table)
    result = expression.finite(matrix, table)
    if not renamer.row_by_row:
        _require_row_by_row(expression, values, result)
    return result, tuple(map(expression.relabel, spec.column_names)), expression
