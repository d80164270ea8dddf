"""The parameters of the longitudinal model, and draws of data from them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import NodeLayout, Parts
from netfield.formulas.recipe import Recipe
from netfield.inference.process import Simulator
from netfield.kernels import dense
from netfield.kernels.precision.blocked import solve_rows
from netfield.kernels.precision.series import SerialLaw
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.margins.node_values import NodeValues, log_sums, node_values, ratios_of
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.fitted_times import FittedTimes
from netfield.tables.labelled import name_places


class LinearPredictor(NamedTuple):
    """Coefficients, the intercept first, and how covariates become their design."""

    coef: Floats
    recipe: Recipe

    def design(self, covariates: pd.DataFrame | None, rows: int) -> Floats:
        return self.recipe.apply(covariates if self.recipe.terms else None, rows)

    def predict(self, covariates: pd.DataFrame | None, rows: int) -> Floats:
        return self.design(covariates, rows) @ self.coef


@dataclass(frozen=True, eq=False)
class LongitudinalLaw:
    """The distribution of the data, in their own units: what a fit or a process holds.

    Arrays are by node of the network, and for log-ratios the nodes are the parts. Subject i's
    variable j has the rate ``exp(rate.predict(...))[i] * speeds[j]``. If ``by_subject``, that is
    multiplied by a standard exponential draw for the subject.

    A sample's covariance within its subject is ``inv(precision) + loadings @ loadings.T``. The
    subject's level adds ``level`` times each variance, correlated as ``level_precision`` says.
    """

    nodes: NodeLayout
    precision: Floats
    mean: LinearPredictor
    rate: LinearPredictor  # the log of a subject's rate, or of its mean
    by_subject: bool
    speeds: Floats | None  # with rates by variable, each one's
    nugget: Floats | float
    power: int
    keys: tuple[Any, Any] = ("subject", "time")  # the names of those columns
    timescale: FittedTimes = field(default_factory=FittedTimes)
    censors_zeros: bool = True
    loadings: Floats | None = None
    level: Floats | float = 0.0
    level_precision: Floats | None = None

    @cached_property
    def covariance(self) -> Floats:
        """Of a sample, within its subject."""
        covariance = _inverse(self.precision)
        return covariance if self.loadings is None else dense.gram(self.loadings.T, covariance)

    @cached_property
    def level_covariance(self) -> Floats | None:
        if self.level_precision is None:
            return None
        shape = _inverse(self.level_precision)
        scale = np.sqrt(self.level * self.covariance.diagonal() / shape.diagonal())
        return np.asarray(shape * np.outer(scale, scale))

    @property
    def nuggets(self) -> Floats:
        return np.full(len(self.precision), self.nugget)

    def series(self, schedule: SampleSchedule, rates: Floats, level: Floats | float) -> SerialLaw:
        speeds = np.ones(len(self.precision)) if self.speeds is None else self.speeds
        return SerialLaw(schedule, rates, speeds, self.nuggets, level)

    def mean_rates(self, covariates: pd.DataFrame | None, starts: Ints) -> Floats:
        firsts = None if covariates is None else covariates.take(starts[:-1])
        return np.exp(self.rate.predict(firsts, len(starts) - 1))

    def on_clock(self, data: Measurements) -> Measurements:
        """Return the data with their times and covariates read as the fitted ones were."""
        data = data.with_only_values(self.mean.recipe.variables + self.rate.recipe.variables)
        return replace(data, clock=self.timescale.translate(data.clock, data.codes, data.time_name))

    def by_node(self, data: Measurements) -> NodeValues:
        """Read data with the compositions and the treatment of zeros that the fitted ones had."""
        return node_values(data, ratios_of(self.nodes, data), self.censors_zeros)

    def aligned(self, data: Measurements) -> tuple[NodeValues, "LongitudinalLaw"]:
        """Return new data by node, and this law with its nodes in their order."""
        observed = self.by_node(data)
        names, known = observed.nodes.names, self.nodes.names
        if self.nodes.compositions and (odd := set(names) ^ set(known)):
            raise DataError(
                f"The parts {listing(sorted(map(repr, odd)))} are not both in these data and in "
                "the fit. Take log_ratio of all the samples at once, and split it with subset."
            )
        places = name_places(names, known, "The data", "variables")
        square, loadings, levels = np.ix_(places, places), self.loadings, self.level_precision
        return observed, replace(
            self,
            nodes=observed.nodes,
            precision=self.precision[square],
            mean=LinearPredictor(self.mean.coef[:, places], self.mean.recipe),
            speeds=None if self.speeds is None else self.speeds[places],
            nugget=self.nugget if self.speeds is None else self.nuggets[places],
            loadings=None if loadings is None else loadings[places],
            level=self.level[places] if isinstance(self.level, np.ndarray) else self.level,
            level_precision=None if levels is None else levels[square],
        )

    def sampler(
        self, subject: Ints, time: Floats, covariates: pd.DataFrame | None
    ) -> Simulator[tuple[Floats, Floats]]:
        """Prepare to draw the samples' values, with the subjects' rates."""
        starts, order = np.append(0, np.cumsum(np.bincount(subject))), np.lexsort((time, subject))
        mean_rates = self.mean_rates(covariates, starts)
        mean = self.mean.predict(covariates, len(time))
        root = dense.cholesky(self.precision.copy()).T
        schedule, between = SampleSchedule(time[order], starts, self.power), self.level_covariance
        level_root = None if between is None else dense.cholesky(between.copy()).T

        def draw(rng: np.random.Generator) -> tuple[Floats, Floats]:
            rates = mean_rates * (rng.exponential(size=len(mean_rates)) if self.by_subject else 1)
            white = rng.standard_normal(mean.shape)
            solve_rows(root, white)
            if self.loadings is not None:
                white += rng.standard_normal((len(time), self.loadings.shape[1])) @ self.loadings.T
            values = mean.copy()
            if level_root is not None:
                values += (rng.standard_normal((len(rates), len(root))) @ level_root)[subject]
            if self.speeds is None:
                values[order] += schedule.color(white, rates[None], float(self.nugget))[0]
            else:
                values[order] += self.series(schedule, rates, 0.0).color(white)
            if not np.isfinite(values).all():
                raise DataError(
                    "A rate overflows. Center and scale the covariates of rate_effects."
                )
            return values, rates

        return draw


def _inverse(precision: Floats) -> Floats:
    scale = np.outer(precision.diagonal() ** -0.5, precision.diagonal() ** -0.5)
    return np.asarray(dense.inverse_from_factor(dense.cholesky(precision * scale)) * scale)


def as_ratios(data: Measurements, nodes: NodeLayout) -> Measurements:
    """Turn data with a column for each node into the variables, which remember their parts."""
    if not nodes.compositions:
        return data
    parts = []
    for members, reference in nodes.compositions:
        logs = data.values[:, members]
        place = None if reference is None else members.tolist().index(reference)
        zeros = np.zeros(logs.shape, bool)
        parts.append(Parts(nodes.names.take(members), place, logs, zeros, logs.min(axis=1)))
    values = nodes.express(data.values)
    return replace(data, values=values, variables=nodes.variables, parts=tuple(parts))


def recorder(
    data: Measurements, observed: NodeValues
) -> Callable[[Floats, np.random.Generator], Measurements]:
    """Return a function that gives simulated nodes the zeros, limits and gaps of these data."""
    nodes, missing, censored = observed.nodes, np.isnan(data.values), data.censored
    sequencers = [
        (members, _sequencer(parts, bool(observed.censored[:, members].any())))
        for parts, (members, _) in zip(data.parts, nodes.compositions, strict=False)
    ]
    if censored is not None:
        # A variable's usual limit, and the chance that a value below it was censored.
        limits = pd.DataFrame(data.values).where(censored).median().to_numpy()
        below = censored | (data.values < limits)
        chances = censored.sum(axis=0) / np.maximum(below.sum(axis=0), 1)

    def measure(drawn: Floats, rng: np.random.Generator) -> Measurements:
        parts = tuple(sequence(drawn[:, members]) for members, sequence in sequencers)
        for (members, _), each in zip(sequencers, parts, strict=True):
            drawn[:, members] = each.logs
        values = np.where(missing, np.nan, nodes.express(drawn))
        if censored is None:
            return replace(data, values=values, parts=parts)
        hit = (values < limits) & (rng.random(values.shape) < chances)
        return replace(data, values=np.where(hit, limits, values), censored=hit, parts=parts)

    return measure


def _sequencer(parts: Parts, has_zeros: bool) -> Callable[[Floats], Parts]:
    """Return a function that gives log abundances these samples' depths, and so their zeros."""
    depth, replaced = log_sums(parts.logs), np.fmin.reduce(parts.logs)

    def sequence(logs: Floats) -> Parts:
        is_top = logs == logs.max(axis=1, keepdims=True)
        logs = logs - log_sums(logs) + depth
        zeros = has_zeros & (logs < parts.limits[:, None]) & ~is_top
        return replace(parts, logs=np.where(zeros, replaced, logs), zeros=zeros)

    return sequence
