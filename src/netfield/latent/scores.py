"""The efficient score for delta at each point of a grid, and its supremum under the null.

At grid point g, node i adds ``residual[i] * leverage[i, g]``, the U* of Zhang et al., section 3.
The leverage is the node's network term times its chance of being susceptible at g, less the part
that estimating beta takes up. That matrix is made a block of nodes and a piece of the grid
at a time, and kept only if small.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from netfield.inference.logistic import Logistic
from netfield.kernels.latent.low_rank import low_rank_factor
from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run, raise_if_cancelled

_Array: TypeAlias = NDArray[Any]  # of either precision

# These bound the temporary arrays: a block's terms take 16 MB, and a batch's sums 8 MB.
POINTS_A_PIECE = 2048
_DRAWS_A_BATCH = 1024
_NODES_A_BLOCK = 2048
_NODES_A_STREAM = 256  # nodes that share a stream of random numbers
_MOST_TASKS = 8  # fixed, so that the order of the sums does not depend on n_jobs
_BLOCKS_A_TASK = 4  # at least, so that a task outweighs the cost of handing it to a thread
_ALL = slice(None)
# Keeping the terms saves a third of a test's time, and keeping the chances a fifth.
_MOST_KEPT = 2**26  # terms, which take 256 MB; beyond, they are made anew for each use
_MOST_CHANCES = 2**20  # more would leave the cache, and cost as much to read as to compute
# How many rows of the correlations to compute at once: more if each request recomputes the terms.
_ROWS_IF_KEPT, _ROWS_IF_MADE = 32, 128


def grid_pieces(nodes: LatentNodes, grid: Floats) -> list[SusceptibilityGrid]:
    """Cut gammas in standard units into pieces, which serve any null model on these nodes."""
    keep = len(nodes.outcome) * len(grid) <= _MOST_CHANCES
    return [
        SusceptibilityGrid(nodes.susceptibility, grid[first : first + POINTS_A_PIECE], keep)
        for first in range(0, len(grid), POINTS_A_PIECE)
    ]


def _tasks(n_nodes: int, block_size: int) -> list[list[slice]]:
    """Cut the nodes into blocks, and deal those out into tasks for threads."""
    firsts = range(0, n_nodes, block_size)
    blocks = [slice(first, min(first + block_size, n_nodes)) for first in firsts]
    n_tasks = min(max(len(blocks) // _BLOCKS_A_TASK, 1), _MOST_TASKS)
    return [blocks[first::n_tasks] for first in range(n_tasks)]


class GridScores:
    """The standardized scores on one piece of a grid.

    ``statistics`` holds their squares, and ``skewness`` their skewness under the null.
    With ``keep``, the nodes' terms stay in memory for ``normal_suprema``, if they fit.
    """

    def __init__(
        self,
        nodes: LatentNodes,
        null: Logistic,
        grid: SusceptibilityGrid,
        run: Run,
        keep: bool = False,
    ) -> None:
        self._nodes, self._grid, self._run = nodes, grid, run
        self._chance = chance = expit(null.coef @ nodes.own)
        self._residual = residual = nodes.outcome - chance
        pull, variance = null.coef[1:] @ nodes.neighbors, chance * (1 - chance)
        self._by_node = np.array([pull, variance, variance * (1 - 2 * chance)])

        # Estimating beta shifts the score by the paper's B*, its derivative in beta, times beta's
        # error. The last row gives the terms' rough size, to scale them for single precision.
        drift = np.vstack([nodes.own * (variance * pull), np.abs(pull) / len(pull)])
        drift[1:-1] -= nodes.neighbors * residual
        sums = self._sum(lambda rows: grid.sums(drift, rows))
        self._shifts = -sums[:, :-1] @ null.estimates.covariance.T
        self._unit = 1 / np.where(sums[:, -1] > 0, sums[:, -1], np.inf)
        self._kept: dict[int, _Array] = {}

        def moments(rows: slice) -> Floats:
            totals, terms = self._terms(rows, self._unit, residual)
            if keep and len(pull) * len(grid) <= _MOST_KEPT:
                self._kept[rows.start] = terms
            return totals

        score, observed, expected, third_moment = self._sum(moments).T
        self._scale = 1 / np.sqrt(np.where(observed > 0, observed, np.inf))
        self.statistics: Floats = (score * self._scale) ** 2
        self.skewness: Floats = third_moment / np.maximum(expected**1.5, np.finfo(float).tiny)

    def _terms(
        self,
        rows: slice,
        scale: Floats,
        factor: Floats,
        points: Ints | slice = _ALL,
        exact: bool = False,
    ) -> tuple[Floats, _Array]:
        """Return some nodes' moments, and their (points, nodes) leverages times both factors."""
        leverage = self._nodes.own, self._shifts, self._by_node
        return self._grid.terms(leverage, (scale, factor), rows, points, exact)

    def _sum(self, term: Callable[[slice], _Array], size: int = _NODES_A_BLOCK) -> _Array:
        """Add up new arrays over the blocks of nodes."""

        def total(parts: "Iterator[_Array]") -> _Array:
            running = next(parts)
            for part in parts:
                raise_if_cancelled()
                running += part
            return running

        count = len(self._residual)
        if count <= size:
            raise_if_cancelled()
            return term(slice(0, count))
        tasks = _tasks(count, size)
        return total(iter(self._run.map(lambda task: total(map(term, task)), tasks, "Scores")))

    def _correlations(self, points: Ints, others: Ints | slice) -> Floats:
        """Return those of some points' scores with themselves or with all, in single precision."""

        def products(rows: slice) -> _Array:
            if (kept := self._kept.get(rows.start)) is None:
                terms = self._terms(rows, self._unit, self._residual, others)[1]
            else:
                terms = kept[others]
            return np.asarray((terms if others is points else terms[points]) @ terms.T)

        scale = self._scale / np.where(self._unit > 0, self._unit, np.inf)
        correlations: Floats = self._sum(products) * np.outer(scale[points], scale[others])
        return correlations

    def _full_factor(self) -> Floats:
        def products(rows: slice) -> Floats:
            terms = self._terms(rows, self._scale, self._residual, exact=True)[1]
            return np.asarray(terms @ terms.T)

        correlation = self._sum(products)
        # Near points make the matrix singular; this adds one part in 10^8 to each variance.
        return np.asarray(np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation))).T)

    def normal_suprema(self, draws: int, rng: np.random.Generator, full_rank: bool) -> Floats:
        """Draw the paper's (3.5). Given the data its sums are jointly normal, so draw them so.

        The scores are smooth in gamma, so a few dozen of them nearly determine all the others.
        """
        factor: _Array
        if full_rank:
            factor = self._full_factor()
        else:
            variances = (self._scale > 0).astype(float)
            rows = _ROWS_IF_KEPT if self._kept else _ROWS_IF_MADE
            factor = low_rank_factor(self._correlations, variances, rows).astype(np.float32)
        suprema = np.empty(draws)
        for batch in np.split(suprema, range(_DRAWS_A_BATCH, draws, _DRAWS_A_BATCH)):
            raise_if_cancelled()
            sums = factor.T @ rng.standard_normal((len(batch), len(factor))).T.astype(factor.dtype)
            batch[:] = np.abs(sums, out=sums).max(axis=0)
        return suprema**2

    def resampled_suprema(self, draws: int, key: int, outcomes: bool) -> Floats:
        """Draw node by node: new null residuals, or else normal multiples of the old."""
        batches = [
            self._resampled_batch(min(_DRAWS_A_BATCH, draws - first), (key, first), outcomes)
            for first in range(0, draws, _DRAWS_A_BATCH)
        ]
        return np.concatenate(batches)

    def _resampled_batch(self, draws: int, key: tuple[int, int], outcomes: bool) -> Floats:
        """Return one batch of those draws.

        The key alone sets the draws, so every piece of a grid sees the same ones. Single precision
        doubles the speed, and its error is far below that of sampling.
        """
        factor = np.ones(len(self._residual)) if outcomes else self._residual

        def sums(rows: slice) -> _Array:
            rng = np.random.default_rng([*key, rows.start])
            terms = self._terms(rows, self._scale, factor)[1].T
            shape = (draws, len(terms))
            if not outcomes:
                return np.asarray(rng.standard_normal(shape, np.float32) @ terms)[None]
            chance = self._chance[rows].astype(np.float32)
            residual = (rng.random(shape, np.float32) < chance) - chance
            both = np.empty((2, draws, terms.shape[1]), np.float32)
            np.matmul(residual, terms, out=both[0])
            terms += 1e-8  # rounds to zero what would have a subnormal square, which is very slow
            terms -= 1e-8
            np.matmul(residual**2, terms**2, out=both[1])
            return both

        score, *variance = self._sum(sums, _NODES_A_STREAM)
        squares = score**2 / (np.maximum(variance[0], 1e-30) if outcomes else 1.0)
        suprema: Floats = squares.max(axis=1).astype(np.float64)
        return suprema
