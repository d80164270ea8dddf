from netfield.runtime.arrays import Floats, Ints

NODEWISE_TILE: int

def solve(
    covariance: Floats,
    weights: Floats,
    penalties: Floats,
    start: Floats | None,
    tolerance: float,
    max_sweeps: int,
    largest_all_double: int,
    largest_lapack_call: int,
    /,
) -> list[tuple[Floats, Ints, Ints, Floats, float, float, int, bool]]: ...

class GlassoSolver:
    def __init__(
        self,
        covariance: Floats,
        weights: Floats,
        least_penalty: float,
        tolerance: float,
        max_sweeps: int,
        largest_all_double: int,
        largest_lapack_call: int,
        /,
    ) -> None: ...
    def renew(self, covariance: Floats, weights: Floats, /) -> None: ...
    def solve(
        self, penalty: float, rough_tolerance: float | None, /
    ) -> tuple[Floats, Ints, Ints, Floats, float, float, int, bool]: ...

class SharedFilter:
    def __init__(
        self,
        values: Floats,
        times: Floats,
        starts: Ints,
        rates: Floats,
        power: int,
        nugget: float,
        level: float,
        /,
    ) -> None: ...
    def transform(self, color: bool, /) -> tuple[Floats, Floats]: ...
    def squares(self) -> tuple[Floats, Floats]: ...
    def products(self, weights: Floats, terms: int, /) -> tuple[Floats, Floats]: ...

class FilterByVariable:
    def __init__(
        self,
        times: Floats,
        starts: Ints,
        power: int,
        rates: Floats,
        speeds: Floats,
        nuggets: Floats,
        levels: Floats,
        /,
    ) -> None: ...
    def whiten(
        self, values: Floats, noise: Floats | None, design: Floats, weights: Floats, color: bool, /
    ) -> tuple[Floats, Floats, Floats]: ...
    def match(
        self,
        limits: Floats,
        values: Floats,
        noise: Floats,
        center: Floats,
        sd: Floats,
        causal: bool,
        again: bool,
        /,
    ) -> Floats: ...

def pair_scatter(residuals: Floats, starts: Ints, mean: Floats, /) -> Floats: ...
def times_sparse(values: Floats, first: Ints, second: Ints, entries: Floats, /) -> Floats: ...
def pair_products(values: Floats, first: Ints, second: Ints, /) -> Floats: ...
def nodewise(
    correlation: Floats, series: Floats, used: Ints, starts: Ints, /
) -> tuple[Floats, Floats, Floats]: ...
