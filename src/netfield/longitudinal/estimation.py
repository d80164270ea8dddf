"""The steps of the longitudinal graphical lasso's fit.

Subject i's samples, a row for each time, are Gaussian with the covariance R_i (x) inv(P). R_i is
the correlation in time, which fades at a rate tau. P is the sparse precision matrix: the network.
Multiplying the rows by the inverse Cholesky factor of R_i "whitens" them: they become independent,
and an ordinary graphical lasso applies. So the default fit, ``fit_corrected``, goes:

1. Standardize the data, by node of the network (margins/node_values.py, margins/samples.py).
2. Estimate the rates and the mean from the margins, that is, from each variable's own series, by
   restricted maximum likelihood (margins/rates.py).
3. Whiten. If anything is hidden (cells, the totals behind log-ratios, or factors), take the
   covariance that EM expects of the complete data (hidden/completion.py).
4. Solve the graphical lasso for falling penalties (search.py), and choose one (choice.py).
5. Give the rates their standard errors (margins/uncertainty.py, margins/by_variable.py).
6. Test the assumptions whose failure makes false edges (``_misfit_warnings``).

If subjects have lasting levels, step 3 whitens into contrasts within a subject, and steps 3 and 4
are repeated on the estimated levels (between.py). The edges are tested when they are first read
(edge_tests.py). ``fit_as_published`` alternates steps 2 and 4 instead (paper.py). "The paper" is
Zhou et al. (2024) throughout this package.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netfield.containers.longitudinal.measurements import Measurements
from netfield.formulas.design import Design
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.estimates import Estimates
from netfield.kernels.precision.solver import GlassoResult, dense_precision
from netfield.longitudinal.between import estimated_levels
from netfield.longitudinal.choice import PenaltyChoice, PenaltyRule, choose
from netfield.longitudinal.course import detrended
from netfield.longitudinal.hidden.causes import find_causes, most_factors
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.hidden.completion import complete, with_causes
from netfield.longitudinal.law import LinearPredictor, LongitudinalLaw
from netfield.longitudinal.margins.by_variable import unequal_rate_warnings, variable_estimates
from netfield.longitudinal.margins.levels import level_warnings, seem_to_have_levels
from netfield.longitudinal.margins.rates import MarginalFit, RateModel
from netfield.longitudinal.margins.uncertainty import rate_estimates
from netfield.longitudinal.paper import largest_published_penalty, published_path
from netfield.longitudinal.path import PathSegment, Shrinkage, screening_penalty
from netfield.longitudinal.search import search
from netfield.runtime.errors import DataError, MisfitWarning, NetfieldWarning
from netfield.runtime.run import Run
from netfield.tables.columns.fitted_times import FittedTimes


@dataclass(frozen=True, eq=False)
class SeriesProblem:
    """The data and the settings, as either method takes them."""

    data: Measurements
    rate_model: RateModel  # holds the standardized samples
    mean_design: Design
    rate_design: Design
    shrinkage: Shrinkage
    rule: PenaltyRule
    factors: int
    pairs_only: bool  # whether nothing will be read but the tests of the pairs


class Estimated(NamedTuple):
    """What either method finds."""

    margins: MarginalFit
    choice: PenaltyChoice  # holds the networks
    estimates: Estimates  # the rates and shares, with their covariance
    doubts: list[NetfieldWarning]
    without_factors: CompletedData | None = None  # if there are factors
    between: PenaltyChoice | None = None  # the networks of the levels, if there are levels


def fit_corrected(problem: SeriesProblem, run: Run) -> Estimated:
    """Estimate the rates without the network, and then the network given the rates."""
    model, shrinkage, rule = problem.rate_model.with_working_mean(), problem.shrinkage, problem.rule
    pilot = _pilot_penalty(problem, model.samples.values.shape)
    margins, plain = complete(model, shrinkage, pilot, run)
    completed = plain
    if problem.factors:
        _require_room(plain, problem.factors)
        completed = with_causes(plain, problem.factors, shrinkage, pilot, run)
    choice = _select(completed, shrinkage, rule, run)

    model = replace(model, samples=margins.whitened.samples)  # with any pseudo-observations
    if model.by_variable:
        estimates, doubts = variable_estimates(model, margins.rates, plain.covariance)
    else:
        estimates, doubts = rate_estimates(model, margins, problem.rate_design, False)
    if problem.pairs_only:
        return Estimated(margins, choice, estimates, doubts)
    doubts += _misfit_warnings(problem, model, margins, choice)
    between = _between_subjects(problem, plain, run) if margins.rates.has_levels else None
    return Estimated(
        margins, choice, estimates, doubts, plain if problem.factors else None, between
    )


def fit_as_published(problem: SeriesProblem, run: Run) -> Estimated:
    """Alternate the rates and the network at each penalty, and keep the chosen one's rates."""
    model, shrinkage, rule = problem.rate_model, problem.shrinkage, problem.rule
    start = CompletedData(model.samples, model.estimate())
    largest = shrinkage.largest_penalty(start.covariance)
    first = largest_published_penalty(model, shrinkage, start) if rule.name else largest
    path = published_path(model, shrinkage, start, rule.penalties(start, first, largest), run)
    choice = choose(path, shrinkage, rule, True, run)

    margins = MarginalFit(choice.completed.rates, choice.completed.whitened)
    return Estimated(margins, choice, *rate_estimates(model, margins, problem.rate_design, True))


