"""Tests of shared causes that a fit leaves out, and may have taken for an effect of neighbors."""

import numpy as np
from scipy.special import chdtrc, expit, ndtr

from netfield.containers.container import record_of
from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.containers.graph.network import Network
from netfield.inference.advice import AddTerms, Remedy, with_remedy
from netfield.kernels.lattice.slabs import slabs
from netfield.lattice.estimate import solve
from netfield.lattice.estimated import Estimated
from netfield.lattice.problem import LatticeProblem
from netfield.lattice.process import LatticeProcess
from netfield.lattice.surface.basis import COARSE, basis
from netfield.lattice.surface.estimate import first_residuals
from netfield.networks.node_terms import degree_terms
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import MisfitWarning, NetfieldWarning

USUAL_ALPHA = 0.05
_SURFACE_LEVEL = 0.01  # as for a trend
_REACH = 1.5  # in spacings. Wider patches are found too, and pass for spread only if strong.
_TELLING_FALL = 3.0  # a smaller fall of a squared z is no sign that degree is at work


def shared_cause_doubts(
    data: Field | Graph, problem: LatticeProblem, found: Estimated, process: LatticeProcess
) -> list[NetfieldWarning]:
    """Look for another cause of a finding: of spread in a field, or of agreement on a graph."""
    structure, estimates = problem.spatial.structure, found.estimates
    names = structure.spatial_names if isinstance(data, Graph) else structure.past_names
    rows = [estimates.names.index(name) for name in names]
    if not np.any(estimates.pvalues[rows] <= USUAL_ALPHA):
        return []
    if isinstance(data, Graph):
        square = float(estimates.values[rows[0]] / estimates.errors[rows[0]]) ** 2
        return _degree_doubts(problem, record_of(data), square)
    if found.surface is not None or not structure.sites.located:
        return []
    return _surface_doubts(problem, found.maxima[0].point, process, process._on(data)[2])


def _surface_pvalue(
    problem: LatticeProblem, point: Floats, process: LatticeProcess, offsets: Floats
) -> float:
    """Test whether a site's state follows the earlier residuals of the sites around it.

    That is the score test of a surface's variance, less the pairs of cells in one map, which
    ``spatial`` describes, and those at one site. It needs no allowance for the dependence in time,
    since the earlier residuals are known when a map is drawn.
    """
    sites, cells = problem.spatial.structure.sites, problem.workspace.cells
    smoother = basis(sites, _REACH * sites.spacing, COARSE, slope=False)
    around, total = np.empty(cells.term.shape), first_residuals(cells)
    for rows in slabs(around):
        logit, term = process._dynamics.conditional(offsets, cells, rows)[0], cells.term[rows]
        residual = np.where(term, cells.lagged(0)[rows] - expit(logit), 0.0)
        residual -= term * (residual.sum(axis=1) / np.maximum(term.sum(axis=1), 1))[:, None]
        earlier = total + residual.cumsum(axis=0) - residual
        around[rows], total = smoother.correlate(earlier.T).T - earlier, earlier[-1] + residual[-1]
    wider, at = problem.with_covariates([around], point, 0.0)
    parts, added = wider.sandwich_parts(at), len(problem.workspace.covariates)
    # This column of the inverse takes from the score what the fitted terms explain.
    contrast = np.linalg.pinv(parts.information, hermitian=True)[added]
    variance = contrast @ parts.meat @ contrast
    return float(ndtr(-contrast @ parts.gradient / np.sqrt(variance))) if variance > 0 else 1.0


def _surface_doubts(
    problem: LatticeProblem, point: Floats, process: LatticeProcess, offsets: Floats
) -> list[NetfieldWarning]:
    """Warn if patches of the field are lastingly more prone than others."""
    if (pvalue := _surface_pvalue(problem, point, process, offsets)) >= _SURFACE_LEVEL:
        return []
    patches = MisfitWarning(
        f"Cases keep arising in the same patches of the field, more than the model allows (score "
        f"test, p = {pvalue:.1g}). A lasting effect of place, such as soil, passes for spread."
    )
    remedy = Remedy({"surface": True}, {"surface": True, "method": "corrected"})
    return [with_remedy(patches, remedy)]


def _degree_doubts(
    problem: LatticeProblem, network: Network, square: float
) -> list[NetfieldWarning]:
    """Warn if a graph's coupling, whose squared z is given, fades once degree is a covariate.

    The model can mimic an effect of degree: neighbors centered too low each add to the logit. It
    then fits nearly as well, so this takes a second fit.
    """
    recipe, degree = problem.workspace.regressors.encoding.recipe, network.degree()
    if not (terms := degree_terms(network, recipe)):
        return []
    columns = [np.sqrt(degree) if "sqrt" in term else degree for term in terms]
    scaled = [(each - each.mean()) / each.std() for each in columns]
    wider = problem.with_covariates(scaled, np.zeros(len(problem.names)), 0.0)[0]
    if not (best := solve(wider, "corrected")[0]).converged:
        return []
    variance = wider.sandwich(wider.sandwich_parts(best.point))[-1, -1]
    adjusted = best.point[-1] ** 2 / variance if variance > 0 else np.inf
    if (pvalue := chdtrc(1, adjusted)) <= USUAL_ALPHA or square < adjusted + _TELLING_FALL:
        return []
    doubt = MisfitWarning(
        "The nodes' degree may explain this result: allowing for it, spatial is "
        f"{best.point[-1] * wider.scale[-1]:.2g} (p = {pvalue:.2g}). A sum over neighbors grows "
        "with their number, so outcomes that depend on degree look like agreement."
    )
    return [with_remedy(doubt, Remedy({"covariates": AddTerms(terms, recipe.variables)}))]
