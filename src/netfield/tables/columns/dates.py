"""Reads dates as people and programs write them, and never swaps day and month."""

import re
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from netfield.runtime.arrays import Floats, Mask
from netfield.tables.columns.column import Column

Moments: TypeAlias = NDArray[np.datetime64]

SECOND, DAY = 1.0, 86_400.0

_LONGEST = 80  # characters; no longer text is searched
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+"
_ORDINAL = r"(?:st|nd|rd|th)"
_DATE = re.compile(
    rf"(?:{_WEEKDAY})?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}(?:[ T,:].*)?|\d{{4}}[-/]\d\d"
    rf"|\d\d?[-/]\d{{4}}|(?:\d{{1,4}}{_ORDINAL}?[-/. ]*)?{_MONTH}[-/., ]*\d\d?{_ORDINAL}?"
    r"[-/., :\dapm]*(?:utc|gmt|z)?)",
    re.IGNORECASE,
)
_DAYS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b"),
)
# SAS sets a colon between the date and the clock: 15JAN2023:09:30:00.
_CLOCK = re.compile(
    r"(?:[ T,]+|(?<=[a-z]\d\d):|(?<=\d{4}):)([01]?\d|2[0-4]):([0-5]\d)(?::([0-6]\d(?:\.\d+)?))?"
    r"\s?([ap]m)? ?(?:utc|gmt|z)?$",
    re.IGNORECASE | re.ASCII,
)


def days(moments: NDArray[Any]) -> Floats:
    """Return durations in days, and dates in days since 1970."""
    if moments.dtype.kind == "M":
        moments = moments.astype("M8[us]") - np.datetime64(0, "us")
    return np.asarray(moments.astype("m8[us]") / np.timedelta64(1, "D"), dtype=np.float64)


def from_days(since_1970: Floats) -> NDArray[Any]:
    """Return dates, to the millisecond."""
    return np.asarray(np.round(since_1970 * 86_400_000).astype(np.int64).astype("M8[ms]"))


def from_counts(counts: NDArray[Any], unit: float, epoch: str | None) -> NDArray[Any]:
    """Return the dates that lie so many units of seconds after an epoch; without one, durations.

    What no calendar holds, such as R's infinite date, is missing.
    """
    start = 0.0 if epoch is None else float(np.datetime64(epoch, "s").astype(np.int64))
    known = np.isfinite(counts)
    known[known] = np.abs(counts[known]) < 1e12 / unit
    seconds = np.where(known, counts, np.nan) * unit + start
    return np.asarray(np.round(seconds * 1e6).astype("m8[us]" if epoch is None else "M8[us]"))


def _strptime(texts: Any, form: str) -> Moments:
    # pandas would read "now" and "today" in any format.
    given = [None if text.isalpha() or len(text) > _LONGEST else text for text in texts]
    moments = pd.to_datetime(pd.Index(given, dtype=object), format=form, errors="coerce", utc=True)
    return np.array(moments.tz_localize(None), dtype="M8[us]")


def require_date_format(form: str) -> None:
    """Refuse what is no ``strptime`` format, such as "DD/MM/YYYY"."""
    try:
        _strptime(["0"], form if "%" in form or form == "ISO8601" else "%")
    except (ValueError, re.error):
        raise ValueError(f"date_format must be like '%d/%m/%Y', not {form!r}.") from None


def _spaced(text: str) -> str:
    return re.sub(r"[-/., ]+", " ", text).strip()


def _split_clock(text: str) -> tuple[str, float]:
    """Return a date with single spaces between its parts, and the seconds into that day."""
    if len(text) > _LONGEST:
        return "", 0.0
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        text = text[: clock.start()]
    text = re.sub(rf"(?i)^{_WEEKDAY}|(?<=\d){_ORDINAL}\b", "", text)
    return _spaced(re.sub(f"(?i){_MONTH}", lambda month: f" {month[0][:3]} ", text)), seconds


