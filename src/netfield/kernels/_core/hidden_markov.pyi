from netfield.runtime.arrays import Bits, Floats, Ints

def decode(
    observed: Floats, hazard: Floats, false_positive: Floats, false_negative: Floats, /
) -> tuple[Bits, bool, int]: ...
def sample_onsets(
    starts: Ints,
    observed: Ints,
    logit: Floats,
    effect: Floats,
    rates: Floats,
    continuous: bool,
    start: Floats,
    sweeps: int,
    key: int,
    with_each: bool,
    with_posterior: bool,
    /,
) -> tuple[Floats, Floats, Floats]: ...
def weigh_frailties(
    starts: Ints,
    observed: Ints,
    logit: Floats,
    effect: Floats,
    rates: Floats,
    continuous: bool,
    onsets: Floats,
    later: float,
    first: float,
    key: int,
    /,
) -> tuple[Floats, Ints, Floats, Floats]: ...
