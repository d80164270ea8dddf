"""Tells whether advice may add columns to a design without making it collinear."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from netfield.runtime.arrays import Floats

_COLLINEAR = 1e-6  # of a column's length: far above rounding, and far below any usable column


def _unit_columns(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=0)
    scaled: Floats = matrix / np.where(lengths > 0, lengths, 1.0)
    return scaled


def extends(design: Floats, columns: NDArray[Any]) -> bool:
    """Tell whether each of the new columns raises the rank of a (rows, columns) design."""
    old, new = _unit_columns(design), _unit_columns(columns.astype(float))
    left = new - old @ np.linalg.lstsq(old, new, rcond=None)[0]
    return bool(new.size and np.linalg.matrix_rank(left, _COLLINEAR) == new.shape[1])
