from netfield.kernels._core.lasso import _Problem
from netfield.runtime.arrays import Floats, Ints, Mask

max_sites: int
max_total_rate: float

def forward_backward(
    starts: Ints,
    observed: Ints,
    exposure: Floats,
    died: Mask,
    covariates: Floats,
    first: Floats,
    continuous: bool,
    subject: Ints,
    hidden: Floats,
    cells: Floats,
    recovers: bool,
    dies: bool,
    index: Ints,
    n_parameters: int,
    with_predicted: bool,
    with_smoothed: bool,
    /,
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...

class QuadraticProblem(_Problem):
    def __init__(self, center: Floats, value: float, slope: Floats, hessian: Floats, /) -> None: ...
