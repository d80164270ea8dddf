"""Fits a lasting surface with the coefficients, by the Laplace approximation to their marginal.

Each round takes a Newton step in the coefficients and the surface, and one in the surface's
variance and reach. Traces come from random probes, so that a round is linear in the sites.

The maps that are conditioned on also depend on the surface. As in Wooldridge (2005), its mean is
therefore a multiple of those maps, here smoothed by its own covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from netfield.containers.field.sites import Sites
from netfield.lattice.cells import Cells
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.surface.basis import basis
from netfield.lattice.surface.equations import Probes, newton_step, shape_score
from netfield.lattice.surface.expansion import Expansion, SurfaceEquations
from netfield.lattice.surface.posterior import Posterior, Prior
from netfield.lattice.surface.shape import ShapeSearch, mean_variance
from netfield.runtime.arrays import Floats

_PROBES = 16  # they add a sixteenth to the variance of the estimated size and reach
_SEED = 0  # of the probes, so that a fit is a function of its data
_MOST_ROUNDS = 60
_SETTLED = 0.03  # the coefficients' last step, in standard errors
_LONGEST_STEP = 1.0  # in any standardized coefficient, or in the logit at any site


class Surface(NamedTuple):
    """A fitted surface at the sorted sites: ``mean`` from the first maps, plus a random part.

    That has a smooth part whose standard deviation is ``size``, and one of single sites whose is
    ``single``. ``plausible`` is one draw of the whole given the data, as rough as the true surface.
    """

    values: Floats
    smooth: Floats  # the values, less the effects of single sites
    mean: Floats
    plausible: Floats
    size: float
    reach: float
    single: float

    def another(self, sites: Sites, rng: np.random.Generator) -> Floats:
        """Draw a new surface from the same prior."""
        factor = Prior(basis(sites, self.reach, slope=False), self.size**2, self.single**2).factor()
        return np.asarray(self.mean + factor @ rng.standard_normal(factor.shape[1]))


class SurfaceFit(NamedTuple):
    point: Floats
    covariance: Floats
    surface: Surface
    converged: bool


def first_residuals(cells: Cells) -> Floats:
    """Return each site's total over the maps that are conditioned on, less their prevalences."""
    one, observed = (each[: -len(cells.term)] for each in (cells.one, cells.observed))
    shares = one.sum(axis=1, keepdims=True) / np.maximum(observed.sum(axis=1, keepdims=True), 1)
    return np.asarray(np.sum((one - shares) * observed, axis=0))


def _smoothed(prior: Prior, first: Floats) -> tuple[Floats, Floats, float]:
    """Return K times the first maps, standardized; its derivatives in the shape; and 1 / SD."""
    slopes = prior.slopes(first)
    every = np.column_stack([slopes[0] + prior.nugget * first, *slopes])
    per_unit = 1 / (float(every[:, 0].std()) or 1.0)
    every = (every - every.mean(axis=0)) * per_unit
    values = every[:, 0]
    return values, every[:, 1:] - np.outer(values, values @ every[:, 1:] / len(values)), per_unit


def _probes(cells: Cells, rng: np.random.Generator) -> Probes:
    """Scale the signs to how often each site is seen, which lowers the traces' variance."""
    scale = np.sqrt(cells.seen.sum(axis=0))[:, None]
    signs = rng.choice([-1.0, 1.0], (len(scale), _PROBES))
    return Probes(signs * scale, signs / np.where(scale, scale, np.inf))


def _covariance(
    equations: SurfaceEquations, at: Expansion, posterior: Posterior, inverse: Floats
) -> Floats:
    """Return the coefficients' sandwich, from the cells' scores and the surface's own variance."""
    taken_up = posterior.times(at.of_sites)
    of_prior = taken_up.T @ (at.of_sites - at.site_information @ taken_up)
    return np.asarray(
        inverse @ (equations.variance(taken_up) + (of_prior + of_prior.T) / 2) @ inverse.T
    )


def fit_surface(problem: LatticeProblem, start: Floats) -> SurfaceFit:
    """Fit from the estimates without a surface."""
    structure, cells = problem.spatial.structure, problem.workspace.cells
    sites, rng, one_map = structure.sites, np.random.default_rng(_SEED), len(cells.term) == 1
    first, probes = first_residuals(cells), _probes(cells, rng)
    # Only a site that can be 1 again and again shows a lasting effect of its own.
    repeats = not (one_map or structure.absorbing)
    search = ShapeSearch(sites, one_map and bool(structure.graphs))
    point, surface, errors = np.append(start, 0.0), np.zeros(len(sites)), 0 * probes.left
    for rounds in range(_MOST_ROUNDS):
        variance, reach, nugget = search.shape
        prior = Prior(basis(sites, reach), variance, nugget)
        mean, mean_slope, per_unit = _smoothed(prior, first)
        equations = SurfaceEquations(problem, point, mean, surface)
        at = equations.expand(errors, probes.right)
        posterior = Posterior(prior, at.site_information)
        step = newton_step(at, posterior, point, surface, probes)
        of_shape = shape_score(at, posterior, step, probes, point[-1] * mean_slope)
        to_come = search.advance(of_shape)
        longest = np.abs(np.append(step.move, step.surface - surface)).max()
        share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        point, surface = point + share * step.move, surface + share * (step.surface - surface)
        errors = step.probed
        moves = np.maximum(np.abs(step.move), to_come) / np.sqrt(np.abs(np.diag(step.inverse)))
        settled = bool(rounds and moves.max() < _SETTLED)
        if converged := settled and not (repeats and search.admit_nugget()):
            break

    covariance = _covariance(equations, at, posterior, step.inverse) + search.added_covariance
    values = surface + point[-1] * mean
    smooth = prior.slopes(step.pull + point[-1] * per_unit * first)[0] if nugget else values
    wider = prior._replace(variance=mean_variance(variance, of_shape))
    error = Posterior(wider, at.site_information).draw(rng)
    # The shape's own error counts twice in a prediction's (Prasad and Rao 1990).
    error *= np.sqrt(1 + 2 * search.added_variance / (error.var() + 1e-300))
    found = Surface(
        values,
        smooth + np.mean(values - smooth),
        point[-1] * mean,
        values + error,
        math.sqrt(variance),
        reach,
        math.sqrt(nugget),
    )
    return SurfaceFit(point[:-1], covariance[:-1, :-1], found, converged)
