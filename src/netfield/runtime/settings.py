"""Checks of the scalar arguments that users pass."""

import math
from collections.abc import Collection
from numbers import Integral, Real


def one_of(value: object, name: str, options: Collection[object]) -> None:
    """Raise ValueError unless the value is among the options."""
    if not isinstance(value, str | Real | None) or value not in options:
        allowed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def count(value: object, name: str, least: int = 1) -> int:
    """Return a whole number that is at least ``least``, or raise ValueError."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def number(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return a finite number in [low, high], or raise ValueError."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}; got {value!r}.")
    return float(value)
