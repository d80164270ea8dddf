"""Writes a formula anew with terms added or left out, as advice does."""

import ast
import keyword
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from netfield.formulas.design import Covariates
from netfield.tables.columns.column import fold, spell


class _TermText(NamedTuple):
    text: str
    words: set[str]  # folded; its columns are among them


def quoted(column: Any) -> str:
    """Write a column's name as a formula needs it."""
    name = spell(column)
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def term_text(factors: Sequence[Any]) -> str:
    """Write a parsed term."""
    return ":".join(quoted(each.label) if each.code is None else each.label for each in factors)


def edited(
    covariates: Covariates, columns: Collection[Any], add: Sequence[str], drop: Collection[Any]
) -> str | None:
    """Return the formula with more terms, or None if it has them all.

    ``columns`` are those that it reads. Terms that read no column outside ``drop`` are left out.
    """
    read, dropped = set(map(fold, columns)), set(map(fold, drop))
    terms, new = _terms(covariates, read), _terms(" + ".join(add), set())
    if {term.text for term in new} <= {term.text for term in terms}:
        return None
    kept = [term for term in terms if not (term.words & dropped and term.words & read <= dropped)]
    return " + ".join(dict.fromkeys(term.text for term in kept + new))


def _terms(covariates: Covariates, columns: set[str]) -> list[_TermText]:
    if isinstance(covariates, str) and fold(covariates) in columns:  # one column's unusual name
        covariates = [covariates.strip()]
    if not isinstance(covariates, str):
        names = () if covariates is None else covariates
        return [_TermText(quoted(name), {fold(name)}) for name in names]
    from netfield.formulas.parsing import parse  # formulaic is slow to import

    terms = []
    for factors in parse(covariates.strip() or "1")[1:]:
        words = [word for each in factors for word in _words(each.code or repr(each.label))]
        words += [column for each in factors for column in each.quoted.values()]
        terms.append(_TermText(term_text(factors), set(map(fold, words))))
    return terms


def _words(code: str) -> list[str]:
    """Return the names and strings in a factor's code."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:  # C(class), whose column has the name of a keyword
        return [code[2:-1]]
    names = [ast.unparse(node) for node in nodes if isinstance(node, ast.Name | ast.Attribute)]
    return names + [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
