import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core.lasso import _Problem
from netfield.runtime.arrays import Floats, Ints

class HistoryProblem(_Problem):
    def __init__(
        self,
        starts: Ints,
        covariates: Floats,
        first_target: int,
        exposure: Floats,
        index: Ints,
        continuous: bool,
        with_first: bool,
        subject: Ints,
        onsets: Floats,
        node_starts: Ints,
        hidden: Floats,
        weight: Floats,
        center: Floats,
        precision: Floats,
        /,
    ) -> None: ...
    def add_scores(self, coef: Floats, by_node: bool, total: NDArray[np.float32], /) -> None: ...
    def add_information(self, coef: Floats, total: Floats, /) -> None: ...
    def traces(self, coef: Floats, matrix: Floats, /) -> Floats: ...
