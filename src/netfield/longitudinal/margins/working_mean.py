"""A mean with many terms, fitted through one filter that all variables share.

With its own filter, each variable needs its own least squares at every trial of its rate, at a cost
that is quadratic in the terms. Least squares through a "working" filter (Liang and Zeger 1986) are
unbiased whatever the true one is, and are factored once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netfield.kernels.precision.series import PseudoObservations, SerialLaw
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.margins.shares import Shares
from netfield.runtime.arrays import Floats, Mask

_MOST_EXACT_TERMS = 16
_MOST_OF_SUBJECTS = 0.75  # the share of a subject's own mean that the terms may fit


def is_worthwhile(design: Floats, schedule: SampleSchedule) -> bool:
    """Whether the terms are many, and leave the subjects' slow movements in the residuals.

    Terms such as ``C(subject)`` do not, and only the exact restricted likelihood allows for that.
    """
    if design.shape[1] <= _MOST_EXACT_TERMS:
        return False
    sums = np.add.reduceat(design, schedule.starts[:-1])
    fitted = np.sum(sums**2, axis=1) / (len(design) * schedule.sizes)
    return bool(fitted.mean() < _MOST_OF_SUBJECTS)


@dataclass(frozen=True, eq=False)
class WorkingMean:
    design: Floats
    schedule: SampleSchedule
    rates: Floats  # (1, subjects)
    shares: Shares

    def whiten(self, values: Floats) -> Floats:
        nugget, level = map(float, self.shares)
        return np.asarray(self.schedule.whiten(values, self.rates, nugget, level)[0][0])

    @cached_property
    def white_design(self) -> Floats:
        return self.whiten(self.design)

    @cached_property
    def gram(self) -> Floats:
        return self.white_design.T @ self.white_design

    @cached_property
    def _inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.gram), dtype=np.float64)

    def improve(
        self, mean: Floats, cells: PseudoObservations, series: SerialLaw, sd: Floats
    ) -> Floats:
        """Take a scoring step with this filter's information, no longer than each one's own allows.

        Where cells are hidden, least squares on their expected values could drift without end.
        """
        residuals, noise = cells.values - self.design @ mean, cells.noise / sd**2
        scores = (cells.values - cells.mean) / (cells.noise + cells.variance) * sd**2
        step = self._inverse @ (self.design.T @ scores)
        white, moved = (series.whiten(x, noise)[0] for x in (residuals, self.design @ step))
        best = np.sum(white * moved, axis=0) / np.maximum(np.sum(moved**2, axis=0), 1e-300)
        return np.asarray(mean + step * np.clip(best, 0.0, 1.0))

    def fit(self, values: Floats, rows: Mask | None = None) -> Floats:
        """Return the coefficients, from all samples or from the rows of some subjects."""
        white = self.whiten(values)
        if rows is None:
            return self._inverse @ (self.white_design.T @ white)
        return np.asarray(np.linalg.lstsq(self.white_design[rows], white[rows], rcond=1e-7)[0])
