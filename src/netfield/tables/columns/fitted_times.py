"""Records what the times of fitted data meant, and reads those of new data in the same way."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError, DataWarning, listing
from netfield.tables.columns.column import fold
from netfield.tables.columns.time_labels import continued_ranks, stated_unit
from netfield.tables.columns.times import TimeKind, Times

# Typical gaps that differ by this factor may be in other units. A few gaps vary more by chance;
# among many, the factor is low enough to tell weeks from months, and quarters from years.
_OTHER_UNIT, _OTHER_UNIT_OF_MANY, _MANY_GAPS = 5.0, 3.5, 30


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTimes:
    """What the fitted times meant. By default nothing was fitted, and any times are as given."""

    name: Any = None  # of the time's column
    kind: TimeKind | None = None
    labels: "pd.Index[Any] | None" = None  # where the times were text
    values: Floats | None = None  # of each label
    span: tuple[float, float] | None = None  # first and last time, if a formula reads the time
    gap: float | None = None  # the typical one, if the lengths of gaps matter

    @classmethod
    def of(
        cls,
        times: Times,
        subject: Ints,
        name: Any,
        variables: Iterable[Any],
        uses_gaps: bool = True,
        **more: Any,
    ) -> Self:
        """Record times that are sorted by subject. ``variables`` are what the formulas read."""
        is_text, is_read = times.kind in ("label", "measured"), fold(name) in map(fold, variables)
        gaps = _gaps(times, subject)
        return cls(
            name=name,
            kind=times.kind,
            labels=times.labels if is_text else None,
            values=times.distinct if is_text else None,
            span=(float(times.values.min()), float(times.values.max())) if is_read else None,
            gap=float(np.median(gaps)) if uses_gaps and len(gaps) else None,
            **more,
        )

    def translate(self, times: Times, subject: Ints, name: Any) -> Times:
        """Return new times, sorted by subject, with the values that the fitted data gave them."""
        times = times.ranked() if self.kind == "label" else times
        if self.gap is None and self.span is None:
            return times
        if (distinct := self._values_of_labels(times, name)) is not None:
            if np.any(np.diff(distinct) <= 0):
                raise DataError(
                    f"The times in {name!r} ({listing(times.labels, 6)}) are in another order than "
                    "the fitted ones. Give them the same order."
                )
            values, kind = distinct[times.codes], self.kind or times.kind
            return replace(times, values=values, distinct=distinct, kind=kind)
        self.require_same_unit(times, subject, name)
        return times

    def _values_of_labels(self, times: Times, name: Any) -> Floats | None:
        """Look labels up among the fitted ones: alone, V3 and V5 would count as 0 and 1."""
        if self.labels is None or self.values is None or times.kind not in ("label", "measured"):
            return None
        key = str if len(set(map(fold, self.labels))) < len(self.labels) else fold
        known = dict(zip(map(key, self.labels), self.values, strict=True))
        unknown = [label for label in times.labels if key(label) not in known]
        if unknown and self.kind == times.kind == "measured":
            return None
        if unknown and self.kind == "label":
            further = continued_ranks(self.labels, unknown)
            known |= {} if further is None else dict(zip(map(key, unknown), further, strict=True))
        if all(key(label) in known for label in unknown):
            return np.array([known[key(label)] for label in times.labels])
        finding = (
            f"{name!r} has {listing(map(repr, unknown))}, which is not among the fitted times "
            f"({listing(self.labels, 6)})"
        )
        if self.span is not None:
            raise DataError(f"{finding}. Use those labels, or fit again with numbers or dates.")
        warnings.warn(f"{finding}, so its labels count as they would alone.", DataWarning, 7)
        return None

    def require_same_unit(self, times: Times, subject: Ints, name: Any) -> None:
        """Refuse times that state another unit, and warn of those that seem to have one."""
        old, new = _unit(self.kind, self.labels), _unit(times.kind, times.labels)
        if old and new and old != new:
            raise DataError(
                f"The times in {name!r} ({listing(times.labels, 3)}) count in {new}, and the "
                f"fitted ones in {old}. Give them in {old}."
            )
        if doubt := self._doubt(times, _gaps(times, subject), name):
            warnings.warn(doubt, DataWarning, stacklevel=7)

    def _doubt(self, times: Times, gaps: Floats, name: Any) -> str | None:
        """Plain numbers state no unit and no origin, so only their size can raise a doubt."""
        if self.gap is not None and len(gaps):
            ratio = np.median(gaps) / self.gap
            limit = _OTHER_UNIT if len(gaps) < _MANY_GAPS else _OTHER_UNIT_OF_MANY
            if not 1 / limit < ratio < limit:
                return (
                    f"The times in {name!r} are typically {np.median(gaps):g} apart, and the "
                    f"fitted ones {self.gap:g}. The results allow for that, so check that the unit "
                    "is the same."
                )
        if self.span is not None and (self.kind == "date") != (times.kind == "date"):
            first, last = self.span
            if times.values.max() < first or times.values.min() > last:
                return (
                    f"Of the times in {name!r} and the fitted ones, only one kind are dates, which "
                    "count in days since 1970. The formula reads the time, so give the same kind."
                )
        return None


def _gaps(times: Times, subject: Ints) -> Floats:
    gaps = np.diff(times.values)
    return np.asarray(gaps[(np.diff(subject) == 0) & (gaps > 0)])


def _unit(kind: TimeKind | None, labels: "pd.Index[Any] | None") -> str | None:
    if kind == "date":
        return "days"
    return stated_unit(labels) if kind == "measured" and labels is not None else None
