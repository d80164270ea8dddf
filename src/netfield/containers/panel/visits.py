"""What a panel stores: one row for each visit, by subject and then by time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.containers.container import only_values
from netfield.formulas.design import Covariates, Design, build_design, intercept_only
from netfield.formulas.recipe import Recipe
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, SizeLimitError, listing
from netfield.runtime.scans import accumulate
from netfield.tables.columns.column import fold
from netfield.tables.columns.times import Times
from netfield.tables.labelled import name_places

UNKNOWN = -1
GAP = "gap"
MAX_CELLS = 200_000_000
MAX_VISITS = 25_000_000  # a visit has some overhead, whatever its sites


def require_panel_size(
    visits: int, sites: int, remedy: str = "Use fewer subjects or coarser times."
) -> None:
    """Refuse too many rows of states, be they a panel's, a forecast's or a sample's."""
    if visits > MAX_VISITS or visits * sites > MAX_CELLS:
        limit = f"{MAX_VISITS:,} visits" if visits > MAX_VISITS else f"{MAX_CELLS:,} cells"
        raise SizeLimitError(
            f"This would take {visits:,} visits of {sites:,} sites, and the limit is {limit}. "
            f"{remedy}"
        )


def encode_states(states: Floats) -> NDArray[np.int8]:
    return np.where(np.isnan(states), UNKNOWN, states).astype(np.int8)


def starts_of(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)])


def positions_within(lengths: Ints) -> Ints:
    """Return 0, ..., length - 1 for each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(starts_of(lengths)[:-1], lengths)


def counted_times(codes: Ints, step: float = 1.0) -> Times:
    """Return the times of visits that are only numbered."""
    count = int(codes.max(initial=0)) + 1
    distinct = step * np.arange(count, dtype=np.float64)
    labels: pd.Index[Any] = pd.RangeIndex(count) if step == 1 else pd.Index(distinct)
    return Times(distinct[codes], codes, labels, distinct, "number")


def times_at(times: Times, codes: Ints) -> Times:
    return Times(times.distinct[codes], codes, times.labels, times.distinct, times.kind)


class Ends(NamedTuple):
    """By subject: when follow-up ended, and whether in death. ``names`` are the columns'."""

    time: Floats
    died: Mask | None
    names: tuple[Any, ...] = ("end", "died")

    def take(self, subjects: Ints) -> "Ends":
        died = None if self.died is None else self.died[subjects]
        return Ends(self.time[subjects], died, self.names)


