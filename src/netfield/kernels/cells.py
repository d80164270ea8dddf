"""Reads the columns of a regular table of text, without making a string for each cell."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from netfield.kernels._core import cells as _cells
from netfield.runtime.arrays import Floats, Ints


class Numbers(NamedTuple):
    """A column in which no number is written in two ways."""

    values: Floats | Ints  # integers if they spell exactly their cells
    mark: str  # the decimal mark, or "" if no cell has one
    proven: bool  # some cell shows that the mark is not one of thousands


class Grid:
    """The cells of a table whose lines are blank, or data of one width."""

    def __init__(self, grid: _cells.Grid) -> None:
        self._grid = grid

    def numbers(self, column: int) -> Numbers | None:
        """Return a column of plain numbers, with NaN where missing; None for any other."""
        found = self._grid.numbers(column)
        if found is None:
            return None
        values, mark, proven, whole = found
        return Numbers(values.astype(np.int64) if whole else values, mark, proven)

    def text(self, column: int) -> tuple[Ints, list[str]]:
        """Return each row's code, and the distinct cells."""
        codes, cells = self._grid.text(column)
        return codes, [c.replace('""', '"') for c in cells] if '"' in "".join(cells) else cells

    def line(self, row: int) -> int:
        """Return the line of the text on which a row starts, counted from 1."""
        return self._grid.line(row)


def cut(text: str, skip: int, delimiter: str, width: int, missing: Iterable[str]) -> Grid | None:
    """Cut the text after ``skip`` lines into cells; None at the first irregularity."""
    grid = _cells.cut(text, skip, delimiter, width, list(missing)) if delimiter.isascii() else None
    return None if grid is None else Grid(grid)
