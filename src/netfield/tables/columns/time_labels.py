"""Finds what labels say about time: "Month 3" and "2021Q1" state one, and "V3" only an order."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from netfield.runtime.arrays import Floats

# A hyphen that touches a letter, as in "day-7", is no minus sign.
_NUMBER = re.compile(r"((?:(?<![^\s(=_])-)?[0-9]+(?:\.[0-9]+)?)")
_UNIT = re.compile(
    r"(?:sec(?:ond)?|min(?:ute)?|hour|hr|day|week|wk|month|mon?|mth|quarter|qtr|year|yr|age"
    r"|jour|semaine|moi|an|ann\xe9e|tage?|wochen?|monate?|jahre?|d[i\xed]a|semana|me|mese|a\xf1o)s?"
    r"|[hdwmyj]|[hdw]p[if]"  # days post infection, and the like
)
# The units that leave no doubt: "m" may be minutes, and "j" is a French day or a German year.
_UNITS = {
    "seconds": r"sec(?:ond)?s?",
    "minutes": r"min(?:ute)?s?",
    "hours": r"(?:hour|hr)s?|h(?:p[if])?",
    "days": r"(?:day|jour|tage?|d[i\xed]a)s?|d(?:p[if])?",
    "weeks": r"(?:week|wk|semaine|wochen?|semana)s?|w(?:p[if])?",
    "months": r"(?:month|mon?|mth|moi|monate?|me|mese)s?",
    "quarters": r"(?:quarter|qtr)s?",
    "years": r"(?:year|yr|an|ann\xe9e|jahre?|a\xf1o)s?|y",
}
_BASELINE = re.compile(r"(?:baseline|bl)(?:[\s_]+(?:visit|arm[\s_]*[0-9]+))?")
# REDCap ends an event's name with its arm: month_3_arm_2, or "Month 3 (Arm 2: Drug)".
_ARM = re.compile(r"[\s_]arm[\s_]*[0-9]+$|\(arm [0-9]+(?::.*)?\)$", re.IGNORECASE)
_PERIODS = {"h": 2, "s": 2, "q": 4, "m": 12}  # in a year
_PERIOD = r"(?P<period>[hsqm])(?P<count>[0-9]{1,2})"
_YEAR = r"(?P<year>[12][0-9]{3})"


class _LabelPattern(NamedTuple):
    """Labels of one pattern. ``words`` stand before, between and after a label's numbers."""

    words: tuple[str, ...]
    numbers: Floats  # (labels, numbers in each)
    dotted: bool  # unlike decimals, as in V1.9 and V1.10

    @property
    def varying(self) -> list[int]:
        return [j for j, column in enumerate(self.numbers.T) if np.ptp(column) > 0]

    def has_unit(self, j: int) -> bool:
        before, after = (re.findall(r"[^\W\d_]+", word) for word in self.words[j : j + 2])
        # A word between two numbers belongs to the second, as in "Cycle 1 Day 8".
        if j + 1 < self.numbers.shape[1] and len(after) == 1:
            after = []
        return any(map(_UNIT.fullmatch, before[-1:] + after[:1]))


def _common_pattern(labels: Iterable[str]) -> _LabelPattern | None:
    parts = [_NUMBER.split(text.casefold().replace("\u2212", "-")) for text in labels]
    patterns = {tuple(w.strip(" _+").removesuffix("s") for w in part[::2]) for part in parts}
    if len(patterns) != 1:
        return None
    numbers = np.array([part[1::2] for part in parts], dtype=np.float64)
    places = {len(n.partition(".")[2]) for part in parts for n in part[1::2]} - {0}
    usable = np.all(np.abs(numbers) < 2**53)
    return _LabelPattern(patterns.pop(), numbers, len(places) > 1) if usable else None


def _calendar_years(labels: list[str]) -> Floats | None:
    """Read quarters, halves and months of years, such as 2020Q4 or "Q4 2020", in years."""
    bare = [re.sub(r"[-\s_/.]", "", text.casefold()).removeprefix("fy") for text in labels]
    found = [re.fullmatch(_YEAR + _PERIOD, t) or re.fullmatch(_PERIOD + _YEAR, t) for t in bare]
    parts = [(int(m["year"]), int(m["count"]), _PERIODS[m["period"]]) for m in found if m]
    if len(parts) < len(labels) or len({part[2] for part in parts}) != 1:
        return None
    year, count, periods = np.array(parts, dtype=np.float64).T
    return year + (count - 1) / periods if np.all((count >= 1) & (count <= periods)) else None


