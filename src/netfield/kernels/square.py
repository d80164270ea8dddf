"""Matrices with a row and a column for each parameter, handled so that Ctrl-C is answered."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from netfield.kernels import dense
from netfield.runtime.arrays import Floats, Mask


def by_rows(make: Callable[[slice], Floats], size: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Fill a square matrix by blocks of rows. Just to touch a new 0.8 GB takes over a second."""
    result = np.empty((size, size), dtype)
    for rows in dense.blocks(size):
        result[rows] = make(rows)
    return result


def in_single_precision(matrix: Floats) -> NDArray[Any]:
    return by_rows(lambda rows: matrix[rows], len(matrix), np.float32)


def inverse_among(
    information: Callable[[slice], Floats], precision: Floats, free: Mask, n_jobs: int = 1
) -> Floats:
    """Add a prior's precisions and invert, with zeros for what is not free. It must be definite."""
    matrix = by_rows(lambda rows: information(rows) * np.outer(free[rows], free), len(free))
    matrix.flat[:: len(matrix) + 1] += precision
    inverse = dense.inverse_from_factor(dense.cholesky(matrix, n_jobs), n_jobs)
    inverse[~free] = 0.0
    return inverse
