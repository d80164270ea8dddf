"""The two estimators: the highest maximum of the pseudo-likelihood, and the paper's EMPL."""

from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dasum, dnrm2
from scipy.linalg.lapack import dpocon, dposv, dpotrs

from netfield.inference.logistic import fit_logistic
from netfield.inference.maximize import Maximum, distinct_maxima, maximize
from netfield.lattice.problem import LatticeProblem
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, NotEstimableWarning

_TOLERANCE = 1e-5  # on Newton's last step, which leaves an error of about its square
_ROUGH_TOLERANCE = 1e-3  # single precision can follow longer steps
_ROUGH_EVALUATIONS = 50  # a climb that is unfinished by then goes on in double precision
_PILOT_TOLERANCE = 0.2  # the pilot fit only places the starts
_EMPL_ROUNDS = 1000  # where the paper's iteration is given up

# For the search's warm starts. Steps are lengths in standardized coefficients.
SEARCH_TOLERANCE = 4e-4  # which leaves a maximum's value within a few millionths
_NEAR = 0.5  # a longer step may lead to another maximum
_SAME_HESSIAN = 0.03  # a step this short changes the Hessian by a few percent
_LAST_STEP = 5e-3  # and after one this short, the next would gain under 1e-6
_MOST_STEPS = 8  # a start that needs more is left to the trust region
_WELL_DETERMINED = 1e-4  # a Hessian's least reciprocal condition number, for single precision

_REMEDIES = {
    "past_neighbors": "choose another neighborhood or none",
    "spatial": "choose another neighborhood or add maps",
    "temporal": "lower lags",
}


def _prevalence_only(problem: LatticeProblem) -> Floats:
    cells = problem.workspace.cells
    ones = np.count_nonzero(cells.lagged(0) & cells.term)
    point = np.zeros(len(problem.names))
    point[0] = np.log(ones / (np.count_nonzero(cells.term) - ones))
    return point


def _starts(problem: LatticeProblem) -> list[Floats]:
    """Return a start on each branch of the centering.

    Centering at one half gives a concave problem, with some logit ``h`` and a total coupling
    ``R`` over the neighbors. The centered model matches it where its own large-scale logit ``m``
    solves ``m - R (logistic(m) - 1/2) = h``. Once ``R`` passes 4, that can have three roots: one
    near ``h - R/2``, one near ``h + R/2``, and one between, on which ``m`` falls as ``h`` rises.
    """
    flat, k = _prevalence_only(problem), problem.n_columns
    if not (problem.n_centering and problem.spatial.degrees):
        return [flat]
    halved = problem.frozen(np.zeros(k), rough=True)
    pilot = maximize(halved, flat, tolerance=_PILOT_TOLERANCE, max_evaluations=10).point
    total = float((pilot * problem.scale)[k:] @ problem.spatial.degrees)
    low, high, between = pilot.copy(), pilot.copy(), pilot.copy()
    low[0] -= total / 2
    high[0] += total / 2
    between[: problem.n_centering] *= -1 if total > 4 else 1
    return [low, high, between, flat]


def highest_maxima(problem: LatticeProblem, starts: list[Floats]) -> list[Maximum]:
    """Return the distinct ends of climbs, highest first. Only their last steps need be exact."""
    near = distinct_maxima(
        problem.rough,
        starts,
        tolerance=_ROUGH_TOLERANCE,
        max_evaluations=_ROUGH_EVALUATIONS,
        least_radius=_ROUGH_TOLERANCE,
    )
    return distinct_maxima(problem.objective, [end.point for end in near], tolerance=_TOLERANCE)


def nearby_maximum(problem: LatticeProblem, start: Floats) -> Maximum | None:
    """Take Newton's steps in single precision, and the last in double; None if they do not settle.

    From a start this near, the Hessian hardly changes and no step needs a safeguard. This halves
    the time of a search.
    """
    point = start
    for evaluations in range(2, _MOST_STEPS):
        _, gradient, hessian = problem.rough(point)
        factor, step, not_concave = dposv(-hessian, gradient)
        if not_concave or not (length := dnrm2(step)) < _NEAR:
            return None
        point = point + step
        if length > _SAME_HESSIAN:
            continue
        if dpocon(factor, dasum(hessian.ravel()))[0] < _WELL_DETERMINED:
            return None
        if length <= _LAST_STEP:
            return Maximum(point, problem.value(point), hessian, True, evaluations)
        value, gradient, _ = problem.objective(point, 1)
        step = dpotrs(factor, gradient)[0]
        if dnrm2(step) <= SEARCH_TOLERANCE:
            top = value + float(gradient.dot(step)) / 2
            return Maximum(point + step, top, hessian, True, evaluations)
    return None


def independence(problem: LatticeProblem) -> Floats:
    """Return the logistic regression that leaves out the neighbors at the same time."""
    point, k = _prevalence_only(problem), problem.n_columns
    point[:k] = maximize(problem.frozen(np.zeros(0)).leading(np.ones(k)), point[:k]).point
    return point


def empl(problem: LatticeProblem, tolerance: float = _TOLERANCE) -> Maximum:
    """Alternate centering and logistic regression to their fixed point (section 4.1.1).

    It stops at a change of ``tolerance`` squared, the accuracy that Newton's method would have.
    The Hessian of the result is minus the paper's ``U'WU``.
    """
    point = independence(problem)
    for _ in range(_EMPL_ROUNDS):
        end = maximize(problem.frozen(problem.center(point)), point, tolerance=tolerance)
        if not end.converged or np.abs(end.point - point).max() < tolerance**2:
            return end
        point = end.point
    return replace(end, converged=False)


def solve(problem: LatticeProblem, method: str, tolerance: float = _TOLERANCE) -> list[Maximum]:
    """Return the method's estimate, followed by any lower ends. ``tolerance`` is EMPL's."""
    if method == "paper":
        return [empl(problem, tolerance)]
    return highest_maxima(problem, _starts(problem))


def explain_failure(problem: LatticeProblem, covariates: Floats) -> None:
    """Raise a DataError if a climb failed for separation or collinearity, naming the terms."""
    regression = fit_logistic(*problem.as_regression(covariates), problem.names)
    lost = regression.separated or np.compress(np.isnan(regression.estimates.values), problem.names)
    stems = {str(name).partition("[")[0] for name in lost}
    advice = "".join(f" For {stem}, {_REMEDIES[stem]}." for stem in _REMEDIES if stem in stems)
    for doubt in regression.warnings:
        if isinstance(doubt, NotEstimableWarning):
            raise DataError(f"{doubt}{advice}")
