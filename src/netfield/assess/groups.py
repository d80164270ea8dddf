"""Reads which group each subject, or which period each sample, belongs to, and deals them anew."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.container import holding, record_of
from netfield.containers.kinds import BySubject
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.panel.panel import Panel
from netfield.formulas.recipe import covariate_table
from netfield.runtime.arrays import Ints, Mask
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import Column, as_column
from netfield.tables.columns.identifiers import to_labels
from netfield.tables.labelled import in_site_order

_MOST_GROUPS = 20


@dataclass(frozen=True, eq=False)
class Groups:
    """``codes`` has each subject's position in ``names``; if ``is_paired``, each sample's."""

    data: BySubject
    codes: Ints
    names: "pd.Index[Any]"
    is_paired: bool

    def dealt(self, rng: np.random.Generator) -> Ints:
        """Permute the subjects, or else each subject's periods."""
        if not self.is_paired:
            return rng.permutation(self.codes)
        orders = np.tile(np.arange(len(self.names)), (len(self.data.subjects), 1))
        return np.asarray(rng.permuted(orders, axis=1)[self._samples.codes, self.codes])

    def part(self, kept: Mask) -> BySubject:
        if not self.is_paired:
            return self.data.subset(subjects=kept)
        return holding(Longitudinal, self._samples.take_samples(kept))

    @property
    def _samples(self) -> Measurements:
        assert isinstance(self.data, Longitudinal)
        return record_of(self.data)

    def describe(self) -> dict[str, object]:
        sizes = zip(self.names, np.bincount(self.codes), strict=True)
        listed = ", ".join(f"{name}: {size}" for name, size in sizes)
        if self.is_paired:
            return {"Subjects": len(self.data.subjects), "Samples": listed}
        return {"Subjects": listed}


def read_groups(data: BySubject, by: Any) -> Groups:
    subjects = data.subjects
    is_name = isinstance(by, str | bytes) or (isinstance(by, tuple) and len(by) != len(subjects))
    if isinstance(by, Collection) and not is_name:
        column = as_column(
            in_site_order(by, subjects, "by"), "by", place=lambda i: f"subject {subjects[i]}"
        )
        owner: Ints = np.arange(len(subjects))
        if len(column) != len(subjects):
            raise DataError(f"by has {len(column)} values, and there are {len(subjects)} subjects.")
    else:
        column, owner = _covariate(data, by)
    group, names, is_paired = _read(column, owner, subjects, isinstance(data, Longitudinal))
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise DataError(
            f"{column.name!r} makes {len(names)} group{'s' * (len(names) > 1)} "
            f"({listing(names, 4)}), and compare takes 2 to {_MOST_GROUPS}. Name a column of "
            "categories, such as the arm of a trial."
        )
    return Groups(
        data, group, names.rename("group" if column.name == "by" else column.name), is_paired
    )


def _covariate(data: BySubject, name: Any) -> tuple[Column, Ints]:
    """Return a column, and the subject of each of its rows."""
    if isinstance(data, Panel):
        visits = record_of(data)
        frame, owner = visits.frame(np.arange(len(visits.states))), visits.subject
    else:
        frame, owner = record_of(data).covariate_frame(), record_of(data).codes
    return covariate_table(frame.reset_index(drop=True)).column(name), owner


def _read(
    column: Column, owner: Ints, subjects: "pd.Index[Any]", may_change: bool
) -> tuple[Ints, "pd.Index[Any]", bool]:
    """A group may be left blank at some of a subject's visits, but a period may not."""
    known = ~column.is_missing()
    lacking = np.bincount(owner[known], minlength=len(subjects)) == 0
    if lacking.any():
        raise DataError(
            f"{column.name!r} is missing for subject {listing(subjects[lacking])}. Fill it in, or "
            "leave such subjects out with data.subset(subjects=...)."
        )
    if column.codes is None:
        codes, names = to_labels(replace(column, values=column.values[known]))
    else:
        codes, names = to_labels(replace(column, codes=column.codes[known]))
    group = np.empty(len(subjects), np.intp)
    group[owner[known]] = codes
    changes = np.unique(owner[known][codes != group[owner[known]]])
    if len(changes) and may_change:
        if blank := np.unique(owner[~known]).tolist():
            raise DataError(
                f"{column.name!r} changes within subjects, so every sample needs it, and it is "
                f"missing in subject {listing(subjects[blank])}. Fill it in, or drop those samples."
            )
        return codes, names, True
    if len(changes):
        raise DataError(
            f"{column.name!r} changes within subject {listing(subjects[changes])}. Groups must be "
            "of whole subjects: pass as by= a mapping with one value for each subject."
        )
    return group, names, False
