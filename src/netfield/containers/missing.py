"""Where a covariate is missing, carries a subject's only value, or else names the subject."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from netfield.containers.container import holding, record_of
from netfield.containers.graph.graph import Graph
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN
from netfield.formulas.terms import MissingCovariateError
from netfield.runtime.arrays import Ints, Mask
from netfield.runtime.errors import DataError, DataWarning, NetfieldWarning, listing

CARRIED = "carried to its other visits"

_MOST_LISTED = 20
_Data = TypeVar("_Data")
_Result = TypeVar("_Result")


def with_values_carried(
    work: Callable[[_Data], _Result], data: _Data
) -> tuple[_Result, tuple[NetfieldWarning, ...]]:
    """Do some work. If it lacks a covariate, carry the subjects' only values, and do it again.

    Only the work knows which rows it needs, so data that it can use as they are stay as they are.
    """
    doubts: list[NetfieldWarning] = []
    while True:
        try:
            return work(data), tuple(doubts)
        except MissingCovariateError as error:
            before = _absent(data, error.variable)
            data = _carried(data, error.variable)
            after = _absent(data, error.variable)
            if before is None or after is None or not (filled := before[0] & ~after[0]).any():
                raise naming_subjects(data, error) from None
            names = before[2].take(np.unique(before[1][filled]))
            doubts.append(
                DataWarning(
                    f"Covariate {error.variable!r} is missing at {filled.sum():,} visits of "
                    f"subject {listing(map(repr, names.tolist()), 4)}. Each has only one recorded "
                    f"value, which was {CARRIED}. If it changes over time, fill it in yourself."
                )
            )


def naming_subjects(data: Any, error: MissingCovariateError) -> DataError:
    """Return the error with all who lack the covariate, and the call that leaves them out."""
    data = _carried(data, error.variable)
    if (found := _absent(data, error.variable)) is None or not found[0].any():
        return error
    absent, owner, labels = found
    if isinstance(data, Panel):  # first visits and blank ones are seldom needed
        visits = record_of(data)
        needed = absent & (visits.position > 0) & (visits.states != UNKNOWN).any(axis=1)
        absent = needed if needed.any() else absent
    names = labels.take(np.unique(owner[absent])).tolist()
    noun = "nodes" if isinstance(data, Graph) else "subjects"
    plain = len(names) <= _MOST_LISTED and all(isinstance(name, int | str) for name in names)
    named = MissingCovariateError(
        f"{error.finding}. It is lacking for {len(names):,} of {len(labels):,} {noun} "
        f"({listing(map(repr, names), 4)}). Fill it in, or leave them out with "
        f"data.subset({noun}=~data.{noun}.isin({names if plain else 'error.labels'}))"
        f"{'' if plain else ', where error is this exception'}.{error.hint}"
    )
    named.__dict__.update(error.__dict__, labels=names)
    return named


def _carried(data: Any, name: Any) -> Any:
    if isinstance(data, Panel):
        return holding(Panel, record_of(data).with_only_values([name]))
    if isinstance(data, Longitudinal):
        return holding(Longitudinal, record_of(data).with_only_values([name]))
    return data


def _absent(data: Any, name: Any) -> "tuple[Mask, Ints, pd.Index[Any]] | None":
    """Return the rows that lack a covariate, each row's subject or node, and the names of those."""
    columns: Any
    if isinstance(data, Panel):
        columns, owner, labels = record_of(data).covariates, record_of(data).subject, data.subjects
    elif isinstance(data, Longitudinal):
        columns, owner, labels = record_of(data).covariates, record_of(data).codes, data.subjects
    elif isinstance(data, Graph):
        columns, owner, labels = record_of(data).covariates, np.arange(len(data.nodes)), data.nodes
    else:
        return None
    if columns is None or name not in columns:
        return None
    return np.asarray(pd.isna(columns[name])), owner, labels
