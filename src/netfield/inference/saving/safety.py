"""What a saved formula may hold. It is run as Python, so all that is not listed here is refused."""

import ast
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from netfield.formulas.parsing import Renamer, parse, plain_sum
from netfield.runtime.errors import DataError, SizeLimitError, shown
from netfield.tables.files.frames import Source
from netfield.tables.table import Table

ALIAS = re.compile(r"_column\d+_")
LEARNING = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan arctan2 cbrt ceil clip cos cosh exp exp2 expm1 "
    "floor hypot log log10 log1p log2 logical_and logical_not logical_or maximum minimum mod power "
    "round sign sin sinh sqrt square tan tanh where"
)
_CODINGS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"} | {
    f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}
_FUNCTIONS = (
    {"I", "C", "abs", "log", "log2", "log10", "log1p", "exp", "exp2", "exp10", "expm1", "sqrt"}
    | {f"np.{name}" for name in _NUMPY.split()}
    | LEARNING
    | _CODINGS
)
_CONSTANTS = {"np.pi", "np.e", "np.inf"} | _CODINGS
# formulaic pastes a call's text into other code, from which these would let a string break out.
_ESCAPES = frozenset("\"'`\\")


def _is_column(node: ast.expr) -> bool:
    """A name such as Sepal.Length is one too, unless it could reach into the column Sepal."""
    if isinstance(node, ast.Attribute):
        is_member = node.attr.startswith("_") or hasattr(pd.Series, node.attr)
        return not is_member and _is_column(node.value)
    return isinstance(node, ast.Name) and bool(ALIAS.fullmatch(node.id))


def _is_number(node: ast.expr) -> bool:
    """Tell whether this is a column, a number, or arithmetic and known functions of those."""
    match node:
        case ast.Constant(value):
            return isinstance(value, int | float)
        case ast.UnaryOp(operand=operand):
            return _is_number(operand)
        case ast.BinOp(op=ast.LShift() | ast.RShift() | ast.MatMult()):
            return False
        case ast.BinOp(left, op, right):
            # 9**9**9 would never end.
            is_tower = isinstance(op, ast.Pow) and not ALIAS.search(ast.unparse(node))
            if is_tower and not all(isinstance(each, ast.Constant) for each in (left, right)):
                return False
            return _is_number(left) and _is_number(right)
        case ast.Compare(left=left, comparators=others):
            return all(map(_is_argument, [left, *others]))
        case ast.Call(function, arguments, keywords):
            return (
                ast.unparse(function) in _FUNCTIONS
                and all(each.arg and not each.arg.startswith("_") for each in keywords)
                and all(map(_is_argument, [*arguments, *(each.value for each in keywords)]))
            )
    return _is_column(node) or ast.unparse(node) in _CONSTANTS


def _is_argument(node: ast.expr) -> bool:
    match node:
        case ast.Constant(str(text)):
            return text.isprintable() and _ESCAPES.isdisjoint(text)
        case ast.Constant(None):
            return True
        case ast.List(items) | ast.Tuple(items):
            return all(map(_is_argument, items))
    return _is_number(node)


def checked_codes(formula: str, columns: Iterable[Any]) -> tuple[Renamer, dict[str, str]]:
    """Return the code that each factor runs, by its label, or refuse it. Nothing is evaluated."""
    renamer, codes = Renamer(Table(Source(list(columns), [], 0))), {}
    for factor in (each for term in parse(formula) for each in term if not each.is_literal):
        codes[factor.label] = code = renamer.rename(factor)
        if not _is_number(ast.parse(code, mode="eval").body):
            raise DataError(
                f"The term {shown(factor.label)} cannot be in a saved fit: a formula is run as "
                "Python, so a saved one may hold only columns, arithmetic and known transforms. "
                "Compute that term as a column, and fit again."
            )
    return renamer, codes


def is_safe(covariates: Any) -> bool:
    """Tell whether a formula, or a list of columns, runs no other code on any table."""
    if not isinstance(covariates, str):
        return "`" not in str(covariates)  # advice quotes the names of a list with these
    try:
        if covariates.strip() and plain_sum(covariates) is None:
            checked_codes(covariates, ())
    except (DataError, SizeLimitError):
        return False
    return True
