"""Score tests of what the fitted model leaves out, each with the setting that puts it in.

A test's statistic is a sum of the subjects' *shares*, which have mean zero under the model. What
the fitted parameters explain is taken out by regression on their scores, and the variance is that
of the shares themselves. One fault shows in several tests, so the clearest finding is reported
first, and the others are tested again given it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from netfield.containers.panel.visits import UNKNOWN
from netfield.formulas.recipe import Recipe
from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.hidden_markov.preparation import Setup
from netfield.inference.advice import Remedy, with_remedy
from netfield.kernels.onsets.histories import Scores
from netfield.kernels.onsets.joint_states import MAX_EXACT_SITES
from netfield.onsets.checking import earlier_records
from netfield.onsets.misfit import (
    PATTERN,
    SPEED,
    joint_pvalue,
    standard_scores,
    suspect_pattern,
    unexplained,
    with_pvalue,
)
from netfield.onsets.trend import adding_time, next_trend, reads_time
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import MisfitWarning, NetfieldWarning

_LEVEL = 0.05  # of all the tests together, shared out evenly (Bonferroni)
_RIDGE = 0.25  # the prior precision of an effect
_MOST_SUBTYPES = 4  # that advice goes up to
_RUNS = (
    "The errors come in runs ({p}), as they seem to when sites truly go back to 0. That inflates "
    "the error rates, and biases the effects."
)
_BY_SITE = (
    "The sites differ in how often they are misread ({p}). With one rate for all, true onsets at "
    "one site are taken for errors, and errors at another for onsets."
)
_PAIRED = (
    "The first states depend on each other ({p}), as when subjects enter late. That biases the "
    "effects, most of all one that runs against a strong one."
)
_TREND = (
    "The risk of an onset changes with the time, beyond what the model explains ({p}). That passes "
    "for spread, so the effects may be false."
)
_ALIKE = (SPEED, PATTERN, _TREND, _PAIRED)  # each mimics the others, so a fit reports only one


@dataclass(frozen=True, eq=False)
class WiderModel:
    """The fitted law, in a model with error rates by site, paired first states and a time trend.

    ``origin`` is the fitted parameter from which each of its own has its value; -1 if new.
    """

    chains: Chains
    coefficients: Coefficients
    origin: Ints

    @classmethod
    def around(cls, setup: Setup, values: Floats) -> "WiderModel":
        spec, chains, n = setup.spec, setup.chains, len(setup.spec.sites)
        recipe = spec.recipe.joined(Recipe.from_names(["time"]))
        wider = replace(
            spec,
            predictors=replace(
                spec.predictors, recipe=recipe, n_by_site=spec.predictors.n_by_site + 1
            ),
            rates_by_site=(True, True),
            first_order=np.arange(n) if spec.first_order is None else spec.first_order,
        )
        # The wider model has one more column, the time: in each site's predictor, and in death's.
        # Without those cells, the two models' cells correspond in order.
        k = len(spec.recipe.names)
        in_death = wider.layout.index.size + wider.initial_index.size + k
        kept = np.delete(wider.cell_index, np.r_[k * n : (k + 1) * n, in_death])
        origin = np.full(wider.size, -1)
        origin[kept[kept >= 0]] = spec.cell_index[kept >= 0]
        origin[wider.parts.shares] = np.r_[spec.parts.shares]
        visits = chains.visits
        time = (visits.times.values - chains.continuous * visits.gaps / 2)[chains.moves]
        covariates = np.column_stack([chains.covariates, next_trend(visits, spec.recipe, time)])
        coefficients = Coefficients(wider, np.append(values, 0.0)[origin])
        return cls(replace(chains, covariates=covariates), coefficients, origin)

    @cached_property
    def traits(self) -> Floats:
        """(sites, 2) loadings of two hidden traits: speed, and that which the effects suggest."""
        pattern = suspect_pattern(self.coefficients.effect)
        return np.column_stack([np.ones(len(pattern)), pattern])

    @cached_property
    def first_traits(self) -> tuple[Ints, Floats]:
        """The sites whose first states have intercepts of their own, and their loadings."""
        sites = np.unique(self.coefficients.spec.initial_index[0], return_index=True)[1]
        return sites, self.traits[sites]


class SubjectScores(NamedTuple):
    """What the tests need, by subject. A *residual* is a site's onsets less those expected."""

    wider: Scores  # of the wider model's parameters
    # Given the records, the mean product of two sites' residuals, for each pair of the upper
    # triangle. That is the score for a covariance between the subjects' own baselines.
    products: Scores
    with_first: Floats  # the same, of each trait's weighted residuals with its first states'
    posterior: Floats  # (rows, sites): the chance of each state being 1


