"""Cuts work on a large array of maps into pieces, which keeps the temporary arrays small."""

from typing import Any

from numpy.typing import NDArray

_CELLS = 2**22  # 32 MB in double precision


def slabs(maps: NDArray[Any]) -> list[slice]:
    """Return slices of consecutive maps, each of about ``_CELLS`` cells."""
    rows = max(1, _CELLS // max(maps.shape[-1], 1))
    return [slice(first, first + rows) for first in range(0, len(maps), rows)]
