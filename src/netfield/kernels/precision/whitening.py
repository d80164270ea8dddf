"""Removes, or adds, the correlation between the repeated samples of each subject."""

from dataclasses import dataclass

import numpy as np

from netfield.kernels._core import glasso as _glasso
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import SizeLimitError

MAX_SMOOTH_VISITS = 2_000


@dataclass(frozen=True, eq=False)
class SampleSchedule:
    """When each subject was sampled. Subject i has rows ``starts[i]:starts[i + 1]``, in order.

    Samples a time d apart have the correlation ``(1 - nugget) * exp(-tau * d**power)``. In each
    method ``rates`` is (copies, subjects): the work is done once for each of its rows. ``level``
    is the variance of a subject's lasting level, which is added to every such correlation.
    """

    times: Floats
    starts: Ints
    power: int

    def __post_init__(self) -> None:
        if self.power == 2 and self.sizes.max(initial=0) > MAX_SMOOTH_VISITS:
            raise SizeLimitError(
                f"A subject has {self.sizes.max():,} samples, and power=2 is limited to "
                f"{MAX_SMOOTH_VISITS:,}, since its cost is cubic in them. Use power=1."
            )

    @property
    def sizes(self) -> Ints:
        """The number of samples of each subject."""
        return np.diff(self.starts)

    def whiten(
        self, values: Floats, rates: Floats, nugget: float, level: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return (copies, samples, columns) of independent rows, and the log determinants."""
        return self._kernel(values, rates, nugget, level).transform(False)

    def color(self, values: Floats, rates: Floats, nugget: float, level: float = 0.0) -> Floats:
        """Undo ``whiten``."""
        return self._kernel(values, rates, nugget, level).transform(True)[0]

    def deviance(
        self, values: Floats, rates: Floats, nugget: float, variables: int, level: float = 0.0
    ) -> Floats:
        """Return each subject's whitened sum of squares, plus ``variables`` log determinants."""
        squares, log_det = self._kernel(values, rates, nugget, level).squares()
        return squares + variables * log_det

    def products(
        self,
        values: Floats,
        rates: Floats,
        nugget: float,
        weights: Floats,
        terms: int,
        level: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Return each whitened column's products with the first ``terms``, and last with itself.

        They are summed with ``weights`` in the shape of the rates. The log determinants come
        second, and are not weighted.
        """
        return self._kernel(values, rates, nugget, level).products(weights, terms)

    def pair_scatter(self, residuals: Floats, mean: Floats) -> Floats:
        """Return, above the diagonal, the squares of each subject's centered products, summed."""
        return _glasso.pair_scatter(residuals, self.starts, mean)

    def _kernel(
        self, values: Floats, rates: Floats, nugget: float, level: float
    ) -> _glasso.SharedFilter:
        return _glasso.SharedFilter(
            values, self.times, self.starts, rates, self.power, nugget, level
        )
