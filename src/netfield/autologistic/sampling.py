"""Draws transitions, and reports when some could not be drawn exactly."""

import warnings

import numpy as np

from netfield.kernels.onsets.enumeration import MAX_SITES
from netfield.kernels.onsets.transition import GIBBS_SWEEPS, TransitionKernel
from netfield.runtime.arrays import Bits, Floats, Mask
from netfield.runtime.errors import SamplingWarning
from netfield.runtime.rng import Rng, generator, stream_key


class TransitionSampler:
    """Draws exactly with up to ``most_exact`` sites at 0, and otherwise by Gibbs sampling."""

    def __init__(self, kernel: TransitionKernel, rng: Rng, most_exact: int = MAX_SITES) -> None:
        self.kernel = kernel
        self.rng = generator(rng)
        self._most_exact = most_exact
        self._approximate = self._unmixed = 0

    def step(self, states: Bits, base: Floats) -> Bits:
        """Return each row's next state, where ``base`` has the logit of each site's kappa."""
        return self.pool(states, base, 1)[:, 0]

    def pool(self, states: Bits | Mask, base: Floats, draws: int) -> Bits:
        """Return (rows, draws, sites) independent next states."""
        base = np.broadcast_to(base, states.shape)
        # Equal rows side by side share one enumeration, which pays once that is large.
        large = states.shape[1] > 12
        order = np.lexsort([base[:, 0], *states.T]) if large else np.arange(len(states))
        drawn, approximate, unmixed = self.kernel.draw(
            states[order].view(np.uint8), base[order], draws, self._most_exact, stream_key(self.rng)
        )
        self._approximate += approximate
        self._unmixed += unmixed
        result = np.empty_like(drawn)
        result[order] = drawn
        return result

    def report(self, what: str = "") -> None:
        """Warn that a result rests on sampling, if ``what`` says so or any draw was approximate."""
        parts = [what] if what else []
        if self._approximate:
            parts.append(
                f"{self._approximate:,} transitions had more than {self._most_exact} sites at "
                f"risk, and were drawn by {GIBBS_SWEEPS} sweeps of Gibbs sampling, not exactly."
            )
        if self._unmixed > 0.01 * self._approximate:
            parts.append(
                f"In {self._unmixed / self._approximate:.0%} of them a chain started with every "
                "site at 1 ended elsewhere: the law has several modes, and the result describes "
                "the one nearest the current state."
            )
        if parts:
            warnings.warn(" ".join(parts), SamplingWarning, stacklevel=3)
