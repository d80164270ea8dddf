"""Compiled neighbor graphs: from a shape or a matrix, back to a matrix, and sums over them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netfield.kernels import checks
from netfield.kernels._core.lattice import Neighbors
from netfield.kernels.lattice.slabs import slabs
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.run import raise_if_cancelled

__all__ = ["Adjacency", "Neighbors", "Reach"]

Adjacency: TypeAlias = "sparse.csr_array[np.float64]"
Reach: TypeAlias = "Neighbors | Adjacency"  # in a matrix, row i has the weights that act on i

SHAPES = ("ellipse", "box", "diamond", "cross")
LANES = 16  # the most maps that a kernel takes side by side
MAX_NEIGHBORS = 10**9  # summed over the sites


def weights(value: Any, name: str) -> Adjacency:
    """Return a new square matrix with an empty diagonal and no stored zeros."""
    matrix = checks.csr(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"{name} must be square, not {matrix.shape}.")
    matrix.eliminate_zeros()
    if (loops := np.flatnonzero(matrix.diagonal())).size:
        raise DataError(f"{name} makes site {loops[0]} its own neighbor. Clear the diagonal.")
    if not 1e-100 <= (largest := np.abs(matrix.data).max(initial=0.0) or 1.0) <= 1e100:
        raise DataError(f"The weights of {name} reach {largest:g}. Divide them by that.")
    return matrix


def adjacency(value: Any, name: str) -> Adjacency:
    """Return the same if it is symmetric and holds only ones, or name what prevents it."""
    matrix = weights(value, name)
    if (weighted := np.flatnonzero(matrix.data != 1)).size:
        raise DataError(
            f"{name} holds the weight {matrix.data[weighted[0]]:g}, but in one map sites are "
            "neighbors (1) or not (0). Pass (matrix != 0), or set transform = 'b' on libpysal "
            "weights. Only past_neighbors may have weights."
        )
    sources, targets = (matrix > matrix.T).nonzero()
    if len(sources):
        raise DataError(
            f"{name} is not symmetric: site {targets[0]} is a neighbor of site {sources[0]}, but "
            "not the reverse, so a map has no joint law. Pass (matrix + matrix.T != 0). Only "
            "past_neighbors may be directed."
        )
    return matrix


def from_matrix(matrix: Adjacency) -> Neighbors:
    """Compile a matrix that ``adjacency`` has passed."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    return Neighbors.from_rows(matrix.indptr, matrix.indices)


def rounding(coords: Floats) -> float:
    """Return how far rounding may have moved a distance. It must not decide who is a neighbor."""
    largest = float(np.abs(coords).max(initial=0.0))
    was_single = largest < 2**16 and (coords.astype(np.float32) == coords).all()
    return largest * (2e-7 if was_single and np.any(coords * 256 % 1) else 1e-15)


def from_shape(
    coords: Floats, plots: Ints, error: float, kind: str, a: float, b: float
) -> Neighbors:
    """Find the neighbors within a shape, for (2, sites) coordinates sorted by plot, x and y."""
    slack = 1e-9 * (min(a, b) or max(a, b)) + error
    x, y = coords
    try:
        return Neighbors.from_shape(x, y, plots, SHAPES.index(kind), a, b, slack, MAX_NEIGHBORS)
    except ValueError as refusal:
        if "too large" not in str(refusal):
            raise
        raise SizeLimitError(
            f"{kind}({a:g}, {b:g}) gives the {len(x):,} sites more than {MAX_NEIGHBORS:,} "
            "neighbors in all. The semi-axes are in the units of the coordinates; shorten them."
        ) from None


def to_matrix(graph: Neighbors) -> Adjacency:
    """Return the graph's 0/1 matrix."""
    indices = graph.indices()
    indptr = np.concatenate([[0], np.cumsum(graph.degrees())]).astype(np.int32)
    return sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(graph),) * 2)


def joined(graphs: Sequence[Reach], n_sites: int) -> Neighbors:
    """Return who is linked to whom in any of the graphs, whatever the direction or weight."""
    if len(graphs) == 1 and isinstance(graphs[0], Neighbors):
        return graphs[0]
    total: Any = sparse.csr_array((n_sites, n_sites))
    for graph in graphs:
        total += to_matrix(graph) if isinstance(graph, Neighbors) else abs(graph) + abs(graph).T
    return from_matrix(sparse.csr_array(total))


def sums(graph: Reach, maps: NDArray[Any]) -> Floats:
    """Return each site's sum over its neighbors, for maps with the sites along the last axis."""
    rows = maps.reshape(-1, maps.shape[-1])
    result = np.empty(rows.shape)
    for first in range(0, len(rows), LANES):
        raise_if_cancelled()
        by_site = rows[first : first + LANES].T
        total = graph.sums(by_site) if isinstance(graph, Neighbors) else graph @ by_site
        result[first : first + LANES] = total.T
    return result.reshape(maps.shape)


def touched(graph: Reach, marked: Mask) -> Mask:
    """Return the sites that have a marked neighbor, whatever the sign of its weight."""
    links = graph if isinstance(graph, Neighbors) else abs(graph)
    return np.concatenate([sums(links, marked[rows]) > 0 for rows in slabs(marked)])


def degrees(graph: Reach) -> Ints:
    """Return each site's number of neighbors."""
    return graph.degrees() if isinstance(graph, Neighbors) else np.diff(graph.indptr)
