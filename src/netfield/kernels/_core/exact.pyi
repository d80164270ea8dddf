from netfield.kernels._core.lasso import _Problem
from netfield.runtime.arrays import Floats, Ints, Mask

max_sites: int
max_total_rate: float

class Records:
    def __init__(
        self,
        starts: Ints,
        observed: Ints,
        exposure: Floats,
        died: Mask,
        covariates: Floats,
        first: Floats,
        continuous: bool,
        /,
    ) -> None: ...
    def laws(
        self,
        subjects: Ints,
        hidden: Floats,
        cells: Floats,
        recovers: bool,
        dies: bool,
        with_predicted: bool,
        with_smoothed: bool,
        /,
    ) -> tuple[Floats, Floats, Floats]: ...
    def likelihood(
        self,
        subjects: Ints,
        hidden: Floats,
        log_weight: Floats,
        first_share: int,
        values: Floats,
        index: Ints,
        recovers: bool,
        dies: bool,
        log_likelihood: Floats,
        scores: Floats,
        weights: Floats,
        /,
    ) -> None: ...

class QuadraticProblem(_Problem):
    def __init__(self, center: Floats, value: float, slope: Floats, hessian: Floats, /) -> None: ...
