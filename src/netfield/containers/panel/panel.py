"""The container of binary states by subject, visit and site."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.containers.container import Container, chosen, holding
from netfield.containers.panel.arrays import visit_columns
from netfield.containers.panel.ends import end_columns, read_ends, with_ends
from netfield.containers.panel.tables import long_visits, onset_visits, wide_visits
from netfield.containers.panel.visits import (
    UNKNOWN,
    Ends,
    Visits,
    counted_times,
    encode_states,
    require_panel_size,
    times_at,
)
from netfield.formulas.broadcast import Indexes, in_subject_order, indexes_in_step
from netfield.runtime.arrays import Floats, Ints, read_only
from netfield.runtime.errors import DataError
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import as_names, as_states, require_distinct
from netfield.tables.columns.column import as_column
from netfield.tables.columns.dates import from_days
from netfield.tables.columns.times import Times, to_times
from netfield.tables.inputs import CovariateValues, Label, Labels, Selection, TableLike, Values
from netfield.tables.labelled import in_site_order
from netfield.tables.table import as_table


class Panel(Container[Visits]):
    """Binary states of the same sites, over the visits of independent subjects.

    The panel keeps observations as given. Rules such as absorption apply when a model is fitted.
    The time is a covariate too, under its column's name, or ``"time"`` for arrays.

    Parameters
    ----------
    states : array_like, shape (subjects, visits, sites)
        0 and 1, with NaN where missing.
    covariates : mapping or data frame, optional
        A mapping holds arrays of shape (subjects,), (visits,) or (subjects, visits). A frame has a
        row for each subject (in order, unless its index holds ``subjects``), or for each visit too.
    sites, subjects : sequence, optional
        Names; 0, 1, ... by default.
    times : array_like, shape (visits,), optional
        Increasing numbers or dates; 0, 1, ... by default.
    positive : optional
        The value that means 1, where the coding does not tell.
    end, died : array_like, shape (subjects,), optional
        When each subject's follow-up ended, on the clock of ``times``, and whether it ended in
        death. Visits after the end must be blank, and are dropped.
    """

    def __init__(
        self,
        states: Values,
        covariates: CovariateValues | None = None,
        *,
        sites: Labels | None = None,
        subjects: Labels | None = None,
        times: Values | None = None,
        positive: Label = None,
        end: Values | None = None,
        died: Values | None = None,
    ) -> None:
        shape: Any = getattr(states, "shape", ())
        if len(shape) == 3:
            require_panel_size(shape[0] * shape[1], shape[2])
        values = interruptibly(lambda: _coded(states, positive), math.prod(shape))
        if not values.size:
            raise DataError(f"states is empty: (subjects, visits, sites) is {values.shape}.")
        n_subjects, n_visits, n_sites = values.shape
        codes = np.tile(np.arange(n_visits), n_subjects)
        schedule = counted_times(codes)
        if times is not None:
            given = to_times(as_column(times, "times"))
            if not np.array_equal(given.codes, np.arange(n_visits)):
                raise DataError(f"times must be {n_visits} increasing values, one for each visit.")
            schedule = times_at(given, codes)
        names = as_names(subjects, n_subjects, "subjects")
        trusted = indexes_in_step(names, subjects, covariates)
        if subjects is not None:
            covariates = in_subject_order(covariates, names, trusted, strict=False)
        columns = visit_columns(covariates, n_subjects, n_visits)
        self._record = Visits(
            values.reshape(-1, n_sites),
            np.full(n_subjects, n_visits),
            schedule,
            names,
            as_names(sites, n_sites, "sites"),
            {name: column.flatten() for name, column in columns.items()},
        )
        if end_columns(end, died):
            ends = _given_ends(end, died, names, schedule, trusted)
            self._record = with_ends(self._record, ends)

    @classmethod
    def from_wide(
        cls,
        table: TableLike,
        *,
        subject: Label,
        time: Label,
        sites: Labels,
        positive: Label = None,
        end: Label = None,
        died: Label = None,
    ) -> Self:
        """Read a table with a row for each visit and a column for each site.

        Parameters
        ----------
        table : data frame or path
            Rows may come in any order. Columns not named here become covariates.
        subject, time : str
            The columns that identify a visit.
        sites : sequence of str
            The columns that hold the states.
        positive : optional
            The value that means 1, where the coding does not tell.
        end, died : str, optional
            Columns with one value for each subject: when its follow-up ended, on the clock of
            ``time``, and whether it ended in death. A survivor's blank end is its last visit.

        Returns
        -------
        Panel
        """
        return holding(cls, wide_visits(as_table(table), subject, time, sites, positive, end, died))

    @classmethod
    def from_long(
        cls,
        table: TableLike,
        *,
        subject: Label,
        time: Label,
        site: Label,
        state: Label,
        sites: Labels | None = None,
        positive: Label = None,
        end: Label = None,
        died: Label = None,
    ) -> Self:
        """Read a table with a row for each site at each visit.

        Parameters
        ----------
        table : data frame or path
            A site without a row at some visit is missing there. Columns not named here become
            covariates, if they have one value a visit.
        subject, time, site, state : str
            Names of columns.
        sites : sequence, optional
            All the sites, in the order wanted. By default those in the table, in natural order.
        positive : optional
            The value that means 1, where the coding does not tell.
        end, died : str, optional
            Columns with one value for each subject: when its follow-up ended, on the clock of
            ``time``, and whether it ended in death. A survivor's blank end is its last visit.

        Returns
        -------
        Panel
        """
        return holding(
            cls,
            long_visits(as_table(table), subject, time, site, state, sites, positive, end, died),
        )

    @classmethod
    def from_onsets(
        cls,
        table: TableLike,
        *,
        subject: Label,
        site: Label,
        onset: Label,
        sites: Labels | None = None,
        end: Label = None,
        times: Labels | None = None,
        died: Label = None,
    ) -> Self:
        """Read a table that says when each site turned to 1.

        A subject is followed from its first onset to the table's last, in the largest whole steps
        that hit every onset. To stop at its own last onset would drop only quiet visits, and so
        raise the hazard.

        Parameters
        ----------
        table : data frame or path
            A site with no row, or a missing onset, stays 0. Columns not named here become
            covariates, if they have one value a subject.
        subject, site, onset : str
            Names of columns.
        sites : sequence, optional
            All the sites, in the order wanted, including any that never had an onset.
        end : number or str, optional
            When follow-up ends, in place of the table's last onset; or a column with that time for
            each subject.
        times : sequence, optional
            The visits of every subject, in place of the above. An onset shows at the first visit
            at or after it. Needed when onsets are dates or fractions.
        died : str, optional
            A column that says whether each subject died at its ``end``.

        Returns
        -------
        Panel
        """
        return holding(
            cls, onset_visits(as_table(table), subject, site, onset, sites, end, times, died)
        )

    @property
    def states(self) -> Floats:
        """(subjects, visits, sites) of 0 and 1; NaN where missing or after the last visit."""
        states = self._record.states
        return read_only(self._record.padded(np.where(states == UNKNOWN, np.nan, states)))

    @property
    def times(self) -> Floats:
        """(subjects, visits) of times: days since 1970 for dates, and ranks for labels."""
        return read_only(self._record.padded(self._record.times.values))

    @property
    def n_visits(self) -> Ints:
        """The number of visits of each subject."""
        return read_only(self._record.lengths)

    @property
    def subjects(self) -> "pd.Index[Any]":
        """The subjects' names, in the order of ``states``."""
        return self._record.subjects.copy()

    @property
    def sites(self) -> "pd.Index[Any]":
        """The sites' names, in the order of ``states``."""
        return self._record.sites.copy()

    def subset(self, *, subjects: Selection) -> Self:
        """Keep some of the subjects.

        Parameters
        ----------
        subjects : sequence
            Their names, or a truth value for each of ``panel.subjects``.

        Returns
        -------
        Panel
            A new panel, with the subjects in the order that they have in this one.
        """
        visits = self._record
        return holding(type(self), visits.take(chosen(subjects, visits.subjects, "subjects")))

    def absorbing(self) -> Self:
        """Carry each 1 forward, over later zeros and missing cells.

        Returns
        -------
        Panel
            A new panel.
        """
        return holding(type(self), self._record.absorbing())

    def to_frame(self) -> pd.DataFrame:
        """Return the table that ``from_wide`` reads.

        Returns
        -------
        DataFrame
            A row a visit, with the columns ``subject``, the time, the covariates, any end
            and death, and the sites.
        """
        visits = self._record
        lead = {visits.time_name: visits.times.labels.take(visits.times.codes), **visits.covariates}
        ends = _end_columns(visits)
        require_distinct(
            ["subject", *lead, *ends, *visits.sites], "columns", "Rename one of them in the data."
        )
        lead = {"subject": visits.subjects.take(visits.subject), **lead, **ends}
        states = pd.DataFrame(visits.states, columns=visits.sites, dtype="Int8")
        return pd.concat([pd.DataFrame(lead), states.mask(visits.states == UNKNOWN)], axis=1)

    def _cells(self) -> int:
        return self._record.states.size

    def __repr__(self) -> str:
        visits = self._record
        deaths = "" if visits.died is None else f", {visits.died.sum()} deaths"
        return (
            f"<Panel: {len(visits.subjects)} subjects, {len(visits.states)} visits, "
            f"{len(visits.sites)} sites, {np.sum(visits.states == UNKNOWN)} missing cells{deaths}>"
        )


