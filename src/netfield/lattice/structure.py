"""Which terms a lattice model has, and the graphs of its neighbor classes on given sites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np

from netfield.containers.field.maps import Maps
from netfield.containers.field.sites import Sites, UnlocatedSites
from netfield.containers.graph.graph import Graph
from netfield.containers.graph.sources import SpatialWeights
from netfield.kernels.lattice import neighbor_graph
from netfield.kernels.lattice.neighbor_graph import Neighbors, Reach
from netfield.kernels.lattice.sampling import Sampler
from netfield.lattice import given
from netfield.lattice.given import PlacedGraph
from netfield.lattice.graph_map import GraphSites
from netfield.neighbors import Neighborhood, cross
from netfield.runtime.arrays import Matrix
from netfield.runtime.errors import DataError, DataWarning
from netfield.runtime.settings import count
from netfield.tables.arrays import require_distinct
from netfield.tables.inputs import NetworkxGraph, TableLike

NeighborClass: TypeAlias = (
    Neighborhood | Matrix | Graph | TableLike | NetworkxGraph | SpatialWeights
)
NeighborSetting: TypeAlias = NeighborClass | Mapping[Any, NeighborClass]
Centering: TypeAlias = Literal["two-step", "one-step", "none", "half"]
CENTERINGS = ("two-step", "one-step", "none", "half")
FOUR_NEAREST = cross(1, 1)

_MOST_CLASSES = 500  # as many as a formula may have coefficients


def checked_neighbors(value: Any, name: str) -> Any:
    """Return a checked copy of a setting of neighbors: one class, or a dict of named ones.

    The past is conditioned on, so its neighbors may be directed and weighted.
    """
    is_past = name == "past_neighbors"
    if value is None:
        return None
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} names no class of neighbors.")
        count(len(value), f"The number of classes in {name}", most=_MOST_CLASSES)

    def checked(item: Any, label: str) -> Any:
        return item if isinstance(item, Neighborhood) else given.checked(item, label, is_past)

    return _each_class(value, name, checked)


def _each_class(setting: Any, name: str, change: Callable[[Any, str], Any]) -> Any:
    if isinstance(setting, Mapping):
        return {key: change(item, f"{name}[{key}]") for key, item in setting.items()}
    return change(setting, name)


def placed(setting: Any, maps: Maps, name: str) -> Any:
    """Return a checked setting with each of its given graphs in the order of the sites."""

    def place(item: Any, label: str) -> Any:
        return item if isinstance(item, Neighborhood | None) else given.place(item, maps, label)

    return _each_class(setting, name, place)


def _classes(setting: Any, stem: str) -> dict[str, Any]:
    """Return the classes of a setting by the name of their coefficient."""
    if isinstance(setting, dict):
        return {f"{stem}[{key}]": item for key, item in setting.items()}
    return {} if setting is None else {stem: setting}


def sites_of_graph(settings: list[Any], plots: Any) -> Sites:
    """Return the nodes of the first given graph among checked settings, as sites."""
    for item in (item for setting in settings for item in _classes(setting, "").values()):
        if (nodes := given.nodes_of(item)) is not None:
            return UnlocatedSites(nodes, plots, id_column="site")
    raise DataError("Without coords, the sites must come from a Graph or a matrix of neighbors.")


def describe(setting: Any) -> str:
    """Name a ``neighbors=`` setting in a summary."""
    if isinstance(setting, dict):
        return ", ".join(f"{key}: {describe(item)}" for key, item in setting.items())
    return str(setting) if isinstance(setting, Neighborhood | None) else "a given graph"


def _nearest(sites: Sites) -> str:
    """Name a shape that holds about the four nearest sites."""
    coords = sites.coords[~sites.strays]
    lines = [np.unique(values) for values in coords.T]
    if len(lines[0]) * len(lines[1]) <= 10 * len(coords) and len(coords) > 1:
        a, b = (1.5 * np.median(np.diff(each)) if len(each) > 1 else 0 for each in lines)
        return f"cross({float(f'{a:.2g}'):g}, {float(f'{b:.2g}'):g})"
    from scipy.spatial import KDTree  # slow to import

    points = np.unique(coords, axis=0)
    distances = KDTree(points).query(points[:: 1 + len(points) // 1000], [min(5, len(points))])[0]
    reach = float(f"{np.median(distances):.2g}")
    return f"ellipse({reach:g}, {reach:g})"


def _units(sites: Sites) -> str:
    return (
        f"Its semi-axes are in the units of the coordinates, in which {_nearest(sites)} holds "
        "about the four nearest."
    )


def _scale_doubts(shape: Neighborhood, graph: Reach, sites: Sites, name: str) -> list[str]:
    """Notice a shape that was meant for other units, such as the default on degrees."""
    degrees = neighbor_graph.degrees(graph)
    if 2 * np.count_nonzero(degrees) < len(degrees):
        problem = f"leaves {np.sum(degrees == 0):,} of {len(degrees):,} sites without a neighbor"
    elif degrees.max() > 4 and (shape == FOUR_NEAREST or _spans(shape, sites)):
        problem = f"gives a site {degrees.mean():.0f} neighbors on average"
    else:
        return []
    return [f"In {name}, {shape} {problem}. {_units(sites)}"]


def _spans(shape: Neighborhood, sites: Sites) -> bool:
    return all(
        reach >= np.ptp(values[~sites.strays])
        for reach, values in zip((shape.a, shape.b), sites.coords.T, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Structure:
    """A model's `placed` settings on given sites. Its graphs number them in sorted order."""

    sites: Sites
    neighbors: Any
    past_neighbors: Any
    lags: int
    centering: Centering
    absorbing: bool
    may_be_empty: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the settings alone; the compiled graphs are rebuilt when next needed."""
        return Structure, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def memory(self) -> int:
        """How many earlier maps a map depends on."""
        return max(self.lags, int(self.absorbing or self.past_neighbors is not None))

    @cached_property
    def past_names(self) -> list[str]:
        return list(_classes(self.past_neighbors, "past_neighbors"))

    @cached_property
    def spatial_names(self) -> list[str]:
        return list(_classes(self.neighbors, "spatial"))

    @cached_property
    def temporal_names(self) -> list[str]:
        return ["temporal"] if self.lags == 1 else [f"temporal[{s + 1}]" for s in range(self.lags)]

    def names(self, covariates: tuple[str, ...]) -> tuple[str, ...]:
        """Return the names of all parameters, in the order in which they are reported."""
        names = (*covariates, *self.past_names, *self.spatial_names, *self.temporal_names)
        require_distinct(names, "coefficients", "Rename that covariate.")
        return names

    def _graph(self, value: Neighborhood | PlacedGraph, name: str, is_past: bool) -> Reach:
        sites, order = self.sites, self.sites.order
        graph: Reach
        if isinstance(value, Neighborhood):
            if not sites.located:
                raise DataError(
                    f"{name} is the shape {value}, but the sites have no coordinates. Pass a "
                    f"graph as {name}, or {name.partition('[')[0]}=None for no such term."
                )
            graph = sites.neighbors(value.kind, value.a, value.b)
        else:
            graph = value.matrix if order is None else value.matrix[order][:, order]
            graph = graph if is_past else neighbor_graph.from_matrix(graph)
        if self.may_be_empty or (graph.bandwidth() if isinstance(graph, Neighbors) else graph.nnz):
            return graph
        advice = f" {_units(sites)}" if isinstance(value, Neighborhood) and len(sites) > 1 else ""
        raise DataError(
            f"The neighborhood holds no one: in {name} ({describe(value)}), no site has a "
            f"neighbor.{advice}"
        )

    @cached_property
    def graphs(self) -> tuple[Neighbors, ...]:
        classes = _classes(self.neighbors, "neighbors").items()
        return tuple(cast(Neighbors, self._graph(each, name, False)) for name, each in classes)

    @cached_property
    def past_graphs(self) -> tuple[Reach, ...]:
        classes = _classes(self.past_neighbors, "past_neighbors").items()
        return tuple(self._graph(each, name, True) for name, each in classes)

    def doubts(self) -> list[DataWarning]:
        """Say where labels could not be matched, or a shape does not suit the coordinates."""
        classes = _classes(self.neighbors, "neighbors")
        classes |= _classes(self.past_neighbors, "past_neighbors")
        doubts: list[str] = []
        for (name, each), graph in zip(
            classes.items(), self.graphs + self.past_graphs, strict=True
        ):
            is_shape = isinstance(each, Neighborhood)
            doubts += _scale_doubts(each, graph, self.sites, name) if is_shape else each.doubts
        return [DataWarning(doubt) for doubt in doubts]

    def on(self, maps: Maps) -> Self:
        """Return the same terms on the sites of other data.

        There a graph may have no edges, but a shape that holds no one is in the wrong units.
        """
        if self.sites.equals(maps.sites):
            return self
        if isinstance(maps.sites, GraphSites):
            edges = PlacedGraph(maps.sites.adjacency)
            return replace(self, sites=maps.sites, neighbors=edges, may_be_empty=True)

        def move(item: Any, name: str) -> Any:
            return (
                given.moved(item, self.sites, maps, name) if isinstance(item, PlacedGraph) else item
            )

        return replace(
            self,
            sites=maps.sites,
            may_be_empty=not isinstance(self.neighbors or self.past_neighbors, Neighborhood),
            neighbors=_each_class(self.neighbors, "neighbors", move),
            past_neighbors=_each_class(self.past_neighbors, "past_neighbors", move),
        )

    @cached_property
    def union(self) -> Neighbors:
        """Who neighbors whom in any class, at one time."""
        return neighbor_graph.joined(self.graphs, len(self.sites))

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.from_classes(self.graphs)
