"""Estimates the rates at which correlation fades: without the network, or given it.

Each variable's own series is Gaussian whatever the network is. So the default maximizes the sum of
the variables' restricted (REML) log-likelihoods, with their means and variances profiled out. That
is a composite likelihood: it is consistent, but it counts correlated variables as independent
evidence. ``Whitened.redundancy`` measures by how much, and the standard errors allow for it.

A "deviance" is -2 times a log-likelihood. A "point" is a log rate, then any nugget's logit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.inference.descent import Function, descend, minimize
from netfield.inference.fixed_point import accelerated_em
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.quadrature import RatePosterior, rate_posterior
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.side_by_side import best_each, minimize_each, snap_each
from netfield.longitudinal.margins.whitened import Whitened, whiten
from netfield.runtime.arrays import Floats

NUGGET_LOGITS = (-14.0, 7.0)  # nuggets from about a millionth to 0.999


@dataclass(frozen=True, eq=False)
class Rates:
    """Estimates of the rates and nuggets, where the unit of time is the median gap."""

    coef: Floats  # of the log mean rate, on the standardized design; or each variable's log rate
    nugget_logits: Floats  # one, or one for each variable; empty without a nugget
    posterior: RatePosterior  # of each subject's rate; a point mass unless rates are by subject
    converged: bool = True
    redundancy: float = 1.0  # what the log-likelihood behind ``posterior`` was divided by
    by_variable: bool = False

    @classmethod
    def of_variables(cls, points: Floats, subjects: int, converged: bool = True) -> "Rates":
        """Take a row for each variable: its log rate, and its nugget's logit if it has one."""
        posterior = RatePosterior.at(0.0, subjects)
        return cls(points[:, 0], points[:, 1:].ravel(), posterior, converged, by_variable=True)

    @property
    def points(self) -> Floats:
        return np.column_stack(
            [self.coef, self.nugget_logits] if len(self.nugget_logits) else [self.coef]
        )

    @property
    def nugget(self) -> float:
        """The nugget that all variables share."""
        return nugget_of(self.nugget_logits)

    @property
    def nuggets(self) -> Floats | float:
        return (
            np.asarray(special.expit(self.nugget_logits))
            if len(self.nugget_logits) > 1
            else self.nugget
        )

    @property
    def speeds(self) -> Floats | None:
        """Each variable's rate, if they differ. Every subject's own factor is then 1."""
        return np.exp(self.coef) if self.by_variable else None

    def whiten(self, samples: Samples) -> Whitened:
        return whiten(samples, self.posterior, self.nuggets, self.speeds)

    def centered(self) -> "Rates":
        """Return these estimates with each subject's log rate fixed at its posterior mean."""
        center = np.sum(self.posterior.weights * self.posterior.log_rates, axis=0, keepdims=True)
        return replace(
            self, posterior=replace(self.posterior, log_rates=center, weights=np.ones_like(center))
        )

    def series(self, samples: Samples) -> SerialLaw:
        rates, p = np.exp(self.centered().posterior.log_rates[0]), len(samples.scale)
        speeds = np.ones(p) if self.speeds is None else self.speeds
        return SerialLaw(samples.schedule, rates, speeds, np.full(p, self.nuggets))


class MarginalFit(NamedTuple):
    """The rates, and the samples as those whiten them, which give the means and variances."""

    rates: Rates
    whitened: Whitened


def nugget_of(nugget_logits: Floats) -> float:
    """Return the nugget that a logit, or the lack of one, stands for."""
    return float(special.expit(nugget_logits[0])) if len(nugget_logits) else 0.0


