"""Reads the columns of a CSV or TSV file, keeping each cell as it was written."""

import io
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, count, islice
from typing import Any

import numpy as np

from netfield.kernels.cells import CellTable, Numbers, cut
from netfield.runtime.arrays import Ints
from netfield.runtime.errors import DataError
from netfield.tables.columns.column import Style, as_column, text_column
from netfield.tables.columns.numerals import unambiguous_decimal_marks
from netfield.tables.files.frames import Source
from netfield.tables.files.layout import CSV
from netfield.tables.files.rows import Body, Header, Line, data_lines, named_source, take_header

_BLOCK = 1 << 17  # characters handled at once
_BATCH = 1 << 16  # cells held as strings at once

Coded = tuple[Ints, list[str]]  # each row's code, and the distinct cells


def _blocks(text: str) -> Iterator[str]:
    """Cut the text into runs of whole lines."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:end]
        start = end


def _lines(text: str, name: str, delimiter: str) -> Iterator[Line]:
    # The reader takes no space after a closing quote, and would find a cell after a line's last.
    pattern = r"(?<! ) +$" if delimiter == " " else rf'(?<=") +(?={re.escape(delimiter)}|$)'
    padding, sign = re.compile(pattern, re.MULTILINE), " " if delimiter == " " else '" '
    blocks = (padding.sub("", block) if sign in block else block for block in _blocks(text))
    source = chain.from_iterable(map(io.StringIO, blocks))
    reader = CSV.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except CSV.Error as error:
        raise DataError(
            f"Line {number} of {name} has a quotation mark that is not closed where its cell ends "
            f"({error}). Close it, or double it if it is part of the text."
        ) from None


def _factorize_columns(lines: Iterator[Line], width: int) -> tuple[list[Coded], Ints]:
    """Return each column's codes and distinct cells, and the line numbers, a batch at a time."""
    codes: list[list[Any]] = [[np.empty(0, np.int32)] for _ in range(width)]
    seen = [defaultdict[str, int](count().__next__) for _ in range(width)]
    numbers = array("q")
    while True:
        flat: list[str] = []
        for number, cells in islice(lines, max(_BATCH // width, 64)):
            numbers.append(number)
            flat += cells
        if not flat:
            pairs = zip(map(np.concatenate, codes), map(list, seen), strict=True)
            return list(pairs), np.array(numbers)
        for j, known in enumerate(seen):
            codes[j].append(np.fromiter(map(known.__getitem__, flat[j::width]), np.int32))


def _with_decimal(style: Style, delimiter: str, texts: Iterable[Coded], marks: set[str]) -> Style:
    """Note the decimal mark that the file as a whole suggests."""
    marks = marks | unambiguous_decimal_marks(
        cell.strip() for _, cells in texts for cell in cells[:50]
    )
    if not marks and delimiter != ";":
        marks = {"."}
    return replace(style, likely_decimal=marks.pop() if len(marks) == 1 else None)


def _from_lines(body: Body, name: str, style: Style, delimiter: str) -> Source:
    gathered, numbers = _factorize_columns(data_lines(body, name), len(body.names))
    style = _with_decimal(style, delimiter, gathered, set())
    blank = np.ones(len(numbers), dtype=bool)
    for codes, cells in gathered:
        if blank.any():
            blank &= ~np.fromiter(map(bool, map(str.strip, cells)), bool)[codes]
    numbers = numbers[~blank]
    columns = [text_column("", codes[~blank], cells, style) for codes, cells in gathered]
    return named_source(body.names, columns, lambda row: f"line {numbers[row]} of {name}")


def _mark_is_decimal(numbers: Numbers, style: Style) -> bool:
    """Tell whether the mark in these numbers is known to be the decimal one."""
    evident = numbers.mark if numbers.unambiguous else style.likely_decimal
    return numbers.mark in ("", style.decimal or evident)


def _from_cell_table(
    table: CellTable, body: Body, name: str, style: Style, delimiter: str
) -> Source:
    """Read numbers directly where the text would give the same ones, and the rest as text."""
    dates_are_digits = re.fullmatch(r"(%\w)+([.,](%\w)+)?", style.date_format or "")
    found = [None if dates_are_digits else table.numbers(j) for j in range(len(body.names))]
    texts = {j: table.text(j) for j, numbers in enumerate(found) if numbers is None}
    marks = {numbers.mark for numbers in found if numbers is not None and numbers.unambiguous}
    style = _with_decimal(style, delimiter, texts.values(), marks)
    columns = []
    for j, numbers in enumerate(found):
        if numbers is None or not _mark_is_decimal(numbers, style):
            column = text_column("", *(texts.pop(j, None) or table.text(j)), style)
        else:
            column = as_column(numbers.values, "", style)
            if column.values.dtype.kind == "f":
                column = replace(column, written=partial(table.text, j))
        columns.append(column)
    return named_source(body.names, columns, lambda row: f"line {table.line(row)} of {name}")


def text_source(text: str, name: str, style: Style, delimiter: str, header: Header) -> Source:
    # With bare commas, rows longer than the header more likely hold decimal commas than row names.
    may_shift = delimiter != "," or text.startswith('"')
    body = take_header(_lines(text, name, delimiter), name, header, may_shift)
    body = body._replace(is_qiime=body.is_qiime and delimiter == "\t")
    if table := cut(text, body.start - 1, delimiter, len(body.names), style.missing):
        return _from_cell_table(table, body, name, style, delimiter)
    return _from_lines(body, name, style, delimiter)
