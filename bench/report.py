"""Tables of results: as Markdown, and as marked sections of the manual."""

import fcntl
import math
import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import netfield as nf

ROOT = Path(__file__).parents[1]


_TARGETS = ("Required", "Aim")


class Shortfall(str):
    """A failure to reach a target of speed. The measured ratio stands in its row all the same."""


@dataclass(frozen=True)
class Table:
    """A titled table. Tables with one title are printed as one.

    ``rows`` is a list of dicts, or a frame, whose index shows if it has a name. ``note`` is prose
    under the table. ``failures`` name the checks that failed, and fail the command.
    """

    title: str
    rows: Sequence[dict] | pd.DataFrame
    note: str = ""
    failures: Sequence[str] = ()

    def records(self):
        if isinstance(self.rows, pd.DataFrame):
            return self.rows.reset_index(drop=not any(self.rows.index.names)).to_dict("records")
        return list(self.rows)

    def label(self):
        records = self.records()
        return "; ".join(map(_cell, records[0].values())) if len(records) == 1 else self.title


def figure(value):
    """Format a number to three significant digits, or whole if it is larger."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e9)} ns"


def with_error(value, error, digits=3):
    """Format a measure with its Monte Carlo error."""
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _cell(value):
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return figure(value) if isinstance(value, float) else str(value).replace("|", r"\|")


def grid(columns, rows):
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def markdown(tables, targets=True):
    """Without ``targets``, leave out what is for whoever runs a command, and not for the manual."""
    blocks = []
    for title in dict.fromkeys(table.title for table in tables):
        parts = [table for table in tables if table.title == title]
        rows = [row for part in parts for row in part.records()]
        columns = list(dict.fromkeys(column for row in rows for column in row))
        columns = [column for column in columns if targets or column not in _TARGETS]
        blocks += [f"**{title}**"]
        if rows:
            blocks += [grid(columns, ([row.get(c) for c in columns] for row in rows))]
        blocks += dict.fromkeys(part.note for part in parts if part.note)
        failures = [failure for part in parts for failure in part.failures]
        blocks += [f"Failed: {f}." for f in failures if targets or not isinstance(f, Shortfall)]
    return "\n\n".join(blocks)


def machine():
    """Name the CPU and the versions of netfield and of what it stands on."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{nf.kernels.instruction_set()}; netfield {nf.__version__}, "
        f"Python {platform.python_version()}, NumPy {version('numpy')}, SciPy {version('scipy')}"
    )


def _around_section(text, page, name):
    """Split a page after a section's first marker, and before its second."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = text.partition(begin)
    section, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"docs/{page} lacks the markers {begin} and {end}.")
    return before + begin, section, end + after


def read_section(page, name):
    """Return what stands between a section's two markers in a page of the manual."""
    with open(ROOT / "docs" / page, encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        return _around_section(file.read(), page, name)[1]


def write_section(page, name, text):
    """Replace what stands between a section's two markers in a page of the manual."""
    with open(ROOT / "docs" / page, "r+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # several commands may finish at once
        before, _, after = _around_section(file.read(), page, name)
        file.seek(0)
        file.write(f"{before}\n\n{text}\n\n{after}")
        file.truncate()
