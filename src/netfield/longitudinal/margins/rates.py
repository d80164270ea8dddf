"""Estimates the rates at which correlation fades: without the network, or given it.

Each variable's own series is Gaussian whatever the network is. So the default maximizes the sum of
the variables' restricted (REML) log-likelihoods, with their means and variances profiled out. That
is a composite likelihood: it is consistent, but it counts correlated variables as independent
evidence. ``Whitened.redundancy`` measures by how much, and the standard errors allow for it.

A "deviance" is -2 times a log-likelihood. A "point" is a log rate, and then the logits of the
shares that the model has: a nugget, and the subjects' lasting levels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from netfield.inference.descent import Function, descend, minimize
from netfield.inference.fixed_point import accelerated_em
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.quadrature import RatePosterior, rate_posterior
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.shares import DIFFUSE_LEVEL, LOGITS, Shares
from netfield.longitudinal.margins.side_by_side import best_each, minimize_each, snap_each
from netfield.longitudinal.margins.whitened import Whitened, whiten
from netfield.longitudinal.margins.working_mean import WorkingMean, is_worthwhile
from netfield.runtime.arrays import Floats

_Deviance = Callable[[RatePosterior, Shares], float]


@dataclass(frozen=True, eq=False)
class Rates:
    """Estimates of the rates and shares, where the unit of time is the median gap."""

    coef: Floats  # of the log mean rate, on the standardized design; or each variable's log rate
    logits: Floats  # of the shares; with rates by variable, a row for each
    names: tuple[str, ...]  # of the shares
    posterior: RatePosterior  # of each subject's rate; a point mass unless rates are by subject
    converged: bool = True
    redundancy: float = 1.0  # what the log-likelihood behind ``posterior`` was divided by
    by_variable: bool = False

    @property
    def points(self) -> Floats:
        return np.column_stack([self.coef, np.atleast_2d(self.logits)])

    @property
    def shares(self) -> Shares:
        return Shares.of(self.logits, self.names)

    @property
    def has_levels(self) -> bool:
        return "level_share" in self.names

    @property
    def speeds(self) -> Floats | None:
        """Each variable's rate, if they differ. Every subject's own factor is then 1."""
        return np.exp(self.coef) if self.by_variable else None

    def whiten(self, samples: Samples) -> Whitened:
        return whiten(samples, self.posterior, self.shares, self.speeds)

    def whiten_within(self, samples: Samples) -> Whitened:
        """Whiten into contrasts, which are free of a subject's level. Its first row becomes 0."""
        return whiten(
            samples, self.posterior, Shares(self.shares.nugget, DIFFUSE_LEVEL), self.speeds
        )

    def centered(self) -> "Rates":
        """Return these estimates with each subject's log rate fixed at its posterior mean."""
        center = np.sum(self.posterior.weights * self.posterior.log_rates, axis=0, keepdims=True)
        return replace(
            self, posterior=replace(self.posterior, log_rates=center, weights=np.ones_like(center))
        )

    def series(self, samples: Samples) -> SerialLaw:
        rates, p = np.exp(self.centered().posterior.log_rates[0]), len(samples.scale)
        speeds = np.ones(p) if self.speeds is None else self.speeds
        nugget, level = self.shares
        return SerialLaw(samples.schedule, rates, speeds, np.full(p, nugget), level)


class MarginalFit(NamedTuple):
    """The rates, and the samples as those whiten them, which give the means and variances."""

    rates: Rates
    whitened: Whitened


