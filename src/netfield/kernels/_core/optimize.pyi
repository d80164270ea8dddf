from collections.abc import Callable, Sequence

from netfield.runtime.arrays import Floats

class Objective:
    size: int
    def __init__(
        self, function: Callable[[Floats, int], tuple[float, Floats, Floats]], size: int, /
    ) -> None: ...
    def __call__(self, point: Floats, order: int = 2) -> tuple[float, Floats, Floats]: ...
    def leading(self, scale: Floats, /) -> Objective: ...

def sum_of(parts: Sequence[Objective], /) -> Objective: ...
def maximize(
    objective: Objective,
    start: Floats,
    tolerance: float,
    radius: float,
    max_evaluations: int,
    least_radius: float,
    known: Sequence[tuple[Floats, float, Floats]],
    /,
) -> tuple[int, Floats, float, Floats, bool, int]: ...
