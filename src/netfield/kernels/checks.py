"""Turns the arguments of a kernel into the arrays that its compiled code expects."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from netfield.kernels.dense import blocks
from netfield.runtime.arrays import Bits, Floats
from netfield.runtime.errors import DataError, SizeLimitError

Shape = tuple[int | None, ...]

MAX_INDEX = 2**31 - 1


def numeric(value: ArrayLike, name: str, shape: Shape) -> NDArray[Any]:
    """Return an array of real numbers of the shape, uncopied, without a look at its values."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise DataError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(value):
        raise DataError(f"{name} has masked entries; fill or drop them first.")
    if array.ndim != len(shape) or any(
        wanted not in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    ):
        wanted = ", ".join("any" if length is None else str(length) for length in shape)
        raise DataError(f"{name} must have shape ({wanted}), not {array.shape}.")
    if array.size > MAX_INDEX:  # a view or a mapped file may be far larger than the memory
        raise SizeLimitError(f"{name} has {array.size:,} entries; the limit is {MAX_INDEX:,}.")
    return array


def _refuse(array: NDArray[Any], bad: NDArray[np.bool_], name: str, rule: str) -> None:
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(bad)[0])
        raise DataError(f"{name}{list(where) if where else ''} is {array[where]}; {rule}.")


def floats(
    value: ArrayLike,
    name: str,
    shape: Shape,
    *,
    low: float | None = None,
    high: float | None = None,
    finite: bool = True,
) -> Floats:
    """Return contiguous doubles of the shape (None: any length) within the bounds; never NaN."""
    array = np.require(numeric(value, name, shape), np.float64, ["C", "A"])
    if finite:
        _refuse(array, ~np.isfinite(array), name, "it must be finite")
    else:
        _refuse(array, np.isnan(array), name, "it must be a number")
    if low is not None:
        _refuse(array, array < low, name, f"it must be at least {low:g}")
    if high is not None:
        _refuse(array, array > high, name, f"it must be at most {high:g}")
    return array


def bits(value: ArrayLike, name: str, shape: Shape) -> Bits:
    """Return contiguous bytes of the shape, each 0 or 1."""
    array = numeric(value, name, shape)
    _refuse(array, (array != 0) & (array != 1), name, "it must be 0 or 1")
    return np.require(array, np.uint8, "C")


def symmetric(value: ArrayLike, name: str, size: int | None = None) -> Floats:
    """Return a finite square matrix that is symmetric up to rounding, made exactly so."""
    matrix = floats(value, name, (size, size))
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"{name} must be square, not {matrix.shape}.")
    half, result, uneven = matrix / 2, np.empty_like(matrix), np.empty(matrix.shape, bool)
    margin = 1e-10 * max(half.max(initial=0.0), -half.min(initial=0.0))
    for rows in blocks(len(half)):
        across = np.ascontiguousarray(half[:, rows].T)
        uneven[rows], result[rows] = np.abs(half[rows] - across) > margin, half[rows] + across
    _refuse(matrix, uneven, name, "it must equal the entry across the diagonal")
    return result


def csr(value: Any, name: str) -> "sparse.csr_array[np.float64]":
    """Return a dense or sparse matrix as finite CSR with sorted, distinct 32-bit indices."""
    if not sparse.issparse(value):
        return sparse.csr_array(floats(value, name, (None, None)))
    source: Any = value
    if source.ndim != 2:
        raise DataError(f"{name} must have two dimensions, not {source.ndim}.")
    if max(*source.shape, source.data.size if source.format == "csr" else 0) > MAX_INDEX:
        raise SizeLimitError(f"{name} has more than {MAX_INDEX:,} rows, columns or entries.")
    try:
        # SciPy's own conversions trust the indices, so they are checked first, on a copy.
        source = source.copy()
        if source.format in ("csr", "csc", "bsr"):
            source.check_format(full_check=True)
            if np.any(np.diff(source.indptr) < 0):
                raise ValueError("the index pointer decreases")
        elif source.format == "coo":
            source = sparse.coo_array((source.data, (source.row, source.col)), shape=source.shape)
        matrix = sparse.csr_array(source)
        matrix.check_format(full_check=True)
    except (ValueError, TypeError, IndexError) as error:
        raise DataError(f"{name} is a malformed sparse matrix: {error}.") from None
    matrix.data = floats(matrix.data, f"{name}.data", (None,))
    matrix.sum_duplicates()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix
