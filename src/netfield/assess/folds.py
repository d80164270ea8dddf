"""Splits each kind of data into folds, by units that are nearly independent."""

from dataclasses import dataclass, replace

import numpy as np

from netfield.containers.container import record_of
from netfield.containers.field.blocks import block_of_site
from netfield.containers.field.field import Field
from netfield.containers.graph.graph import Graph
from netfield.containers.kinds import Data
from netfield.containers.panel.panel import Panel
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError

# A single series is cut into enough blocks for a standard error, each longer than its memory.
_TIME_BLOCKS, _FEWEST_SAMPLES = 20, 10


@dataclass(frozen=True, eq=False)
class Folds:
    """A split into folds. ``unit`` is each cell's subject, map, block or node; -1 stays in."""

    unit: Ints
    fold_of_unit: Ints
    noun: str  # what the units are

    @property
    def by_subject(self) -> bool:
        return self.noun == "subjects"

    def cells(self, fold: int) -> Mask:
        return np.asarray(np.append(self.fold_of_unit, -1)[self.unit] == fold)

    def held(self, fold: int) -> Mask:
        """Return what a model is told to leave out: subjects if there are any, and else cells."""
        return np.asarray(self.fold_of_unit == fold) if self.by_subject else self.cells(fold)

    def keeping(self, units: Ints) -> "Folds":
        """Return the same folds, but with some units in every fit."""
        kept = np.isin(np.arange(len(self.fold_of_unit)), units)
        return replace(self, fold_of_unit=np.where(kept, -1, self.fold_of_unit))

    def gather(self, scores: list[Floats]) -> Floats:
        """Return each cell's score from the fold that held it out."""
        result = np.full(self.unit.shape, np.nan)
        for fold, part in enumerate(scores):
            cells = self.cells(fold)
            result[cells] = part.ravel() if self.by_subject else part[cells]
        return result


def deal(data: Data, folds: int, rng: np.random.Generator) -> Folds:
    if isinstance(data, Field):
        unit, noun = _field_units(data, folds), "maps or blocks"
    elif isinstance(data, Graph):
        known = ~np.isnan(data.outcome)
        unit, noun = np.where(known, np.cumsum(known) - 1, -1), "known outcomes"
    elif isinstance(data, Panel):
        visits = record_of(data)
        unit, noun = np.broadcast_to(visits.subject[:, None], visits.states.shape), "subjects"
    elif len(data.subjects) == 1:
        n = len(data.time)
        blocks = np.arange(n) * max(min(_TIME_BLOCKS, n // _FEWEST_SAMPLES), min(folds, n)) // n
        unit, noun = np.broadcast_to(blocks[:, None], data.values.shape), "samples"
    else:
        unit, noun = np.broadcast_to(record_of(data).codes[:, None], data.values.shape), "subjects"
    units = int(unit.max()) + 1
    if units < folds:
        raise DataError(f"There are only {units} {noun} for {folds} folds. Lower folds=.")
    return Folds(unit, rng.permutation(units) % folds, noun)


def _field_units(field: Field, folds: int) -> Ints:
    """Return the maps after the first, if each fold can have one; and else blocks of sites."""
    observed = ~np.isnan(field.states)
    later = observed.any(axis=1) & (np.arange(field.n_times) > 0)
    if later.sum() >= folds:
        return np.where(observed & later[:, None], np.cumsum(later)[:, None] - 1, -1)
    return np.where(observed, block_of_site(record_of(field).sites, folds), -1)
