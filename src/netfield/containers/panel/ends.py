"""Reads when each subject's follow-up ended, and whether it ended in death."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.panel.visits import UNKNOWN, Ends, Visits
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import as_column
from netfield.tables.columns.times import Times, to_times
from netfield.tables.table import Table


def on_scale_of(values: list[Any], name: str, known: Times) -> Times:
    """Read further times, which must be of the same kind as the known ones, and in their unit."""
    times = to_times(as_column(values, name))
    alike = times.kind == known.kind != "label"
    alike |= times.kind == "number" and known.kind == "measured"
    if times.kind == known.kind == "measured":
        # Read together, labels in two units, as "Year 1" and "Month 3" are, lose their values.
        both = to_times(as_column([*known.labels, *times.labels], name))
        alike = np.array_equal(both.values, np.append(known.distinct, times.distinct))
    if not alike or not len(times.values):
        raise DataError(
            f"{name} must hold numbers or dates, whichever the other times are, in their unit; "
            f"it has {listing(times.labels, 3) or 'nothing'}, and they have "
            f"{listing(known.labels, 3)}."
        )
    return times


def end_columns(end: Any, died: Any) -> list[Any]:
    if end is None and died is not None:
        raise ValueError("died= needs end=, the time of each death or of the last news.")
    return [name for name in (end, died) if name is not None]


def _by_subject(values: Floats, who: Ints, subjects: "pd.Index[Any]", name: Any) -> Floats:
    """Return the one value that each subject's rows hold, blanks aside; NaN if they hold none."""
    own = np.full(len(subjects), np.nan)
    np.fmax.at(own, who, values)
    if (differs := values < own[who]).any():
        raise DataError(
            f"{name!r} has several values for subject {subjects.tolist()[who[differs][0]]!r}. It "
            "describes the end of follow-up, so give each subject one value, on any or all rows."
        )
    return own


def read_ends(
    table: Table, end: Any, died: Any, who: Ints, subjects: "pd.Index[Any]", scale: Times
) -> Ends:
    """Read the columns. ``who`` is each row's subject. An end that is blank is NaN."""
    names = tuple(table.find(name) for name in end_columns(end, died))
    given = table.times(end, missing=True)
    on_scale_of(given.labels.tolist(), repr(names[0]), scale)
    times = _by_subject(given.values, who, subjects, names[0])
    if died is None:
        return Ends(times, None, names)
    deaths = _by_subject(table.states([died])[:, 0], who, subjects, names[1])
    if (unknown := np.isnan(deaths) | (np.isnan(times) & (deaths == 1))).any():
        raise DataError(
            f"Subject {listing(map(repr, subjects[unknown].tolist()))} lacks {names[1]!r}, or died "
            f"and lacks {names[0]!r}. For one whose fate is unknown, give 0 and the last news."
        )
    return Ends(times, deaths == 1, names)


def with_ends(visits: Visits, ends: Ends) -> Visits:
    """Attach the ends. A blank one is the last visit, and blank visits after one are dropped."""
    times = visits.times.values
    late = times > (ends.time + 1e-12 * np.abs(ends.time))[visits.subject]
    if (wrong := late & ((visits.states != UNKNOWN).any(axis=1) | (visits.position == 0))).any():
        raise DataError(
            f"The visit of {visits.describe(int(np.argmax(wrong)))} comes after that subject's "
            f"{ends.names[0]!r}. The end must be on the visits' own clock, with the same origin."
        )
    visits = visits.without(late) if late.any() else visits
    last = visits.times.values[visits.starts[1:] - 1]
    return replace(visits, ends=ends._replace(time=np.fmax(ends.time, last)))
