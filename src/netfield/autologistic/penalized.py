"""The lasso's part of a fit, which the default's estimates do not need, and so may wait for."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from netfield.autologistic.process import AutologisticProcess
from netfield.inference.path import PenaltyPath
from netfield.runtime.errors import NetfieldWarning
from netfield.runtime.run import attend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Penalized:
    path: PenaltyPath
    process: AutologisticProcess
    warnings: tuple[NetfieldWarning, ...]


class Lasso:
    """A result, or the work that makes it, which pickles and draws no random number."""

    def __init__(self, source: Penalized | Callable[[], Penalized], cells: int = 0) -> None:
        self._source, self._cells = source, cells

    @property
    def result(self) -> Penalized:
        source = self._source
        if isinstance(source, Penalized):
            return source
        self._source = result = attend(source, self._cells)
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=3)
        return result

    @property
    def penalty(self) -> float:
        return self.result.path.penalty

    def table(self) -> pd.DataFrame:
        return self.result.path.table()

    def plot(self, ax: "Axes | None") -> "Axes":
        return self.result.path.plot(ax)
