"""The interface of a model whose parameters are known."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from netfield.containers.container import cells_of, require_container
from netfield.containers.resampling import renumbered, resampled
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import listing, shown
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import attend
from netfield.runtime.settings import number

_Data = TypeVar("_Data")

Simulator: TypeAlias = Callable[[np.random.Generator], _Data]

_LARGEST = 1e10  # of a parameter whose model sets no range of its own


class Process(ABC, Generic[_Data]):
    """What the five processes share: known parameters, named as a fit names them.

    Each has its own ``simulate``, whose arguments describe the design.
    """

    _container: ClassVar[type]

    @property
    @abstractmethod
    def params(self) -> "pd.Series[float]":
        """The parameters, named as in a fit."""

    def replace(self, params: "Mapping[str, float] | pd.Series[float]") -> Self:
        """Return a process with other values for some parameters.

        Parameters
        ----------
        params : mapping or Series
            The new values, by their names in ``params`` and on the scales that they have there.

        Returns
        -------
        Process
            A new one of the same kind, with the same sites, formula and clock.
        """
        if not isinstance(params, Mapping | pd.Series):
            raise TypeError(
                f"replace takes a mapping from names in params to values; got {shown(params)}."
            )
        current = self.params
        names, values = current.index, np.array(current, dtype=np.float64)
        for name, value in params.items():
            if not isinstance(name, str) or name not in names:
                close = get_close_matches(str(name), names.tolist(), 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ValueError(
                    f"No parameter is named {name!r}; there are {listing(names)}.{hint}"
                )
            place = names.get_loc(name)
            assert isinstance(place, int)
            values[place] = number(value, name, *(self._range(place) or (-_LARGEST, _LARGEST)))
        return self._with_params(values)

    def simulate_like(self, data: _Data, n_subjects: int | None = None, rng: Rng = None) -> _Data:
        """Draw data with the design of these: their visits, covariates and missing cells.

        What the model conditions on stays as it was observed: the autologistic network's first
        visits, and the lattice model's first maps.

        Parameters
        ----------
        data : Panel, Field, Graph or Longitudinal
            Of the kind that this process simulates.
        n_subjects : int, optional
            Resample the subjects of a panel or of longitudinal data to this number, and name them
            0, 1, .... All are used equally often, and the remainder is drawn without replacement.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Panel, Field, Graph or Longitudinal
        """
        require_container(data, self._container, "simulate_like")
        random = generator(rng)
        design: Any = attend(lambda: self._design(data, random), cells_of(data))
        if n_subjects is not None:
            design = resampled(design, n_subjects, random)
        drawn: Any = attend(lambda: self._simulator(design)(random), cells_of(design))
        return cast(_Data, drawn if n_subjects is None else renumbered(drawn))

    def _range(self, place: int, /) -> tuple[float, float] | None:
        """Return the limits of the parameter at a place in ``params``, if it has any."""
        return None

    @abstractmethod
    def _with_params(self, values: Floats, /) -> Self:
        """Return a process with these values, which are in the order of ``params``."""

    def _design(self, data: _Data, rng: np.random.Generator, /) -> _Data:
        """Return the data with whatever their own outcomes cut from their design."""
        return data

    @abstractmethod
    def _simulator(self, data: _Data, /) -> Simulator[_Data]:
        """Prepare to draw data with the subjects, sites, times, covariates and holes of these.

        The draws may run on several threads at once. What the model conditions on, such as a first
        map, is kept as it was observed.
        """