@dataclass(frozen=True, eq=False)
class RateModel:
    """One rate, or one for each variable; or, given a ``design``, exponential rates by subject."""

    samples: Samples
    design: Floats | None  # of the log mean rate
    by_variable: bool
    has_nugget: bool
    bounds: tuple[float, float]  # of log tau

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of a log rate and of any nugget's logit."""
        low, high = np.array([self.bounds, NUGGET_LOGITS][: 1 + self.has_nugget]).T
        return low, high

    @property
    def _subjects(self) -> int:
        return len(self.samples.schedule.sizes)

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
        point = np.clip([-1.0, -1.0][: 1 + self.has_nugget], *self.box)
        if self.by_variable:
            return Rates.of_variables(np.tile(point, (len(self.samples.scale), 1)), self._subjects)
        terms = 1 if self.design is None else self.design.shape[1]
        coef = np.append(point[0], np.zeros(terms - 1))
        return Rates(coef, point[1:], RatePosterior.at(point[0], self._subjects))

    def improve(self, rates: Rates) -> Rates:
        """Take one Newton step toward the estimates, between two updates of the hidden cells."""
        if self.by_variable:
            points = minimize_each(self._deviances, rates.points, *self.box, max_steps=1)[0]
            return Rates.of_variables(points, self._subjects)
        if self.design is not None:
            return self._improve_modes(rates, self.design)
        function = self._of_shared(self._restricted)
        point = minimize(function, rates.points[0], *self.box, max_steps=1)[0]
        return Rates(point[:1], point[1:], RatePosterior.at(point[0], self._subjects))

    def given_network(self, rates: Rates, residuals: Floats) -> Rates:
        """Take the paper's step for the rates, given residuals in independent columns."""

        def expected(posterior: RatePosterior, nugget: float) -> float:
            deviances = self.samples.deviance(residuals, np.exp(posterior.log_rates), nugget)
            return float(np.sum(posterior.weights * deviances))

        if self.design is None:
            return self._minimize_shared(expected, [np.append(rates.coef, rates.nugget_logits)])
        posterior = self._posterior(residuals, self.design @ rates.coef, rates.nugget)
        nugget_logits = _improve_nugget(
            lambda nugget: expected(posterior, nugget), rates.nugget_logits
        )
        return Rates(_exponential_regression(self.design, posterior.mean), nugget_logits, posterior)

    def _restricted(self, posterior: RatePosterior, nugget: float) -> float:
        return float(whiten(self.samples, posterior, nugget).deviances().sum())

    def _deviances(self, points: Floats) -> Floats:
        return Rates.of_variables(points, self._subjects).whiten(self.samples).deviances()

    def _grid(self) -> list[Floats]:
        # The likelihood is flat for large rates, where Newton's method cannot start. The grid's
        # correlations over a median gap run from 0.9997 down to 0.0006.
        grid = np.unique(np.clip(np.arange(-8.0, 3.0, 2.0), *self.bounds))
        return [np.array(x) for x in product(*([grid, [-3.0, 0.0]] if self.has_nugget else [grid]))]

    def _estimate_shared(self, start: Rates | None) -> Rates:
        starts = self._grid() if start is None else [start.points[0]]
        return self._minimize_shared(self._restricted, starts)

    def _estimate_by_variable(self, start: Rates | None) -> Rates:
        starts = [np.tile(point, (len(self.samples.scale), 1)) for point in self._grid()]
        points = best_each(self._deviances, starts if start is None else [start.points])
        points, converged = minimize_each(self._deviances, points, *self.box)
        points = snap_each(self._deviances, points, *self.box)
        return Rates.of_variables(points, self._subjects, converged)

    def _of_shared(self, deviance: Callable[[RatePosterior, float], float]) -> Function:
        @cache  # a search comes back to its start, and to its end
        def at(log_rate: float, nugget: float) -> float:
            return deviance(RatePosterior.at(log_rate, self._subjects), nugget)

        return lambda point: at(point[0], nugget_of(point[1:]))

    def _minimize_shared(
        self, deviance: Callable[[RatePosterior, float], float], starts: list[Floats]
    ) -> Rates:
        function = self._of_shared(deviance)
        point, converged = minimize(function, min(starts, key=function), *self.box)
        (point,) = snap_each(lambda rows: np.array([function(rows[0])]), point[None], *self.box)
        return Rates(point[:1], point[1:], RatePosterior.at(point[0], self._subjects), converged)

    def _posterior(
        self, columns: Floats, log_mean: Floats, nugget: float, redundancy: float = 1.0
    ) -> RatePosterior:
        def deviance(rates: Floats) -> Floats:
            return self.samples.deviance(columns, rates, nugget) / redundancy

        return rate_posterior(deviance, log_mean, self.bounds)

    def _improve_modes(self, rates: Rates, design: Floats) -> Rates:
        """Step toward each subject's most likely rate, which spares the quadrature."""
        samples, log_mean = self.samples, design @ rates.coef
        fitted = rates.whiten(samples)
        columns = samples.standard_columns(fitted.mean, fitted.log_sd(), fitted.mean_error_root())

        def deviances(points: Floats) -> Floats:
            relative = points[:, 0] - log_mean
            data = samples.deviance(columns, np.exp(points.T), rates.nugget)[0] / fitted.redundancy
            return np.asarray(data + 2 * (np.exp(relative) - relative))  # the exponential prior

        start, (low, high) = np.log(rates.posterior.mean)[:, None], self.box
        modes = minimize_each(deviances, start, low[:1], high[:1], max_steps=1)[0].T

        def shifted(point: Floats) -> RatePosterior:
            moved = np.clip(modes + point[0], *self.bounds)
            return RatePosterior(moved, np.ones_like(moved), np.exp(moved[0]))

        # The rates' common level trades off against the variances, and needs a step of its own.
        def level(point: Floats) -> float:
            return self._restricted(shifted(point), nugget_of(point[1:]))

        low[0], high[0] = -2.0, 2.0
        point = minimize(level, np.append(0.0, rates.nugget_logits), low, high, max_steps=1)[0]
        posterior = shifted(point)
        return Rates(_exponential_regression(design, posterior.mean), point[1:], posterior)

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
            return np.concatenate([*moments, rates.coef, rates.nugget_logits], axis=None)

        def update(state: Floats) -> tuple[Floats, float, Rates]:
            mean, log_sd, error_root, coef, nugget_logits = np.split(state, boundaries)
            error_root, nugget_logits = (
                error_root.reshape(q, q),
                np.clip(nugget_logits, *NUGGET_LOGITS),
            )
            columns = samples.standard_columns(mean.reshape(q, p), log_sd, error_root)
            posterior = self._posterior(
                columns, design @ coef, nugget_of(nugget_logits), redundancy
            )
            # The objective's terms from the means and the variances, in which no rate appears.
            variances = (
                samples.freedom * log_sd + samples.extra_observations * np.exp(-2 * log_sd) / 2
            )
            volume = p * np.linalg.slogdet(error_root)[1] - variances.sum()
            nugget_logits = _improve_nugget(
                lambda nugget: self._restricted(posterior, nugget), nugget_logits
            )
            rates = Rates(_exponential_regression(design, posterior.mean), nugget_logits, posterior)
            return state_of(rates), posterior.log_evidence + volume / redundancy, rates

        # At a very large rate or an extreme nugget the likelihood is flat, and EM would not move.
        log_rates = np.minimum(start.posterior.log_rates, max(1.0, self.bounds[0]))
        posterior = RatePosterior(log_rates, start.posterior.weights, np.exp(log_rates[0]))
        first = Rates(
            _exponential_regression(design, posterior.mean),
            np.clip(start.nugget_logits, -6, 3),
            posterior,
        )
        rates, converged = accelerated_em(update, state_of(first))
        return replace(rates, converged=converged, redundancy=redundancy)


def _improve_nugget(deviance: Callable[[float], float], nugget_logits: Floats) -> Floats:
    """Take one Newton step in the nugget, which is all that a round of EM needs."""
    if not len(nugget_logits):
        return nugget_logits
    low, high = np.array([NUGGET_LOGITS]).T
    return minimize(
        lambda logit: deviance(nugget_of(logit)), nugget_logits, low, high, max_steps=1
    )[0]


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
