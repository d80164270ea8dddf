"""Randomness: from the ``rng`` argument to NumPy generators and the kernels' stream keys."""

from typing import TypeAlias

import numpy as np
from numpy.random import PCG64, Generator

from netfield.runtime.errors import shown
from netfield.runtime.settings import as_int

Rng: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def generator(rng: Rng) -> np.random.Generator:
    """Return the caller's generator, or a new one from a seed."""
    try:
        return np.random.default_rng(as_int(rng))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a nonnegative whole number or a NumPy Generator; got {shown(rng)}."
        ) from None


def stream_key(rng: Rng) -> int:
    """Draw the 64-bit key of a kernel's counter-based stream."""
    if type(rng) is int and rng >= 0:  # the same number, without making a Generator
        return PCG64(rng).random_raw()
    source = rng if isinstance(rng, Generator) else generator(rng)
    if type(bits := source.bit_generator) is PCG64:  # the same number, several times as fast
        return bits.random_raw()
    return int(source.integers(2**64, dtype=np.uint64))
