"""Works on each variable's series apart: at its own rate, and with its own hidden cells."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from netfield.kernels._core import glasso as _glasso
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.runtime.arrays import Floats, Ints, Mask

_MISSING_NOISE = 1e12  # in variances of the variable: so much that the cell says nothing


@dataclass(frozen=True, eq=False)
class PseudoObservations:
    """Each cell as a Gaussian observation: a value, and the variance of the noise in it.

    These are the site approximations of expectation propagation (Minka 2001). A known cell has no
    noise, a missing one an immense noise, and a censored one the value and noise that say as much
    as its limit does. ``mean`` and ``variance`` describe a cell given all the others (its cavity
    distribution). All arrays are (samples, variables).
    """

    limits: Floats  # NaN unless the cell is censored
    values: Floats
    noise: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, values: Floats, censored: Mask, sd: Floats | float = 1.0) -> "PseudoObservations":
        """Start from centered values, where NaN is missing and a censored cell holds its limit."""
        missing = np.isnan(values)
        noise = np.where(missing, _MISSING_NOISE, censored) * np.square(sd)
        known = np.where(missing, 0.0, values)
        return cls(np.where(censored, values, np.nan), known, noise, known, np.ones_like(known))

    def of_variables(self, which: Ints) -> "PseudoObservations":
        return PseudoObservations(*(getattr(self, field.name)[:, which] for field in fields(self)))

    def less(self, offset: Floats) -> "PseudoObservations":
        """Return the cells with an offset taken off."""
        moved = {name: getattr(self, name) - offset for name in ("limits", "values", "mean")}
        return replace(self, **moved)

    @cached_property
    def hidden_share(self) -> Floats:
        """The share of a cell's variance that its record leaves: 0 if known, and 1 if missing."""
        total = self.noise + self.variance
        return np.divide(self.noise, total, out=total)

    def expected(self) -> Floats:
        """Return each cell's mean given all that is known."""
        result = self.mean - self.values
        result *= self.hidden_share
        result += self.values
        return result

    def weights(self) -> Floats:
        """Return how many observations each cell counts for, where a variance is estimated.

        A likelihood of the pseudo-observations that scales their noise with the variance then has
        the true one's slope in that variance. A known cell counts 1, and a missing one 0.
        """
        surprise = (self.values - self.mean) ** 2 / (self.noise + self.variance)
        return np.asarray(1 + self.hidden_share * (surprise - 1))


@dataclass(frozen=True, eq=False)
class SerialLaw:
    """Every series' correlation in time. Subject i's variable j has tau = rates[i] * speeds[j]."""

    schedule: SampleSchedule
    rates: Floats
    speeds: Floats
    nuggets: Floats
    levels: Floats | float = 0.0  # the variance of each one's lasting level, over its own within

    def _kernel(self) -> _glasso.FilterByVariable:
        when, levels = self.schedule, np.full(len(self.speeds), self.levels)
        return _glasso.FilterByVariable(
            when.times, when.starts, when.power, self.rates, self.speeds, self.nuggets, levels
        )

    def whiten(self, values: Floats, noise: Floats | None = None) -> tuple[Floats, Floats]:
        """Return independent rows, and the (subjects, variables) log determinants."""
        return self._kernel().whiten(values, noise, values[:, :0], self.rates, False)[:2]

    def color(self, values: Floats) -> Floats:
        """Undo ``whiten``."""
        return self._kernel().whiten(values, None, values[:, :0], self.rates, True)[0]

    def products(
        self, design: Floats, values: Floats, noise: Floats | None, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return each variable's Gram matrix of its whitened design and, last, its values.

        ``weights`` are the subjects'. The log determinants come second, and are not weighted.
        """
        _, log_det, lower = self._kernel().whiten(values, noise, design, weights, False)
        gram = np.where(np.tri(len(lower), dtype=bool), lower.transpose(2, 0, 1), lower.T)
        return gram, log_det

    def match(
        self, cells: PseudoObservations, center: Floats, sd: Floats, causal: bool = False
    ) -> PseudoObservations:
        """Sweep expectation propagation once: given all other cells, or if causal the earlier."""
        return self._match(cells, center, sd, causal, False)

    def smooth(self, cells: PseudoObservations, center: Floats, sd: Floats) -> PseudoObservations:
        """Sweep once, and then recompute every cell's mean and variance from the final result.

        Within a sweep, some cells see their neighbors before those are updated, and some after. So
        samples close in time get means that disagree, which whitening would magnify.
        """
        return self._match(cells, center, sd, False, True)

    def _match(
        self, cells: PseudoObservations, center: Floats, sd: Floats, causal: bool, again: bool
    ) -> PseudoObservations:
        given = cells.limits, cells.values, cells.noise
        return PseudoObservations(
            cells.limits, *self._kernel().match(*given, center, sd, causal, again)
        )
