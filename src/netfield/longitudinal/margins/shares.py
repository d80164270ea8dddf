"""The two parts of a variable's variance that do not fade at its rate."""

from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.runtime.arrays import Floats

LOGITS = (-14.0, 7.0)  # shares from about a millionth to 0.999
# A level's variance so large that it is as good as unknown: whitening then leaves only contrasts.
DIFFUSE_LEVEL = 1e10


class Shares(NamedTuple):
    """One number each, or one for each variable; both are in variances within a subject."""

    nugget: Floats | float = 0.0  # white noise
    level: Floats | float = 0.0  # a subject's lasting level

    @classmethod
    def of(cls, logits: Floats, names: tuple[str, ...]) -> "Shares":
        """Read the logits of the parameters "nugget" and "level_share" from the last axis."""
        given = dict(zip(names, logits.T, strict=True))
        return cls(
            special.expit(given["nugget"]) if "nugget" in given else 0.0,
            np.exp(given["level_share"]) if "level_share" in given else 0.0,
        )
