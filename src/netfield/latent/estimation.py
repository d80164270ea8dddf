"""The two estimators: penalized maximum likelihood, and the published EM."""

import math
from dataclasses import dataclass

import numpy as np

from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.estimates import Estimates
from netfield.inference.maximize import Maximum, distinct_maxima
from netfield.inference.sandwich import sandwich
from netfield.latent.likelihood import PenalizedLikelihood
from netfield.latent.problem import LatentProblem
from netfield.latent.profile import UNBOUNDED, Intervals, admits_zero, confidence_set, describe
from netfield.latent.region import spread
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import ConvergenceWarning, IdentificationWarning, NetfieldWarning
from netfield.runtime.run import Run

USUAL_ALPHA = 0.05

_START_ANGLE = 0.8  # the angle at which neighbors and the node itself weigh about the same
_START_LOGIT = 2.0  # the largest typical network term at a start: a chance of 0.88
_DECISIVE_GAIN = 15.0  # over delta = 0, in log units; below it, noise makes rival maxima
_WIDER_STARTS = 8  # for each sign of delta
_EM_TOLERANCE = 1e-6  # on the length of a round's change, in the data's units
_SAME_HEIGHT = 1e-6  # log units; climbs that end this near have found one maximum
_RIVAL = 2.0  # log units; about the fall at the ends of a 95% interval
_USUAL_PRIOR_SD = 2.5  # the model's default
_NO_INFORMATION = 1e-8  # in standard units, where one undecided node gives about 0.1


@dataclass(frozen=True, eq=False)
class EstimatorResult:
    """What an estimator found. The EM has no ``maxima`` and no ``confidence`` set for delta."""

    estimates: Estimates
    loglik: float
    converged: bool
    warnings: tuple[NetfieldWarning, ...]
    facts: dict[str, object]
    maxima: tuple[Maximum, ...] = ()
    confidence: Intervals = ()


def _climb(
    likelihood: PenalizedLikelihood, starts: list[tuple[float, Floats]], run: Run
) -> list[Maximum]:
    """Return the ends of searches from each (angle, gamma), with beta from the plain regression."""
    beta = likelihood.problem.null.coef
    pull = beta[1:] @ likelihood.problem.nodes.neighbors
    # Covariates far from zero have huge neighbor sums, which would start every logit in a tail.
    shrink = _START_LOGIT / max(_START_LOGIT, math.sqrt(pull @ pull / len(pull)))
    points = [np.concatenate([[shrink * angle], beta, gamma]) for angle, gamma in starts]
    ends = distinct_maxima(likelihood.objective, run.track(points, "Starts"), radius=1.0)
    return [likelihood.folded(end) for end in ends]


def _is_decisive(ends: list[Maximum], null_loglik: float) -> bool:
    """Tell whether more starts are needless: all climbs met, far above the null model."""
    agreed = all(end.converged and ends[0].value - end.value < _SAME_HEIGHT for end in ends)
    return agreed and ends[0].value >= null_loglik + _DECISIVE_GAIN


def _search(likelihood: PenalizedLikelihood, run: Run) -> list[Maximum]:
    """Climb from three starts, and from many more unless those agree on a clear effect."""
    size = len(likelihood.problem.nodes.susceptibility)
    half = np.zeros(size)  # the gamma under which half the nodes are susceptible
    few = np.append(-2.0, half[1:])  # and one in eight
    ends = _climb(likelihood, [(0.0, half), (_START_ANGLE, few), (-_START_ANGLE, few)], run)
    if not _is_decisive(ends, likelihood.problem.null.loglik):
        gammas = spread(_WIDER_STARTS, size)
        starts = [(angle, gamma) for angle in (_START_ANGLE, -_START_ANGLE) for gamma in gammas]
        ends += _climb(likelihood, [*starts, (math.pi / 2, few)], run)
    return sorted(ends, key=lambda end: -end.value - _SAME_HEIGHT * end.converged)


def maximum_likelihood(problem: LatentProblem, prior_sd: float | None, run: Run) -> EstimatorResult:
    """Maximize the penalized likelihood; standard errors come from its observed information."""
    likelihood = PenalizedLikelihood(problem, prior_sd, run.n_jobs)
    ends = _search(likelihood, run)
    best = ends[0]
    theta, jacobian = likelihood.parameters(best.point)
    loglik = best.value + likelihood.penalty(best.point)
    facts: dict[str, object] = {
        "Method": "maximum likelihood",
        "Prior SD of susceptibility": "none" if prior_sd is None else prior_sd,
        "Starts": sum(end.starts for end in ends),
    }
    if not best.converged:
        otherwise = "Use fewer covariates."
        if admits_zero(problem, best.value, USUAL_ALPHA):
            otherwise = (
                "delta cannot be told from 0 here, which is the usual cause: run model.test."
            )
        runaway = ConvergenceWarning(
            "The likelihood has no clear maximum: it keeps rising or stays flat as coefficients "
            "grow. The estimates are where the search stopped, without standard errors."
        )
        penalty = [{"prior_sd": _USUAL_PRIOR_SD}] if prior_sd is None else []
        runaway = with_remedy(runaway, Remedy(*penalty, otherwise=otherwise))
        estimates = problem.estimates(theta, np.full_like(jacobian, np.nan))
        return EstimatorResult(estimates, loglik, False, (runaway,), facts, confidence=UNBOUNDED)

    estimates = problem.estimates(theta, jacobian @ best.covariance @ jacobian.T)
    maxima = tuple(end for end in ends if end.converged)
    confidence = confidence_set(likelihood, maxima, USUAL_ALPHA)
    warnings = _identification_warnings(estimates, confidence)
    for rival in maxima[1:]:
        if not warnings and best.value - rival.value < _RIVAL and best.distance(rival.point) > 1:
            warnings = (
                IdentificationWarning(
                    f"A second maximum lies only {best.value - rival.value:.2g} below the best, "
                    "so the standard errors understate the doubt, above all about susceptibility."
                ),
            )
    return EstimatorResult(estimates, loglik, True, warnings, facts, maxima, confidence)


