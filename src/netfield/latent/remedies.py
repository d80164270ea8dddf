"""The formulas that tell influence from its rivals."""

from netfield.containers.graph.network import Network
from netfield.formulas.design import Covariates
from netfield.formulas.editing import quoted, term_text
from netfield.formulas.recipe import Recipe
from netfield.formulas.terms import Term
from netfield.inference.advice import AddTerms, Remedy
from netfield.networks.node_terms import adding, degree_terms, squared_terms
from netfield.tables.columns.column import fold, spell

_NO_SETTING = (
    "No setting mends an error of measurement or an unmeasured trait; a better measure of what "
    "neighbors share may."
)


def _centered_column(term: Term) -> str:
    name = quoted(term.variable)
    if term.levels is None:
        return f"center({name})"
    return name if term.label == spell(term.variable) else f"C({name})"


def _centered_terms(covariates: Covariates, recipe: Recipe) -> list[str]:
    """Return the formula's terms, with each that is one numeric column centered."""
    if recipe.expression is None:  # a sum of columns
        return [_centered_column(term) for term in recipe.terms]
    from netfield.formulas.parsing import parse  # formulaic is slow to import

    columns, terms = set(map(fold, recipe.names)), []
    for factors in parse(str(covariates))[1:]:
        term = term_text(factors)
        is_numeric = len(factors) == 1 and fold(factors[0].label) in columns
        is_centered = term.startswith(("center(", "scale("))
        terms.append(f"center({term})" if is_numeric and not is_centered else term)
    return terms


def degree_remedy(network: Network, covariates: Covariates, recipe: Recipe) -> Remedy:
    """Center the numeric terms and add the degree, as the test given degree does."""
    terms = _centered_terms(covariates, recipe) + degree_terms(network, recipe)
    columns = recipe.variables
    return Remedy(
        {"covariates": AddTerms(terms, columns, replacing=columns)},
        otherwise="These data cannot tell the two apart.",
    )


def curve_remedy(network: Network, recipe: Recipe, is_curved: bool) -> Remedy:
    """Add the squares of the numeric covariates, if they seem to act along a curve."""
    terms = squared_terms(network, recipe) if is_curved else []
    return adding(terms, recipe, "A spline may describe it." if is_curved else _NO_SETTING)
