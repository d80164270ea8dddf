"""Fits each variable alone where some of its cells are censored or missing."""

from dataclasses import replace

import numpy as np

from netfield.kernels.precision.series import Cells
from netfield.longitudinal.margins.rates import RateModel, Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run

_MAX_ROUNDS = 500
_LOG_SD_RANGE = 15.0  # of standardized values
_SWING = 0.03  # in a log standard deviation, there and back


class _Moments:
    """The variables' means and standard deviations, as they move from round to round."""

    def __init__(self, mean: Floats, log_sd: Floats) -> None:
        self.mean, self.log_sd = mean.copy(), log_sd.copy()
        self._reach, self._last = np.ones(len(log_sd)), np.zeros(len(log_sd))

    def see(
        self, samples: Samples, rates: Rates, cells: Cells, which: Ints
    ) -> tuple[Samples, Cells]:
        """Renew the stand-ins of some variables, and return those as samples too."""
        sd = np.exp(self.log_sd[which])
        cells = rates.series(samples).match(cells, np.dot(samples.design, self.mean[:, which]), sd)
        return samples.seen_through(cells, sd), cells

    def move(self, whitened: Whitened, which: Ints) -> Floats:
        """Step toward some variables' estimates. Return how far those are, in standard errors."""
        moved, last = whitened.mean - self.mean[:, which], self._last[which]
        stretched = np.clip(whitened.log_sd(), -_LOG_SD_RANGE, _LOG_SD_RANGE) - self.log_sd[which]
        # A variable that is nearly always censored overshoots, and would swing for good.
        swings = (stretched * last < 0) & (np.minimum(np.abs(stretched), np.abs(last)) > _SWING)
        self._reach[which[swings]] /= 2
        self._last[which] = stretched
        self.mean[:, which] += self._reach[which] * moved
        self.log_sd[which] += self._reach[which] * stretched
        change = np.einsum("kj,jkl,lj->j", moved, whitened.gram, moved)
        change *= np.exp(-2 * self.log_sd[which])
        # The variance of a slow series is known only as well as its mean.
        return np.asarray(np.sqrt(np.abs(change + 2 * whitened.gram[:, 0, 0] * stretched**2)))


def fit_alone(
    model: RateModel, cells: Cells, start: tuple[Rates, Whitened] | None, tolerance: float, run: Run
) -> tuple[Samples, Rates, Cells]:
    """Alternate the variables' own likelihoods with the stand-ins that those imply.

    The rarest variables settle last, and take their rounds without the others until they have.
    """
    samples, p = model.samples, len(model.samples.scale)
    if start is None:
        rates = model.guess()
        moments = _Moments(np.zeros((samples.n_means, p)), np.log(samples.values.std(axis=0)))
    else:
        rates, moments = start[0], _Moments(start[1].mean, start[1].log_sd())
    everyone, is_censored = np.arange(p), not np.isnan(cells.limits).all()
    settled = not is_censored  # a missing cell's stand-in depends on nothing
    rounds = run.track(iter(range(_MAX_ROUNDS)), "Rounds for the rates")
    for turn in rounds:
        for _ in range(1 if turn else 3):
            seen, cells = moments.see(samples, rates, cells, everyone)
        model = replace(model, samples=seen)
        if settled:
            break
        rates = model.improve(rates)
        late: Ints = everyone[~(moments.move(rates.whiten(seen), everyone) < tolerance)]
        settled = not len(late)
        while 0 < len(late) <= p // 2 and next(rounds, None):
            rates, late = _catch_up(model, rates, cells, moments, late, tolerance)
    rates = model.estimate(rates if is_censored else None)
    whitened = rates.whiten(model.samples)
    center, sd = np.dot(samples.design, whitened.mean), np.exp(whitened.log_sd())
    cells = rates.series(samples).smooth(cells, center, sd)
    return model.samples, replace(rates, converged=rates.converged and settled), cells


def _catch_up(
    model: RateModel, rates: Rates, cells: Cells, moments: _Moments, late: Ints, tolerance: float
) -> tuple[Rates, Ints]:
    """Give some variables a round, with what they share held. Return those that are still late.

    Their stand-ins are overwritten.
    """
    subjects = len(model.samples.schedule.sizes)
    own = Rates.of_variables(rates.points[late], subjects) if rates.by_variable else rates
    seen, renewed = moments.see(
        model.samples.of_variables(late), own, cells.of_variables(late), late
    )
    cells.values[:, late], cells.noise[:, late] = renewed.values, renewed.noise
    if rates.by_variable:
        own, points = replace(model, samples=seen).improve(own), rates.points
        points[late] = own.points
        rates = Rates.of_variables(points, subjects)
    return rates, late[~(moments.move(own.whiten(seen), late) < tolerance)]