def fitted_law(
    problem: SeriesProblem, found: Estimated, network: GlassoResult, censors_zeros: bool
) -> LongitudinalLaw:
    """Put the estimates into the data's units."""
    data, model, completed = problem.data, problem.rate_model, found.choice.completed
    samples, rates = model.samples, found.margins.rates
    coefficients = problem.mean_design.standardized().transform @ completed.mean * samples.scale
    coefficients[0] += samples.center
    log_rates = np.zeros(1) if rates.by_variable else found.estimates.values[: len(rates.coef)]
    return LongitudinalLaw(
        samples.nodes,
        dense_precision(network),
        mean=LinearPredictor(coefficients, problem.mean_design.recipe),
        rate=LinearPredictor(log_rates, problem.rate_design.recipe),
        by_subject=model.design is not None,
        speeds=np.exp(rates.coef - samples.log_unit) if rates.by_variable else None,
        nugget=rates.shares.nugget,
        power=samples.schedule.power,
        keys=(data.subject_name, data.time_name),
        timescale=FittedTimes.of(
            data.clock,
            data.codes,
            data.time_name,
            problem.mean_design.recipe.variables + problem.rate_design.recipe.variables,
            uses_gaps=samples.schedule.power > 0,
        ),
        censors_zeros=censors_zeros,
        loadings=completed.loadings if problem.factors else None,
        level=rates.shares.level,
        level_precision=None if found.between is None else dense_precision(found.between.network),
    )


def _require_room(completed: CompletedData, factors: int) -> None:
    if factors > (most := most_factors(completed)):
        raise DataError(
            f"A factor needs three variables and three samples to be told from edges, so these "
            f"data allow factors={most} at most."
        )


def _pilot_penalty(problem: SeriesProblem, shape: tuple[int, ...]) -> float:
    """Return the penalty of the network that fills in hidden values: no more than one given."""
    penalty, given = screening_penalty(*shape), problem.rule.given
    return penalty if given is None or not problem.shrinkage.standardize else min(penalty, given)


def _select(
    data: CompletedData, shrinkage: Shrinkage, rule: PenaltyRule, run: Run
) -> PenaltyChoice:
    largest = shrinkage.largest_penalty(data.covariance)
    penalties = rule.penalties(data, largest, largest)
    networks = search(data, shrinkage, penalties, rule.stopping_price(data), run)
    return choose([PathSegment(data, penalties, networks)], shrinkage, rule, False, run)


def _between_subjects(problem: SeriesProblem, within: CompletedData, run: Run) -> PenaltyChoice:
    """Select the network of the levels. They are too few to resample, so EBIC stands in."""
    levels, shrinkage, rule = estimated_levels(within), problem.shrinkage, problem.rule
    if levels.samples.nodes.compositions:
        levels = with_causes(levels, 0, shrinkage, screening_penalty(*levels.shape), run)
    name = rule.name if rule.name in (None, "bic") else "ebic"
    return _select(levels, shrinkage, replace(rule, name=name, subsamples=None), run)


def _misfit_warnings(
    problem: SeriesProblem, model: RateModel, margins: MarginalFit, choice: PenaltyChoice
) -> list[NetfieldWarning]:
    """Test for unequal rates, for levels and for hidden causes.

    Unequal rates look like levels, and levels like a cause. So each finding of levels waits for the
    rates, and holds back the factors, which would remove true edges.
    """
    is_shared = model.design is None and not model.by_variable
    doubts = unequal_rate_warnings(model, margins.rates) if is_shared else []
    if seem_to_have_levels(model, margins) and (first := doubts or level_warnings(model, margins)):
        return first
    return doubts + _cause_warnings(problem, choice)


def _cause_warnings(problem: SeriesProblem, choice: PenaltyChoice) -> list[NetfieldWarning]:
    completed, shrinkage = choice.completed, problem.shrinkage
    network = choice.network if problem.rule.name and shrinkage.allows_all else None
    if not shrinkage.allowed.any() or not find_causes(completed, network).number:
        return []
    # The edge tests allow for a shared course in time, so only what is left of the cause counts.
    completed = detrended(completed, problem.data.times).data
    if network is not None:
        (network,) = shrinkage.solve(completed.covariance, np.array([choice.penalty]))
    count, evidence = find_causes(completed, network)
    if not count:
        return []
    finding = (
        f"{evidence}, as under a hidden shared cause such as a batch. That shows as false edges. "
        "If the cause is recorded, add it to the mean's formula."
    )
    remedy = Remedy(
        {"factors": min(problem.factors + count, most_factors(completed))},
        otherwise="The variables or the samples are too few for more factors.",
    )
    return [with_remedy(MisfitWarning(finding), remedy)]
