"""Dense linear algebra in blocks, because Ctrl-C cannot stop a call to BLAS or LAPACK.

With 10,000 parameters one such call takes many seconds. Small matrices are a single block.
The blocks do not depend on ``n_jobs``, so neither do the results.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
from scipy import linalg

from netfield.kernels._core import divide_rows
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run, raise_if_cancelled

_Part = TypeVar("_Part")

_BLOCK = 640  # a product of two blocks over 10,000 terms is 8 billion operations
_TERMS = 10_000  # of an inner product, in one call
_PANEL = 256  # narrower, since a block on a triangle's edge is half zeros


def blocks(stop: int, start: int = 0, size: int = _BLOCK) -> Iterator[slice]:
    """Cut a range into blocks, with a chance to stop before each."""
    for first in range(start, stop, size):
        raise_if_cancelled()
        yield slice(first, min(first + size, stop))


def _panels(stop: int, start: int = 0) -> Iterator[slice]:
    return blocks(stop, start, _PANEL)


def _lower_blocks(size: int) -> list[tuple[slice, slice]]:
    return [(row, column) for column in blocks(size) for row in blocks(size, column.start)]


def each(work: Callable[[_Part], None], parts: Iterable[_Part], n_jobs: int) -> None:
    """Do the parts on threads. None may read what another writes."""

    def stoppable(part: _Part) -> None:
        raise_if_cancelled()
        work(part)

    if n_jobs == 1:  # small problems come here hundreds of times
        for part in parts:
            stoppable(part)
    else:
        Run(n_jobs=n_jobs).map(stoppable, parts, "Blocks")


def cholesky(matrix: Floats, n_jobs: int = 1) -> Floats:
    """Overwrite a positive definite matrix with its lower Cholesky factor, and return it.

    This is the left-looking algorithm, a panel of columns at a time.
    """

    def factorize(column: slice) -> None:
        def update(row: slice) -> None:
            matrix[row, column] -= matrix[row, : column.start] @ matrix[column, : column.start].T

        def divide(row: slice) -> None:
            matrix[row, column] = divide_rows(matrix[row, column], corner)

        if column.start:
            each(update, blocks(len(matrix), column.start), n_jobs)
        corner = linalg.cholesky(matrix[column, column], True, check_finite=False)
        matrix[column, column], matrix[column, column.stop :] = corner, 0.0
        each(divide, blocks(len(matrix), column.stop), n_jobs)

    for column in _panels(len(matrix)):
        factorize(column)
    return matrix


def is_definite(matrix: Floats) -> bool:
    """Whether a finite symmetric matrix is positive definite. It is overwritten."""
    try:
        cholesky(matrix)
    except linalg.LinAlgError:
        return False
    return True


def invert_factor(factor: Floats, n_jobs: int = 1) -> Floats:
    """Return the inverse of a lower triangular matrix."""
    result = np.zeros(factor.shape)

    def corner(row: slice) -> None:
        result[row, row] = divide_rows(np.eye(row.stop - row.start), factor[row, row]).T

    def below(column: slice) -> None:
        for row in _panels(len(factor), column.stop):
            between = slice(column.start, row.start)
            result[row, column] = -result[row, row] @ (
                factor[row, between] @ result[between, column]
            )

    for work in (corner, below):
        each(work, _panels(len(factor)), n_jobs)
    return result


def inverse_from_factor(factor: Floats, n_jobs: int = 1) -> Floats:
    """Overwrite a lower Cholesky factor with the inverse of its matrix, and return it."""
    root = invert_factor(factor, n_jobs)

    def below(column: slice) -> None:
        for row in _panels(len(root), column.start):
            block = root[row.start :, row].T @ root[row.start :, column]
            factor[row, column], factor[column, row] = block, block.T

    each(below, _panels(len(root)), n_jobs)
    return factor


def invert(matrix: Floats) -> Floats:
    """Overwrite a square matrix with its inverse, by Gauss-Jordan elimination in blocks.

    Rows are not exchanged between blocks, and a singular block on the diagonal gets its
    pseudo-inverse. That suits a matrix near the identity.
    """
    for pivot in _panels(len(matrix)):
        corner = np.linalg.pinv(matrix[pivot, pivot], 1e-12)
        matrix[pivot, pivot] = np.eye(len(corner))
        matrix[pivot] = corner @ matrix[pivot]
        for rows in _panels(len(matrix)):
            if rows != pivot:
                factors, matrix[rows, pivot] = matrix[rows, pivot].copy(), 0.0
                matrix[rows] -= factors @ matrix[pivot]
    return matrix


def scale_both_sides(matrix: Floats, scale: Floats) -> None:
    """Multiply each entry (i, j) by ``scale[i] * scale[j]``, in place."""
    for rows in blocks(len(matrix), size=64):  # whose factors stay in cache
        matrix[rows] *= scale[rows, None] * scale


def subtract_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    """Subtract the outer product of two vectors, in place."""
    for rows in blocks(len(matrix)):
        matrix[rows] -= np.outer(left[rows], right)


def product(left: Floats, right: Floats, n_jobs: int = 1) -> Floats:
    """Return ``left @ right``."""
    if left.size * right.shape[1] < _BLOCK**3:
        return left @ right
    result = np.zeros((len(left), right.shape[1]), np.result_type(left, right))

    def fill(place: tuple[slice, slice]) -> None:
        for terms in blocks(len(right), size=_TERMS):
            result[place] += left[place[0], terms] @ right[terms, place[1]]

    each(fill, itertools.product(blocks(len(left)), blocks(right.shape[1])), n_jobs)
    return result


def add_lower_gram(matrix: Floats, total: Floats, n_jobs: int = 1) -> None:
    """Add ``matrix.T @ matrix`` to the blocks on and below the diagonal of a symmetric matrix."""

    def add(place: tuple[slice, slice]) -> None:
        for terms in blocks(len(matrix), size=_TERMS):
            total[place] += matrix[terms, place[0]].T @ matrix[terms, place[1]]

    each(add, _lower_blocks(len(total)), n_jobs)


def gram(matrix: Floats, onto: Floats | None = None, n_jobs: int = 1) -> Floats:
    """Return ``matrix.T @ matrix``, plus a symmetric matrix or what ``add_lower_gram`` left."""
    result = np.zeros((matrix.shape[1],) * 2) if onto is None else onto
    add_lower_gram(matrix, result, n_jobs)

    def mirror(place: tuple[slice, slice]) -> None:
        result[place[::-1]] = result[place].T

    each(mirror, _lower_blocks(len(result)), n_jobs)
    return result


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    """Return ``row @ matrix @ row`` for each row, reading one triangle of the symmetric matrix."""
    result = np.zeros(len(rows))
    for column in _panels(len(matrix)):
        doubled = (2 * matrix[column.start :, column]).astype(rows.dtype)
        doubled[: doubled.shape[1]] /= 2
        result += np.einsum("ij,ij->i", product(rows[:, column.start :], doubled), rows[:, column])
    return result