@dataclass(frozen=True, eq=False)
class Visits:
    """The record of a Panel, with a row for each visit.

    ``states`` is (visits, sites) of 0, 1 and UNKNOWN, and each covariate has a value for each
    visit.
    """

    states: NDArray[np.int8]
    lengths: Ints
    times: Times
    subjects: "pd.Index[Any]"
    sites: "pd.Index[Any]"
    covariates: Mapping[Any, Any] = field(default_factory=dict)
    time_name: Any = "time"
    by_site: tuple[Any, ...] = ()  # columns that differ between sites, and so are no covariates
    ends: Ends | None = None

    @property
    def died(self) -> Mask | None:
        """By subject, if the panel records deaths."""
        return None if self.ends is None else self.ends.died

    @cached_property
    def starts(self) -> Ints:
        return starts_of(self.lengths)

    @cached_property
    def subject(self) -> Ints:
        """Each row's subject."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def position(self) -> Ints:
        """Each row's place among its subject's visits."""
        return positions_within(self.lengths)

    @cached_property
    def gaps(self) -> Floats:
        """The time since the subject's previous visit; NaN at the first."""
        return np.where(self.position > 0, np.diff(self.times.values, prepend=np.nan), np.nan)

    def take(self, subjects: Ints) -> "Visits":
        """Return the visits of the subjects at these positions."""
        lengths = self.lengths[subjects]
        rows = np.repeat(self.starts[subjects], lengths) + positions_within(lengths)
        ends = None if self.ends is None else self.ends.take(subjects)
        return replace(self._rows(rows, lengths), subjects=self.subjects.take(subjects), ends=ends)

    def without(self, dropped: Mask) -> "Visits":
        """Leave out some visits, none of them a subject's first."""
        return self._rows(np.flatnonzero(~dropped), np.bincount(self.subject[~dropped]))

    def _rows(self, rows: Ints, lengths: Ints) -> "Visits":
        return replace(
            self,
            states=self.states[rows],
            lengths=lengths,
            times=times_at(self.times, self.times.codes[rows]),
            covariates={name: values[rows] for name, values in self.covariates.items()},
        )

    def with_sites(self, sites: "pd.Index[Any]") -> tuple["Visits", Ints]:
        """Put the sites in a process's order. Return also the place that each had among those."""
        places = name_places(self.sites, sites, "The panel", "sites")
        return replace(self, states=self.states[:, np.argsort(places)], sites=sites), places

    def observing(self, states: NDArray[Any]) -> "Visits":
        """Return these visits with other states, missing in the same cells."""
        return replace(self, states=np.where(self.states == UNKNOWN, self.states, states == 1))

    def absorbing(self) -> "Visits":
        return replace(self, states=np.where(self.known_since(1), np.int8(1), self.states))

    def with_covariates_filled(self, among: Mask | bool = True) -> "Visits":
        """Give a visit that lacks a covariate its subject's last value, or else the next."""

        def filled(values: Any) -> Any:
            absent = pd.isna(values)
            if not (absent & among).any():
                return values
            rows = pd.Series(np.where(absent, np.nan, np.arange(len(values))))
            nearest = rows.groupby(self.subject).ffill().groupby(self.subject).bfill()
            return values[
                nearest.where(absent & among).fillna(rows.index.to_series()).to_numpy(np.intp)
            ]

        return replace(self, covariates={name: filled(v) for name, v in self.covariates.items()})

    def with_only_values(self, names: Iterable[Any]) -> "Visits":
        """Carry each subject's only recorded value of some covariates to its other visits."""
        wanted = set(map(fold, names))
        filled = {
            n: only_values(v, self.subject) if fold(n) in wanted else v
            for n, v in self.covariates.items()
        }
        return replace(self, covariates=filled)

    def padded(self, values: NDArray[Any]) -> Floats:
        """Lay rows out as (subjects, visits, ...), with NaN after a subject's last visit."""
        result = np.full((len(self.lengths), self.lengths.max(), *values.shape[1:]), np.nan)
        result[self.subject, self.position] = values
        return result

    def known_since(self, state: int, backward: bool = False) -> NDArray[np.bool_]:
        """Mark the cells at or after (or before) a visit that saw their site in this state."""
        seen = np.zeros((len(self.states) + 1, len(self.sites)), dtype=np.int32)
        accumulate(np.add, self.states == state, seen[1:])
        if backward:
            return np.greater(seen[self.starts[self.subject + 1]], seen[:-1])
        return np.greater(seen[1:], seen[self.starts[self.subject]])

    def first_prevalence(self) -> Floats:
        """Return each site's share of 1s among the first visits that saw it."""
        entry = self.states[self.starts[:-1]]
        seen = np.maximum(np.sum(entry != UNKNOWN, axis=0), 1)
        return np.asarray(np.sum(entry == 1, axis=0) / seen)

    def time_label(self, row: int) -> str:
        return str(self.times.labels[self.times.codes[row]]).removesuffix(" 00:00:00")

    def describe(self, row: int) -> str:
        subject = self.subjects[self.subject[row] : self.subject[row] + 1].tolist()[0]
        return f"subject {subject!r} at {self.time_name} {self.time_label(row)}"

    @property
    def has_gap_column(self) -> bool:
        return GAP in map(fold, [self.time_name, *self.covariates])

    def clock_columns(self, times: Floats, gaps: Floats) -> dict[Any, Any]:
        """Name times and gaps for a formula. A column of the table keeps the name ``gap``."""
        return {self.time_name: times} | ({} if self.has_gap_column else {GAP: gaps})

    def frame(self, rows: Ints, gaps: Floats | None = None) -> pd.DataFrame:
        """Return the covariates of some rows. The time and the gap are among them."""
        columns = self.clock_columns(
            self.times.values[rows], self.gaps[rows] if gaps is None else gaps
        )
        columns.update((name, values[rows]) for name, values in self.covariates.items())
        levels: Any = [self.subjects, self.times.labels]
        codes: Any = [self.subject[rows], self.times.codes[rows]]
        index = pd.MultiIndex(levels, codes, names=["subject", "visit"], verify_integrity=False)
        return pd.DataFrame(columns, index, copy=False)

    def encode(self, recipe: Recipe, rows: Ints, gaps: Floats | None = None) -> Floats:
        """Return the design matrix that a known recipe makes of some rows."""
        if not recipe.variables or not len(rows):
            return np.ones((len(rows), len(recipe.names)))
        frame = self.frame(rows, gaps)
        if recipe.positional:  # unnamed coefficients belong to the covariates, in order
            frame = frame[list(self.covariates)]
        return recipe.apply(frame, len(rows))

    def design(self, covariates: Covariates, rows: Ints) -> Design:
        if covariates is None:
            return intercept_only(len(rows))
        try:
            return build_design(covariates, self.frame(rows))
        except DataError as error:
            blamed = [name for name in self.by_site if repr(name) in str(error)]
            if not blamed:
                raise
            raise DataError(
                f"{listing(map(repr, blamed))} differs between the sites of one visit, so it "
                "cannot be a covariate: those belong to a subject or a visit."
            ) from None
