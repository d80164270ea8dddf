"""What a field stores: a map of the same sites at each time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from netfield.containers.field.covariates import FieldCovariates, by_time, during, positions
from netfield.containers.field.schedule import continued, gaps, latest_among, moments
from netfield.containers.field.sites import Sites
from netfield.runtime.arrays import Floats, Ints
from netfield.tables.columns.column import fold
from netfield.tables.columns.fitted_times import FittedTimes
from netfield.tables.columns.times import TimeKind, Times


@dataclass(frozen=True, eq=False)
class Maps:
    """The record of a Field. ``states`` is (times, sites) of 0, 1 and NaN.

    The sites are in the order given. ``stated`` holds the times as numbers, if a table gave those
    beside their labels.
    """

    states: Floats
    sites: Sites
    times: "pd.Index[Any]"
    covariates: FieldCovariates
    stated: Floats | None = None

    def moments(self) -> Floats | None:
        """Return each map's time as a number; None if only their order is known."""
        return moments(self.times) if self.stated is None else self.stated

    def require_clock_of(self, fitted: "Maps", variables: Iterable[Any]) -> None:
        """Refuse or doubt another unit than the fitted one, if a formula reads the time or gap."""
        name, read = fitted.times.name, set(map(fold, variables))
        reads_time = not read.isdisjoint(map(fold, fitted.time_names()))
        if not (reads_time or ("gap" in read and not fitted._has("gap"))):
            return
        old, new = fitted._clock(), self._clock()
        if old is not None and new is not None:
            scale = FittedTimes.of(old, 0 * old.codes, name, [name] * reads_time)
            scale.require_same_unit(new, 0 * new.codes, self.times.name)

    def _clock(self) -> Times | None:
        if not len(self.times) or (values := self.moments()) is None:
            return None
        kind: TimeKind = "number" if self.times.dtype.kind in "iufm" else "measured"
        is_dated = isinstance(self.times, pd.DatetimeIndex | pd.PeriodIndex)
        labels = self.times.astype(str)
        return Times(values, np.arange(len(values)), labels, values, "date" if is_dated else kind)

    def columns(self) -> FieldCovariates:
        """Return the coordinates, the plot, the time and the covariates."""
        time = {self.times.name: by_time(self.times.to_numpy())}
        return positions(self.sites) | time | self.covariates

    def time_names(self) -> list[Any]:
        """Return what a formula may call the time: its column's name, and else "time"."""
        own = [] if self.times.name in self.covariates else [self.times.name]
        return own if self._has("time") else [*own, "time"]

    def _has(self, name: str) -> bool:
        return any(
            fold(each) == name for each in (*self.sites.names, self.times.name, *self.covariates)
        )

    def variables(
        self, first: int, end: int, known_times: "pd.Index[Any] | None" = None
    ) -> FieldCovariates:
        """Return all that a formula may name, for the maps from ``first`` up to ``end``.

        Those may lie in the future, where a covariate that varies in time is absent. With
        ``known_times``, any other time counts as the latest of them before it.
        """
        if known_times is None:
            times = continued(self.times, end)
        else:
            times = latest_among(self.times, known_times, end)
        clock = dict.fromkeys(self.time_names(), by_time(times[first:].to_numpy()))
        if not self._has("gap"):
            values = self.moments()
            steps = gaps(np.arange(float(len(self.times))) if values is None else values, end)
            clock["gap"] = by_time(steps[first:])
        return positions(self.sites) | clock | during(self.covariates, first, end)

    def site_names(self) -> list["pd.Index[Any]"]:
        """Return the sites' names; if none were given, their index and every distinct column."""
        found = self.sites.known_ids
        if self.sites.id_column is not None:
            return found
        for values, rows in self.covariates.values():
            could_name = values.dtype.kind in "iuOUT" and rows.shape == (1, len(self.sites))
            if could_name and rows.min() >= 0 and (names := pd.Index(values[rows[0]])).is_unique:
                found.append(names)
        return found

    def take(self, times: Ints | None = None, sites: Ints | None = None) -> "Maps":
        """Return the maps at some times, of some sites; None keeps all."""

        def cut(array: Any) -> Any:
            for axis, kept in enumerate((times, sites)):
                if kept is not None and array.shape[axis] > 1:
                    array = np.take(array, kept, axis)
            return array

        return Maps(
            cut(self.states),
            self.sites if sites is None else self.sites.take(sites),
            self.times if times is None else self.times.take(times),
            {name: each._replace(rows=cut(each.rows)) for name, each in self.covariates.items()},
            self.stated if self.stated is None or times is None else self.stated[times],
        )
