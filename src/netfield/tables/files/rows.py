"""Turns the lines of a text file or a sheet into a header and rows of data of one width."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, dropwhile
from typing import Any, Literal, NamedTuple, TypeAlias

from netfield.runtime.errors import DataError, listing
from netfield.tables.columns.column import Column, spell
from netfield.tables.columns.numerals import is_number
from netfield.tables.files.frames import ROW_NAMES, Source
from netfield.tables.files.layout import find_header, first_rows

Line: TypeAlias = tuple[int, list[Any]]  # a line's number in the file, and its cells
Header: TypeAlias = int | Literal[False] | None

_QIIME_IDS = ("#SampleID", "#Sample ID", "sample-id")


class Body(NamedTuple):
    """What follows the header, before comments and empty lines are dropped."""

    names: list[Any]  # empty text where unnamed; 0, 1, ... without a header
    lines: Iterator[Line]
    start: int  # the number of the first line below the header that is not empty
    is_qiime: bool = False  # metadata, where any line led by # is a comment and rows may be short


def _without_header(sample: list[Line], lines: Iterator[Line], name: str) -> Body:
    firsts = [spell(cells[0]) for _, cells in sample]
    marked = [first.startswith(("#", "%")) for first in firsts]
    at = marked.index(False) if False in marked else 0
    if any(marked[at:]):  # identifiers may be hashtags
        at = next((i for i, text in enumerate(firsts) if not re.match(r"[#%]( |$)", text)), 0)
    return Body(list(range(len(sample[at][1]))), chain(sample[at:], lines), sample[at][0])


def take_header(lines: Iterator[Line], name: str, header: Header, may_shift: bool = False) -> Body:
    """Find the header, or take it from the line that the user gave."""
    filled: Iterator[Line]
    filled = (line for line in lines if line[0] >= (header or 0) and any(map(spell, line[1])))
    if not header:  # the comments of KONECT and Matrix Market, cut at their spaces
        filled = dropwhile(lambda line: line[1][0] == "%", filled)
    sample = first_rows(filled, lambda line: 8 * len(line[1]))
    if not sample:
        where = f" from line {header} on" if header else ""
        raise DataError(f"{name} is empty{where}: it has no rows of data.")
    if header is False:
        return _without_header(sample, lines, name)
    rows = [[spell(cell) for cell in cells] for _, cells in sample]
    at = find_header(rows) if header is None and len(rows) > 1 else 0
    if len(rows) <= at + 1:
        raise DataError(
            f"{name} has no rows of data below a header. If it has no header, use "
            "nf.read_table(..., header=False)."
        )
    names, below = rows[at], [row for row in rows[at + 1 :] if not row[0].startswith("#")]
    is_qiime = names[0] in _QIIME_IDS or rows[at + 1][0].startswith("#q2:")
    names[0] = names[0].removeprefix("# ")
    # R's write.table gives the column of row names no cell in the header.
    if (
        may_shift
        and all(len(row) == len(names) + 1 for row in below)
        and any(row[-1] for row in below)
        and len({row[0] for row in below}) == len(below)
    ):
        names = ["", *names]
    return Body(names, chain(sample[at + 1 :], lines), sample[at + 1][0], is_qiime)


def data_lines(body: Body, name: str) -> Iterator[Line]:
    """Drop comments and empty lines, and give every other line a cell for each name."""
    width = len(body.names)
    named = max(j for j, label in enumerate(body.names) if label != "") + 1
    for line in body.lines:
        number, cells = line
        if len(cells) == width and cells[0].__class__ is str and cells[0][:1] != "#":
            yield line
            continue
        text = [spell(cell) for cell in cells]
        if not any(text) or text[0].startswith("#" if body.is_qiime else "#q2:"):
            continue
        if text[0].startswith("#") and (
            len(text) < named
            or not any(text[1:])
            or (text[0].startswith("# ") and not any(map(is_number, text)))
        ):
            continue
        if (len(cells) < named and not body.is_qiime) or any(text[width:]):
            raise DataError(
                f"Line {number} of {name} has {len(cells)} cell(s), but the table has {named} "
                f"columns: {listing(map(repr, text), 4)}. Remove or complete the line, and quote "
                "cells that hold the delimiter, or give nf.read_table(..., delimiter=, header=)."
            )
        yield number, (cells + [""] * width)[:width]


def named_source(names: list[Any], columns: list[Column], place: Callable[[int], str]) -> Source:
    """Name the columns, and drop those that have neither a name nor a value."""
    kept: list[Column] = []
    for j, (name, column) in enumerate(zip(names, columns, strict=True)):
        if name != "" or not column.is_missing().all():
            label = name if name != "" else f"Unnamed: {j}" if kept else ROW_NAMES
            kept.append(replace(column, name=label, place=place, from_file=True))
    loaders: list[Callable[[], Column]] = [partial(kept.__getitem__, j) for j in range(len(kept))]
    return Source([column.name for column in kept], loaders, len(kept[0]), place)