class _Test(NamedTuple):
    """One column of ``shares`` is tested for a positive mean if ``one_sided``; several jointly."""

    finding: str
    shares: Floats
    remedy: Remedy | None  # None where it depends on the pattern that is found
    one_sided: bool = False
    is_symptom: bool = False  # of a frailty too, and so judged after it


def misfit_warnings(
    setup: Setup, free: Mask, wider: WiderModel, scores: SubjectScores
) -> list[NetfieldWarning]:
    tests = [test for test in _tests(setup, free, wider, scores) if test.shares.size]
    level, fitted = _LEVEL / max(len(tests), 1), _fitted_scores(setup, free, wider, scores.wider)
    warnings: list[NetfieldWarning] = []
    while tests:
        shares = unexplained([test.shares for test in tests], fitted, _RIDGE)
        pvalues = [
            joint_pvalue(*own, test.one_sided) for own, test in zip(shares, tests, strict=True)
        ]
        ranks = [(p >= level, test.is_symptom, p) for p, test in zip(pvalues, tests, strict=True)]
        clearest = ranks.index(min(ranks))
        if pvalues[clearest] >= level:
            break
        test, sizes = tests[clearest], standard_scores(*shares[clearest])
        remedy = test.remedy or _pattern_remedy(setup.spec, _leading_pattern(setup.spec, sizes))
        finding = MisfitWarning(with_pvalue(test.finding, pvalues[clearest]))
        warnings.append(with_remedy(finding, remedy))
        fitted = np.column_stack([fitted, test.shares @ sizes])
        answered = _ALIKE if test.finding in _ALIKE else [test.finding]
        tests = [each for each in tests if each.finding not in answered]
    return warnings


def _tests(setup: Setup, free: Mask, wider: WiderModel, scores: SubjectScores) -> list[_Test]:
    spec, tests = setup.spec, _tests_of_errors(setup, free, wider, scores)
    if spec.first_order is None and free[spec.initial_index[0]].all():
        tests += _tests_of_first_states(setup, wider, scores)
    if in_time := adding_time(setup.chains.visits, spec.recipe):
        trend = scores.wider[:, wider.coefficients.spec.predictors.index[-1]].sum(axis=1)
        # Fast subjects turn first, so the risk of those who are left seems to fall.
        is_falling = bool(trend.sum() < 0)
        tests.append(_Test(_TREND, trend[:, None], Remedy(*in_time), is_symptom=is_falling))
    if len(spec.source):  # without effects, none can be false
        tests += _tests_of_traits(spec, wider, scores)
    return tests


def _tests_of_errors(
    setup: Setup, free: Mask, wider: WiderModel, scores: SubjectScores
) -> list[_Test]:
    spec, own = setup.spec, wider.coefficients.spec
    rates = own.parts.rates.start + own.rate_index[~np.array(spec.rates_by_site)].ravel()
    estimated = rates[free[wider.origin[rates]]]
    tests = [_Test(_BY_SITE, scores.wider[:, estimated], Remedy({"error_rates": "site"}))]
    if not spec.recovery:
        runs = _runs_of_errors(setup, wider.coefficients.rates, scores.posterior)
        tests.append(_Test(_RUNS, runs, recovery_remedy(spec), one_sided=True))
    return tests


def _tests_of_first_states(setup: Setup, wider: WiderModel, scores: SubjectScores) -> list[_Test]:
    """Test all pairs, their sum, and the pairs that the suspected trait would set apart."""
    spec, pattern = setup.spec, wider.traits[:, 1]
    pairs = wider.coefficients.spec.initial_index[-len(spec.sites) :]
    shares = scores.wider[:, pairs[pairs >= 0]]
    # Where the risk changes with time, those who entered later stay faster, or slower.
    options: list[dict[str, Any]] = [{"frailty": True}] * reads_time(
        setup.chains.visits, spec.recipe
    )
    remedy = Remedy(*options, {"initial": "pairs"})
    # Subtypes make first states go together within groups of sites, and exclude each other across
    # them. Late entry does only the first, and entry at the first onset only the second.
    weights = np.outer(pattern, pattern)[pairs >= 0, None]
    apart = shares @ weights.clip(max=0.0) * (np.sum(shares @ weights.clip(min=0.0)) > 0)
    return [
        _Test(_PAIRED, shares, remedy, is_symptom=True),
        _Test(_PAIRED, shares.sum(axis=1, keepdims=True), remedy, one_sided=True, is_symptom=True),
        _Test(PATTERN, apart, _one_more_subtype(spec), one_sided=True),
    ]


