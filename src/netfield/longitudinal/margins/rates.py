"""Estimates the rates at which correlation fades: without the network, or given it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from netfield.inference.descent import Function, descend, minimize
from netfield.inference.fixed_point import accelerated_em
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.quadrature import Posterior, posterior
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.side_by_side import best_each, minimize_each, snap_each
from netfield.longitudinal.margins.whitened import Whitened, whiten
from netfield.runtime.arrays import Floats

NUGGET_LOGITS = (-14.0, 7.0)


@dataclass(frozen=True, eq=False)
class Rates:
    """Estimates on the clock of the ``Samples``."""

    coef: Floats  # of the log mean rate, on the standardized design; or each variable's log rate
    noise: Floats  # the nugget's logit, or each variable's; empty without a nugget
    law: Posterior
    converged: bool = True
    redundancy: float = 1.0  # what the log-likelihood behind ``law`` was divided by
    by_variable: bool = False

    @classmethod
    def of_variables(cls, points: Floats, subjects: int, converged: bool = True) -> "Rates":
        """Take a row for each variable: its log rate, and its nugget's logit if it has one."""
        law = Posterior.at(0.0, subjects)
        return cls(points[:, 0], points[:, 1:].ravel(), law, converged, by_variable=True)

    @property
    def points(self) -> Floats:
        return np.column_stack([self.coef, self.noise] if len(self.noise) else [self.coef])

    @property
    def nugget(self) -> float:
        """The nugget that all variables share."""
        return share(self.noise)

    @property
    def nuggets(self) -> Floats | float:
        return np.asarray(special.expit(self.noise)) if len(self.noise) > 1 else self.nugget

    @property
    def speeds(self) -> Floats | None:
        return np.exp(self.coef) if self.by_variable else None

    def whiten(self, samples: Samples) -> Whitened:
        return whiten(samples, self.law, self.nuggets, self.speeds)

    def centered(self) -> "Rates":
        """Return these estimates with each subject at the center of its rate's law."""
        nodes = np.sum(self.law.weights * self.law.nodes, axis=0, keepdims=True)
        return replace(self, law=replace(self.law, nodes=nodes, weights=np.ones_like(nodes)))

    def series(self, samples: Samples) -> SerialLaw:
        rates, p = np.exp(self.centered().law.nodes[0]), len(samples.scale)
        speeds = np.ones(p) if self.speeds is None else self.speeds
        return SerialLaw(samples.schedule, rates, speeds, np.full(p, self.nuggets))


