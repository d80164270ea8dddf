from netfield.runtime.arrays import Floats, Ints

def path(
    covariance: Floats, weights: Floats, penalties: Floats, tolerance: float, max_sweeps: int, /
) -> list[tuple[Floats, Ints, Ints, Floats, float, float, int, bool]]: ...
def whiten(
    values: Floats,
    times: Floats,
    starts: Ints,
    rates: Floats,
    power: int,
    nugget: float,
    color: bool,
    squares_only: bool,
    /,
) -> tuple[Floats, Floats]: ...
