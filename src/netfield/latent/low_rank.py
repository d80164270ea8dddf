"""A factor of a correlation matrix of low rank, from few of its rows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpstrf

from netfield.runtime.arrays import Floats, Ints

LEFT_OUT = 1e-4  # of any variance

_LEAST_PIVOT = 2e-4  # of the largest variance left; a smaller one would magnify rounding


def low_rank_factor(rows_at: Callable[[Ints], Floats], diagonal: Floats, batch: int) -> Floats:
    """Return F such that F'F is the matrix, short of at most ``LEFT_OUT`` on the diagonal.

    This is a pivoted Cholesky factorization. Each round asks for a ``batch`` of the rows that are
    not yet explained, and takes its pivots among them.
    """
    factor, left = np.empty((0, len(diagonal))), diagonal.copy()
    while len(chosen := np.flatnonzero(left > LEFT_OUT)):
        least = LEFT_OUT
        if len(chosen) > batch:
            spread = chosen[np.arange(batch) * len(chosen) // batch]
            chosen, least = np.union1d(spread, left.argmax()), max(least, _LEAST_PIVOT * left.max())
        rows = rows_at(chosen) - factor[:, chosen].T @ factor
        upper, order, rank, _ = dpstrf(rows[:, chosen].T, tol=least)
        added = dtrsm(1.0, upper[:rank, :rank], rows[order[:rank] - 1].T, side=1).T
        factor = np.concatenate([factor, added])
        left -= np.einsum("ij,ij->j", added, added)
        left[chosen] = np.minimum(left[chosen], least)  # whatever rounding says, the loop must end
        batch *= 2 if 2 * rank > batch else 1
    return factor
