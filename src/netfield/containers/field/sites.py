"""The checked positions or names of a field's sites, and the order in which kernels take them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from netfield.containers.field.alignment import aligned
from netfield.kernels.lattice.neighbor_graph import Neighbors, from_shape, rounding
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, shown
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

    ``ids`` is the index of the frame that they came in, if any; or the sites' names, if
    ``id_column`` says where those were given. It remembers the latest neighborhoods, so that
    replicates do not find them again.
    """

    located = True

    def __init__(
        self,
        coords: Any,
        plots: Any = None,
        names: Sequence[Any] | None = None,
        place: Callable[[int], str] = "site {}".format,
        ids: "pd.Index[Any] | None" = None,
        id_column: Any = None,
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
        self.id_column = id_column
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
        if ids is not None and not self.located:
            return UnlocatedSites(ids, plots, self.names[2], self.id_column)
        return Sites(self.coords[sites], plots, self.names, ids=ids, id_column=self.id_column)

    @property
    def axes(self) -> dict[Any, Floats]:
        """The coordinates by name; empty if there are none."""
        return dict(zip(self.names, self.coords.T, strict=False)) if self.located else {}

    @property
    def known_ids(self) -> list["pd.Index[Any]"]:
        return [] if self.ids is None else [self.ids]

    @cached_property
    def strays(self) -> Mask:
        """The few sites, if any, that lie far from all others, as a coordinate of -9999 would."""
        x, y = self.coords.T
        return interruptibly(lambda: wild(x) | wild(y), _SORT_COST * len(self))

    @cached_property
    def spacing(self) -> float:
        """The usual distance to a site's third nearest, which on a square grid is its step."""
        from scipy.spatial import KDTree  # slow to import

        apart = 4 * np.ptp(self.coords[~self.strays], axis=0).max() or 1.0
        points = np.column_stack([self.coords, apart * self.plots])
        points = self.to_sorted(points.T).T
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        distances = tree.query(points[:: 1 + len(points) // 200], [2, 3, 4])[0]
        within = [each for each in np.median(distances, axis=0) if each < apart]
        return float(within[-1]) if within else apart

    def labels(self) -> "pd.Index[Any]":
        """Return each site's name; or else its plot, if there are several, and coordinates."""
        if self.ids is not None and (self.id_column is not None or not self.located):
            return self.ids.rename("site" if self.id_column is None else self.id_column)
        is_whole = np.abs(self.coords).max() < 2**53 and not np.any(self.coords % 1)
        levels: list[Any] = list(self.coords.T.astype(np.int64 if is_whole else np.float64))
        if self.plot_labels is None:
            return pd.MultiIndex.from_arrays(levels, names=self.names[:2])
        levels.insert(0, self.plot_labels.take(self.plots))
        return pd.MultiIndex.from_arrays(levels, names=[self.names[2], *self.names[:2]])

    def equals(self, other: "Sites") -> bool:
        if self is other or self.located != other.located:
            return self is other
        if None not in (self.id_column, other.id_column) or not self.located:
            same = self.labels().equals(other.labels())
        else:
            same = True
        return same and all(
            np.array_equal(getattr(self, part), getattr(other, part))
            for part in ("coords", "plots")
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


class UnlocatedSites(Sites):
    """Sites that have names but no place, as people do. Their ``coords`` only keep their order."""

    located = False

    def __init__(
        self,
        ids: "pd.Index[Any]",
        plots: Any = None,
        plot_column: Any = "plot",
        id_column: Any = None,
    ) -> None:
        order = np.arange(float(len(ids)))
        names = ("", "", plot_column)
        super().__init__(np.c_[order, 0 * order], plots, names, ids=ids, id_column=id_column)

    def describe(self, site: int) -> str:
        return shown(self.labels()[site : site + 1].tolist()[0])
