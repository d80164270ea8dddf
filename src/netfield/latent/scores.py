"""The efficient score for delta at each point of a grid, and its supremum under the null.

At grid point g, node i adds ``residual[i] * leverage[i, g]``, the U* of Zhang et al., section 3.
That matrix is never held: it is made a block of nodes and a piece of the grid at a time.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from netfield.latent.problem import Problem
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run, raise_if_cancelled

POINTS_A_PIECE = 2048
DRAWS_A_BATCH = 1024

_NODES_A_BLOCK = 256
_MOST_TASKS = 8  # fixed, so that the order of the sums does not depend on n_jobs
_BLOCKS_A_TASK = 16  # at least


class Scores:
    """The standardized scores at up to ``POINTS_A_PIECE`` gammas in standard units.

    ``statistics`` holds their squares, and ``skewness`` their skewness under the null. With
    ``correlated``, the pass over the nodes also gathers what ``normal_suprema`` needs.
    """

    def __init__(self, problem: Problem, grid: Floats, run: Run, correlated: bool) -> None:
        nodes, beta = problem.nodes, problem.null.coef
        self._columns, self._own, self._run = nodes.susceptibility, nodes.own, run
        self._minus_grid = -grid.T
        self._chance = expit(beta @ nodes.own)
        self._residual = nodes.outcome - self._chance
        self._pull = beta[1:] @ nodes.neighbors
        variance = self._chance * (1 - self._chance)
        third = variance * (1 - 2 * self._chance)

        # The paper's B*, with both its terms, and its information matrix.
        drift = nodes.own * (variance * self._pull)
        drift[1:] -= nodes.neighbors * self._residual
        (coupling,) = self._sum(lambda rows: [drift[:, rows] @ self._prior(rows)])
        self._projection = problem.null.estimates.covariance @ coupling

        def moments(rows: slice) -> list[Floats]:
            leverage, residual = self._leverage(rows), self._residual[rows]
            power = leverage * leverage
            sums = [residual @ leverage, residual**2 @ power, variance[rows] @ power]
            power *= leverage
            sums.append(third[rows] @ power)
            if correlated:
                leverage *= residual[:, None]
                sums.append(leverage.T @ leverage)
            return sums

        score, observed, expected, lopsided, *self._products = self._sum(moments)
        self._scale = 1 / np.sqrt(np.where(observed > 0, observed, np.inf))
        self.statistics: Floats = (score * self._scale) ** 2
        self.skewness: Floats = lopsided / np.maximum(expected**1.5, np.finfo(float).tiny)

    def _prior(self, rows: slice) -> Floats:
        odds: Floats = self._columns[:, rows].T @ self._minus_grid
        np.exp(np.clip(odds, -60.0, 60.0, out=odds), out=odds)
        odds += 1.0
        return np.reciprocal(odds, out=odds)

    def _leverage(self, rows: slice) -> Floats:
        leverage = self._prior(rows)
        leverage *= self._pull[rows, None]
        leverage -= self._own[:, rows].T @ self._projection
        return leverage

    def _sum(self, terms: Callable[[slice], list[NDArray[Any]]]) -> list[NDArray[Any]]:
        """Add up new arrays over the blocks of nodes."""

        def total(parts: Iterator[list[NDArray[Any]]]) -> list[NDArray[Any]]:
            sums = next(parts)
            for part in parts:
                raise_if_cancelled()
                for running, term in zip(sums, part, strict=True):
                    running += term
            return sums

        starts = np.arange(0, len(self._pull), _NODES_A_BLOCK)
        tasks = np.array_split(starts, np.clip(len(starts) // _BLOCKS_A_TASK, 1, _MOST_TASKS))
        partial = self._run.map(
            lambda task: total(terms(slice(i, i + _NODES_A_BLOCK)) for i in task), tasks, "Scores"
        )
        return total(iter(partial))

    def normal_suprema(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draw the paper's (3.5). Given the data its sums are jointly normal, so draw them so."""
        correlation = self._products[0] * np.outer(self._scale, self._scale)
        # Near points make the matrix singular; this adds one part in 10^8 to each variance.
        factor = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation)))
        batches = np.diff([*range(0, draws, DRAWS_A_BATCH), draws])
        sums = (rng.standard_normal((batch, len(factor))) @ factor.T for batch in batches)
        return np.concatenate([np.abs(batch).max(axis=1) ** 2 for batch in sums])

    def resampled_suprema(self, draws: int, key: tuple[int, int], outcomes: bool) -> Floats:
        """Draw a batch node by node: new null residuals, or else normal multiples of the old.

        The key alone sets the draws, so every piece of a grid sees the same ones. Single precision
        doubles the speed, and its error is far below that of sampling.
        """

        def sums(rows: slice) -> list[NDArray[Any]]:
            rng = np.random.default_rng([*key, rows.start])
            leverage = (self._leverage(rows) * self._scale).astype(np.float32)
            leverage[np.abs(leverage) < 1e-15] = 0.0  # subnormal squares would be very slow
            shape = (draws, len(leverage))
            if not outcomes:
                leverage *= self._residual[rows, None]
                return [rng.standard_normal(shape, np.float32) @ leverage]
            chance = self._chance[rows].astype(np.float32)
            residual = (rng.random(shape, np.float32) < chance) - chance
            return [residual @ leverage, residual**2 @ leverage**2]

        score, *variance = self._sum(sums)
        squares = score**2 / (np.maximum(variance[0], 1e-30) if outcomes else 1.0)
        suprema: Floats = squares.max(axis=1).astype(np.float64)
        return suprema
