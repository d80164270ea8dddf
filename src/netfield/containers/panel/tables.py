"""Reads the visits of a panel from wide, long and onset tables."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.container import require_repeats
from netfield.containers.panel.ends import end_columns, on_scale_of, read_ends, with_ends
from netfield.containers.panel.visits import (
    UNKNOWN,
    Visits,
    encode_states,
    positions_within,
    require_panel_size,
    times_at,
)
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, listing, shown
from netfield.tables.arrays import as_names
from netfield.tables.columns.times import Times
from netfield.tables.table import Table
from netfield.tables.totals import require_no_total_row

_FAR_END = 10  # spans of the onsets, past the last


def _require_distinct(table: Table, keys: Ints, columns: list[Any], remedy: str) -> None:
    repeats = pd.Index(keys).duplicated()
    if repeats.any():
        second = int(np.argmax(repeats))
        first = int(np.argmax(keys == keys[second]))
        cells = [table.column(name).as_text() for name in columns]
        shared = ", ".join(f"{c.name} {c.spread(c.values, None)[second]!r}" for c in cells)
        raise DataError(
            f"{shared} occurs twice, in {table.place(first)} and {table.place(second)}. {remedy}"
        )


def _require_roles_apart(table: Table, names: list[Any]) -> None:
    found = pd.Index([table.find(name) for name in names], dtype=object)
    if not found.is_unique:
        raise DataError(f"Column {found[found.duplicated()][0]!r} is named twice. Name it once.")


def _shared_covariates(
    table: Table, used: list[Any], group: Ints, groups: int
) -> tuple[dict[Any, Any], tuple[Any, ...]]:
    """Return the columns that have one value a group (blanks aside), and the others' names."""
    shared, differing = {}, []
    for name, column in table.covariates(used).items():
        codes = pd.factorize(column)[0]
        speaker = np.zeros(groups, dtype=np.intp)  # a row for each group, with a value if any has
        speaker[group] = np.arange(len(group))
        speaker[group[codes >= 0]] = np.flatnonzero(codes >= 0)
        if np.all((codes < 0) | (codes == codes[speaker[group]])):
            shared[name] = column.array[speaker]
        else:
            differing.append(name)
    return shared, tuple(differing)


def wide_visits(
    table: Table, subject: Any, time: Any, sites: Iterable[Any], positive: Any, end: Any, died: Any
) -> Visits:
    names = [table.find(name) for name in ([sites] if isinstance(sites, str) else sites)]
    if not names:
        raise DataError("sites is empty. Name the columns that hold the states.")
    used = [subject, time, *names, *end_columns(end, died)]
    _require_roles_apart(table, used)
    require_no_total_row(table, subject)
    who, subjects = table.labels(subject)
    times = table.times(time)
    keys = who.astype(np.int64) * len(times.labels) + times.codes
    _require_distinct(table, keys, [subject, time], "Keep one row a visit.")
    order = np.argsort(keys)
    visits = Visits(
        encode_states(table.states(names, positive))[order],
        np.bincount(who),
        times_at(times, times.codes[order]),
        subjects,
        as_names(names, len(names), "sites"),
        {name: column.array[order] for name, column in table.covariates(used).items()},
        table.find(time),
    )
    return (
        visits
        if end is None
        else with_ends(visits, read_ends(table, end, died, who, subjects, times))
    )


def _site_codes(table: Table, site: Any, sites: Any) -> tuple[Ints, "pd.Index[Any]"]:
    if sites is None:
        return table.labels(site)
    listed = list(sites)
    names = as_names(listed, len(listed), "sites")
    return table.positions(site, names, "sites="), names


def long_visits(
    table: Table,
    subject: Any,
    time: Any,
    site: Any,
    state: Any,
    sites: Any,
    positive: Any,
    end: Any,
    died: Any,
) -> Visits:
    used = [subject, time, site, state, *end_columns(end, died)]
    _require_roles_apart(table, used)
    require_no_total_row(table, subject)
    who, subjects = table.labels(subject)
    where, names = _site_codes(table, site, sites)
    times = table.times(time)
    visit, keys = pd.factorize(who.astype(np.int64) * len(times.labels) + times.codes, sort=True)
    require_panel_size(len(keys), len(names))
    require_repeats(len(table), len(keys), int(np.count_nonzero(np.bincount(where))))
    _require_distinct(table, visit * len(names) + where, used[:3], "Keep one row a site and visit.")
    states = np.full((len(keys), len(names)), UNKNOWN, dtype=np.int8)
    states[visit, where] = encode_states(table.states([state], positive))[:, 0]
    owner, codes = np.divmod(keys, len(times.labels))
    covariates, by_site = _shared_covariates(table, used, visit, len(keys))
    visits = Visits(
        states,
        np.bincount(owner),
        times_at(times, codes),
        subjects,
        names,
        covariates,
        table.find(time),
        by_site,
    )
    return (
        visits
        if end is None
        else with_ends(visits, read_ends(table, end, died, who, subjects, times))
    )


