"""Walks down the path of penalties until BIC or EBIC is well past its minimum.

The dense networks beyond cost the most, and nothing reads them.
"""

from collections.abc import Iterable
from itertools import chain, pairwise

import numpy as np

from netfield.kernels.precision.solver import GlassoResult, Solver
from netfield.longitudinal.path import Shrinkage, Stage
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_RISES = 3  # of the criterion in a row, before a path may stop
_SKETCHED_SIZE = 200  # past this many variables, only the best networks are solved exactly
_STRAND_SIZE = 800  # and past this many, two solvers take the penalties in turns
_COARSEST_STEP = 0.8  # from one penalty to the next, for sketches to tell the criterion
_SKETCH = 2e-5  # a sweep's change for each variable
_MISCOUNT = 0.0015  # the share of its edges by whose price a sketch may be off


def search(
    stage: Stage, shrinkage: Shrinkage, penalties: Floats, price: float | None, run: Run
) -> dict[int, GlassoResult]:
    """Return networks by their places: all, or given an edge's price, some that hold the best."""
    weights = shrinkage.weights(stage.covariance)
    if price and len(weights) > _SKETCHED_SIZE and penalties[1] > _COARSEST_STEP * penalties[0]:
        return _finalists(stage, weights, penalties, price, run)
    solver = Solver(stage.covariance, weights, penalties[-1])
    networks, criterion = [], []
    for penalty in run.track(penalties, "Penalties"):
        networks.append(network := solver.solve(penalty))
        if price:
            criterion.append(network.n_edges * price - 2 * stage.log_likelihood(network))
            if _is_past_best(criterion, networks):
                break
    return dict(enumerate(networks))


def _is_past_best(criterion: list[float], networks: list[GlassoResult]) -> bool:
    """Whether the criterion keeps rising, and by more and more for each new edge.

    A rise alone says little. Where a common factor enters, its many edges are at first shrunk too
    much to pay their price, and the criterion falls again as they grow.
    """
    if networks[-1].n_edges <= len(networks[-1].diagonal) or len(criterion) <= _RISES:
        return False
    rises = [after - before for before, after in pairwise(criterion[-_RISES - 1 :])]
    if not all(rise > 0 for rise in rises):
        return False
    added = np.maximum(np.diff([network.n_edges for network in networks[-_RISES - 1 :]]), 1)
    return bool(np.all(np.diff(np.divide(rises, added)) > 0))


def _finalists(
    stage: Stage, weights: Floats, penalties: Floats, price: float, run: Run
) -> dict[int, GlassoResult]:
    """Rank the penalties by sketches, and solve the best two and any that are about as good.

    The strands do not depend on ``n_jobs``, so neither does the result.
    """
    threads, covariance = Run(n_jobs=run.n_jobs), stage.covariance
    ways = 1 if len(weights) <= _STRAND_SIZE else 2
    solvers = threads.map(lambda _: Solver(covariance, weights, penalties[-1]), range(ways), "")

    def solve(places: Iterable[int], sketched_to: float | None) -> dict[int, GlassoResult]:
        def strand(way: int) -> list[tuple[int, GlassoResult]]:
            own = (k for k in places if k % ways == way)
            return [(k, solvers[way].solve(penalties[k], sketched_to)) for k in own]

        return dict(sorted(chain(*threads.map(strand, range(ways), ""))))

    sketches: list[GlassoResult] = []
    criterion: list[float] = []
    norms, deviance = [], 0.0
    with run.counter("Penalties", len(penalties)) as advance:
        for k, penalty in enumerate(penalties):
            if k == len(sketches):
                # While the criterion falls the end is far, and threads need not wait as often.
                batch = ways * (2 if k < 2 or criterion[-1] < criterion[-2] else 1)
                sketches += solve(range(k, min(k + batch, len(penalties))), _SKETCH).values()
            norms.append(_norm(sketches[k], weights))
            # Along the path the deviance falls by the penalty times the growth of the norm, which
            # spares each sketch a determinant.
            if k:
                deviance -= np.sqrt(penalty * penalties[k - 1]) * (norms[k] - norms[k - 1])
            criterion.append(sketches[k].n_edges * price + len(stage.samples.values) * deviance)
            advance()
            if _is_past_best(criterion, sketches[: k + 1]):
                break
        best, second = np.argsort(criterion, kind="stable")[:2]
        doubt = price * (3 + _MISCOUNT * sketches[best].n_edges)
        worst = max(criterion[second], criterion[best] + doubt)
        return solve([k for k, value in enumerate(criterion) if value <= worst][::-1], None)


def _norm(network: GlassoResult, weights: Floats) -> float:
    """Return what the penalty multiplies."""
    edges = weights[network.source, network.target] @ np.abs(network.values)
    return float(2 * edges + weights.diagonal() @ network.diagonal)
