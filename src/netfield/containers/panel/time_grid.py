"""Puts a panel's visits on a clock: even steps with the skipped ones blank, or their own times."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from netfield.containers.panel.visits import (
    UNKNOWN,
    Visits,
    positions_within,
    require_panel_size,
    starts_of,
)
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, NetfieldWarning

Clock: TypeAlias = Literal["auto", "steps", "continuous"]

_SLACK = 0.02  # of a step, for times such as 0.083 years that were rounded
# Visits are nearly regular if this share of gaps lies within this share of a step of a whole one.
_MOSTLY, NEARLY = 0.9, 0.25
_DAYS_A_MONTH = 365.25 / 12
# Any whole numbers lie on a grid of ones. It is no schedule if the visits leave most of it empty.
_LEAST_FILLED = 0.25


@dataclass(frozen=True, eq=False)
class Grid:
    """A panel on its clock: ``visits`` has a row for every step, also for skipped ones.

    ``recorded`` lists the rows that are real visits. In continuous time those are all the rows, and
    ``step`` is the median gap. ``snapped`` counts the visits that were moved onto a step.
    """

    visits: Visits
    recorded: Ints
    step: float
    continuous: bool = False
    snapped: int = 0

    def doubts(self) -> list[NetfieldWarning]:
        wild = _outlying_gap(self.visits, self.recorded)
        return [DataWarning(wild)] if wild else []


def _outlying_gap(visits: Visits, rows: Ints) -> str | None:
    """Describe a gap so long that one mistyped time would decide the fit, if there is one."""
    gaps = visits.gaps[rows]
    worst, median, total = int(np.nanargmax(gaps)), np.nanmedian(gaps), np.nansum(gaps)
    if gaps[worst] < max(50 * median, 0.05 * total):
        return None
    return (
        f"The visit of {visits.describe(rows[worst])} comes {gaps[worst]:g} after that at "
        f"{visits.time_label(rows[worst] - 1)}. That is {gaps[worst] / total:.0%} of all "
        f"follow-up, and the median gap is {median:g}. If either time is mistyped, correct it."
    )


@dataclass(frozen=True, eq=False)
class _FilledVisits(Visits):
    """Visits with the skipped steps filled in. A step's ``gap`` is that of the visits around it."""

    recorded_gaps: Floats = field(kw_only=True)

    @cached_property
    def gaps(self) -> Floats:
        return self.recorded_gaps


class _Spacing(NamedTuple):
    """A candidate step of the grid, and the gaps between visits that should be its multiples."""

    gaps: Floats
    step: float

    @property
    def multiples(self) -> Floats:
        return np.maximum(np.round(self.gaps / self.step), 1)

    @property
    def rounding_error(self) -> Floats:
        return np.abs(self.gaps / self.step - self.multiples)

    @property
    def is_exact(self) -> bool:
        return bool(self.rounding_error.max() <= _SLACK)

    @property
    def is_near(self) -> bool:
        return bool(np.mean(self.rounding_error <= NEARLY) >= _MOSTLY)

    @property
    def is_filled(self) -> bool:
        return bool(len(self.gaps) >= _LEAST_FILLED * self.multiples.sum())

    def refitted(self) -> "_Spacing":
        """Re-estimate the step as the total time over the total number of steps."""
        return _Spacing(self.gaps, float(self.gaps.sum() / self.multiples.sum()))


def _calendar_gaps(visits: Visits, rows: Ints) -> Floats | None:
    """Return the gaps in months of equal length, if each joins like days of their months."""
    dates = pd.DatetimeIndex(np.floor(visits.times.values).astype(np.int64).astype("M8[D]"))
    day, ends = np.asarray(dates.day), np.asarray(dates.is_month_end)
    months = np.asarray(12 * dates.year + dates.month)
    # A visit on the 31st is followed by one on the last day of a shorter month.
    earlier_day = np.where(day[rows] < day[rows - 1], rows, rows - 1)
    gaps = (months[rows] - months[rows - 1]) * _DAYS_A_MONTH
    return gaps if np.all((gaps > 0) & ((day[rows] == day[rows - 1]) | ends[earlier_day])) else None


def _common_step(gaps: Floats) -> _Spacing:
    """Return the largest step that divides every gap, or the least gap if none does."""
    if not (gaps % 1).any() and gaps.max() < 2**53:
        return _Spacing(gaps, float(np.gcd.reduce(gaps.astype(np.int64))))
    tried = (_Spacing(gaps, gaps.min() / parts).refitted() for parts in (1, 2, 3))
    return next((each for each in tried if each.is_exact), _Spacing(gaps, float(gaps.min())))


def _spacing(visits: Visits, step: float | None, snap: bool) -> _Spacing | None:
    """Return the grid that the gaps lie on or, with ``snap``, near. None if there is none."""
    rows = np.flatnonzero(visits.position > 0)
    gaps = visits.gaps[rows]
    if visits.times.kind == "date" and (step is None or not _Spacing(gaps, step).is_exact):
        calendar = _calendar_gaps(visits, rows)
        gaps = gaps if calendar is None else calendar
    if step is not None:
        return _Spacing(gaps, step) if _Spacing(gaps, step).is_near else None
    exact = _common_step(gaps)
    if exact.is_exact and exact.is_filled:
        return exact
    if not snap:
        return None
    # Where many visits are skipped, the usual gap is longer than the step.
    usual = np.quantile(gaps, [0.5, 0.25, 0.1], method="lower")
    tried = (_Spacing(gaps, gap).refitted().refitted() for gap in usual)
    return next((each for each in tried if each.is_near and each.is_filled), None)


