"""Dense linear algebra in blocks, because Ctrl-C cannot stop a call to BLAS or LAPACK.

With 10,000 parameters one such call takes many seconds. Small matrices are a single block.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from netfield.runtime.arrays import Floats
from netfield.runtime.run import raise_if_cancelled

_BLOCK = 640  # a product of two blocks over 10,000 terms is 8 billion operations


def blocks(stop: int, start: int = 0) -> Iterator[slice]:
    """Cut a range into blocks, with a chance to stop before each."""
    for first in range(start, stop, _BLOCK):
        raise_if_cancelled()
        yield slice(first, min(first + _BLOCK, stop))


def cholesky(matrix: Floats) -> Floats:
    """Overwrite a positive definite matrix with its lower Cholesky factor, and return it."""
    for column in blocks(len(matrix)):
        done = slice(0, column.start)
        matrix[done, column] = 0.0
        for row in blocks(len(matrix), column.start):
            block = matrix[row, column] - matrix[row, done] @ matrix[column, done].T
            if row == column:
                matrix[row, column] = corner = linalg.cholesky(block, True, check_finite=False)
            else:
                matrix[row, column] = linalg.blas.dtrsm(1.0, corner, block.T, lower=1).T
    return matrix


def invert_factor(factor: Floats) -> Floats:
    """Overwrite a lower triangular matrix with its inverse, and return it."""
    for row in blocks(len(factor)):
        corner = linalg.lapack.dtrtri(factor[row, row], lower=1)[0]
        for column in blocks(row.start):
            between = slice(column.start, row.start)
            factor[row, column] = -corner @ (factor[row, between] @ factor[between, column])
        factor[row, row] = corner
    return factor


def inverse_from_factor(factor: Floats) -> Floats:
    """Overwrite a lower Cholesky factor with the inverse of its matrix, and return it."""
    result = invert_factor(factor)
    for row in blocks(len(result)):
        below = result[row.start :]
        for column in blocks(row.stop):
            result[row, column] = below[:, row].T @ below[:, column]
            result[column, row] = result[row, column].T
    return result


def product(left: Floats, right: Floats) -> Floats:
    """Return ``left @ right``."""
    result = np.empty((len(left), right.shape[1]))
    for row in blocks(len(left)):
        for column in blocks(right.shape[1]):
            result[row, column] = left[row] @ right[:, column]
    return result


def gram(matrix: Floats, onto: Floats | None = None) -> Floats:
    """Return ``matrix.T @ matrix``, or add it to a symmetric matrix and return that."""
    result = np.zeros((matrix.shape[1],) * 2) if onto is None else onto
    for row in blocks(len(result)):
        for column in blocks(row.stop):
            for terms in blocks(len(matrix)):
                result[row, column] += matrix[terms, row].T @ matrix[terms, column]
            result[column, row] = result[row, column].T
    return result
