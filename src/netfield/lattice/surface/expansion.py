"""The estimating equations of the coefficients and of a surface, and their derivatives.

With residuals r, weights W = p (1 - p) and couplings C, a surface moves one map's logits by
G = I - C diag(d), where d is each centering's slope. The surface needs a score whose variance is
its information, or its size would be misjudged. The pseudo-likelihood's is not one, but the
likelihood's is, which to first order in the couplings is

    centered:      r              with information W - W C W
    not centered:  r + V C r      with information W + W C W,

where V is W at the map's prevalence, so that it reads no neighbor's state. The covariates must take
the same score, since a surface can mimic them. The couplings keep that of the pseudo-likelihood.

Arrays here have the sites in their sorted order, along their first axis.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from netfield.kernels.lattice.neighbor_graph import sums, to_matrix
from netfield.lattice.problem import LatticeProblem
from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

_LEAST_INFORMATION = 0.1  # of a site's weight; the first order leaves none at the phase transition


class MapTerms(NamedTuple):
    """One map, with a row for each site. Where a cell is no term, r and W are 0."""

    chance: Floats
    residual: Floats
    weight: Floats
    center_slope: Floats  # d if centered, and else V
    by_coefficient: Floats  # the derivatives of the logit
    instruments: Floats  # what multiplies r in the coefficients' score


class Expansion(NamedTuple):
    """The two scores, and how fast each falls as the coefficients and the surface rise."""

    score: Floats
    information: Floats
    site_score: Floats
    site_information: Any  # sparse
    on_sites: Floats  # (sites, coefficients): of the sites' score, in the coefficients
    of_sites: Floats  # (sites, coefficients): of the coefficients' score, in the surface


class SurfaceEquations:
    """The equations at one point: the problem's, then the coefficient of ``covariate``."""

    def __init__(
        self, problem: LatticeProblem, point: Floats, covariate: Floats, surface: Floats
    ) -> None:
        self._problem, self._point, self._covariate = problem, point, covariate
        self._lasting = surface + point[-1] * covariate
        self._graphs = problem.spatial.structure.graphs
        self._scales = problem.scale[problem.n_columns :]
        self._couplings = self._scales * point[problem.n_columns : -1]

    def _coupled(self, values: Floats) -> Floats:
        """Multiply by C."""
        pairs = zip(self._couplings, self._graphs, strict=True)
        return sum((c * sums(graph, values.T).T for c, graph in pairs), np.zeros(values.shape))

    def _passed(self, slope: Floats, values: Floats, transposed: bool = False) -> Floats:
        """Multiply by G."""
        if not self._problem.n_centering:
            return values
        return values - (
            slope * self._coupled(values) if transposed else self._coupled(slope * values)
        )

    def _as_score(self, slope: Floats, values: Floats, transposed: bool = False) -> Floats:
        """Multiply by what turns residuals into the surface's score."""
        if self._problem.n_centering:
            return values
        return values + (
            self._coupled(slope * values) if transposed else slope * self._coupled(values)
        )

    def _maps(self) -> Iterator[MapTerms]:
        problem, point, lasting = self._problem, self._point, self._lasting
        cells, moving = problem.workspace.cells, problem.n_centering
        for t in np.flatnonzero(cells.term.any(axis=1)).tolist():
            raise_if_cancelled()
            columns, state, seen = problem.columns_at(t), cells.lagged(0)[t], cells.seen[t]
            if moving:
                center = usual = expit(columns[:, :moving] @ point[:moving] + lasting)
            else:
                center = np.full(len(seen), 0.5 * (problem.centering == "half"))
                around = self._coupled((state[seen].mean() - center) * seen)
                usual = expit(columns @ point[: problem.n_columns] + lasting + around)
            slope, deviation = (usual * (1 - usual) * seen)[:, None], (state - center) * seen
            pairs = zip(self._scales, self._graphs, strict=True)
            columns = np.column_stack(
                [columns, *(s * sums(g, deviation) for s, g in pairs), self._covariate]
            )
            chance = expit(columns[:, :-1] @ point[:-1] + lasting)[:, None]
            slopes, centered, own = (
                columns.copy(),
                [*range(moving), -1],
                [*range(problem.n_columns), -1],
            )
            slopes[:, centered] = self._passed(slope, columns[:, centered])
            columns[:, own] = self._as_score(slope, columns[:, own], transposed=True)
            term = cells.term[t][:, None]
            residual, weight = term * (state[:, None] - chance), term * chance * (1 - chance)
            yield MapTerms(chance, residual, weight, slope, slopes, columns)

    def expand(self, errors: Floats, probes: Floats) -> Expansion:
        """Expand the equations' means over the errors of the surface.

        The mean product of the columns of ``errors`` and ``probes`` is those errors' covariance S.
        It enters through the curve of the logistic function, and through the centering.
        Without it the fitted surface would take up part of what neighbors do.
        """
        size, (n_sites, n_probes) = len(self._point), probes.shape
        score, information = np.zeros(size), np.zeros((size, size))
        on_sites, of_sites = np.zeros((n_sites, size + 2)), np.zeros((n_sites, size))
        weights = []
        for chance, residual, weight, slope, slopes, instruments in self._maps():
            left, right = weight * self._passed(slope, errors), self._passed(slope, probes)
            leverage = np.einsum("ij,ij->i", left, right)[:, None] / n_probes
            expected = residual - leverage * (0.5 - chance)
            score += expected[:, 0] @ instruments
            for c, graph in enumerate(self._graphs if self._problem.n_centering else ()):
                shared = np.sum(sums(graph, left.T).T * slope * probes) / n_probes
                score[self._problem.n_columns + c] += self._scales[c] * shared
            weighted, level = weight * slopes, weight * self._passed(slope, np.ones((n_sites, 1)))
            information += instruments.T @ weighted
            on_sites += self._as_score(slope, np.hstack([weighted, expected, level]))
            of_sites += self._passed(slope, weight * instruments, transposed=True)
            weights.append(weight[:, 0])
        site_score, row_sums = on_sites.T[size:]
        matrix = self._site_information(weights, row_sums)
        return Expansion(score, information, site_score, matrix, on_sites[:, :size], of_sites)

    def _site_information(self, weights: list[Floats], row_sums: Floats) -> Any:
        """Return the information, with exact row sums as far as its diagonal stays dominant.

        A level surface and the intercept must cancel exactly, since no data tell them apart.
        """
        matrix: Any = sparse.csr_array((len(row_sums), len(row_sums)))
        for coupling, graph in zip(self._couplings, self._graphs, strict=True):
            matrix += to_matrix(graph) * (-coupling if self._problem.n_centering else coupling)
        counts = np.diff(matrix.indptr)
        matrix.data *= sum(np.repeat(each, counts) * each[matrix.indices] for each in weights)
        least = abs(matrix).sum(axis=1) + _LEAST_INFORMATION * sum(weights)
        return sparse.csr_array(
            matrix + sparse.diags(np.maximum(row_sums - matrix.sum(axis=1), least))
        )

    def variance(self, taken_up: Floats) -> Floats:
        """Return that of the coefficients' score less ``taken_up'`` times the sites' score."""
        meat, neighbors = np.zeros((len(self._point),) * 2), self._problem.spatial.structure.union
        for _, residual, _, slope, _, instruments in self._maps():
            scores = (residual * (instruments - self._as_score(slope, taken_up, transposed=True))).T
            meat += scores @ (scores + sums(neighbors, scores)).T
        return meat
