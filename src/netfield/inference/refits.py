"""Fits one model to many parts of the same data, without raising each fit's warnings."""

from typing import Any

import pandas as pd

from netfield.containers.container import require_container
from netfield.containers.missing import naming_subjects, with_values_carried
from netfield.formulas.terms import MissingCovariateError
from netfield.inference.fit import Fit
from netfield.inference.model import Model
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import NetfieldWarning
from netfield.runtime.run import Run


class Refitter:
    """What folds and groups need of a model. With ``quick``, only ``pairs`` of a fit is read."""

    def __init__(self, model: object, data: object, quick: bool = False) -> None:
        if not isinstance(model, Model):
            hint = " Pass the model that was fitted." if isinstance(model, Fit) else ""
            raise TypeError(
                f"A model, such as netfield.AutologisticNetwork(), is needed here, not a "
                f"{type(model).__name__}.{hint}"
            )
        require_container(data, model._container, type(model).__name__)
        self._model: Model[Any, Fit]
        self._model, _ = with_values_carried(lambda each: model._for_parts(each, quick), data)
        self._data: Any = data

    def fit(self, part: Any, seed: int, **settings: Any) -> Fit:
        """Fit a part of the data."""
        model = self._model.replace(**settings) if settings else self._model
        try:
            return model._advised_fit(part, Run(seed))
        except MissingCovariateError as error:
            raise naming_subjects(self._data, error) from None

    @property
    def scale_of_scores(self) -> str:
        """What the model's scores are the density of. Only equal scales can be ranked."""
        describe = getattr(self._model, "_scale_of_scores", None)
        return str(describe(self._data)) if describe else "probabilities"

    def held_out(
        self, held: Mask, seed: int, network: bool
    ) -> tuple[Floats, tuple[NetfieldWarning, ...]]:
        """Return the log scores of a part that the fit did not see; see ``Model._held_out``."""
        try:
            return self._model._held_out(self._data, held, Run(seed), network)
        except MissingCovariateError as error:
            raise naming_subjects(self._data, error) from None


def pairs(fit: Fit) -> pd.DataFrame:
    """Return the columns that name each candidate pair, then its ``estimate`` and ``se``.

    If a test should be made on another scale, ``z`` and ``z_se`` follow.
    """
    return fit._pairs()
