"""The interface that every model offers: settings in, ``fit`` out."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Set, ValuesView
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

from netfield.containers.container import cells_of, require_container
from netfield.containers.missing import with_values_carried
from netfield.inference.advice import Adviser
from netfield.inference.fit import Fit
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import NetfieldWarning, listing
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import as_int, one_of
from netfield.tables.table import Table

_Data = TypeVar("_Data")
_Fit = TypeVar("_Fit", bound=Fit)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ABC, Generic[_Data, _Fit]):
    """What the five models share: keyword-only settings that cannot change, and ``fit``.

    A model copies its settings, so changing a list or a graph afterwards does not affect it.
    """

    _container: ClassVar[type | tuple[type, ...]]
    # For each setting that takes words, the order in which advice may move through them.
    _richer_words: ClassVar[Mapping[str, Sequence[Any]]] = {}

    method: Literal["corrected", "paper"] = "corrected"

    def __post_init__(self) -> None:
        one_of(self.method, "method", ("corrected", "paper"))
        for setting in fields(self):
            value = _own_copy(getattr(self, setting.name))
            is_count = setting.type in (int, int | None)
            object.__setattr__(self, setting.name, as_int(value) if is_count else value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return a copy of the settings, by name.

        Parameters
        ----------
        deep : bool
            Has no effect, since no setting is a model. scikit-learn passes it.

        Returns
        -------
        dict
        """
        return {setting.name: _own_copy(getattr(self, setting.name)) for setting in fields(self)}

    def replace(self, **settings: object) -> Self:
        """Return a new model with some settings changed, as in ``model.replace(**fit.advice)``.

        Parameters
        ----------
        settings
            Any of the constructor's keywords.

        Returns
        -------
        Model
        """
        names = [setting.name for setting in fields(self)]
        if unknown := [name for name in settings if name not in names]:
            raise TypeError(
                f"{type(self).__name__} has no setting {listing(map(repr, unknown))}. It has "
                f"{listing(names, len(names))}."
            )
        return replace(self, **settings)  # type: ignore[arg-type]

    def __sklearn_clone__(self) -> Self:
        # The usual clone demands that a model hold the very objects it was given.
        return self.replace()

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
        require_container(data, self._container, type(self).__name__)
        run = Run(rng, n_jobs, progress)
        fit = attend(lambda: self._advised_fit(data, run), cells_of(data))
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=2)
        return fit

    @abstractmethod
    def _fit(self, data: _Data, run: Run, /) -> _Fit:
        """Fit, putting each doubt into the result's ``warnings`` rather than raising it.

        A doubt that a setting answers states its finding, and carries a ``Remedy``.
        """

    def _advised_fit(self, data: _Data, run: Run, /) -> _Fit:
        """Fit, and turn the remedies of the doubts into the result's text and ``advice``."""
        fit, carried = with_values_carried(lambda each: self._fit(each, run), data)
        adviser = Adviser(self)
        doubts = adviser.completed((*carried, *fit.warnings))
        return replace(fit, warnings=doubts, _advice=adviser.advice, _model=self, _passed=data)

    def _for_parts(self, data: _Data, quick: bool, /) -> Self:
        """Return the model for parts of these data, so that the parts' fits are comparable.

        What a fit would infer, such as its clock, is fixed from the whole. If ``quick``, only the
        pairs of each fit will be read, and they need be no more precise than a test statistic.
        """
        return self

    def _without_network(self) -> Self:
        """Return the same model with no edges."""
        raise TypeError(f"{type(self).__name__} leaves its network out in _held_out.")

    def _held_out(
        self, data: Any, held: Mask, run: Run, network: bool, /
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        """Fit without part of the data; return that part's log scores, and the fit's warnings.

        ``held`` marks subjects. A model whose data have none overrides this: its ``held`` marks
        cells, and its scores have the same shape.
        """
        model = self if network else self._without_network()
        fit = model._advised_fit(data.subset(subjects=~held), run)
        return fit._log_scores(data.subset(subjects=held)), fit.warnings


def _own_copy(setting: Any) -> Any:
    """Return a copy that can be read any number of times, and that the caller cannot reach."""
    if isinstance(setting, Table):
        return setting.to_pandas()
    if hasattr(setting, "is_directed"):  # a NetworkX graph, whose deep copy is slow
        return setting.copy()
    if isinstance(setting, Iterator | Set | ValuesView | list):
        return [_own_copy(item) for item in setting]
    if isinstance(setting, Mapping):
        return {key: _own_copy(value) for key, value in setting.items()}
    return tuple(map(_own_copy, setting)) if type(setting) is tuple else copy.deepcopy(setting)
