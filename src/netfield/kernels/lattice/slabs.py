"""Cuts work on a large array of maps into pieces, which keeps the temporary arrays small."""

from typing import Any

from numpy.typing import NDArray

_CELLS = 2**22


def slabs(maps: NDArray[Any]) -> list[slice]:
    """Return runs of rows."""
    rows = max(1, _CELLS // max(maps.shape[-1], 1))
    return [slice(first, first + rows) for first in range(0, len(maps), rows)]
