"""The container of repeated samples of continuous variables, taken at irregular times."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from netfield.containers.container import Container, chosen, holding, require_container
from netfield.containers.longitudinal.joining import joined
from netfield.containers.longitudinal.measurements import Measurements, measurements
from netfield.formulas.broadcast import in_label_order
from netfield.kernels import checks
from netfield.runtime.arrays import Floats, Mask, read_only
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.tables.arrays import (
    as_names,
    as_numbers,
    rectangular,
    require_distinct,
    require_same_order,
)
from netfield.tables.columns.column import as_column
from netfield.tables.columns.numerals import to_censored
from netfield.tables.inputs import (
    CovariateValues,
    Frame,
    Label,
    Labels,
    Selection,
    TableLike,
    Values,
)
from netfield.tables.table import Table, as_table
from netfield.tables.totals import require_no_total_row, require_no_totals

MAX_CELLS = 500_000_000


class Longitudinal(Container[Measurements]):
    """Samples of the same continuous variables, taken from independent subjects at any times.

    The samples are stored by subject and then by time, whatever their order was. The subject and
    the time are covariates too, under their columns' names, or "subject" and "time" for arrays.

    Parameters
    ----------
    values : array_like or data frame, shape (samples, variables)
        Numbers, with NaN for a missing one. In a frame, a cell such as "<0.05" is censored.
    subject : array_like, shape (samples,)
        Whose each sample is. A subject may have a single one.
    time : array_like, shape (samples,)
        Numbers or dates. Dates count in days.
    variables : sequence, optional
        Names; by default a frame's own, or 0, 1, ....
    covariates : data frame or mapping, optional
        With a row for each sample.
    duplicates : {"keep", "mean"}
        Whether to average a subject's samples of one time. A fit takes kept ones only with
        ``nugget=True`` or ``power=0``.
    censored : array_like of bool, shape (samples, variables), optional
        The cells whose true value lies somewhere below the given one.
    """

    def __init__(
        self,
        values: ArrayLike | Frame,
        subject: Values,
        time: Values,
        *,
        variables: Labels | None = None,
        covariates: CovariateValues | None = None,
        duplicates: Literal["keep", "mean"] = "keep",
        censored: ArrayLike | None = None,
    ) -> None:
        inputs = values, subject, time, covariates, censored
        labelled = [part.index for part in inputs if isinstance(part, pd.Series | pd.DataFrame)]
        for index in labelled[1:]:
            require_same_order(labelled[0], index, "values, subject, time, covariates and censored")
        if labelled:
            covariates = in_label_order(covariates, labelled[0])
        if hasattr(values, "columns"):
            headers = list(values.columns)
            if isinstance(censored, pd.DataFrame) and set(censored.columns) == set(headers):
                censored = censored[headers]
            variables = headers if variables is None else variables
            matrix, below = _read_cells(as_table(values), headers)
        else:
            _check_size(rectangular(values, "values", 2).size)
            matrix = as_numbers(values, "values", 2, missing=True)
            below = np.zeros(matrix.shape, bool)
        names = as_names(variables, matrix.shape[1], "variables")
        if censored is not None:
            below |= _marks(censored, matrix, names)
        require_no_totals(matrix, "row {} of values".format)
        frame = None if covariates is None else as_table(covariates).covariates()
        keys = {"subject": subject, "time": time}
        sizes = {name: len(rectangular(given, name, 1)) for name, given in keys.items()}
        for name, size in (sizes if frame is None else {**sizes, "covariates": len(frame)}).items():
            if size != len(matrix):
                raise DataError(
                    f"{name} has {size} entries, but values has {len(matrix)} samples "
                    "(rows). Give one for each."
                )
        columns = as_column(subject, "subject"), as_column(time, "time")
        self._record = measurements(matrix, names, *columns, frame, duplicates, below)

    @classmethod
    def from_wide(
        cls,
        table: TableLike,
        *,
        subject: Label,
        time: Label,
        variables: Labels | None = None,
        duplicates: Literal["keep", "mean"] = "keep",
    ) -> Self:
        """Read a table with a row for each sample and a column for each variable.

        Parameters
        ----------
        table : data frame or path
            Rows may come in any order. Columns not named here become covariates. An empty cell of
            a variable is missing, and one such as "<0.05" is censored at that limit.
        subject, time : str
            The columns that identify a sample.
        variables : sequence of str, optional
            The columns that hold the variables; by default all the others.
        duplicates : {"keep", "mean"}
            Whether to average a subject's samples of one time. A covariate that is no number, and
            differs between them, becomes missing.

        Returns
        -------
        Longitudinal
        """
        source = as_table(table)
        keys = [source.find(subject), source.find(time)]
        if variables is None:
            variables = source.others(keys)
        found = [source.find(v) for v in ([variables] if isinstance(variables, str) else variables)]
        as_names([*keys, *found], len(found) + 2, "The list of subject, time and variables")
        require_no_total_row(source, keys[0])
        matrix, below = _read_cells(source, found)
        names = as_names(found, len(found), "variables")
        frame = source.covariates([*keys, *found])
        columns = source.column(subject), source.column(time)
        return holding(cls, measurements(matrix, names, *columns, frame, duplicates, below))

    @property
    def values(self) -> Floats:
        """(samples, variables), by subject and then by time. NaN is missing."""
        return read_only(self._record.values)

    @property
    def censored(self) -> Mask:
        """(samples, variables): the cells that lie somewhere below their ``values``."""
        return self._record.censored_cells.copy()

    @property
    def variables(self) -> "pd.Index[Any]":
        """The variables' names."""
        return self._record.variables.copy()

    @property
    def subjects(self) -> "pd.Index[Any]":
        """The distinct subjects, in natural order."""
        return self._record.subjects.copy()

    @property
    def subject(self) -> "pd.Index[Any]":
        """Each sample's subject."""
        return self._record.subjects.take(self._record.codes)

    @property
    def time(self) -> Floats:
        """Each sample's time: days since 1970 for a date; what a label states, or its rank."""
        return read_only(self._record.times)

    @property
    def reference(self) -> Label:
        """The denominator, if the variables are additive log-ratios from ``log_ratio``.

        Of joined data it is the first such denominator.
        """
        return next(iter(self._record.references), None)

    def join(self, other: "Longitudinal") -> Self:
        """Set other variables beside these, matched by subject and time.

        Log-ratios remember their composition, so take ``log_ratio`` of each table first. A second
        pool of rare taxa is named "rare taxa 2".

        Parameters
        ----------
        other : Longitudinal
            Its variables need other names. A covariate that both have must agree.

        Returns
        -------
        Longitudinal
            Every sample of either. One that only one of them has is missing the other's cells.
        """
        require_container(other, Longitudinal, "join")
        return holding(type(self), joined(self._record, other._record))

    def subset(self, *, subjects: Selection) -> Self:
        """Keep some of the subjects.

        Parameters
        ----------
        subjects : sequence
            Their names, or a truth value for each of ``data.subjects``.

        Returns
        -------
        Longitudinal
            New data, with the subjects in the order that they have in these.
        """
        return holding(
            type(self), self._record.take(chosen(subjects, self._record.subjects, "subjects"))
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the table that ``from_wide`` reads.

        Returns
        -------
        DataFrame
            A row a sample, with the subject, the time, the covariates and the variables. A
            censored cell is text, such as "<0.05".
        """
        values = pd.DataFrame(self._record.values, columns=self.variables, copy=True)
        censored = self.censored
        for j in np.flatnonzero(censored.any(axis=0)).tolist():
            cells = zip(self.values[:, j].tolist(), censored[:, j], strict=True)
            values.isetitem(j, np.array([f"<{x!r}" if below else x for x, below in cells], object))
        lead = self._record.covariate_frame().reset_index(drop=True)
        lead[self._record.time_name] = self._record.time_labels
        require_distinct([*lead, *values], "columns", "Rename one of them in the data.")
        return pd.concat([lead, values], axis=1)

    def _cells(self) -> int:
        samples, variables = self._record.values.shape
        return int(max(samples, variables) * variables)  # a fit's matrices are square

    def __repr__(self) -> str:
        samples, variables = self._record.values.shape
        references = " and ".join(map(repr, self._record.references))
        ratio = f" (log-ratios to {references})" if references else ""
        return (
            f"<Longitudinal: {len(self._record.subjects)} subjects, {samples} samples, "
            f"{variables} variables{ratio}>"
        )


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise SizeLimitError(
            f"The data have {cells:,} values, past the limit of {MAX_CELLS:,}. Drop or pool the "
            "rare variables first."
        )


def _read_cells(table: Table, names: list[Any]) -> tuple[Floats, Mask]:
    """Return (rows, names) of numbers, and mark those that are limits."""
    _check_size(len(table) * len(names))
    values, below = np.empty((len(table), len(names))), np.empty((len(table), len(names)), bool)
    for j, name in enumerate(names):
        values[:, j], below[:, j] = to_censored(table.column(name))
    return values, below


def _marks(censored: ArrayLike, values: Floats, names: "pd.Index[Any]") -> Mask:
    marks = checks.bits(censored, "censored", values.shape).astype(bool)
    lacking = np.argwhere(marks & np.isnan(values))
    if len(lacking):
        row, j = lacking[0]
        raise DataError(
            f"Variable {names[j]!r} is censored in row {row}, and has no value there. Give the "
            "limit that it lies below as its value."
        )
    return marks