def _last_step(onsets: Times, latest_end: float) -> float:
    """Return the last time up to the end that lies on the grid of the onsets."""
    step = max(int(np.gcd.reduce(np.diff(onsets.distinct).clip(0, 2**53).astype(np.int64))), 1)
    return float(onsets.distinct[-1] + max((latest_end - onsets.distinct[-1]) // step, 0) * step)


def _onset_schedule(onsets: Times, end: Any, earliest: Floats, sites: int) -> Times:
    """Return evenly spaced times from the first onset to the end. Each subject has an earliest."""
    first, latest = onsets.distinct[[0, -1]]
    is_counted = onsets.kind in ("number", "measured")
    last = latest if end is None or not is_counted else on_scale_of([end], "end", onsets).values[0]
    gaps = np.append(onsets.distinct, last) - first
    if not is_counted or (gaps % 1).any() or gaps.max() > 2**53:
        raise DataError(
            "Onsets that are not whole numbers do not say when the sites were looked at. "
            "Give those times as times=, or number the periods."
        )
    if gaps[-1] < 0:
        raise DataError(f"end={shown(end)} comes before every onset.")
    step = max(int(np.gcd.reduce(gaps.astype(np.int64))), 1)
    span = f"Follow-up runs from {first:.15g} to {last:.15g}, in steps of {step}."
    visits = int(np.sum((last - np.fmin(earliest, last)) // step + 1))
    require_panel_size(visits, sites, f"{span} Correct a mistyped onset or end=, or give times=.")
    if last - latest > _FAR_END * (latest - first + step):
        message = f"{span} No site turns after {latest:.15g}: check that end= is not mistyped."
        warnings.warn(message, DataWarning, stacklevel=4)
    values = np.arange(first, last + step / 2, step)
    return Times(
        values, np.arange(len(values)), pd.Index(values.astype(np.int64)), values, "number"
    )


def onset_visits(
    table: Table, subject: Any, site: Any, onset: Any, sites: Any, end: Any, times: Any, died: Any
) -> Visits:
    by_subject = died is not None or (isinstance(end, str) and end in table)
    if end is not None and times is not None and not by_subject:
        raise ValueError("Give end= or times=, not both.")
    used = [subject, site, onset, *(end_columns(end, died) if by_subject else ())]
    _require_roles_apart(table, used)
    require_no_total_row(table, subject)
    who, subjects = table.labels(subject)
    where, names = _site_codes(table, site, sites)
    keys = who.astype(np.int64) * len(names) + where
    _require_distinct(table, keys, used[:2], "A site has one onset: keep the earliest.")
    onsets = table.times(onset, missing=True)
    if not len(onsets.distinct):
        raise DataError(f"Column {table.find(onset)!r} holds no onset.")
    ends = read_ends(table, end, died, who, subjects, onsets) if by_subject else None
    if ends is not None and (late := onsets.values > ends.time[who]).any():
        raise DataError(
            f"The onset in {table.place(int(np.argmax(late)))} comes after that subject's "
            f"{ends.names[0]!r}. The end must be on the onsets' own clock, with the same origin."
        )
    if times is None:
        if ends is not None:
            end = _last_step(onsets, np.nanmax(ends.time))
        earliest = np.full(len(subjects), np.nan)
        np.fmin.at(earliest, who, onsets.values)
        schedule = _onset_schedule(onsets, end, earliest, len(names))
    else:
        schedule = on_scale_of(list(times), "times", onsets)
    never = len(schedule.distinct)
    require_panel_size(len(subjects), len(names))
    first_seen = np.full((len(subjects), len(names)), never)
    first_seen[who, where] = np.searchsorted(schedule.distinct, onsets.values)  # NaN sorts last
    stop = np.full(len(subjects), never)
    if ends is not None:  # an end that is blank sorts last
        stop = np.maximum(np.searchsorted(schedule.distinct, ends.time, "right"), 1)
    # A subject with no onset in the window has no first visit; it gets one that tells nothing.
    entry = np.minimum(first_seen.min(axis=1), stop - 1) * (times is None)
    if ends is not None and times is None:
        idle = first_seen.min(axis=1) >= stop
        if ends.died is not None and (ends.died & idle).any():
            raise DataError(
                f"Subject {listing(map(repr, subjects[ends.died & idle].tolist()))} died without "
                "an onset, and so has no first visit. Give times=, so that all start together."
            )
        ends = ends._replace(time=np.where(idle, schedule.distinct[entry], ends.time))
    lengths = stop - entry
    require_panel_size(int(lengths.sum()), len(names))
    owner = np.repeat(np.arange(len(subjects)), lengths)
    codes = entry[owner] + positions_within(lengths)
    covariates, by_site = _shared_covariates(table, used, who, len(subjects))
    visits = Visits(
        (first_seen[owner] <= codes[:, None]).astype(np.int8),
        lengths,
        times_at(schedule, codes),
        subjects,
        names,
        {name: values[owner] for name, values in covariates.items()},
        table.find(onset),
        by_site,
    )
    return visits if ends is None else with_ends(visits, ends)
