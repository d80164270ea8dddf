"""The order and names of the autologistic network's parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.onsets.stacked import ParameterIndex
from netfield.onsets.terms import NetworkTerms, Timescale, distinct_names
from netfield.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class StepLength(Timescale):
    """How a process reads a panel's times. By default, each visit is one step on.

    ``step`` is the typical gap. Only if the clock ``stretches`` do other gaps give other risks:
    those of a constant hazard, or given a ``power``, odds in proportion to the gap to that power.
    """

    step: float = 1.0
    stretches: bool = False
    power: float | None = None


@dataclass(frozen=True, eq=False)
class AutologisticTerms(NetworkTerms):
    """The predictors' parameters; then eta0 for each pair (source, target); then eta1.

    A lagged model has one eta. ``names`` have one intercept in place of the baselines: the mean of
    those that are not ``unknown``.
    """

    lagged: bool
    clock: StepLength = StepLength()
    unknown: tuple[int, ...] = ()

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("eta",) if self.lagged else ("eta0", "eta1")

    @property
    def n_effects(self) -> int:
        return len(self.kinds) * len(self.source)

    @property
    def size(self) -> int:
        return self.predictors.size + self.n_effects

    @property
    def simultaneous(self) -> slice:
        """Where eta0 lies."""
        return slice(self.predictors.size, self.size - len(self.source))

    @cached_property
    def names(self) -> tuple[str, ...]:
        effects = (name for kind in self.kinds for name in self.pair_names(kind, ","))
        return distinct_names(["Intercept", *self.predictors.names, *effects])

    @property
    def n_beta(self) -> int:
        """The number of names before the effects."""
        return len(self.names) - self.n_effects

    @cached_property
    def averaging(self) -> Floats:
        """The weight of each baseline in the intercept."""
        weights = np.ones(self.predictors.n_baselines)
        if len(self.unknown) < len(weights):
            weights[list(self.unknown)] = 0.0
        return np.asarray(weights / weights.sum())

    def named(self, coef: Floats) -> Floats:
        """Replace the baselines by the intercept, along the first axis."""
        split = len(self.averaging)
        return np.concatenate([[self.averaging @ coef[:split]], coef[split:]])

    @cached_property
    def layout(self) -> ParameterIndex:
        """The features are the covariates, then every site once for each kind of eta."""
        n = len(self.sites)
        pairs = np.full((len(self.kinds), n, n), -1, dtype=np.int32)
        numbers = np.arange(self.predictors.size, self.size).reshape(len(self.kinds), -1)
        pairs[:, self.source, self.target] = pairs[:, self.target, self.source] = numbers
        return ParameterIndex(np.concatenate([self.predictors.index, *pairs]), self.size)

    def matrices(self, values: Floats) -> tuple[Floats, Floats]:
        """Return eta0 and eta1 from values that end with them; both are eta in a lagged model."""
        effects = values[len(values) - self.n_effects :].reshape(len(self.kinds), -1)
        table = np.zeros((len(self.kinds), len(self.sites), len(self.sites)))
        table[:, self.source, self.target] = table[:, self.target, self.source] = effects
        return table[0], table[-1]
