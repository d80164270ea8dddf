"""Arithmetic on large dense matrices, a block of rows at a time.

Working in place spares a temporary matrix of the same size, and Ctrl-C works between blocks.
"""

import numpy as np
from scipy import linalg

from netfield.kernels.dense import blocks
from netfield.runtime.arrays import Floats


def subtract_products(matrix: Floats, left: Floats, right: Floats) -> None:
    """Subtract ``left @ right.T`` and its transpose; both have few columns."""
    first, second = np.hstack([left, right]), np.hstack([right, left]).T
    for rows in blocks(len(matrix)):
        matrix[rows] -= first[rows] @ second


def subtract_from(matrix: Floats, other: Floats) -> Floats:
    """Overwrite ``other`` with ``matrix - other``, and return it."""
    for rows in blocks(len(matrix)):
        np.subtract(matrix[rows], other[rows], out=other[rows])
    return other


def largest_in_rows(matrix: Floats, scale: Floats) -> Floats:
    """Return for each row j the largest ``abs(matrix[j, l]) * scale[j] * scale[l]``."""
    largest = np.empty(len(scale))
    for rows in blocks(len(scale)):
        largest[rows] = np.abs(matrix[rows] * scale).max(axis=1)
    return largest * scale


def solve_rows(upper: Floats, matrix: Floats) -> None:
    """Overwrite each row x with the solution z of ``upper @ z = x``; ``upper`` is triangular."""
    for rows in blocks(len(matrix)):
        matrix[rows] = linalg.solve_triangular(upper, matrix[rows].T, check_finite=False).T
