"""Dense linear algebra in blocks, because Ctrl-C cannot stop a call to BLAS or LAPACK.

With 10,000 parameters one such call takes many seconds. Small matrices are a single block.
The blocks do not depend on ``n_jobs``, so neither do the results.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from scipy import linalg

from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run, raise_if_cancelled

_BLOCK = 640  # a product of two blocks over 10,000 terms is 8 billion operations
_PANEL = 256  # narrower, since a block on a triangle's edge is half zeros


def blocks(stop: int, start: int = 0, size: int = _BLOCK) -> Iterator[slice]:
    """Cut a range into blocks, with a chance to stop before each."""
    for first in range(start, stop, size):
        raise_if_cancelled()
        yield slice(first, min(first + size, stop))


def _panels(stop: int, start: int = 0) -> Iterator[slice]:
    return blocks(stop, start, _PANEL)


def _each(
    work: Callable[[slice], Floats], parts: Iterable[slice], n_jobs: int
) -> Iterator[tuple[slice, Floats]]:
    """Return each part with its result. All are done before the caller can store the first."""

    def stoppable(part: slice) -> Floats:
        raise_if_cancelled()
        return work(part)

    parts = list(parts)
    return zip(parts, Run(n_jobs=n_jobs).map(stoppable, parts, "Blocks"), strict=True)


def cholesky(matrix: Floats, n_jobs: int = 1) -> Floats:
    """Overwrite a positive definite matrix with its lower Cholesky factor, and return it."""

    def below(column: slice, corner: Floats, row: slice) -> Floats:
        block = matrix[row, column] - matrix[row, : column.start] @ matrix[column, : column.start].T
        return np.asarray(linalg.blas.dtrsm(1.0, corner, block.T, lower=1, overwrite_b=1).T)

    for column in _panels(len(matrix)):
        matrix[: column.start, column] = 0.0
        done = matrix[column, : column.start]
        corner = linalg.cholesky(matrix[column, column] - done @ done.T, True, check_finite=False)
        matrix[column, column] = corner
        rows = _panels(len(matrix), column.stop)
        for row, block in _each(partial(below, column, corner), rows, n_jobs):
            matrix[row, column] = block
    return matrix


def invert_factor(factor: Floats, n_jobs: int = 1) -> Floats:
    """Overwrite a lower triangular matrix with its inverse, and return it."""

    def beside(row: slice, corner: Floats, column: slice) -> Floats:
        between = slice(column.start, row.start)
        return -corner @ (factor[row, between] @ factor[between, column])

    for row in _panels(len(factor)):
        factor[row, row] = corner = linalg.lapack.dtrtri(factor[row, row], lower=1)[0]
        for column, block in _each(partial(beside, row, corner), _panels(row.start), n_jobs):
            factor[row, column] = block
    return factor


def inverse_from_factor(factor: Floats, n_jobs: int = 1) -> Floats:
    """Overwrite a lower Cholesky factor with the inverse of its matrix, and return it."""
    result = invert_factor(factor, n_jobs)

    def cell(row: slice, column: slice) -> Floats:
        return result[row.start :, row].T @ result[row.start :, column]

    for row in _panels(len(result)):
        for column, block in _each(partial(cell, row), _panels(row.stop), n_jobs):
            result[row, column], result[column, row] = block, block.T
    return result


def product(left: Floats, right: Floats, n_jobs: int = 1) -> Floats:
    """Return ``left @ right``."""
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))

    def cell(row: slice, column: slice) -> Floats:
        return left[row] @ right[:, column]

    for row in blocks(len(left)):
        for column, block in _each(partial(cell, row), blocks(right.shape[1]), n_jobs):
            result[row, column] = block
    return result


def gram(matrix: Floats, onto: Floats | None = None, n_jobs: int = 1) -> Floats:
    """Return ``matrix.T @ matrix``, or add it to a symmetric matrix and return that."""
    result = np.zeros((matrix.shape[1],) * 2) if onto is None else onto

    def cell(row: slice, column: slice) -> Floats:
        total = result[row, column]
        for terms in blocks(len(matrix)):
            total += matrix[terms, row].T @ matrix[terms, column]
        return total

    for row in blocks(len(result)):
        for column, block in _each(partial(cell, row), blocks(row.stop), n_jobs):
            result[column, row] = block.T
    return result