def _stated_times(pattern: _LabelPattern) -> Floats | None:
    """Return the number that has a unit of time or is a year, if the rest only count visits."""
    numbers, words = pattern.numbers, pattern.words
    timed = [
        j
        for j, column in enumerate(numbers.T)
        if pattern.has_unit(j) or not any(words) or np.all((column >= 1800) & (column <= 2200))
    ]
    varying = [j for j in pattern.varying if words[j] not in ("visit", "v")]
    chosen = varying or timed[-1:]
    if len(chosen) != 1 or chosen[0] not in timed:
        return None
    times = numbers[:, chosen[0]]
    return times if len(np.unique(times)) == len(np.unique(numbers, axis=0)) else None


def without_arms(labels: Iterable[str]) -> list[str] | None:
    """Return the events of a study's several arms without the arm, which is no time."""
    texts = list(labels)
    arms = [_ARM.search(text) for text in texts]
    if not all(arms) or len({arm[0].casefold() for arm in arms if arm}) < 2:
        return None
    return [_ARM.sub("", text) for text in texts]


def elapsed(labels: Iterable[str]) -> Floats | None:
    """Return the time that each label states, or None. A baseline is 0, if the others are later."""
    texts = list(labels)
    if (years := _calendar_years(texts)) is not None:
        return years
    later = np.array([not _BASELINE.fullmatch(text.casefold()) for text in texts])
    pattern = _common_pattern(text for text, kept in zip(texts, later, strict=True) if kept)
    stated = None if pattern is None else _stated_times(pattern)
    if stated is None or not (later.all() or np.all((stated > 0) & (stated < 1800))):
        return None
    times = np.zeros(len(texts))
    times[later] = stated
    return times


def stated_unit(labels: Iterable[str]) -> str | None:
    """Return the unit of the times that labels state, if they name just one."""
    texts = [text.casefold() for text in labels]
    if _calendar_years(texts) is not None:
        return "years"
    words = {word for text in texts for word in re.findall(r"[^\W\d_]+", text)}
    found = [unit for unit, form in _UNITS.items() if any(re.fullmatch(form, w) for w in words)]
    return found[0] if len(found) == 1 else None


def continued_ranks(known: Iterable[str], further: list[str]) -> Floats | None:
    """Rank V7 after V1, ..., V5. None unless the known labels are evenly numbered, and in step."""
    pattern = _common_pattern([*known, *further])
    if pattern is None or pattern.dotted or len(pattern.varying) != 1:
        return None
    numbers, count = pattern.numbers[:, pattern.varying[0]], len(pattern.numbers) - len(further)
    if count < 2 or numbers[1] == numbers[0]:
        return None
    places: Floats = (numbers - numbers[0]) / (numbers[1] - numbers[0])
    in_step = np.array_equal(places[:count], np.arange(count)) and not (places % 1).any()
    return places[count:] if in_step else None


def ranks(labels: Iterable[str]) -> Floats | None:
    """Rank labels that are one pattern around a number, as V2 and V10; None if they are not."""
    pattern = _common_pattern(labels)
    if pattern is None or pattern.dotted:
        return None
    varying = pattern.numbers[:, pattern.varying]
    # In "week 52 2020" the first number is not the larger unit.
    if varying.shape[1] > 1 and varying[:, 0].min() < 1000:
        return None
    keys = [tuple(row) for row in varying]
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys], dtype=np.float64)


def evenly_numbered(labels: Iterable[str]) -> bool:
    """Tell whether these ordered labels may be equally spaced: V1, V2, V4 may not."""
    texts = list(labels)
    counted = [text for text in texts if _NUMBER.search(text)]
    if len(texts) < 3 or len(counted) < 2:
        return True
    if (times := elapsed(texts)) is None:
        pattern = _common_pattern(counted)
        if pattern is None or len(pattern.varying) != 1:
            return False
        times = pattern.numbers[:, pattern.varying[0]]
        if len(counted) < len(texts):  # beside "Screening", only V1, V2, ... are evidently even
            return bool(np.all(np.diff(times) == 1))
    return bool(np.allclose(np.diff(times), times[1] - times[0]))