def _identification_warnings(
    estimates: Estimates, confidence: Intervals
) -> tuple[NetfieldWarning, ...]:
    delta, error = estimates.values[0], estimates.errors[0]
    farthest = max(delta - confidence[0][0], confidence[-1][1] - delta)
    profile = f"its 95% profile-likelihood set is {describe(confidence)}"
    if any(low <= 0 <= high for low, high in confidence):
        return (_like_zero(profile),)
    if len(confidence) == 1 and farthest <= 4 * error:  # twice as far as the Wald interval
        return ()
    report = "Report that, not its standard error; the other standard errors are rough too."
    return (IdentificationWarning(f"delta is weakly identified: {profile}. {report}"),)


def _like_zero(evidence: str) -> NetfieldWarning:
    return IdentificationWarning(
        f"delta cannot be told from 0: {evidence}. At 0 susceptibility has no meaning, so do not "
        "interpret its coefficients or the posterior. Use model.test to test delta = 0."
    )


def _embeddings(problem: LatentProblem) -> tuple[Floats, Floats, Floats]:
    """Return three 0/1 matrices that copy (delta, beta, gamma) to the kernel's columns.

    They copy the intercept and gamma; beta's slopes to the node's own columns; and the same slopes
    to the neighbor sums.
    """
    size, slopes = len(problem.names), len(problem.nodes.neighbors)
    fixed, own, neighbors = np.zeros((3, len(problem.nodes.columns), size))
    fixed[0, 1] = 1.0
    np.fill_diagonal(own[1 : 1 + slopes, 2:], 1.0)
    np.fill_diagonal(neighbors[1 + slopes : 1 + 2 * slopes, 2:], 1.0)
    np.fill_diagonal(fixed[1 + 2 * slopes :, 2 + slopes :], 1.0)
    return fixed, own, neighbors


def _has_run_away(problem: LatentProblem, theta: Floats) -> bool:
    """Where susceptibility rounds to 0 or 1 along some direction, EM stands still at no maximum."""
    columns = problem.nodes.susceptibility
    odds = np.exp(-np.abs(theta[problem.gamma] @ columns))
    information = (columns * (odds / (1 + odds) ** 2)) @ columns.T
    return bool(np.linalg.eigvalsh(information)[0] < _NO_INFORMATION)


def published_em(problem: LatentProblem, max_rounds: int) -> EstimatorResult:
    """Run the paper's algorithm from the paper's start."""
    start = np.zeros(len(problem.names))
    start[problem.beta] = problem.null.coef
    theta, rounds, converged = problem.nodes.em(start, problem.units, _EM_TOLERANCE, max_rounds)
    converged = converged and not _has_run_away(problem, theta)

    fixed, own, neighbors = _embeddings(problem)
    tied = fixed + own + theta[0] * neighbors
    loglik, score, hessian = problem.nodes.likelihood(tied @ theta)
    covariance = np.full((len(theta), len(theta)), np.nan)
    warnings: tuple[NetfieldWarning, ...] = ()
    if not converged:
        cause = "reached max_rounds" if rounds == max_rounds else "met a step with no maximum"
        failed = ConvergenceWarning(
            f"The published EM did not converge: it {cause} after {rounds:,} rounds. The "
            "estimates are its last values, without standard errors."
        )
        warnings = (with_remedy(failed, Remedy({"method": "corrected"})),)
    else:
        # The fixed point solves the score equations, less beta's part in the network term.
        frozen = fixed + own
        frozen[:, 0] = tied[:, 0] = neighbors @ theta
        bread, meat = frozen.T @ -hessian @ tied, frozen.T @ -hessian @ frozen
        bread[0] -= score @ neighbors
        if np.linalg.eigvalsh(meat)[0] > 0:
            covariance = sandwich(bread, meat)
        if np.isnan(covariance[0, 0]):
            singular = "the information is singular, so it has no standard error"
            advice = "Do not interpret susceptibility."
            warnings = (IdentificationWarning(f"delta is weakly identified: {singular}. {advice}"),)
        elif abs(theta[0]) <= 1.96 * math.sqrt(covariance[0, 0]):
            warnings = (_like_zero("it is within two standard errors of it"),)
    facts: dict[str, object] = {"Method": "published EM", "Rounds": rounds}
    return EstimatorResult(problem.estimates(theta, covariance), loglik, converged, warnings, facts)
