"""What longitudinal data store: a row for each sample, by subject and then by time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.container import only_values
from netfield.containers.longitudinal.parts import Parts
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.scans import reduce_runs
from netfield.runtime.settings import one_of
from netfield.tables.columns.column import Column, fold, spell
from netfield.tables.columns.identifiers import to_labels
from netfield.tables.columns.times import Times, to_times
from netfield.tables.inputs import Label
from netfield.tables.totals import warn_of_total_column


@dataclass(frozen=True, eq=False)
class Measurements:
    """The record of Longitudinal data.

    ``codes`` (the subject), ``clock`` (the time) and ``covariates`` have an entry for each sample.
    """

    values: Floats  # NaN where missing
    variables: "pd.Index[Any]"
    subjects: "pd.Index[Any]"
    codes: Ints  # positions in ``subjects``
    clock: Times
    covariates: pd.DataFrame | None
    subject_name: Any
    time_name: Any
    censored: Mask | None = None  # cells that lie somewhere below their values; None if none does
    parts: tuple[Parts, ...] = ()  # of each composition whose log-ratios are among the variables

    @property
    def times(self) -> Floats:
        return self.clock.values

    @cached_property
    def time_labels(self) -> "pd.Index[Any]":
        return self.clock.labels.take(self.clock.codes)

    @property
    def censored_cells(self) -> Mask:
        return np.zeros(self.values.shape, bool) if self.censored is None else self.censored

    @property
    def plain(self) -> Mask:
        """The variables that are not the log-ratios of ``parts``."""
        ratios = {name for each in self.parts for name in each.names.tolist()}
        return np.array([name not in ratios for name in self.variables.tolist()])

    @property
    def references(self) -> list[Label]:
        """The denominators of additive log-ratios."""
        additive = (each for each in self.parts if each.reference is not None)
        return [each.names.tolist()[each.reference or 0] for each in additive]

    def ranked(self) -> "Measurements":
        """Return the samples with their time labels counted 0, 1, ..., whatever they state."""
        return replace(self, clock=self.clock.ranked())

    def with_parts(self, parts: Parts) -> "Measurements":
        """Return the same samples, holding the log-ratios of these parts."""
        layout = parts.layout
        values = layout.express(parts.logs)
        return replace(self, values=values, variables=layout.variables, parts=(parts,))

    @property
    def starts(self) -> Ints:
        """Subject i has the rows ``starts[i]:starts[i + 1]``."""
        return np.append(0, np.cumsum(np.bincount(self.codes)))

    @property
    def repeats(self) -> Ints:
        """The rows whose subject's next sample has the same time."""
        return np.flatnonzero((np.diff(self.times) == 0) & (np.diff(self.codes) == 0))

    def take(self, subjects: Ints) -> "Measurements":
        """Return the samples of the subjects at these rising positions."""
        return self.take_samples(np.isin(self.codes, subjects))

    def take_samples(self, kept: Mask) -> "Measurements":
        """Return some samples, and the subjects that have any of them."""
        rows, covariates = np.flatnonzero(kept), self.covariates
        subjects, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(
            self,
            values=self.values[rows],
            subjects=self.subjects.take(subjects),
            codes=codes,
            clock=_at(self.clock, rows),
            covariates=None if covariates is None else covariates.take(rows).reset_index(drop=True),
            censored=None if self.censored is None else self.censored[rows],
            parts=tuple(each.take(rows) for each in self.parts),
        )

    def with_only_values(self, names: Iterable[Any]) -> "Measurements":
        """Carry each subject's only recorded value of some covariates to its other samples."""
        if self.covariates is None:
            return self
        wanted, frame = set(map(fold, names)), self.covariates.copy(deep=False)
        for j, (name, values) in enumerate(self.covariates.items()):
            if fold(name) in wanted:
                frame.isetitem(j, only_values(values.array, self.codes))
        return replace(self, covariates=frame)

    def covariate_frame(self) -> pd.DataFrame:
        """Return what a formula may use, with an index that names each sample in a message."""
        subject = self.subjects.take(self.codes)
        columns = {self.subject_name: subject, self.time_name: self.times}
        if self.covariates is not None:
            columns = {**columns, **dict(self.covariates.items()), **columns}
        index = pd.MultiIndex.from_arrays(
            [subject, self.time_labels], names=["the sample of subject", "time"]
        )
        return pd.DataFrame(columns).set_axis(index)

    def name_sample(self, row: Any) -> str:
        subject = spell(self.subjects[self.codes[row]])
        return f"{self.subject_name} {subject} at {self.time_name} {spell(self.time_labels[row])}"


def measurements(
    matrix: Floats,
    variables: "pd.Index[Any]",
    subject: Column,
    time: Column,
    covariates: pd.DataFrame | None,
    duplicates: str,
    censored: Mask | None = None,
) -> Measurements:
    """Sort samples, and average those of one subject and time if ``duplicates`` says so."""
    one_of(duplicates, "duplicates", ("keep", "mean"))
    if not matrix.size:
        raise DataError("The data are empty: they need a sample and a variable at least.")
    warn_of_total_column(matrix, variables.tolist())
    codes, subjects = to_labels(subject)
    times = to_times(time)
    rows = np.lexsort((times.codes, codes))
    matrix = matrix[rows]
    censored = censored[rows] if censored is not None and censored.any() else None
    if covariates is not None:
        covariates = covariates.take(rows).reset_index(drop=True)
    if duplicates == "mean":
        is_first = (np.diff(codes[rows], prepend=-1) != 0) | (
            np.diff(times.codes[rows], prepend=-1) != 0
        )
        firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        seen = reduce_runs(np.add, ~np.isnan(matrix), firsts, dtype=float)
        matrix = reduce_runs(np.add, np.nan_to_num(matrix), firsts) / np.where(
            seen > 0, seen, np.nan
        )
        # A mean lies below that of its terms' limits.
        censored = None if censored is None else reduce_runs(np.logical_or, censored, firsts)
        covariates = None if covariates is None else _merged(covariates, firsts, group)
        rows = rows[firsts]
    return Measurements(
        matrix,
        variables,
        subjects,
        codes[rows],
        _at(times, rows),
        covariates,
        subject.name,
        time.name,
        censored,
    )


def _at(times: Times, rows: Ints) -> Times:
    return replace(times, values=times.values[rows], codes=times.codes[rows])


def _merged(covariates: pd.DataFrame, firsts: Ints, group: Ints) -> pd.DataFrame:
    """Return a row for each group: the value that its rows share, else their mean, else none."""
    merged = covariates.take(firsts).reset_index(drop=True)
    for j in range(covariates.shape[1]):
        grouped = covariates.iloc[:, j].groupby(group)
        shared, differs = grouped.first(), grouped.nunique() > 1
        if differs.any():
            shared = grouped.mean() if shared.dtype.kind in "iufM" else shared.mask(differs)
        merged.isetitem(j, shared.array)
    return merged
