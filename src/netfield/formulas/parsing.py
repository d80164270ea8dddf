"""Has formulaic parse a formula, and finds the columns that each of its factors reads."""

import ast
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from netfield.runtime.errors import DataError, SizeLimitError
from netfield.tables.table import Table

_MOST_MULTIPLICATIONS = 300_000  # enough for the triples of 40 terms, or the pairs of 380
_MODULES = ("np", "contr")
_TYPES = ("bool", "float", "int", "str")
_ROW_BY_ROW = set(TRANSFORMS) - {"lag"}  # or they remember their state
_FROM_R = {
    **dict.fromkeys(["factor", "as.factor"], "C(x)"),
    "relevel": "C(x, contr.treatment(base='a'))",
    "ns": "cr(x, df=3, constraints='center')",
    "ifelse": "np.where(x > 0, 1, 0)",
}


class ParsedFactor(NamedTuple):
    """A factor as the user wrote it."""

    label: str
    code: str | None  # as Python; None for a bare name
    quoted: dict[str, str]  # the column behind each identifier that stands for backticks
    is_literal: bool = False  # the 1 of the intercept, or the 2 of 2:x


@lru_cache(maxsize=64)
def parse(text: str) -> tuple[tuple[ParsedFactor, ...], ...]:
    """Return the factors of each term, the intercept first. Nothing is evaluated."""
    try:
        operations = _operations(DefaultFormulaParser().get_ast(text))
        for operation in operations:
            _require_modest_power(operation, text)
        formula = formulaic.Formula(text)
    except SizeLimitError:
        raise
    except Exception as error:  # its parser lets SyntaxError, IndexError and others through
        reason = next(iter(str(error).splitlines()), "")
        raise DataError(
            f"{text!r} is not a formula: {reason} Write an unusual column name as `a name` or "
            "Q('a name'), or give a list of names. Arithmetic goes inside I(), as in I(x/10)."
        ) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise DataError(f"Give only the right side of a formula, such as 'a + b', not {text!r}.")
    if not len(formula) or formula[0].degree:
        raise DataError(f"Every model has an intercept, but {text!r} removes it. Leave it in.")
    for operation in operations:
        if operation.operator.symbol not in ("+", "~") and (fault := _lost_arithmetic(operation)):
            raise DataError(f"In the formula {text!r}, {fault}.")
    return tuple(tuple(map(_written, term.factors)) for term in formula)


def _products(node: Any) -> list[tuple[str, ...]]:
    """Return the terms that a part of a formula stands for, each as its sorted factors."""
    terms = node.to_terms()
    return [tuple(sorted(map(_as_typed, term.factors))) for term in getattr(terms, "root", terms)]


def _as_typed(factor: Any) -> str:
    is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
    return f"`{factor.expr}`" if is_name and not factor.expr.isidentifier() else str(factor.expr)


def _lost_arithmetic(node: Any) -> str | None:
    """Say what a formula's operator ignores, where it would mean something in arithmetic.

    The operators work on sets of terms: x**2 and x:x are x, and to remove an absent term does
    nothing.
    """
    symbol = node.operator.symbol
    *before, right = map(_products, node.args)
    left = before[0] if before else []
    if symbol == "-":
        absent = [":".join(term) for term in right if term not in left and term != ("1",)]
        if absent:
            return (
                f"'- {absent[0]}' removes a term that is not there. For a difference, write as in "
                f"I(x - {absent[0]})"
            )
    elif symbol in ("**", "^"):
        if right != [("1",)] and len(set(_products(node)) - {("1",)}) <= len(set(left) - {("1",)}):
            base, power = "*".join(sorted(set().union(*left) - {"1"})) or "x", right[0][0]
            base = f"({base})" if "*" in base and not base.endswith(")") else base
            return (
                f"'{symbol}{power}' asks for interactions, and adds none. For a power, write as in "
                f"I({base}**{power})"
            )
    elif symbol in (":", "*", "/", "in") and 1 in (len(left), len(right)):
        shared = set().union(*left) & set().union(*right) - {"1"}
        if shared:
            name = min(shared)
            return f"{name} crossed with itself is {name}. For its square, write I({name}**2)"
    return None


def _operations(node: Any) -> list[Any]:
    """Return the nodes of a formula's tree, each after its operands."""
    found, waiting = [], [node]
    while waiting:  # a long sum is too deep for recursion
        if isinstance(node := waiting.pop(), ASTNode):
            found.append(node)
            waiting += node.args
    return found[::-1]


def _require_modest_power(node: Any, text: str) -> None:
    """formulaic multiplies out every ordered choice of terms, so (a + b)**30 would never end."""
    if node.operator.symbol not in ("**", "^") or not str(node.args[1]).isdigit():
        return
    terms, power = len(_products(node.args[0])), int(str(node.args[1]))
    if power * max(terms, 2) ** min(power, 64) > _MOST_MULTIPLICATIONS:
        raise SizeLimitError(
            f"The formula {text!r} asks for interactions of up to {power} terms, which take too "
            "long to list. Lower the order; for a power, write as in I(x**2)."
        )


