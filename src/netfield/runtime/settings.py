"""Checks of the scalar arguments that users pass, and the limits on those that count."""

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeVar

from netfield.runtime.errors import SizeLimitError, shown

# docs/limits.md states these. A count that multiplies another is also checked where it is used.
DEFAULT_LIMIT = 1_000_000
LIMITS = {
    "n_jobs": 1_024,
    "lags": 1_000,
    "n_variables": 5_000,
    "n_penalties": 10_000,
    "side": 10_000,
    "folds": 100_000,
    "subsamples": 100_000,
    "draws": 10_000_000,
    "permutations": 10_000_000,
    "n_replicates": 10_000_000,
    "n_nodes": 100_000_000,
    "n_subjects": 100_000_000,
    "sweeps": 100_000_000,
    # A ceiling on iterations costs nothing unless the work needs it.
    "max_rounds": sys.maxsize,
    "max_sweeps": sys.maxsize,
}

# The built-in types come first, since asking an abstract class is slow.
_WHOLE, _REAL = int | Integral, float | Real
_Value = TypeVar("_Value")


def as_int(value: _Value) -> _Value | int:
    """Return a whole-valued float, which is how R writes 100, as an int; and all else as it is."""
    if isinstance(value, _WHOLE) or not isinstance(value, _REAL):
        return value
    return int(real) if (real := float(value)).is_integer() else value


def one_of(value: object, name: str, options: Collection[object]) -> None:
    """Raise ValueError unless the value is among the options."""
    if not isinstance(value, str | Real | None) or value not in options:
        allowed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {allowed}; got {shown(value)}.")


def count(value: object, name: str, least: int = 1, most: float | None = None) -> int:
    """Return a whole number from ``least`` to ``most``, which by default is the name's limit."""
    value = as_int(value)
    if isinstance(value, bool) or not isinstance(value, _WHOLE) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {shown(value)}.")
    most = LIMITS.get(name, DEFAULT_LIMIT) if most is None else most
    if int(value) > most:
        raise SizeLimitError(f"{name} may be {most:,} at most; got {shown(int(value))}.")
    return int(value)


def number(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return a finite number in [low, high], or raise ValueError."""
    try:
        found = float(value) if isinstance(value, _REAL) else math.nan
    except OverflowError:
        found = math.inf
    if isinstance(value, bool) or not math.isfinite(found):
        raise ValueError(f"{name} must be a finite number; got {shown(value)}.")
    if not low <= found <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}; got {shown(value)}.")
    return found
