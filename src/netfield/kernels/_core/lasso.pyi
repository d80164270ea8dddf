from collections.abc import Callable

from netfield.runtime.arrays import Bits, Floats, Ints, Mask

max_working_set: int

def path(
    values: Floats,
    pattern: tuple[Ints, Ints] | None,
    y: Floats,
    weights: Floats,
    factor: Floats,
    lower: Floats,
    penalties: Floats | None,
    start: Floats | None,
    start_intercept: float,
    tolerance: float,
    /,
) -> tuple[Floats, Floats, Floats, Bits]: ...

class _Problem:
    def walk(
        self, factor: Floats, lower: Floats, start: Floats, tolerance: float, /
    ) -> Callable[[Floats], tuple[Floats, Mask]]: ...
    def derivatives(self, coef: Floats, with_hessian: bool, /) -> tuple[float, Floats, Floats]: ...
    def losses(self, coef: Floats, /) -> Floats: ...

class TargetProblem(_Problem):
    def __init__(
        self,
        features: Floats,
        index: Ints,
        n_parameters: int,
        successes: Floats,
        trials: Floats,
        offset: Floats | None,
        /,
    ) -> None: ...
    def quadratic_forms(self, matrix: Floats, /) -> Floats: ...
    def group_gradients(self, coef: Floats, starts: Ints, /) -> Floats: ...
