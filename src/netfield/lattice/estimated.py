"""One problem's estimates with their covariance, with or without a surface."""

from typing import NamedTuple

import numpy as np

from netfield.inference.estimates import Estimates
from netfield.inference.maximize import Maximum
from netfield.lattice.diagnosis.trend import trend_pvalue
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.surface.estimate import Surface, fit_surface
from netfield.runtime.arrays import Floats


class Estimated(NamedTuple):
    """``maxima`` are those that were reached, highest first. ``trend`` is that test's p-value."""

    estimates: Estimates
    maxima: list[Maximum]
    trend: float = 1.0
    surface: Surface | None = None


def _in_data_units(problem: LatticeProblem, point: Floats, standardized: Floats) -> Estimates:
    units = np.column_stack([problem.reported(axis) for axis in np.eye(len(point))])
    covariance = units @ standardized @ units.T
    unusable = ~(np.diag(covariance) > 0)
    covariance[unusable] = covariance[:, unusable] = np.nan
    return Estimates(problem.reported_names, units @ point, covariance)


def estimated(
    problem: LatticeProblem, maxima: list[Maximum], method: str, surface: bool
) -> Estimated:
    """Complete the maxima without a surface: add their covariance, or go on to fit one."""
    best, found, wider, at = maxima[0], None, problem, maxima[0].point
    if surface:
        point, covariance, found, converged = fit_surface(problem, best.point)
        wider, at = problem.with_covariates([found.values], point, 1.0)
        best = Maximum(point, wider.value(at), best.hessian, converged, best.evaluations)
        maxima = [best]
    if not best.converged:
        unknown = np.full_like(best.hessian, np.nan)
        return Estimated(_in_data_units(problem, best.point, unknown), maxima, surface=found)
    parts = wider.sandwich_parts(at)
    if not surface:
        # Without a coupling the pseudo-likelihood is the likelihood. The paper takes it for one.
        is_likelihood = method == "paper" or not problem.spatial.degrees
        covariance = best.covariance if is_likelihood else problem.sandwich(parts)
    estimates = _in_data_units(problem, best.point, covariance)
    return Estimated(estimates, maxima, trend_pvalue(parts), found)
