from netfield.runtime.arrays import Bits, Floats, Ints

max_enumerated_sites: int

def enumerate_states(field: Floats, coupling: Floats, /) -> Floats: ...
def marginals(field: Floats, coupling: Floats, /) -> tuple[Floats, float]: ...
def active_field(effects: Floats, previous: Bits, base: Floats, /) -> tuple[Floats, Floats]: ...
def draw(
    effects: Floats,
    previous: Bits,
    base: Floats,
    repeats: int,
    most_exact: int,
    sweeps: int,
    key: int,
    /,
) -> tuple[Bits, int, int]: ...
def step_risk(
    effects: Floats, previous: Bits, base: Floats, most_exact: int, /
) -> tuple[Floats, int]: ...
def forecast(effects: Floats, origins: Bits, base: Floats, /) -> Floats: ...
def stack(
    previous: Bits, current: Bits, centering: Floats, directed: bool, /
) -> tuple[Floats, Ints, Ints, Floats, int]: ...
