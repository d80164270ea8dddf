"""The interface of a model whose parameters are known."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

_Data = TypeVar("_Data")

Simulator: TypeAlias = Callable[[np.random.Generator], _Data]


class Process(ABC, Generic[_Data]):
    """What the five processes share: known parameters, named as a fit names them.

    Each has its own ``simulate``, whose arguments describe the design.
    """

    @property
    @abstractmethod
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""

    @abstractmethod
    def _simulator(self, data: _Data, /) -> Simulator[_Data]:
        """Prepare to draw data with the subjects, sites, times, covariates and holes of these.

        The draws may run on several threads at once. What the model conditions on, such as a first
        map, is kept as it was observed.
        """
