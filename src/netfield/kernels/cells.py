"""The fast reader of CSV files whose rows all have one width. It makes no string for a cell."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from netfield.kernels._core import cells as _cells
from netfield.runtime.arrays import Floats, Ints


class Numbers(NamedTuple):
    """A column of numbers. None is spelled in two ways, as the identifiers 1.1 and 1.10 are."""

    values: Floats | Ints  # integers if they spell exactly their cells
    mark: str  # the decimal mark, or "" if no cell has one
    unambiguous: bool  # some cell shows that the mark is no thousands separator


class CellTable:
    """The cells of a table whose lines are blank, or data of one width."""

    def __init__(self, table: _cells.CellTable) -> None:
        self._table = table

    def numbers(self, column: int) -> Numbers | None:
        """Return a column of plain numbers, with NaN where missing; None for any other."""
        found = self._table.numbers(column)
        if found is None:
            return None
        values, mark, unambiguous, whole = found
        return Numbers(values.astype(np.int64) if whole else values, mark, unambiguous)

    def text(self, column: int) -> tuple[Ints, list[str]]:
        """Return each row's code, and the distinct cells."""
        codes, cells = self._table.text(column)
        return codes, [c.replace('""', '"') for c in cells] if '"' in "".join(cells) else cells

    def line(self, row: int) -> int:
        """Return the line of the text on which a row starts, counted from 1."""
        return self._table.line(row)


def cut(
    text: str, skip: int, delimiter: str, width: int, missing: Iterable[str]
) -> CellTable | None:
    """Cut the text after ``skip`` lines into cells; None if it needs the general reader."""
    table = _cells.cut(text, skip, delimiter, width, list(missing)) if delimiter.isascii() else None
    return None if table is None else CellTable(table)
