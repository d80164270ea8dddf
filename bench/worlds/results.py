"""Averages a world's replicates into a row, and holds that row to its targets.

The table in the manual is the only store of results: its rows are read back as they were printed.
"""

import math
import re
import textwrap
from typing import NamedTuple

from bench.report import Table

_BEFORE = {
    "False": ".2f",
    "False share": ".1%",
    "Any false": ".1%",
    "Unwarned": ".1%",
    "Silent": ".1%",
    "Advised": ".1%",
}
_AFTER = {
    "False after": ".2f",
    "Found": ".1%",
    "Null mean": ".3f",
    "Null cover": ".1%",
    "Ratio": ".3f",
    "Cover": ".1%",
    "CPU seconds": ".2f",
}
_MISS = "**miss**"
_RESULTS = "Results"


class Target(NamedTuple):
    """The range in which a column's mean must lie. A mean that is missing lies in none."""

    column: str
    low: float
    high: float
    text: str


def at_most(column, high):
    shown = f"{high:g}" if column == "False after" else f"{high:.0%}"
    return Target(column, -math.inf, high, f"at most {shown}")


def under(column, size):
    inside = math.nextafter(size, 0)
    return Target(column, -inside, inside, f"under {size:g} in size")


def covers(column):
    return Target(column, 0.92, 0.97, "92-97%")


def calibrated(bias):
    """True effects are within this share of their size on average, and their intervals hold."""
    return [Target("Ratio", 1 - bias, 1 + bias, f"within {bias:.0%} of 1"), covers("Cover")]


def row(world, outcomes):
    """Return a world's cells, as text. ``outcomes`` has a row for each replicate."""
    watched = {f"Reaches {setting}": ".1%" for setting in world.watched}
    formats = _BEFORE | watched | _AFTER
    outcomes = outcomes.reindex(columns=[*formats, "advice", "error"])
    means = outcomes[list(formats)].astype(float).mean()
    cells = {c: "" if math.isnan(means[c]) else format(means[c], formats[c]) for c in formats}
    for target in world.targets:
        if not target.low <= means[target.column] <= target.high:
            cells[target.column] = f"{cells[target.column]} {_MISS}".lstrip()
    return {
        "World": world.name,
        "Replicates": str(len(outcomes)),
        "Errors": _errors(outcomes["error"].dropna()),
        **{column: cells[column] for column in _BEFORE | watched},
        "Usual advice": _usual(outcomes["advice"]),
        **{column: cells[column] for column in _AFTER},
    }


def _errors(messages):
    if messages.empty:
        return "0"
    commonest = textwrap.shorten(messages.mode()[0].replace("`", "'"), 90, placeholder=" ...")
    return f"{len(messages)} {_MISS} `{commonest}`"


def _usual(reached):
    counts = reached[reached != ""].value_counts()
    return f"`{counts.index[0]}` ({counts.iloc[0] / len(reached):.0%})" if len(counts) else ""


def misses(row):
    return [
        f"{row['World']}: {column} is {' '.join(cell.replace(_MISS, '').split()) or 'missing'}"
        for column, cell in row.items()
        if _MISS in cell
    ]


def tables(worlds, rows):
    """Return what each world is, and its row. A world that has none shows as not run."""
    described = [
        {
            "World": world.name,
            "Data and truth": world.description,
            "Targets": "; ".join(f"{target.column} {target.text}" for target in world.targets),
        }
        for world in worlds
    ]
    measured = [rows.get(w.name, {"World": w.name, "Replicates": "not run"}) for w in worlds]
    return [Table("Worlds", described), Table(_RESULTS, measured)]


def published(section):
    """Return the rows that a section of the manual holds, by world."""
    lines = section.partition(f"**{_RESULTS}**")[2].splitlines()
    cells = [
        [cell.strip().replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        for line in lines
        if line.startswith("|")
    ]
    return {line[0]: dict(zip(cells[0], line, strict=True)) for line in cells[2:]}
