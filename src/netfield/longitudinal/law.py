"""The parameters of the longitudinal model, and draws of data from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import Nodes, Parts
from netfield.formulas.recipe import Recipe
from netfield.inference.process import Simulator
from netfield.kernels import dense
from netfield.kernels.precision.blocked import solve_rows
from netfield.kernels.precision.series import SerialLaw
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.margins.node_values import NodeValues, node_values
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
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
    """

    nodes: Nodes
    precision: Floats
    mean: LinearPredictor
    rate: LinearPredictor  # the log of a subject's rate, or of its mean
    by_subject: bool
    speeds: Floats | None  # with rates by variable, each one's
    nugget: Floats | float
    power: int
    keys: tuple[Any, Any] = ("subject", "time")  # the names of those columns
    time_kind: str | None = None  # of the data that were fitted
    censors_zeros: bool = True

    @property
    def nuggets(self) -> Floats:
        return np.full(len(self.precision), self.nugget)

    def series(self, schedule: SampleSchedule, rates: Floats) -> SerialLaw:
        speeds = np.ones(len(self.precision)) if self.speeds is None else self.speeds
        return SerialLaw(schedule, rates, speeds, self.nuggets)

    def mean_rates(self, covariates: pd.DataFrame | None, starts: Ints) -> Floats:
        firsts = None if covariates is None else covariates.take(starts[:-1])
        return np.exp(self.rate.predict(firsts, len(starts) - 1))

    def on_clock(self, data: Measurements) -> Measurements:
        """Return the data with their times read as the fitted ones were."""
        return data.ranked() if self.time_kind == "label" else data

    def aligned(self, data: Measurements) -> tuple[NodeValues, "LongitudinalLaw"]:
        """Return new data by node, and this law with its nodes in their order."""
        observed = node_values(data, self.nodes.compositional, self.censors_zeros)
        names, known = observed.nodes.names, self.nodes.names
        if self.nodes.compositional and (odd := set(names) ^ set(known)):
            raise DataError(
                f"The parts {listing(sorted(map(repr, odd)))} are not both in these data and in "
                "the fit. Take log_ratio of all the samples at once, and split it with subset."
            )
        places = name_places(names, known, "The data", "variables")
        return observed, replace(
            self,
            nodes=observed.nodes,
            precision=self.precision[np.ix_(places, places)],
            mean=LinearPredictor(self.mean.coef[:, places], self.mean.recipe),
            speeds=None if self.speeds is None else self.speeds[places],
            nugget=self.nugget if self.speeds is None else self.nuggets[places],
        )

    def sampler(
        self, subject: Ints, time: Floats, covariates: pd.DataFrame | None
    ) -> Simulator[tuple[Floats, Floats]]:
        """Prepare to draw the samples' values, with the subjects' rates."""
        starts, order = np.append(0, np.cumsum(np.bincount(subject))), np.lexsort((time, subject))
        mean_rates = self.mean_rates(covariates, starts)
        mean = self.mean.predict(covariates, len(time))
        root = dense.cholesky(self.precision.copy()).T
        schedule = SampleSchedule(time[order], starts, self.power)

        def draw(rng: np.random.Generator) -> tuple[Floats, Floats]:
            rates = mean_rates * (rng.exponential(size=len(mean_rates)) if self.by_subject else 1)
            white = rng.standard_normal(mean.shape)
            solve_rows(root, white)
            values = mean.copy()
            if self.speeds is None:
                values[order] += schedule.color(white, rates[None], float(self.nugget))[0]
            else:
                values[order] += self.series(schedule, rates).color(white)
            if not np.isfinite(values).all():
                raise DataError(
                    "A rate overflows. Center and scale the covariates of rate_effects."
                )
            return values, rates

        return draw


def as_ratios(data: Measurements, nodes: Nodes, logs: Floats) -> Measurements:
    """Return the data as they are, or if the nodes are parts, holding those parts' ratios."""
    if not nodes.compositional:
        return data
    return data.with_parts(Parts(nodes, logs, np.zeros(logs.shape, bool), logs.min(axis=1)))


def recorder(
    data: Measurements, observed: NodeValues
) -> Callable[[Floats, np.random.Generator], Measurements]:
    """Return a function that gives simulated nodes the zeros, limits and gaps of these data."""
    if observed.nodes.compositional and data.parts is not None:
        parts, has_zeros = data.parts, observed.censored.any()
        depth = special.logsumexp(parts.logs, axis=1, keepdims=True)
        replaced = parts.logs.min(axis=0)

        def sequence(logs: Floats, _: np.random.Generator) -> Measurements:
            below_top = logs - logs.max(axis=1, keepdims=True)
            logs = below_top - np.log(np.exp(below_top).sum(axis=1, keepdims=True)) + depth
            zeros = has_zeros & (logs < parts.limits[:, None]) & (below_top < 0)
            return data.with_parts(
                replace(parts, logs=np.where(zeros, replaced, logs), zeros=zeros)
            )

        return sequence

    missing, censored = np.isnan(data.values), data.censored
    if censored is not None:
        # A variable's usual limit, and the chance that a value below it was censored.
        limits = pd.DataFrame(data.values).where(censored).median().to_numpy()
        below = censored | (data.values < limits)
        chances = censored.sum(axis=0) / np.maximum(below.sum(axis=0), 1)

    def measure(drawn: Floats, rng: np.random.Generator) -> Measurements:
        values = np.where(missing, np.nan, observed.nodes.express(drawn))
        if censored is None:
            return replace(data, values=values, parts=None)
        hit = (values < limits) & (rng.random(values.shape) < chances)
        return replace(data, values=np.where(hit, limits, values), censored=hit, parts=None)

    return measure
