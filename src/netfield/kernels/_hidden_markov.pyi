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
    start: Ints,
    sweeps: int,
    key: int,
    with_posterior: bool,
    /,
) -> tuple[Ints, Floats]: ...
