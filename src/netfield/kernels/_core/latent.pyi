from typing import Any

import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core.optimize import Objective
from netfield.runtime.arrays import Floats

def likelihood(columns: Floats, outcome: Floats, own: int, /) -> Objective: ...
def null_likelihood(columns: Floats, outcome: Floats, /) -> Objective: ...
def angle_likelihood(
    columns: Floats, outcome: Floats, own: int, precision: float, begin: int, end: int, /
) -> Objective: ...
def em(
    columns: Floats,
    outcome: Floats,
    own: int,
    start: Floats,
    units: Floats,
    tolerance: float,
    max_rounds: int,
    /,
) -> tuple[Floats, int, bool]: ...
def block_model(
    bounds: NDArray[np.int32], probability: Floats, key: int, /
) -> tuple[NDArray[np.int32], NDArray[np.int32]]: ...
def chances(susceptibility: Floats, grid: Floats, begin: int, end: int, /) -> Floats: ...
def susceptible_sums(
    susceptibility: Floats, grid: Floats, kept: Floats, weights: Floats, begin: int, end: int, /
) -> Floats: ...
def score_terms(
    susceptibility: Floats,
    grid: Floats,
    kept: Floats,
    own: Floats,
    shifts: Floats,
    by_node: Floats,
    scale: Floats,
    factor: Floats,
    begin: int,
    end: int,
    /,
) -> tuple[Floats, NDArray[Any]]: ...

rough_score_terms = score_terms  # with the terms in single precision