def share(noise: Floats) -> float:
    """Return the nugget that a logit, or the lack of one, stands for."""
    return float(special.expit(noise[0])) if len(noise) else 0.0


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
        return Rates(coef, point[1:], Posterior.at(point[0], self._subjects))

    def improve(self, rates: Rates) -> Rates:
        """Take one cheap step toward the estimates, where the samples are still to change."""
        if self.by_variable:
            points = minimize_each(self._deviances, rates.points, *self.box, max_steps=1)[0]
            return Rates.of_variables(points, self._subjects)
        if self.design is not None:
            return self._improve_modes(rates, self.design)
        function = self._of_shared(self._restricted)
        point = minimize(function, rates.points[0], *self.box, max_steps=1)[0]
        return Rates(point[:1], point[1:], Posterior.at(point[0], self._subjects))

    def given_network(self, rates: Rates, residuals: Floats) -> Rates:
        """Take the paper's step for the rates, given residuals in independent columns."""

        def expected(law: Posterior, nugget: float) -> float:
            deviances = self.samples.deviance(residuals, np.exp(law.nodes), nugget)
            return float(np.sum(law.weights * deviances))

        if self.design is None:
            return self._minimize_shared(expected, [np.append(rates.coef, rates.noise)])
        law = self._posterior(residuals, self.design @ rates.coef, rates.nugget)
        noise = _improve_noise(lambda nugget: expected(law, nugget), rates.noise)
        return Rates(_exponential_regression(self.design, law.mean), noise, law)

    def _restricted(self, law: Posterior, nugget: float) -> float:
        return float(whiten(self.samples, law, nugget).deviances().sum())

    def _deviances(self, points: Floats) -> Floats:
        return Rates.of_variables(points, self._subjects).whiten(self.samples).deviances()

    def _grid(self) -> list[Floats]:
        # The likelihood is flat for large rates, where Newton's method cannot start.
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

    def _of_shared(self, deviance: Callable[[Posterior, float], float]) -> Function:
        @cache  # a search comes back to its start, and to its end
        def at(log_rate: float, nugget: float) -> float:
            return deviance(Posterior.at(log_rate, self._subjects), nugget)

        return lambda point: at(point[0], share(point[1:]))

    def _minimize_shared(
        self, deviance: Callable[[Posterior, float], float], starts: list[Floats]
    ) -> Rates:
        function = self._of_shared(deviance)
        point, converged = minimize(function, min(starts, key=function), *self.box)
        (point,) = snap_each(lambda rows: np.array([function(rows[0])]), point[None], *self.box)
        return Rates(point[:1], point[1:], Posterior.at(point[0], self._subjects), converged)

    def _posterior(
        self, columns: Floats, log_mean: Floats, nugget: float, redundancy: float = 1.0
    ) -> Posterior:
        def deviance(rates: Floats) -> Floats:
            return self.samples.deviance(columns, rates, nugget) / redundancy

        return posterior(deviance, log_mean, self.bounds)

    def _improve_modes(self, rates: Rates, design: Floats) -> Rates:
        """Step toward each subject's most likely rate, which spares the quadrature."""
        samples, log_mean = self.samples, design @ rates.coef
        fitted = rates.whiten(samples)
        columns = samples.standard_columns(fitted.mean, fitted.log_sd(), fitted.mean_spread())

        def deviances(points: Floats) -> Floats:
            relative = points[:, 0] - log_mean
            data = samples.deviance(columns, np.exp(points.T), rates.nugget)[0] / fitted.redundancy
            return np.asarray(data + 2 * (np.exp(relative) - relative))

        start, (low, high) = np.log(rates.law.mean)[:, None], self.box
        modes = minimize_each(deviances, start, low[:1], high[:1], max_steps=1)[0].T

        def together(point: Floats) -> Posterior:
            nodes = np.clip(modes + point[0], *self.bounds)
            return Posterior(nodes, np.ones_like(nodes), np.exp(nodes[0]))

        # The rates' common level trades off against the variances, and needs a step of its own.
        def level(point: Floats) -> float:
            return self._restricted(together(point), share(point[1:]))

        low[0], high[0] = -2.0, 2.0
        point = minimize(level, np.append(0.0, rates.noise), low, high, max_steps=1)[0]
        law = together(point)
        return Rates(_exponential_regression(design, law.mean), point[1:], law)

    def _estimate_by_subject(self, start: Rates, design: Floats) -> Rates:
        """Run EM over the subjects' rates, with the mean integrated out as REML does.

        Correlated variables repeat each other's evidence, which would make each subject's
        posterior too sharp. The likelihood is tempered to undo that (Ribatet et al. 2012).
        """
        samples = self.samples
        p, q = len(samples.scale), samples.n_means
        cuts = np.cumsum([q * p, p, q * q, design.shape[1]])
        redundancy = start.whiten(samples).redundancy

        def state_of(rates: Rates) -> Floats:
            whitened = rates.whiten(samples)
            moments = whitened.mean, whitened.log_sd(), whitened.mean_spread()
            return np.concatenate([*moments, rates.coef, rates.noise], axis=None)

        def update(state: Floats) -> tuple[Floats, float, Rates]:
            mean, log_sd, spread, coef, noise = np.split(state, cuts)
            spread, noise = spread.reshape(q, q), np.clip(noise, *NUGGET_LOGITS)
            columns = samples.standard_columns(mean.reshape(q, p), log_sd, spread)
            law = self._posterior(columns, design @ coef, share(noise), redundancy)
            variances = samples.freedom * log_sd + samples.prior * np.exp(-2 * log_sd) / 2
            volume = p * np.linalg.slogdet(spread)[1] - variances.sum()
            noise = _improve_noise(lambda nugget: self._restricted(law, nugget), noise)
            rates = Rates(_exponential_regression(design, law.mean), noise, law)
            return state_of(rates), law.log_evidence + volume / redundancy, rates

        # From a rate on the flat, EM would never move.
        log_rates = np.minimum(start.law.nodes, max(1.0, self.bounds[0]))
        law = Posterior(log_rates, start.law.weights, np.exp(log_rates[0]))
        first = Rates(_exponential_regression(design, law.mean), np.clip(start.noise, -6, 3), law)
        rates, converged = accelerated_em(update, state_of(first))
        return replace(rates, converged=converged, redundancy=redundancy)


def _improve_noise(deviance: Callable[[float], float], noise: Floats) -> Floats:
    """Take one Newton step in the nugget, which is all that a round of EM needs."""
    if not len(noise):
        return noise
    low, high = np.array([NUGGET_LOGITS]).T
    return minimize(lambda logit: deviance(share(logit)), noise, low, high, max_steps=1)[0]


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
