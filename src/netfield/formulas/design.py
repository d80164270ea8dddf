"""Turns ``covariates=`` into a checked design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from netfield.formulas.recipe import Recipe, covariate_table
from netfield.formulas.standardize import Standardized, standardize, z_scores
from netfield.formulas.terms import Term, require_design_size
from netfield.runtime.arrays import Floats
from netfield.tables.arrays import require_distinct
from netfield.tables.inputs import Labels
from netfield.tables.table import Table

Covariates: TypeAlias = str | Labels | None


@dataclass(frozen=True, eq=False)
class Design:
    """Finite covariates of full rank: ``matrix`` is (rows, k), with the intercept first."""

    matrix: Floats
    recipe: Recipe
    _standardized: Standardized

    @property
    def names(self) -> tuple[str, ...]:
        return self.recipe.names

    def standardized(self) -> Standardized:
        """Return the matrix to fit on, and the map that takes its coefficients back."""
        return self._standardized

    def z_scores(self) -> Standardized:
        """As ``standardized``, but each column stays its own covariate, as a penalty needs."""
        scores, transform = z_scores(self.matrix)
        return Standardized(np.ascontiguousarray(scores), transform)


def _plain_sum(formula: str, table: Table) -> Sequence[tuple[Any, bool]] | None:
    """Return (column, is it in ``C()``) for a mere sum of columns, which needs no evaluating."""
    if formula.strip() in ("", "1"):
        return []
    # The whole string may be one column's name, which is never evaluated.
    whole = [(formula.strip(), False)] if formula in table else None
    if whole and "+" not in formula:
        return whole
    from netfield.formulas.parsing import plain_sum  # formulaic is slow to import

    parts = plain_sum(formula)
    return whole if whole and not (parts and all(name in table for name, _ in parts)) else parts


def intercept_only(rows: int) -> Design:
    """Return the design of no covariates, which needs no table."""
    matrix, recipe = np.ones((rows, 1)), Recipe(("Intercept",), ())
    return Design(matrix, recipe, standardize(matrix, recipe.names))


def build_design(covariates: Covariates, frame: Any) -> Design:
    """Return the design of a formula's right side, of a list of column names, or of None.

    ``frame`` (a data frame, mapping or Table) holds exactly the rows to be fitted, since a missing,
    infinite, constant or collinear covariate among them raises a ``DataError`` that names it.
    Messages name a row by the frame's index: one named (subject, time) reads best.
    """
    table = covariate_table(frame)
    if isinstance(covariates, str):
        parts = _plain_sum(covariates, table)
    else:
        parts = [(name, False) for name in (() if covariates is None else covariates)]
    if parts is None:
        from netfield.formulas.expressions import learn

        matrix, names, expression = learn(str(covariates), table)
        recipe = Recipe(names, tuple(expression.terms.values()), expression)
    else:
        terms = tuple(Term.learn(name, table.column(name), wrapped) for name, wrapped in parts)
        recipe = Recipe(("Intercept", *(name for term in terms for name in term.names)), terms)
        require_design_size(len(table), len(recipe.names))
        matrix = recipe.encode(table)
    names = recipe.names
    require_distinct(names, "coefficients", "Drop or rename one column.")
    return Design(matrix, recipe, standardize(matrix, names))