def _tests_of_traits(spec: Specification, wider: WiderModel, scores: SubjectScores) -> list[_Test]:
    """The effects absorb most of a trait, and leave a trace that only a test aimed at it finds.

    That trace has either sign, as the trait shows more in the onsets or in the first states.
    """
    one, other = np.triu_indices(len(spec.sites), 1)
    later = scores.products @ (wider.traits[one] * wider.traits[other])
    remedy = _pattern_remedy(spec, wider.traits[:, 1])
    tests = [
        _Test(PATTERN, scores.products, None),
        _Test(PATTERN, later[:, 1:], remedy),
        _Test(PATTERN, scores.with_first[:, 1:], remedy, one_sided=True),
    ]
    if not spec.frailty:
        speed = (later + scores.with_first)[:, :1]
        tests.append(_Test(SPEED, speed, Remedy({"frailty": True}), one_sided=True))
    return tests


def recovery_remedy(spec: Specification) -> Remedy:
    if spec.recovery:
        return Remedy(otherwise="How soon a site recovers may depend on how long it has been 1.")
    return Remedy(
        *[{"recovery": True}] * (len(spec.sites) <= MAX_EXACT_SITES),
        otherwise=f"Recovery can be fitted to at most {MAX_EXACT_SITES} sites. Group the sites, or "
        "fit panel.absorbing(), which describes first onsets only.",
    )


def _leading_pattern(spec: Specification, sizes: Floats) -> Floats:
    matrix = np.zeros((len(spec.sites),) * 2)
    matrix[np.triu_indices_from(matrix, 1)] = sizes
    return np.asarray(np.linalg.eigh(matrix, UPLO="U")[1][:, -1])


def _pattern_remedy(spec: Specification, pattern: Floats) -> Remedy:
    """Advise a frailty if a pattern raises all sites alike, and else one more subtype."""
    is_even = pattern.mean() ** 2 > 0.7 * np.mean(pattern**2)
    return Remedy({"frailty": True}) if is_even and not spec.frailty else _one_more_subtype(spec)


def _one_more_subtype(spec: Specification) -> Remedy:
    more = {"subtypes": min(spec.subtypes + 1, _MOST_SUBTYPES)}
    return Remedy(more, otherwise="Add covariates that tell the subjects apart, by site.")


def _runs_of_errors(setup: Setup, rates: Floats, posterior: Floats) -> Floats:
    """Sum the products of each site's successive errors, less their rate, in an unchanged state."""
    visits = setup.chains.visits
    earlier, found = earlier_records(visits)
    paired = found & (visits.states != UNKNOWN)

    def before(values: Floats) -> Floats:
        return np.take_along_axis(values, earlier, axis=0)

    positive, negative = (visits.states == 1) - rates[0], (visits.states == 0) - rates[1]
    # A site that is 0 now was 0 before, and one that was 1 before is 1 now.
    products = positive * before(positive) * (1 - posterior) + negative * before(
        negative * posterior
    )
    return np.add.reduceat(np.sum(products * paired, axis=1), visits.starts[:-1])[:, None]


def _fitted_scores(setup: Setup, free: Mask, wider: WiderModel, scores: Scores) -> Floats:
    """Return the fitted parameters' scores.

    With few subjects for each, return their sums by kind: plain, and along the suspected trait.
    """
    spec, (used,) = setup.spec, np.nonzero((wider.origin >= 0) & free[wider.origin])
    origin = wider.origin[used]

    def sums(group: Ints, weights: Floats) -> Floats:
        columns = np.unique(group, return_inverse=True)[1]
        shape = len(wider.origin), columns.max() + 1
        return np.asarray(scores @ sparse.csr_array((weights, (used, columns)), shape), dtype=float)

    plain = np.ones(len(used), scores.dtype)
    if len(scores) >= 2 * free.sum():
        return sums(origin, plain)
    n, pattern = len(spec.sites), wider.traits[:, 1]
    negatives = spec.parts.rates.start + spec.rate_index[1, 0]
    first_pairs = spec.initial_index[: len(spec.initial_recipe.names)].max() + 1
    starts = [n, spec.n_free, negatives, first_pairs, *(part.start for part in spec.parts)]
    along = np.zeros(spec.size + 1, scores.dtype)  # the last takes an index of -1
    for index in (spec.layout.index, spec.initial_index):
        along[index[0]], along[index[-n:]] = pattern, np.outer(pattern, pattern)
    kind = np.searchsorted(np.unique(starts), origin, "right")
    return np.hstack([sums(kind, plain), sums(kind, along[origin])])
