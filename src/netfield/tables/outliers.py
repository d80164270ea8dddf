"""Finds gross outliers, such as a mistyped year or a code of -9999, so that readers can warn."""

import numpy as np
from numpy.typing import ArrayLike

from netfield.runtime.arrays import Floats, Ints, Mask

_NO_DATA = frozenset(
    {sign * (10.0**n - 1) for n in range(2, 10) for sign in (1, -1)} | {-999.9, 999.9, -32768.0}
)


def is_no_data(value: float) -> bool:
    """Tell whether a number is one that programs write for an unknown, as -9999 and 3.4e38 are."""
    return value in _NO_DATA or 1e36 < abs(value) < 1e39


def _count_past_gap(outward: Floats, origin: float, factor: float) -> int:
    """Count the values past the first gap that is ``factor`` times the span before it."""
    spans = np.abs(outward[:-1] / 2 - origin / 2)
    jumps = np.flatnonzero((np.abs(np.diff(outward / 2)) / factor > spans) & (spans > 0))
    return len(outward) - 1 - int(jumps[0]) if len(jumps) else 0


def distinct_outliers(distinct: Floats, counts: Ints, no_data: ArrayLike = ()) -> Mask:
    """As ``wild``, for sorted distinct values. ``no_data`` adds codes for a missing value."""
    far, total = np.zeros(len(distinct), dtype=bool), int(counts.sum())
    if len(distinct) < 3:
        return far
    suspect = np.isin(distinct, np.append(list(_NO_DATA), no_data)) | (np.abs(distinct) > 1e36)
    if 3 * counts[(distinct >= 1800) & (distinct <= 2200)].sum() > 2 * total:  # years
        suspect |= (distinct < 1000) | (distinct > 3000)
    if (~suspect).sum() < 2:
        return far
    few = max(total // 50, 1) if total >= 10 else 0
    passed = np.cumsum(np.where(suspect, 0, counts))
    low, high = np.searchsorted(passed, [few + 1, passed[-1] - few])
    if low <= high:
        factor = max(3.0, 100 / total)  # few values leave wide gaps by chance
        far[: _count_past_gap(distinct[low::-1], distinct[high], factor)] = True
        far[len(far) - _count_past_gap(distinct[high:], distinct[low], factor) :] = True
    return far


def wild(values: Floats) -> Mask:
    """Mark the gross outliers: values beyond a gap several times the range of the others.

    At most 2% of the values are marked at each end. Codes such as -9999, and impossible years in a
    column of years, are marked however many they are.
    """
    known = np.isfinite(values)
    distinct, counts = np.unique(values[known], return_counts=True)
    return np.isin(values, distinct[distinct_outliers(distinct, counts)])
