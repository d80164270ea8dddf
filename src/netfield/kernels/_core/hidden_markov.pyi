from netfield.runtime.arrays import Bits, Floats, Ints

def decode(
    observed: Floats, hazard: Floats, false_positive: Floats, false_negative: Floats, /
) -> tuple[Bits, bool, int]: ...
def sample_onsets(
    starts: Ints,
    observed: Ints,
    logit: Floats,
    effect: Floats,
    pairs: Floats,
    rates: Floats,
    dies: bool,
    continuous: bool,
    start: Floats,
    sweeps: int,
    key: int,
    with_each: bool,
    with_posterior: bool,
    /,
) -> tuple[Floats, Floats, Floats]: ...
def draw_subject_effects(
    starts: Ints,
    observed: Ints,
    logit: Floats,
    effect: Floats,
    pairs: Floats,
    rates: Floats,
    dies: bool,
    continuous: bool,
    onsets: Floats,
    log_shares: Floats,
    shifts: Floats,
    loadings: Floats,
    key: int,
    /,
) -> tuple[Floats, Ints, Ints, Floats, Ints, Floats]: ...