def _written(factor: Any) -> ParsedFactor:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return ParsedFactor(factor.expr, None, {})
    quoted: dict[str, str] = {}
    code = sanitize_variable_names(factor.expr, {}, quoted, template="_quoted_{}")
    return ParsedFactor(factor.expr, code, quoted, factor.eval_method is Factor.EvalMethod.LITERAL)


def _wrapped_name(code: str) -> str | None:
    """Return the column of ``C(name)``, even one called "class", which Python cannot parse."""
    name = code[2:-1].strip() if code.startswith("C(") and code.endswith(")") else ""
    if name.count("`") == 2 and name[0] == name[-1] == "`":
        return name[1:-1]
    return name if name.isidentifier() else None


@lru_cache(maxsize=64)
def plain_sum(text: str) -> tuple[tuple[str, bool], ...] | None:
    """Return (column, is it in ``C()``) for each term of a mere sum of columns, or else None."""
    try:
        tokens = list(tokenize(text.strip().removeprefix("~")))
    except FormulaicError:
        return None
    if len(tokens) % 2 == 0 or any(token.token != "+" for token in tokens[1::2]):
        return None
    parts = []
    for token in tokens[::2]:
        if token.kind is Token.Kind.NAME:
            parts.append((token.token, False))
        elif token.kind is Token.Kind.PYTHON and (name := _wrapped_name(token.token)):
            parts.append((name, True))
        elif token.token != "1":
            return None
    return tuple(dict.fromkeys(parts))


def _tree(factor: ParsedFactor) -> ast.expr:
    try:
        return ast.parse(str(factor.code), mode="eval").body
    except SyntaxError:
        raise DataError(
            f"The term {factor.label!r} cannot be read. Write backticks only around names that "
            "need them."
        ) from None


@dataclass
class Renamer(ast.NodeTransformer):
    """Gives each column a plain alias.

    formulaic keys a transform's state by a sanitized name, which `CD4+` and `CD4-` share, and lets
    a column called "center" hide the function.
    """

    table: Table
    aliases: dict[str, str] = field(default_factory=dict)  # in the order of appearance
    bare: set[str] = field(default_factory=set)  # columns that stand outside C(...) somewhere
    wrapped: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)  # the formula's strings
    row_by_row: bool = True  # is it evident that no value depends on other rows?
    _quoted: dict[str, str] = field(default_factory=dict)
    _local: set[str] = field(default_factory=set)

    def rename(self, factor: ParsedFactor) -> str:
        """Return a factor's code in terms of aliases."""
        if factor.code is None:
            return self._alias(factor.label, self.bare).id
        tree, self._quoted = _tree(factor), factor.quoted
        self._local = {
            node.arg if isinstance(node, ast.arg) else node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.arg)
            or (isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
        }
        return ast.unparse(self.visit(tree))

    def _alias(self, name: str, uses: set[str]) -> ast.Name:
        uses.add(name)
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}_"))

    def _column(self, node: ast.expr) -> str | None:
        """Return the column that a node names, if it is no function, module or constant."""
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name
            case ast.Name(name) if name in self._quoted:
                return self._quoted[name]
            case ast.Name(name) if name not in self._local:
                is_ours = name in TRANSFORMS or name in _TYPES
                return None if is_ours and name not in self.table else name
            case ast.Attribute() if (name := ast.unparse(node)) in self.table.names:
                return name  # R's Sepal.Length
        return None

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and (name := self._column(node)) is not None:
            return self._alias(name, self.bare)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            self.texts.add(node.value)
        self.row_by_row &= not isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension)
        return super().visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return node
        self.row_by_row = False
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        called, first = ast.unparse(node.func), node.args[:1]
        if called in _FROM_R:
            raise DataError(f"A formula has no function {called}. Write as in {_FROM_R[called]}.")
        numpy = getattr(np, called.removeprefix("np."), None)
        elementwise = isinstance(numpy, np.ufunc) and numpy.signature is None
        self.row_by_row &= called in _ROW_BY_ROW or called.startswith("contr.") or elementwise
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        if called == "C" and first and (name := self._column(first[0])) is not None:
            # What follows is a coding, such as Sum, whatever the table's columns are called.
            self._local |= set(TRANSFORMS)
            node.args = [self._alias(name, self.wrapped), *map(self.visit, node.args[1:])]
        else:
            node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node

    def _truth(self, node: ast.expr) -> Any:
        """Convert to booleans: columns arrive as 0.0 and 1.0, which ``&``, ``|``, ``~`` refuse."""
        if self._column(node) is None:
            return self.visit(node)
        return ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError("Inside a term of a formula, write a power as I(x**2), not I(x^2).")
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return ast.BinOp(self._truth(node.left), node.op, self._truth(node.right))
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            return ast.UnaryOp(node.op, self._truth(node.operand))
        return self.generic_visit(node)
