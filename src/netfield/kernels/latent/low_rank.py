"""A factor of a correlation matrix of low rank, from few of its rows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpstrf

from netfield.runtime.arrays import Floats, Ints

LEFT_OUT = 1e-4  # the most that the factor may lack of any variance; far below sampling error

_LEAST_PIVOT = 2e-4  # of the largest variance left; a smaller one would magnify rounding


def low_rank_factor(
    entries: Callable[[Ints, Ints | slice], Floats], diagonal: Floats, batch: int
) -> Floats:
    """Return F such that F'F is the matrix, short of at most ``LEFT_OUT`` on the diagonal.

    This is a pivoted Cholesky factorization, which asks for ``entries(rows, columns)``. Each round
    takes its pivots among a ``batch`` of the rows not yet explained, and needs only those in full.
    """
    factor, left = np.empty((0, len(diagonal))), diagonal.copy()
    while len(chosen := np.flatnonzero(left > LEFT_OUT)):
        least = LEFT_OUT
        if len(chosen) > batch:
            spread = chosen[np.arange(batch) * len(chosen) // batch]
            chosen = np.array(sorted({*spread.tolist(), int(left.argmax())}))
            least = max(least, _LEAST_PIVOT * left.max())
        known = factor[:, chosen]
        block = entries(chosen, chosen) - known.T @ known
        np.fill_diagonal(block, left[chosen])  # or rounding would choose among equal variances
        upper, order, rank, _ = dpstrf(block.T, tol=least)
        pivots = chosen[order[:rank] - 1]
        rows = entries(pivots, slice(None)) - factor[:, pivots].T @ factor
        added = dtrsm(1.0, upper[:rank, :rank], rows.T, side=1).T
        factor = np.concatenate([factor, added])
        left -= np.einsum("ij,ij->j", added, added)
        left[chosen] = np.minimum(left[chosen], least)  # whatever rounding says, the loop must end
        batch *= 2 if 2 * rank > batch else 1
    return factor