def _split_clocks(texts: Any) -> tuple[list[str], NDArray[np.timedelta64]]:
    parts = [_split_clock(text) for text in texts]
    seconds = np.array([part[1] for part in parts])
    return [part[0] for part in parts], np.round(seconds * 1e6).astype("m8[us]")


def _parse(texts: Any, form: str | None) -> Moments:
    """Read dates in the stated format, and those in ISO 8601, which no format can confuse."""
    moments: Moments = np.full(len(texts), np.datetime64("NaT", "us"))
    if form:
        moments = _strptime(texts, form)
    iso = np.isnat(moments) & [bool(re.match(r"\d{4}-\d\d-\d\d", text)) for text in texts]
    moments[iso] = _strptime(texts[iso], "ISO8601")
    if form and (unread := np.isnat(moments)).any():  # the format gives the order, not the clock
        dates, clocks = _split_clocks(texts[unread])
        moments[unread] = _strptime(dates, _spaced(form)) + clocks
    return moments


def looks_like_dates(column: Column) -> bool:
    """Tell whether most of a text column is written like dates."""
    sample, form = column.values[:100], column.style.date_format
    if form and len(sample) and 2 * np.sum(~np.isnat(_parse(sample, form))) > len(sample):
        return True
    alike = sum(len(text) <= _LONGEST and bool(_DATE.fullmatch(text)) for text in sample)
    return 2 * alike > len(sample)


def _refuse_ambiguous(column: Column, differing: Mask, forms: list[str]) -> NoReturn:
    mark = next(iter(re.findall(r"\d([-/. ])", column.values[differing][0])), " ")
    first, *others = (repr(form.replace(" ", mark)) for form in forms)
    column.refuse(
        differing,
        ", and no date there settles the order of day, month and year. "
        f"Say which: nf.read_table(..., date_format={first}) or {' or '.join(others)}.",
    )


def distinct_dates(column: Column) -> Moments:
    """Return a date for each of ``column.values``, if exactly one reading fits them all."""
    moments = _parse(column.values, column.style.date_format)
    unread = np.isnat(moments)
    if not unread.any():
        return moments
    if column.style.date_format:
        column.refuse(unread, f", which does not fit date_format={column.style.date_format!r}.")
    if not unread.all():
        # A spreadsheet that converts only the cells it can has swapped day and month in those.
        column.refuse(unread, ", unlike its other dates. Check them, and write all as 2024-01-31.")
    dates, clocks = _split_clocks(column.values)
    forms = [form for form in _DAYS if not np.isnat(_strptime(dates[:20], form)).all()]
    readings = {form: _strptime(dates, form) for form in forms or _DAYS[:1]}
    best = min(readings.values(), key=lambda reading: int(np.isnat(reading).sum()))
    if (bad := np.isnat(best)).any():
        column.refuse(bad, ", which is not a date like the others. Write dates as 2024-01-31.")
    fitting = {form: reading for form, reading in readings.items() if not np.isnat(reading).any()}
    if (differing := np.any([reading != best for reading in fitting.values()], axis=0)).any():
        _refuse_ambiguous(column, differing, list(fitting))
    return np.asarray(best + clocks)


def packed_dates(column: Column, numbers: Floats) -> Floats | None:
    """Read numbers such as 20240131 as dates, since their differences are not days."""
    within = (numbers >= 19000101) & (numbers <= 21001231)
    if not within.any():
        return None
    codes, distinct = pd.factorize(np.where(within & (numbers % 1 == 0), numbers, np.nan))
    moments = _strptime(distinct.astype(np.int64).astype(str).tolist(), "%Y%m%d")
    dates: Floats = np.append(days(moments), np.nan)[codes]
    bad = np.isnan(dates) & ~np.isnan(numbers)
    if not bad.any():
        return dates
    if np.sum(~np.isnat(moments)) > 2 * len(np.unique(numbers[bad])):
        column.refuse(bad, ", which is not a date like the others (20240131). Correct it.")
    return None
