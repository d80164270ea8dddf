from typing import Any

from numpy.typing import NDArray

from netfield.kernels._core.optimize import Objective
from netfield.runtime.arrays import Bits, Floats, Ints

class Neighbors:
    @staticmethod
    def from_shape(
        x: Floats,
        y: Floats,
        plot: Ints,
        kind: int,
        a: float,
        b: float,
        slack: float,
        most: float,
        /,
    ) -> Neighbors: ...
    @staticmethod
    def from_rows(indptr: Ints, indices: Ints, /) -> Neighbors: ...
    def __len__(self) -> int: ...
    def bandwidth(self) -> int: ...
    def degrees(self) -> Ints: ...
    def indices(self) -> Ints: ...
    def window(self, begin: int, end: int, /) -> Neighbors: ...
    def sums(self, values: Floats, /) -> Floats: ...

class Sampler:
    @staticmethod
    def from_classes(classes: tuple[Neighbors, ...], /) -> Sampler: ...
    @staticmethod
    def from_rows(indptr: Ints, indices: Ints, /) -> Sampler: ...
    def gibbs(
        self, field: Floats, coupling: list[float], state: Bits, sweeps: int, key: int, /
    ) -> Bits: ...
    def perfect(
        self, field: Floats, coupling: list[float], max_sweeps: int, key: int, /
    ) -> Bits | None: ...

class Chain:
    def __init__(self, graph: Sampler, state: Bits, key: int, /) -> None: ...
    def run(self, field: Floats, coupling: float, sweeps: int, /) -> None: ...
    def state(self) -> Bits: ...

def unchanged(arrays: tuple[NDArray[Any], ...], copies: tuple[bytes, ...], /) -> bool: ...
def pseudolikelihood(
    classes: tuple[Neighbors, ...],
    columns: tuple[NDArray[Any], ...],
    flags: Bits,
    center: Floats,
    moving: int,
    /,
) -> Objective: ...
def cell_scores(
    classes: tuple[Neighbors, ...],
    columns: tuple[NDArray[Any], ...],
    flags: Bits,
    center: Floats,
    moving: int,
    theta: Floats,
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...

rough_pseudolikelihood = pseudolikelihood  # on columns of single precision
