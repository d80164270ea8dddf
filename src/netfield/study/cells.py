"""Sorts a study's numbers into cells, one for each scenario and method."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from netfield.runtime.arrays import Floats, Mask
from netfield.study.outcome import Meaning, Outcome, ResultLabels


class _Selection(NamedTuple):
    """One method's numbers in a layout: their places there, and their names in the results."""

    layout: ResultLabels
    places: list[int]
    names: list[str]
    meanings: list[Meaning]


@dataclass
class Cell:
    """The replicates of one scenario that gave numbers for one method, which may be ""."""

    scenario: int
    method: str
    successes: list[Outcome] = field(default_factory=list)
    # Replicates need not agree on their names. Those that do are read together.
    groups: dict[ResultLabels, tuple[_Selection, list[int]]] = field(default_factory=dict)

    def add(self, outcome: Outcome, selection: _Selection) -> None:
        self.groups.setdefault(selection.layout, (selection, []))[1].append(len(self.successes))
        self.successes.append(outcome)

    def matrices(self, names: list[str], fields: Sequence[str]) -> dict[str, Floats]:
        """Return a (replicates, names) matrix for each of the fields that any replicate gave."""
        column = {name: j for j, name in enumerate(names)}
        shape = len(self.successes), len(names)
        matrices: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        for layout, (selection, rows) in self.groups.items():
            place = np.ix_(rows, [column[name] for name in selection.names])
            width = 8 * len(layout.names)
            for k, name in enumerate(layout.fields):
                if name in fields:
                    part = slice(k * width, (k + 1) * width)
                    packed = b"".join((self.successes[row].numbers or b"")[part] for row in rows)
                    numbers = np.frombuffer(packed, "<f8").reshape(len(rows), -1)
                    matrices[name][place] = numbers[:, selection.places]
        return dict(matrices)

    def untested(self, names: list[str]) -> Mask:
        """Mark the names whose test of zero is not valid."""
        marked = {name for name, meaning, _ in self._entries() if meaning.untested}
        return np.array([name in marked for name in names], dtype=bool)

    def selected(self, names: list[str]) -> Mask:
        """Mark the pairs that only some replicates list. Their tests ignore that selection."""
        pairs = {name for name, meaning, _ in self._entries() if meaning.pair}
        listed: Counter[str] = Counter()
        for name, _, times in self._entries() if pairs else ():
            listed[name] += times
        n = len(self.successes)
        return np.array([name in pairs and listed[name] < n for name in names], dtype=bool)

    def _entries(self) -> Iterable[tuple[str, Meaning, int]]:
        for selection, rows in self.groups.values():
            for name, meaning in zip(selection.names, selection.meanings, strict=True):
                yield name, meaning, len(rows)


def sort_into_cells(outcomes: list[Outcome], n_scenarios: int) -> list[Cell]:
    """Return the cells by scenario, then by method. A scenario that always failed has them too."""
    by_pair = _rows_change_pairs(outcomes)
    select = cache(lambda layout: _selections(layout, by_pair))
    found: list[dict[str, Cell]] = [{} for _ in range(n_scenarios)]
    for outcome in outcomes:
        cells = found[outcome.scenario]
        for method, selection in select(outcome.layout).items() if outcome.layout else ():
            if method not in cells:
                cells[method] = Cell(outcome.scenario, method)
            cells[method].add(outcome, selection)
    methods = list(dict.fromkeys(method for cells in found for method in cells)) or [""]
    return [
        cells.get(method) or Cell(scenario, method)
        for scenario, cells in enumerate(found)
        for method in methods
        if method in cells or not cells
    ]


def names_in(cells: Iterable[Cell]) -> list[str]:
    """Return every name, in order of first appearance."""
    selections = (selection for cell in cells for selection, _ in cell.groups.values())
    return list(dict.fromkeys(name for selection in selections for name in selection.names))


def _rows_change_pairs(outcomes: list[Outcome]) -> bool:
    """Tell whether the row numbers of tables of edges fail to stand for one pair each."""
    layouts = {(one.scenario, one.layout) for one in outcomes if one.layout and one.layout.meanings}
    rows = {
        ((scenario, name), (scenario, meaning.method, meaning.pair))
        for scenario, layout in layouts
        for name, meaning in zip(layout.names, layout.meanings, strict=True)
        if meaning.pair
    }
    return any(len(set(side)) < len(rows) for side in zip(*rows, strict=True))


def _selections(layout: ResultLabels, by_pair: bool) -> dict[str, _Selection]:
    found: dict[str, _Selection] = defaultdict(lambda: _Selection(layout, [], [], []))
    uses: Counter[tuple[str, str]] = Counter()
    for place, stored in enumerate(layout.names):
        meaning = layout.meanings[place] if layout.meanings else Meaning()
        name = meaning.pair if by_pair and meaning.pair else stored.removeprefix(meaning.prefix)
        uses[meaning.method, name] += 1
        if (times := uses[meaning.method, name]) > 1:  # as in two tables of edges, stacked
            name += f" ({times})"
        _, places, names, meanings = found[meaning.method]
        places.append(place)
        names.append(name)
        meanings.append(meaning)
    return dict(found)
