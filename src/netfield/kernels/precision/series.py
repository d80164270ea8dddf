"""Works on each variable's series apart: at its own rate, and with its own hidden cells."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from netfield.kernels._core import glasso as _glasso
from netfield.kernels.precision.whitening import Schedule
from netfield.runtime.arrays import Floats, Ints, Mask

_SILENT = 1e12  # the noise of a missing cell's stand-in, in variances of its variable


@dataclass(frozen=True, eq=False)
class Cells:
    """Each cell's stand-in: a value seen through Gaussian noise, of which a known cell has none.

    All arrays are (samples, variables). ``mean`` and ``variance`` describe a cell given the others.
    """

    limits: Floats  # NaN unless the cell is censored
    values: Floats
    noise: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, values: Floats, censored: Mask, sd: Floats | float = 1.0) -> "Cells":
        """Start from centered values, where NaN is missing and a censored cell holds its limit."""
        missing = np.isnan(values)
        noise = np.where(missing, _SILENT, censored) * np.square(sd)
        known = np.where(missing, 0.0, values)
        return cls(np.where(censored, values, np.nan), known, noise, known, np.ones_like(known))

    def of_variables(self, which: Ints) -> "Cells":
        return Cells(*(getattr(self, field.name)[:, which] for field in fields(self)))

    def less(self, offset: Floats) -> "Cells":
        """Return the cells with an offset taken off."""
        moved = {name: getattr(self, name) - offset for name in ("limits", "values", "mean")}
        return replace(self, **moved)

    @cached_property
    def hiddenness(self) -> Floats:
        """The share of a cell's variance, given the others, that its own record leaves."""
        total = self.noise + self.variance
        return np.divide(self.noise, total, out=total)

    def expected(self) -> Floats:
        """Return each cell's mean given all that is known."""
        result = self.mean - self.values
        result *= self.hiddenness
        result += self.values
        return result

    def weights(self) -> Floats:
        """Return how many observations each cell counts for, where a variance is estimated.

        A likelihood of the stand-ins that scales their noise with the variance then has the same
        slope in that variance as the true one. A known cell counts 1, and a missing one 0.
        """
        surprise = (self.values - self.mean) ** 2 / (self.noise + self.variance)
        return np.asarray(1 + self.hiddenness * (surprise - 1))


@dataclass(frozen=True, eq=False)
class SerialLaw:
    """The law in time of every series: subject i's variable j has ``rates[i] * speeds[j]``."""

    schedule: Schedule
    rates: Floats
    speeds: Floats
    nuggets: Floats

    def _kernel(self) -> _glasso.Series:
        when = self.schedule
        return _glasso.Series(
            when.times, when.starts, when.power, self.rates, self.speeds, self.nuggets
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

    def match(self, cells: Cells, center: Floats, sd: Floats, causal: bool = False) -> Cells:
        """Renew the stand-ins by one sweep: given all other cells, or only the earlier ones."""
        return self._match(cells, center, sd, causal, False)

    def smooth(self, cells: Cells, center: Floats, sd: Floats) -> Cells:
        """Renew the stand-ins, and then give every cell its law under those same ones.

        A sweep meets each cell at another stage. Its means differ between samples close in time
        by more than the series can, which whitening would magnify.
        """
        return self._match(cells, center, sd, False, True)

    def _match(self, cells: Cells, center: Floats, sd: Floats, causal: bool, again: bool) -> Cells:
        given = cells.limits, cells.values, cells.noise
        return Cells(cells.limits, *self._kernel().match(*given, center, sd, causal, again))
