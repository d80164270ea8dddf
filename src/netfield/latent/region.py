"""Sets of susceptibility coefficients: where the test searches, and where the fit starts."""

import math
from functools import cache
from itertools import product

import numpy as np

from netfield.runtime.arrays import Floats, read_only

# In log odds of being susceptible, which beyond 4 is all but certain or impossible.
_REACH = 4.0  # of the intercept, and of the slopes together
_AXIS_REACH = 3.0  # of one slope alone, for a standard deviation of its covariate
_PAPER_REACH = 5.0  # the paper states no region; this one gives its CiteSeer statistic
_MOST_POINTS = 1024  # the test's time is linear in them


@cache
def _cube(count: int, size: int) -> Floats:
    """Return a power of two of points that fill [-1, 1]^size evenly, about the origin."""
    from scipy.stats import qmc  # slow to import, and most fits never need it

    return read_only(2 * qmc.Sobol(size, scramble=False).random(count) + 1 / count - 1)


def spread(count: int, size: int) -> Floats:
    """Return points in standard units whose logits vary alike, however many slopes there are."""
    slopes = size - 1
    reach: Floats = np.append(_REACH, np.full(slopes, _REACH / math.sqrt(slopes or 1)))
    return _cube(count, size) * reach


def axis_grid(size: int) -> Floats:
    """Return the origin, and each covariate on its own; in standard units."""
    axes = _AXIS_REACH * np.eye(size)[1:]
    return np.concatenate([np.zeros((1, size)), axes, -axes])


@cache
def default_grid(size: int) -> Floats:
    """Return the points of `axis_grid`, and 64 or more space-filling ones for each coefficient."""
    if size == 1:
        return read_only(axis_grid(size))  # a constant susceptibility cancels from the statistic
    count = min(_MOST_POINTS, 2 ** math.ceil(math.log2(64 * size)))
    return read_only(np.concatenate([axis_grid(size), spread(count, size)]))


def paper_grid(size: int) -> Floats:
    """Return points over [-5, 5]^size in the data's units: whole numbers, while they are few."""
    if size > 3:
        return _PAPER_REACH * _cube(_MOST_POINTS, size)
    return np.array(list(product(np.arange(-_PAPER_REACH, _PAPER_REACH + 1), repeat=size)))
