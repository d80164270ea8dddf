"""Solves the graphical lasso down the path of penalties, as far as the rule needs.

BIC and EBIC are the deviance plus a price for each edge. Under them the search stops once the
criterion is well past its minimum, since the dense networks beyond cost the most.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import numpy as np

from netfield.kernels.precision.solver import GlassoResult, GlassoSolver
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.path import Shrinkage
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

# All were set by trial. They decide how much is solved, and should not change what is chosen.
_RISES = 3  # of the criterion in a row, before the search may stop
_ROUGH_SEARCH_SIZE = 200  # variables, past which rough solutions rank the penalties
_TWO_SOLVER_SIZE = 800  # variables, past which a solution takes long enough to be worth a thread
_COARSEST_STEP = 0.8  # a penalty over the one before; a coarser path is no basis for an integral
_ROUGH_TOLERANCE = 2e-5  # a sweep's change for each variable
_MISCOUNTED_EDGES, _MISCOUNTED_SHARE = 3, 0.0015  # allowed for in a rough solution's criterion


def search(
    data: CompletedData, shrinkage: Shrinkage, penalties: Floats, price: float | None, run: Run
) -> dict[int, GlassoResult]:
    """Return networks by the index of their penalty.

    Without the ``price`` of an edge, all are solved. With it, only some, among them the best.
    """
    weights = shrinkage.weights(data.covariance)
    if price and len(weights) > _ROUGH_SEARCH_SIZE and penalties[1] > _COARSEST_STEP * penalties[0]:
        return _rough_search(data, weights, penalties, price, run)
    solver = GlassoSolver(data.covariance, weights, penalties[-1])
    networks, criterion = [], []
    for penalty in run.track(penalties, "Penalties"):
        networks.append(network := solver.solve(penalty))
        if price:
            criterion.append(network.n_edges * price - 2 * data.log_likelihood(network))
            if _is_past_best(criterion, networks):
                break
    return dict(enumerate(networks))


def _is_past_best(criterion: list[float], networks: list[GlassoResult]) -> bool:
    """Whether to stop: the criterion keeps rising, and by more and more for each new edge.

    A rise alone says little. Where a common factor enters, its many edges are at first shrunk too
    much to pay their price, and the criterion falls again as they grow. For the same reason the
    search goes on until there are more edges than variables.
    """
    if networks[-1].n_edges <= len(networks[-1].diagonal) or len(criterion) <= _RISES:
        return False
    rises = [after - before for before, after in pairwise(criterion[-_RISES - 1 :])]
    if not all(rise > 0 for rise in rises):
        return False
    added = np.maximum(np.diff([network.n_edges for network in networks[-_RISES - 1 :]]), 1)
    return bool(np.all(np.diff(np.divide(rises, added)) > 0))


def _rough_search(
    data: CompletedData, weights: Floats, penalties: Floats, price: float, run: Run
) -> dict[int, GlassoResult]:
    """Rank the penalties by rough solutions, and solve only the contenders exactly.

    A rough solution has no determinant. But along the path a sample's deviance falls by the
    penalty times the growth of the penalized norm, so it is found by integrating that. With 400
    variables this halves the time of a fit.
    """
    solvers = _AlternatingSolvers(data.covariance, weights, penalties, run.n_jobs)
    rough, networks, norms, criterion = solvers.rough_path(), [], [], []
    n, deviance = data.shape[0], 0.0
    for k, penalty in enumerate(run.track(penalties, "Penalties")):
        networks.append(network := next(rough))
        norms.append(_penalized_norm(network, weights))
        if k:
            deviance -= np.sqrt(penalty * penalties[k - 1]) * (norms[k] - norms[k - 1])
        criterion.append(network.n_edges * price + n * deviance)
        if _is_past_best(criterion, networks):
            break
    return solvers.solve(_contenders(criterion, networks, price)[::-1])  # from where they stand


def _contenders(criterion: list[float], networks: list[GlassoResult], price: float) -> list[int]:
    """Return the best two, and any that trail the best by no more than its miscounted edges."""
    best, second = np.argsort(criterion, kind="stable")[:2]
    margin = price * (_MISCOUNTED_EDGES + _MISCOUNTED_SHARE * networks[best].n_edges)
    worst = max(criterion[second], criterion[best] + margin)
    return [k for k, value in enumerate(criterion) if value <= worst]


def _penalized_norm(network: GlassoResult, weights: Floats) -> float:
    """Return the weighted sum of absolute entries, which the penalty multiplies."""
    edges = weights[network.source, network.target] @ np.abs(network.values)
    return float(2 * edges + weights.diagonal() @ network.diagonal)


class _AlternatingSolvers:
    """Shares a large path between threads: one solver takes the even penalties, and one the odd.

    The number of solvers does not depend on ``n_jobs``, so neither does the result.
    """

    def __init__(self, covariance: Floats, weights: Floats, penalties: Floats, n_jobs: int) -> None:
        self._penalties, self._threads = penalties, Run(n_jobs=n_jobs)
        self._count = 1 if len(weights) <= _TWO_SOLVER_SIZE else 2
        self._solvers = self._threads.map(
            lambda _: GlassoSolver(covariance, weights, penalties[-1]), range(self._count), ""
        )

    def solve(
        self, indices: Sequence[int], rough_tolerance: float | None = None
    ) -> dict[int, GlassoResult]:
        """Solve these penalties, in this order."""

        def share_of(solver: int) -> list[tuple[int, GlassoResult]]:
            own = (k for k in indices if k % self._count == solver)
            solve = self._solvers[solver].solve
            return [(k, solve(self._penalties[k], rough_tolerance)) for k in own]

        return dict(sorted(chain(*self._threads.map(share_of, range(self._count), ""))))

    def rough_path(self) -> Iterator[GlassoResult]:
        """Yield a rough solution for each penalty, as they are asked for."""
        indices = range(len(self._penalties))
        for first in indices[:: self._count]:
            yield from self.solve(indices[first : first + self._count], _ROUGH_TOLERANCE).values()
