"""NumPy's ``accumulate`` and ``reduceat`` down the rows, a block at a time.

NumPy holds the GIL through either, for seconds on a large panel, and Ctrl-C would have to wait.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from netfield.runtime.arrays import Ints
from netfield.runtime.run import raise_if_cancelled

_CELLS = 2**18


def _block_rows(rows: NDArray[Any]) -> int:
    return max(_CELLS // max(math.prod(rows.shape[1:]), 1), 1)


def accumulate(operation: np.ufunc, rows: NDArray[Any], out: NDArray[Any]) -> NDArray[Any]:
    """Fill ``out`` with the running sums, maxima or the like of the rows, and return it."""
    size = _block_rows(rows)
    for first in range(0, len(rows), size):
        raise_if_cancelled()
        block = out[first : first + size]
        operation.accumulate(rows[first : first + size], dtype=out.dtype, out=block)
        if first:
            operation(block, out[first - 1], out=block)
    return out


def reduce_runs(
    operation: np.ufunc, rows: NDArray[Any], firsts: Ints, dtype: DTypeLike | None = None
) -> NDArray[Any]:
    """Reduce each run of rows. ``firsts`` rise strictly, and the last run goes to the end."""
    if rows.size <= _CELLS:
        return operation.reduceat(rows, firsts, dtype=dtype)
    opening = np.flatnonzero(np.diff(firsts // _block_rows(rows), prepend=-1))
    bounds, parts = np.append(firsts, len(rows)), []
    for first, end in pairwise([*opening, len(firsts)]):
        raise_if_cancelled()
        block = rows[bounds[first] : bounds[end]]
        parts.append(operation.reduceat(block, firsts[first:end] - bounds[first], dtype=dtype))
    return np.concatenate(parts)
