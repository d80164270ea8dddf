"""Finds the delimiter and the header of a table from its first rows."""

import importlib.util
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from statistics import median_low
from typing import Any, TypeVar

from netfield.tables.columns.column import MISSING
from netfield.tables.columns.numerals import is_number

Row = Sequence[str]
_Line = TypeVar("_Line")


def _own_csv() -> Any:
    """Load a private copy of the csv module, whose limit on a cell's length is global."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    return module


CSV = _own_csv()


def first_rows(lines: Iterable[_Line], length: Callable[[_Line], int]) -> list[_Line]:
    """Take a sample that shows the layout: 200 lines, or fewer if they are long."""
    sample: list[_Line] = []
    long_lines = 0
    for line in lines:
        sample.append(line)
        long_lines += length(line) > 1000
        if len(sample) == 200 or long_lines == 12:
            break
    return sample


def find_delimiter(text: str) -> str:
    """Return the delimiter that gives the most rows one width.

    On a tie the rarer character wins, since commas also mark decimals.
    """
    if declared := re.match(r'"?sep=([^"\n])', text):  # Excel's own hint
        return declared[1]
    lines = (match[0] for match in re.finditer(r"[^\n]+\n?", text))
    sample = first_rows((line for line in lines if line.strip()), len)
    sample = [line for line in sample if not line.startswith(("# ", "% "))] or sample

    def agreeing(delimiter: str) -> int:
        source = io.StringIO("".join(sample))
        try:
            rows = list(CSV.reader(source, delimiter=delimiter, skipinitialspace=True))
        except CSV.Error:
            return 0
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    scores = {delimiter: agreeing(delimiter) for delimiter in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    if 2 * scores[best] < len(sample) and agreeing(" ") >= max(len(sample) - 1, 2):
        return " "
    return best if scores[best] else ","


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def find_header(rows: Sequence[Row]) -> int:
    """Return which of the trimmed, non-blank rows is the header, passing titles and comments.

    It is the first row about as full as the data, unless a fuller row of words follows it.
    """
    plain = [row for row in rows if not row[0].startswith("#")] or rows
    tail = plain[len(plain) // 2 :][-20:]
    usual = median_low(map(_filled, tail))
    numeric = [
        j
        for j in range(min(map(len, tail)))
        if 2 * sum(is_number(row[j]) for row in tail) > len(tail)
    ]

    def words(row: Row) -> int:
        cells = (row[j] for j in numeric if j < len(row))
        return sum(bool(cell) and cell not in MISSING and not is_number(cell) for cell in cells)

    least = min(usual, max(usual - 1, 2))  # R leaves its column of row names unnamed
    if usual == 2 and rows[0][0] == "" and len(rows[0]) == len(tail[0]) and not words(rows[1]):
        least = 1
    header, *later = [i for i, row in enumerate(rows) if _filled(row) >= least]
    for i in later:
        first, fuller = rows[header][0], _filled(rows[i]) > _filled(rows[header])
        if rows[i][0].startswith("#q2:") or re.fullmatch(r"(?i)#(otu|sample|feature) ?id", first):
            break
        if first.startswith("#"):
            passed = fuller or words(rows[i]) > 0 or (not numeric and first.startswith("# "))
        else:
            # One bad cell must not make a header of the first row below R's.
            is_from_r = not first and all(rows[header][1:]) and len(rows[header]) == len(rows[i])
            passed = fuller and words(rows[i]) > (max(len(numeric) // 2, 1) if is_from_r else 0)
        if not passed:
            break
        header = i
    return header