def _given_ends(
    end: Any, died: Any, subjects: "pd.Index[Any]", times: Times, trusted: Indexes
) -> Ends:
    given = {"end": end} if died is None else {"end": end, "died": died}
    columns = {
        name: value
        if isinstance(value, pd.Series) and any(map(value.index.equals, trusted))
        else in_site_order(value, subjects, name)
        for name, value in given.items()
    }
    for name, values in columns.items():
        if np.shape(values) != subjects.shape:
            raise DataError(f"{name} must have a value for each of the {len(subjects)} subjects.")
    table = as_table({name: pd.Series(values).array for name, values in columns.items()})
    rows = np.arange(len(subjects))
    return read_ends(table, "end", None if died is None else "died", rows, subjects, times)


def _end_columns(visits: Visits) -> dict[Any, Any]:
    if visits.ends is None:
        return {}
    time: Any = visits.ends.time[visits.subject]
    if visits.times.kind == "date":
        time = from_days(time)
    deaths = [] if visits.died is None else [visits.died[visits.subject].astype(np.int8)]
    return dict(zip(visits.ends.names, [time, *deaths], strict=True))


def _coded(states: Any, positive: Any) -> NDArray[np.int8]:
    """Encode an array's states. Plain zeros and ones skip the floats, which take 8 times more."""
    plain = type(states) is np.ndarray and states.dtype.kind in "biu" and states.ndim == 3
    if plain and positive is None and states.min(initial=0) >= 0 and states.max(initial=0) <= 1:
        return np.array(states, dtype=np.int8)
    return encode_states(as_states(states, "states", 3, positive=positive))


def simulated_panel(
    states: Any, lengths: Ints, sites: "pd.Index[Any]", columns: dict[Any, Any], step: float = 1.0
) -> Panel:
    """Keep the first ``lengths`` visits of (subjects, visits, ...) states and covariates."""
    kept = np.arange(states.shape[1]) < lengths[:, None]
    visits = Visits(
        states[kept].astype(np.int8),
        lengths,
        counted_times(np.nonzero(kept)[1], step),
        pd.RangeIndex(len(lengths)),
        sites,
        {name: np.broadcast_to(column, kept.shape)[kept] for name, column in columns.items()},
    )
    return holding(Panel, visits)
