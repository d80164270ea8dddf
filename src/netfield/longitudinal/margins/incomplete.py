"""Fits the margins where some cells are censored or missing.

Expectation propagation replaces each such cell by a Gaussian pseudo-observation, which depends on
the variable's mean, variance and rate. Those are in turn estimated from the pseudo-observations,
and the two steps alternate.
"""

from dataclasses import replace

import numpy as np

from netfield.kernels.precision.series import PseudoObservations
from netfield.longitudinal.margins.rates import MarginalFit, RateModel, Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run

_MAX_ROUNDS = 500  # a guard; reaching it gives a ConvergenceWarning
_FIRST_SWEEPS = 3  # of expectation propagation, whose start is crude; later rounds take one
_LOG_SD_RANGE = 15.0  # of standardized values; a guard against overflow
_OSCILLATION = 0.03  # by trial: a log standard deviation that moves this far and back is damped


def fit_incomplete_margins(
    model: RateModel,
    cells: PseudoObservations,
    start: MarginalFit | None,
    tolerance: float,
    run: Run,
) -> tuple[MarginalFit, PseudoObservations]:
    """Alternate until no mean or variance moves by ``tolerance`` standard errors."""
    samples, p = model.samples, len(model.samples.scale)
    if start is None:
        rates = model.guess()
        moments = _Moments(np.zeros((samples.n_means, p)), np.log(samples.values.std(axis=0)))
    else:
        rates, moments = start.rates, _Moments(start.whitened.mean, start.whitened.log_sd())
    # A missing cell's pseudo-observation depends on nothing, but a working mean moves by steps.
    iterates = not np.isnan(cells.limits).all() or samples.working_mean is not None
    everyone, converged = np.arange(p), not iterates
    rounds = run.track(iter(range(_MAX_ROUNDS)), "Rounds for the rates")
    for round_ in rounds:
        for _ in range(1 if round_ else _FIRST_SWEEPS):
            pseudo, cells = moments.propagate(samples, rates, cells, everyone)
        model = replace(model, samples=pseudo)
        if converged:
            break
        rates = model.improve(rates)
        moving = moments.update(rates.whiten(pseudo), everyone, tolerance)
        converged = not len(moving)
        while _deserve_own_rounds(moving, p) and next(rounds, None):
            rates, moving = _round_for_some(model, rates, cells, moments, moving, tolerance)

    rates = model.estimate(rates if iterates else None)
    whitened = rates.whiten(model.samples)
    center, sd = np.dot(samples.design, whitened.mean), np.exp(whitened.log_sd())
    cells = rates.series(samples).smooth(cells, center, sd)
    return MarginalFit(replace(rates, converged=rates.converged and converged), whitened), cells


def _deserve_own_rounds(moving: Ints, p: int) -> bool:
    """Whether so few variables still move that their rounds should leave the others out.

    Rare taxa converge last. On counts of 200 taxa, a fit takes 1.4 times as long without this.
    """
    return 0 < len(moving) <= p // 2


def _round_for_some(
    model: RateModel,
    rates: Rates,
    cells: PseudoObservations,
    moments: "_Moments",
    which: Ints,
    tolerance: float,
) -> tuple[Rates, Ints]:
    """Give some variables a round, with any shared rate held. Return those that still move.

    Their pseudo-observations are overwritten.
    """
    own = model.at(rates.points[which]) if rates.by_variable else rates
    pseudo, renewed = moments.propagate(
        model.samples.of_variables(which), own, cells.of_variables(which), which
    )
    cells.values[:, which], cells.noise[:, which] = renewed.values, renewed.noise
    if rates.by_variable:
        own, points = replace(model, samples=pseudo).improve(own), rates.points
        points[which] = own.points
        rates = model.at(points)
    return rates, moments.update(own.whiten(pseudo), which, tolerance)


class _Moments:
    """The variables' means and standard deviations, as they move from round to round."""

    def __init__(self, mean: Floats, log_sd: Floats) -> None:
        self.mean, self.log_sd = mean.copy(), log_sd.copy()
        self._damping, self._last_sd_step = np.ones(len(log_sd)), np.zeros(len(log_sd))

    def propagate(
        self, samples: Samples, rates: Rates, cells: PseudoObservations, which: Ints
    ) -> tuple[Samples, PseudoObservations]:
        """Renew some variables' pseudo-observations, and return those as samples too."""
        sd = np.exp(self.log_sd[which])
        series, mean = rates.series(samples), self.mean[:, which]
        cells = series.match(cells, np.dot(samples.design, mean), sd)
        improved = (
            samples.working_mean.improve(mean, cells, series, sd) if samples.working_mean else None
        )
        return samples.with_pseudo_observations(cells, sd, improved), cells

    def update(self, whitened: Whitened, which: Ints, tolerance: float) -> Ints:
        """Step toward some variables' estimates. Return those that were not within tolerance."""
        mean_step, last = whitened.mean - self.mean[:, which], self._last_sd_step[which]
        sd_step = np.clip(whitened.log_sd(), -_LOG_SD_RANGE, _LOG_SD_RANGE) - self.log_sd[which]
        # A variable that is nearly always censored overshoots, and would oscillate without end.
        is_large = np.minimum(np.abs(sd_step), np.abs(last)) > _OSCILLATION
        self._damping[which[(sd_step * last < 0) & is_large]] /= 2
        self._last_sd_step[which] = sd_step
        self.mean[:, which] += self._damping[which] * mean_step
        self.log_sd[which] += self._damping[which] * sd_step

        # The squared steps times their information. The intercept's information is the effective
        # number of samples, and a log standard deviation's is taken as twice that.
        change = np.sum((whitened.gram @ mean_step.T[:, :, None])[:, :, 0] * mean_step.T, axis=1)
        change *= np.exp(-2 * self.log_sd[which])
        if whitened.samples.working_mean:  # the typical step of its many terms, not their sum
            change /= len(mean_step)
        distance = np.sqrt(np.abs(change + 2 * whitened.gram[:, 0, 0] * sd_step**2))
        return np.asarray(which[~(distance < tolerance)])
