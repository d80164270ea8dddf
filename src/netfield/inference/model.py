"""The interface that every model offers: settings in, ``fit`` out."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, TypeVar

from netfield.inference.fit import Fit
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run
from netfield.runtime.settings import one_of

_Data = TypeVar("_Data")
_Fit = TypeVar("_Fit", bound=Fit)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC, Generic[_Data, _Fit]):
    """Immutable, keyword-only settings. A model checks its own in ``__post_init__``."""

    _container: ClassVar[type]

    method: Literal["corrected", "paper"] = "corrected"

    def __post_init__(self) -> None:
        one_of(self.method, "method", ("corrected", "paper"))

    def fit(
        self, data: _Data, rng: Rng = None, n_jobs: int = 1, progress: bool | None = None
    ) -> _Fit:
        """Fit the model.

        Parameters
        ----------
        data : Panel, Field, Graph or Longitudinal
            The container that this model takes. It is not changed.
        rng : int or numpy.random.Generator, optional
            Seeds whatever the fit draws, such as cross-validation folds.
        n_jobs : int
            Threads to use; -1 for every core. The result does not depend on it.
        progress : bool, optional
            By default a bar shows on a terminal or in a notebook once the work proves slow.

        Returns
        -------
        Fit
            The model's own immutable result.
        """
        self._require_container(data)
        with single_threaded_blas():
            fit = self._fit(data, Run(rng, n_jobs, progress))
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=2)
        return fit

    def _require_container(self, data: object) -> None:
        if not isinstance(data, self._container):
            wanted = self._container.__name__
            raise TypeError(
                f"{type(self).__name__} takes a netfield.{wanted}, not a {type(data).__name__}; "
                f"help(netfield.{wanted}) shows how to make one from a table or arrays."
            )

    @abstractmethod
    def _fit(self, data: _Data, run: Run) -> _Fit:
        """Fit, putting each doubt into the result's ``warnings`` rather than raising it."""
