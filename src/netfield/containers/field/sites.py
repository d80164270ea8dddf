"""The checked positions of a lattice's sites, and the sorted order in which kernels take them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from netfield.containers.field.alignment import aligned
from netfield.kernels.lattice.neighbor_graph import Neighbors, from_shape, rounding
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.run import interruptibly
from netfield.tables.arrays import as_numbers, rectangular
from netfield.tables.columns.column import as_column
from netfield.tables.columns.identifiers import to_labels
from netfield.tables.outliers import wild

_Array = TypeVar("_Array", bound=np.ndarray[Any, Any])

_SORT_COST = 4  # of a site, in cells
_REMEMBERED_SITES = 200_000  # over all the graphs that one set of sites keeps


class Sites:
    """Distinct positions within plots. A process and the fields that it simulates share one.

    ``ids`` is the index of the frame that they came in, if any. It remembers the latest
    neighborhoods, so that replicates do not find them again.
    """

    def __init__(
        self,
        coords: Any,
        plots: Any = None,
        names: Sequence[Any] | None = None,
        place: Callable[[int], str] = "site {}".format,
        ids: "pd.Index[Any] | None" = None,
    ) -> None:
        given_size = coords.size if isinstance(coords, np.ndarray | pd.DataFrame) else 0
        self.coords: Floats = interruptibly(lambda: as_numbers(coords, "coords", 2), given_size)
        if self.coords.shape[1] != 2 or not len(self.coords):
            raise DataError(
                f"coords must have shape (sites, 2), not {self.coords.shape}. "
                "For a transect, add a column of zeros."
            )
        given = list(coords.columns) if isinstance(coords, pd.DataFrame) else ["x", "y"]
        self.names: tuple[Any, ...] = tuple(names or [*given, "plot"])
        self.ids = coords.index if isinstance(coords, pd.DataFrame) else ids
        self.plots: Ints = np.zeros(len(self), np.int32)
        self.plot_labels: pd.Index[Any] | None = None
        if plots is not None:
            labels = rectangular(aligned(plots, self.known_ids, "plots"), "plots", 1)
            if len(labels) != len(self):
                raise DataError(f"plots has {len(labels)} labels for {len(self)} sites.")
            self.plots, self.plot_labels = to_labels(as_column(labels, "plots"))
        self._graphs: dict[tuple[str, float, float], Neighbors] = {}

        self.order = interruptibly(lambda: self._sorting(place), _SORT_COST * len(self))

    def _sorting(self, place: Callable[[int], str]) -> Ints | None:
        """Return the order of the sites, or None if they are in order. Refuse any that coincide."""
        order = np.lexsort((self.coords[:, 1], self.coords[:, 0], self.plots))
        x, y, plot = (values[order] for values in (*self.coords.T, self.plots))
        repeats = np.flatnonzero((x[1:] == x[:-1]) & (y[1:] == y[:-1]) & (plot[1:] == plot[:-1]))
        if len(repeats):
            first, second = order[repeats[0] : repeats[0] + 2]
            raise DataError(
                f"Duplicate coordinates: {place(first)} and {place(second)} both lie at "
                f"{self.describe(first)}. Keep one, or if they are in different plots, say so "
                "with plot= (plots= for arrays)."
            )
        return None if (np.diff(order) > 0).all() else order

    def __len__(self) -> int:
        return len(self.coords)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graphs": {}}

    def take(self, sites: Ints) -> "Sites":
        plots = None if self.plot_labels is None else self.plot_labels.take(self.plots[sites])
        ids = None if self.ids is None else self.ids.take(sites)
        return Sites(self.coords[sites], plots, self.names, ids=ids)

    @property
    def known_ids(self) -> list["pd.Index[Any]"]:
        return [] if self.ids is None else [self.ids]

    @cached_property
    def strays(self) -> Mask:
        """The few sites, if any, that lie far from all others, as a coordinate of -9999 would."""
        x, y = self.coords.T
        return interruptibly(lambda: wild(x) | wild(y), _SORT_COST * len(self))

    def labels(self) -> "pd.Index[Any]":
        """Return each site's plot, if there are several, and coordinates."""
        is_whole = np.abs(self.coords).max() < 2**53 and not np.any(self.coords % 1)
        levels: list[Any] = list(self.coords.T.astype(np.int64 if is_whole else np.float64))
        if self.plot_labels is None:
            return pd.MultiIndex.from_arrays(levels, names=self.names[:2])
        levels.insert(0, self.plot_labels.take(self.plots))
        return pd.MultiIndex.from_arrays(levels, names=[self.names[2], *self.names[:2]])

    def equals(self, other: "Sites") -> bool:
        return self is other or (
            np.array_equal(self.coords, other.coords) and np.array_equal(self.plots, other.plots)
        )

    def neighbors(self, shape: str, a: float, b: float) -> Neighbors:
        """Return the graph of a neighborhood among the sorted sites."""
        graph = self._graphs.get((shape, a, b))
        if graph is None:
            coords, plots = self.to_sorted(self.coords.T), self.to_sorted(self.plots)
            graph = from_shape(coords, plots, rounding(self.coords[~self.strays]), shape, a, b)
            kept = max(4, _REMEMBERED_SITES // max(len(self), 1000))
            # A new dictionary, because other threads may be reading the old one.
            self._graphs = dict([*self._graphs.items(), ((shape, a, b), graph)][-kept:])
        return graph

    def describe(self, site: int) -> str:
        """Name a site in a message."""
        x, y = self.coords[site]
        plot = "" if self.plot_labels is None else f" in plot {self.plot_labels[self.plots[site]]}"
        return f"({x:.10g}, {y:.10g}){plot}"

    def to_sorted(self, maps: _Array) -> _Array:
        """Put the last axis in the order of plot, then first and second coordinate."""
        return maps if self.order is None else maps[..., self.order]  # type: ignore[return-value]

    def from_sorted(self, maps: _Array) -> _Array:
        """Undo ``to_sorted``."""
        if self.order is None:
            return maps
        restored: _Array = np.empty_like(maps)
        restored[..., self.order] = maps
        return restored
