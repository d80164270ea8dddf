"""Divides a study's replicates among the tasks of a job array."""

from collections.abc import Sequence
from typing import NamedTuple

from netfield.runtime.errors import shown
from netfield.runtime.settings import LIMITS, count

# Every stored part runs this replicate too, so that a merge can tell whether they ran one function.
WITNESS = 0


class Part(NamedTuple):
    """Part k of n. It takes every nth replicate, so its share stays as the study grows."""

    k: int = 0
    n: int = 1

    def share(self, n_replicates: int) -> range:
        return range(self.k, n_replicates, self.n)

    def owns(self, replicate: int) -> bool:
        return replicate % self.n == self.k

    def __str__(self) -> str:
        return f"part {self.k} of {self.n}" if self.n > 1 else "an undivided study"


def as_part(part: object, n_replicates: int) -> Part:
    if part is None:
        return Part()
    if not isinstance(part, Sequence) or len(part) != 2:
        raise TypeError(f"part takes (k, n), for part k of n with k from 0; got {shown(part)}.")
    most = LIMITS["n_replicates"]
    k, n = count(part[0], "part's k", 0, most), count(part[1], "part's n", 1, most)
    if k >= n:
        raise ValueError(f"Parts count from 0, so the last of {n} is {n - 1}; got part=({k}, {n}).")
    if n > n_replicates:
        raise ValueError(
            f"{n_replicates} replicates cannot fill {n} parts. n_replicates is the number in the "
            "whole study."
        )
    return Part(k, n)
