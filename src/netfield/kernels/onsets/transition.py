"""One step of the autologistic network, on arrays that the process has checked."""

import numpy as np

from netfield.kernels._core import autologistic as _autologistic
from netfield.runtime.arrays import Bits, Floats

GIBBS_SWEEPS = 100


class TransitionKernel:
    """The effects eta0 and eta1; ``simultaneous`` says whether eta0 also couples the new states.

    A ``base`` holds the logit of each site's kappa. Results are exact with up to ``most_exact``
    sites at 0.
    """

    def __init__(self, eta0: Floats, eta1: Floats, simultaneous: bool) -> None:
        self._effects = np.stack([eta0, eta1, eta0 * simultaneous])

    def active_field(self, previous: Bits, base: Floats) -> tuple[Floats, Floats]:
        """Return the field and coupling of the sites at 0."""
        return _autologistic.active_field(self._effects, previous, base)

    def draw(
        self, previous: Bits, base: Floats, repeats: int, most_exact: int, key: int
    ) -> tuple[Bits, int, int]:
        """Return (rows, repeats, sites) next states, and how many were approximate, and unmixed."""
        effects = self._effects
        return _autologistic.draw(effects, previous, base, repeats, most_exact, GIBBS_SWEEPS, key)

    def step_risk(self, previous: Bits, base: Floats, most_exact: int) -> tuple[Floats, int]:
        """Return each cell's chance of a 1 after one step, and how many rows are approximate."""
        risk, approximate = _autologistic.step_risk(self._effects, previous, base, most_exact)
        return np.minimum(risk, 1.0), approximate  # a sum of chances may round past 1

    def forecast(self, origins: Bits, base: Floats) -> Floats:
        """Return exact chances of a 1, shaped like the (origins, steps, sites) base."""
        return np.minimum(_autologistic.forecast(self._effects, origins, base), 1.0)
