"""Puts a panel's visits on evenly spaced steps, with blank visits where some were skipped."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from netfield.data.visits import UNKNOWN, Visits, positions_within, require_panel_size, starts_of
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError

_SLACK = 0.02  # of a step, for times such as 0.083 years that were rounded
_DAYS_A_MONTH = 365.25 / 12
# Any whole numbers lie on a grid of ones. It is no schedule if the visits leave most of it empty.
_LEAST_FILLED = 0.25


@dataclass(frozen=True, eq=False)
class Grid:
    """``visits`` has a row for every step; ``recorded`` are the rows that the panel itself has."""

    visits: Visits
    recorded: Ints
    step: float


def _even_months(days: Floats) -> Floats:
    """Give all months one length, if the dates share a day of the month or all end one."""
    dates = pd.DatetimeIndex(np.floor(days).astype(np.int64).astype("M8[D]"))
    if dates.day.nunique() > 1 and not dates.is_month_end.all():
        return days
    return np.asarray((12 * dates.year + dates.month) * _DAYS_A_MONTH + days % 1)


def _refuse(visits: Visits, problem: str) -> NoReturn:
    time = visits.time_name
    raise DataError(
        f"The times in {time!r} lie on no common grid: {problem}. The hidden chain moves in equal "
        f"steps, so bin the times first, as in table[{time!r}] = (table[{time!r}] / width).round(),"
        " and keep one row for each subject and bin. If they do lie on a grid, give time_step=."
    )


def _steps_between(visits: Visits, step: float | None) -> tuple[Ints, float]:
    """Return the number of steps from each row to the next (1 after a subject's last)."""
    times = visits.times.values
    if visits.times.kind == "date":
        times = _even_months(times)
    rows = np.flatnonzero(visits.position > 0)
    gaps = times[rows] - times[rows - 1]
    steps = np.ones(len(times), dtype=np.int64)
    if not len(rows):
        return steps, step or 1.0
    guessed = step is None
    if step is None:
        whole = not (gaps % 1).any() and gaps.max() < 2**53
        step = float(np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min())
    multiples = np.maximum(np.round(gaps / step), 1)
    worst = np.argmax(np.abs(gaps / step - multiples))
    if abs(gaps[worst] / step - multiples[worst]) > _SLACK:
        _refuse(
            visits,
            f"{visits.describe(rows[worst])} comes {gaps[worst]:g} after the last visit, which is "
            f"no multiple of {step:g}",
        )
    if guessed and len(rows) < _LEAST_FILLED * multiples.sum():
        _refuse(
            visits,
            f"visits are {gaps.min():g} to {gaps.max():g} apart, and would fill only "
            f"{len(rows) / multiples.sum():.0%} of a grid with steps of {step:g}",
        )
    require_panel_size(int(multiples.sum()), len(visits.sites))
    steps[rows - 1] = multiples
    return steps, step


def on_grid(visits: Visits, step: float | None = None) -> Grid:
    """Add the skipped steps. A step with nothing observed keeps the last known covariates."""
    steps, step = _steps_between(visits, step)
    source = np.repeat(np.arange(len(steps)), steps)
    recorded = starts_of(steps)[:-1]
    states = np.full((len(source), len(visits.sites)), UNKNOWN, dtype=np.int8)
    states[recorded] = visits.states
    slope = np.diff(visits.times.values, append=0.0) / steps
    times = visits.times.values[source] + slope[source] * positions_within(steps)
    blank = (visits.states == UNKNOWN).all(axis=1) & (visits.position > 0)

    def carried(values: Any) -> Any:
        known = np.where(blank & pd.isna(values), 0, np.arange(len(steps)))
        return values[np.maximum.accumulate(known)[source]]

    filled = replace(
        visits,
        states=states,
        lengths=np.add.reduceat(steps, visits.starts[:-1]),
        times=replace(visits.times, values=times, codes=visits.times.codes[source]),
        covariates={name: carried(values) for name, values in visits.covariates.items()},
    )
    return Grid(filled, recorded, step)