@dataclass(frozen=True, eq=False)
class RateModel:
    """One rate, or one for each variable; or, given a ``design``, exponential rates by subject."""

    samples: Samples
    design: Floats | None  # of the log mean rate
    by_variable: bool
    names: tuple[str, ...]  # of the shares: "nugget", "level_share", both or neither
    bounds: tuple[float, float]  # of log tau

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of a point."""
        low, high = np.array([self.bounds] + [LOGITS] * len(self.names)).T
        return low, high

    @property
    def _subjects(self) -> int:
        return len(self.samples.schedule.sizes)

    def at(self, point: Floats, converged: bool = True) -> Rates:
        """Return the rates that all subjects share: at a point, or at a row for each variable."""
        if point.ndim == 1:
            posterior = RatePosterior.at(point[0], self._subjects)
            return Rates(point[:1], point[1:], self.names, posterior, converged)
        posterior = RatePosterior.at(0.0, self._subjects)
        return Rates(point[:, 0], point[:, 1:], self.names, posterior, converged, by_variable=True)

    def with_working_mean(self) -> "RateModel":
        """Give a mean of many terms a working filter, where each variable has its own."""
        samples = self.samples
        has_own_filters = self.by_variable or samples.cells is not None
        if not has_own_filters or not is_worthwhile(samples.design, samples.schedule):
            return self
        # The filter is fitted to the residuals of ordinary least squares.
        residuals = samples.residuals(samples.design.T @ samples.values / len(samples.design))
        plain = replace(samples, columns=np.hstack([samples.design[:, :1], residuals]), n_means=1)
        rough = replace(self, samples=plain, design=None, by_variable=False).estimate()
        rates = np.exp(rough.posterior.log_rates)
        working = WorkingMean(samples.design, samples.schedule, rates, rough.shares)
        return replace(self, samples=replace(samples, working_mean=working))

    def estimate(self, start: Rates | None = None) -> Rates:
        """Maximize the restricted likelihood of the variables taken one at a time.

        No penalty enters, so nothing pulls tau toward zero.
        """
        if self.by_variable:
            return self._estimate_by_variable(start)
        if self.design is not None:
            return self._estimate_by_subject(start or self._estimate_shared(None), self.design)
        return self._estimate_shared(start)

    def guess(self) -> Rates:
        """Return middling rates, from which ``improve`` can go either way."""
        point = np.clip(np.full(1 + len(self.names), -1.0), *self.box)
        if self.by_variable:
            return self.at(np.tile(point, (len(self.samples.scale), 1)))
        terms = 1 if self.design is None else self.design.shape[1]
        return replace(self.at(point), coef=np.append(point[0], np.zeros(terms - 1)))

    def improve(self, rates: Rates) -> Rates:
        """Take one Newton step toward the estimates, between two updates of the hidden cells."""
        if self.by_variable:
            points = minimize_each(self._deviances, rates.points, *self.box, max_steps=1)[0]
            return self.at(points)
        if self.design is not None:
            return self._improve_modes(rates, self.design)
        function = self._of_shared(self._restricted)
        point = minimize(function, rates.points[0], *self.box, max_steps=1)[0]
        return self.at(point)

    def given_network(self, rates: Rates, residuals: Floats) -> Rates:
        """Take the paper's step for the rates, given residuals in independent columns."""

        def expected(posterior: RatePosterior, shares: Shares) -> float:
            deviances = self.samples.deviance(residuals, np.exp(posterior.log_rates), shares)
            return float(np.sum(posterior.weights * deviances))

        if self.design is None:
            return self._minimize_shared(expected, [rates.points[0]])
        posterior = self._posterior(residuals, self.design @ rates.coef, rates.shares)
        logits = self._improve_shares(expected, posterior, rates.logits)
        return self._of_subjects(self.design, logits, posterior)

    def _of_subjects(self, design: Floats, logits: Floats, posterior: RatePosterior) -> Rates:
        return Rates(_exponential_regression(design, posterior.mean), logits, self.names, posterior)

    def _improve_shares(
        self, deviance: _Deviance, posterior: RatePosterior, logits: Floats
    ) -> Floats:
        """Take one Newton step in the shares, which is all that a round of EM needs."""
        if not self.names:
            return logits
        low, high = (bounds[1:] for bounds in self.box)
        return minimize(
            lambda at: deviance(posterior, Shares.of(at, self.names)),
            logits,
            low,
            high,
            max_steps=1,
        )[0]

    def _restricted(self, posterior: RatePosterior, shares: Shares) -> float:
        return float(whiten(self.samples, posterior, shares).deviances().sum())

    def _deviances(self, points: Floats) -> Floats:
        return self.at(points).whiten(self.samples).deviances()

    def _grid(self) -> list[Floats]:
        # The likelihood is flat for large rates, where Newton's method cannot start. The grid's
        # correlations over a median gap run from 0.9997 down to 0.0006.
        grid = np.unique(np.clip(np.arange(-8.0, 3.0, 2.0), *self.bounds))
        return [np.array(x) for x in product(grid, *[[-3.0, 0.0]] * len(self.names))]

    def _estimate_shared(self, start: Rates | None) -> Rates:
        starts = self._grid() if start is None else [start.points[0]]
        return self._minimize_shared(self._restricted, starts)

    def _estimate_by_variable(self, start: Rates | None) -> Rates:
        starts = [np.tile(point, (len(self.samples.scale), 1)) for point in self._grid()]
        points = best_each(self._deviances, starts if start is None else [start.points])
        points, converged = minimize_each(self._deviances, points, *self.box)
        points = snap_each(self._deviances, points, *self.box)
        return self.at(points, converged)

    def _of_shared(self, deviance: _Deviance) -> Function:
        @cache  # a search comes back to its start, and to its end
        def at(log_rate: float, *logits: float) -> float:
            shares = Shares.of(np.array(logits), self.names)
            return deviance(RatePosterior.at(log_rate, self._subjects), shares)

        return lambda point: at(*point)

    def _minimize_shared(self, deviance: _Deviance, starts: list[Floats]) -> Rates:
        function = self._of_shared(deviance)
        point, converged = minimize(function, min(starts, key=function), *self.box)
        (point,) = snap_each(lambda rows: np.array([function(rows[0])]), point[None], *self.box)
        return self.at(point, converged)

    def _posterior(
        self, columns: Floats, log_mean: Floats, shares: Shares, redundancy: float = 1.0
    ) -> RatePosterior:
        def deviance(rates: Floats) -> Floats:
            return self.samples.deviance(columns, rates, shares) / redundancy

        return rate_posterior(deviance, log_mean, self.bounds)

    def _improve_modes(self, rates: Rates, design: Floats) -> Rates:
        """Step toward each subject's most likely rate, which spares the quadrature."""
        samples, log_mean = self.samples, design @ rates.coef
        fitted = rates.whiten(samples)
        columns = samples.standard_columns(fitted.mean, fitted.log_sd(), fitted.mean_error_root())

        def deviances(points: Floats) -> Floats:
            relative = points[:, 0] - log_mean
            data = samples.deviance(columns, np.exp(points.T), rates.shares)[0] / fitted.redundancy
            return np.asarray(data + 2 * (np.exp(relative) - relative))  # the exponential prior

        start, (low, high) = np.log(rates.posterior.mean)[:, None], self.box
        modes = minimize_each(deviances, start, low[:1], high[:1], max_steps=1)[0].T

        def shifted(point: Floats) -> RatePosterior:
            moved = np.clip(modes + point[0], *self.bounds)
            return RatePosterior(moved, np.ones_like(moved), np.exp(moved[0]))

        # The rates' common factor trades off against the variances, and needs a step of its own.
        def common(point: Floats) -> float:
            return self._restricted(shifted(point), Shares.of(point[1:], self.names))

        low[0], high[0] = -2.0, 2.0
        point = minimize(common, np.append(0.0, rates.logits), low, high, max_steps=1)[0]
        return self._of_subjects(design, point[1:], shifted(point))

    def _estimate_by_subject(self, start: Rates, design: Floats) -> Rates:
        """Run EM over the subjects' rates, with the mean integrated out as REML does.

        Correlated variables repeat each other's evidence, which would make each subject's
        posterior too sharp. The likelihood is tempered to undo that (Ribatet et al. 2012).
        """
        samples = self.samples
        p, q = len(samples.scale), samples.n_means
        # EM's state is one vector, so that it can be extrapolated; ``state_of`` gives the order.
        boundaries = np.cumsum([q * p, p, q * q, design.shape[1]])
        redundancy = start.whiten(samples).redundancy

        def state_of(rates: Rates) -> Floats:
            whitened = rates.whiten(samples)
            moments = whitened.mean, whitened.log_sd(), whitened.mean_error_root()
            return np.concatenate([*moments, rates.coef, rates.logits], axis=None)

        def update(state: Floats) -> tuple[Floats, float, Rates]:
            mean, log_sd, error_root, coef, logits = np.split(state, boundaries)
            error_root, logits = error_root.reshape(q, q), np.clip(logits, *LOGITS)
            columns = samples.standard_columns(mean.reshape(q, p), log_sd, error_root)
            shares = Shares.of(logits, self.names)
            posterior = self._posterior(columns, design @ coef, shares, redundancy)
            # The objective's terms from the means and the variances, in which no rate appears.
            variances = (
                samples.freedom * log_sd + samples.extra_observations * np.exp(-2 * log_sd) / 2
            )
            volume = p * np.linalg.slogdet(error_root)[1] - variances.sum()
            logits = self._improve_shares(self._restricted, posterior, logits)
            rates = self._of_subjects(design, logits, posterior)
            return state_of(rates), posterior.log_evidence + volume / redundancy, rates

        # At a very large rate or an extreme share the likelihood is flat, and EM would not move.
        log_rates = np.minimum(start.posterior.log_rates, max(1.0, self.bounds[0]))
        posterior = RatePosterior(log_rates, start.posterior.weights, np.exp(log_rates[0]))
        first = self._of_subjects(design, np.clip(start.logits, -6, 3), posterior)
        rates, converged = accelerated_em(update, state_of(first))
        return replace(rates, converged=converged, redundancy=redundancy)


def _exponential_regression(design: Floats, rates: Floats) -> Floats:
    """Solve the paper's (20) for the log mean rate; with an intercept alone, its (14)."""
    coef = np.append(np.log(rates.mean()), np.zeros(design.shape[1] - 1))
    if design.shape[1] == 1:
        return coef

    def loss(coef: Floats) -> float:
        return float(np.sum(design @ coef + rates * np.exp(-design @ coef)))

    def newton(coef: Floats, _: float) -> tuple[Floats, Floats]:
        ratio = rates * np.exp(-design @ coef)
        gradient = design.T @ (1 - ratio)
        step = -np.linalg.solve(design.T * ratio @ design, gradient)
        return gradient, step / max(np.abs(design @ step).max(), 1.0)

    return descend(loss, newton, coef, 1e-14)[0]