def _no_grid(visits: Visits, step: float | None) -> DataError:
    gaps = visits.gaps[visits.position > 0]
    problem = f"visits are {gaps.min():g} to {gaps.max():g} apart"
    if step is not None:
        far = np.mean(_Spacing(gaps, step).rounding_error > NEARLY)
        problem += f", and {far:.0%} of those gaps are far from any multiple of {step:g}"
    return DataError(
        f"The times in {visits.time_name!r} lie on no common grid: {problem}. Binning such times "
        "makes false effects, so use time='continuous', without time_step= or method='paper'."
        + " If they do lie on a grid, give its time_step=."
        * (step is None)
    )


def on_grid(visits: Visits, step: float | None = None, time: Clock = "steps") -> Grid:
    """Put the visits on a clock. "auto" takes steps if one is given or divides every gap.

    A step with nothing observed keeps the last known covariates.
    """
    later, steps = visits.position > 0, np.ones(len(visits.states), dtype=np.int64)
    spacing = None
    if later.any() and time != "continuous":
        spacing = _spacing(visits, step, snap=time == "steps")
        if spacing is None and (wild := _outlying_gap(visits, np.arange(len(steps)))):
            raise DataError(f"{wild} If both are right, use time='continuous'.")
        if spacing is None and (time == "steps" or step is not None):
            raise _no_grid(visits, step)
    if spacing is None:
        typical = float(np.median(visits.gaps[later])) if later.any() else 1.0
        return Grid(
            _with_skipped_steps(visits, steps),
            np.arange(len(steps)),
            step or typical,
            time != "steps",
        )
    require_panel_size(int(min(spacing.multiples.sum(), 1e18)), len(visits.sites))
    steps[np.flatnonzero(later) - 1] = spacing.multiples
    snapped = int(np.sum(spacing.rounding_error > _SLACK))
    return Grid(
        _with_skipped_steps(visits, steps), starts_of(steps)[:-1], spacing.step, False, snapped
    )


def _with_skipped_steps(visits: Visits, steps: Ints) -> Visits:
    """Insert a blank row for each skipped step.

    ``steps`` counts the steps from each visit to the next, and is 1 at a subject's last.
    """
    source, within = np.repeat(np.arange(len(steps)), steps), positions_within(steps)
    states = np.full((len(source), len(visits.sites)), UNKNOWN, dtype=np.int8)
    states[within == 0] = visits.states
    slope = np.diff(visits.times.values, append=0.0) / steps
    times = visits.times.values[source] + slope[source] * within
    blank = (visits.states == UNKNOWN).all(axis=1) & (visits.position > 0)

    def carried(values: Any) -> Any:
        known = np.where(blank & pd.isna(values), 0, np.arange(len(steps)))
        return values[np.maximum.accumulate(known)[source]]

    return _FilledVisits(
        states,
        np.add.reduceat(steps, visits.starts[:-1]),
        replace(visits.times, values=times, codes=visits.times.codes[source]),
        visits.subjects,
        visits.sites,
        {name: carried(values) for name, values in visits.covariates.items()},
        visits.time_name,
        visits.by_site,
        visits.ends,
        recorded_gaps=visits.gaps[source + (within > 0)],
    )


def until_end(grid: Grid) -> tuple[Grid, Floats]:
    """Add blank rows, a step each, from each subject's last visit to the end of its follow-up.

    Return also the share of each row's step or gap that its subject lived through. The rows keep
    whole steps and the last visit's covariates, since their times must not tell of the death.
    """
    visits, ends = grid.visits, grid.visits.ends
    assert ends is not None and ends.died is not None
    last = visits.starts[1:] - 1
    left = (ends.time - visits.times.values[last]) / grid.step
    added = np.maximum(np.ceil(left - 1e-9), ends.died)
    remedy = f"Correct a mistyped time in {ends.names[0]!r}."
    require_panel_size(len(visits.states) + int(min(added.sum(), 1e18)), len(visits.sites), remedy)
    repeats = np.ones(len(visits.states), dtype=np.int64)
    repeats[last] += added.astype(np.int64)
    source, within = np.repeat(np.arange(len(repeats)), repeats), positions_within(repeats)
    times = visits.times.values[source] + grid.step * within
    longer = replace(
        visits,
        states=np.where(within[:, None] > 0, np.int8(UNKNOWN), visits.states[source]),
        lengths=np.add.reduceat(repeats, visits.starts[:-1]),
        times=replace(visits.times, values=times, codes=visits.times.codes[source]),
        covariates={name: values[source] for name, values in visits.covariates.items()},
    )
    longer = with_gaps(longer, np.where(within > 0, grid.step, visits.gaps[source]))
    lived = np.where(within > 0, np.clip(left[longer.subject] - (within - 1), 1e-9, 1.0), 1.0)
    return replace(grid, visits=longer, recorded=starts_of(repeats)[grid.recorded]), lived


def with_gaps(visits: Visits, gaps: Floats) -> Visits:
    """Return visits whose ``gaps`` are these, whatever their times."""
    record = {each.name: getattr(visits, each.name) for each in fields(Visits)}
    return _FilledVisits(**record, recorded_gaps=gaps)
