"""Repeats a forecast at other values of the parameters."""

import numpy as np

from netfield.autologistic.prediction import (
    _MOST_FOR_DRAWS,
    _MOST_FOR_STEPS,
    MOST_FOR_A_STEP,
    Forecaster,
    sampled_forecast,
)
from netfield.autologistic.sampling import TransitionSampler
from netfield.onsets.stacked import distinct_rows
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.rng import Rng


class QuietForecaster(Forecaster):
    """Neither looks for cascades nor warns, since the forecast that it repeats has done both."""

    def step_risk(self, states: Mask, base: Floats) -> Floats:
        pattern, example = distinct_rows(states, base)
        most = 0 if self.near_mode else MOST_FOR_A_STEP
        return self.kernel.step_risk(states[example].view(np.uint8), base[example], most)[0][
            pattern
        ]

    def _forecast(self, origins: Mask, base: Floats, draws: int, rng: Rng) -> Floats:
        if base.shape[1] == 1 or not self.terms.n_effects:
            return super()._forecast(origins, base, draws, rng)
        pattern, example = distinct_rows(origins, base.reshape(len(base), -1))
        states, base, kernel = origins[example].astype(np.uint8), base[example], self.kernel
        exact = (np.sum(states == 0, axis=1) <= _MOST_FOR_STEPS) & (not self.near_mode)
        risk = np.empty(base.shape)
        risk[exact] = kernel.forecast(states[exact], base[exact])
        if not exact.all():
            sampler = TransitionSampler(kernel, rng, _MOST_FOR_DRAWS)
            step = self._near_step(rng) if self.near_mode else sampler.step
            risk[~exact] = sampled_forecast(step, states[~exact], base[~exact], draws)
        return risk[pattern]
