"""Sparse random graphs from the stochastic block model."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from netfield.kernels import checks
from netfield.kernels._core import latent as _latent
from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.rng import Rng, stream_key

MAX_NODES = 100_000_000
MAX_EDGES = 200_000_000


def block_model(
    sizes: ArrayLike, probability: ArrayLike, rng: Rng = None
) -> "sparse.csr_array[np.float64]":
    """Draw an undirected graph whose edges are independent, with a probability set by blocks.

    Time and memory grow with the nodes and edges, not with the pairs of nodes.

    Parameters
    ----------
    sizes : array_like of int, shape (blocks,)
        The number of nodes in each block; 100 million in all at most. Nodes are numbered block by
        block.
    probability : array_like, shape (blocks, blocks)
        Symmetric: the chance of an edge between a node of one block and a node of another. At
        most 200 million edges may be expected.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    scipy.sparse.csr_array
        The symmetric 0/1 adjacency matrix, without self-loops.
    """
    counts = checks.floats(sizes, "sizes", (None,), low=0, high=2.0**63)
    if np.any(counts % 1):
        raise DataError("sizes must be whole numbers.")
    chances = checks.floats(probability, "probability", (len(counts),) * 2, low=0, high=1)
    chances = checks.symmetric(chances, "probability")
    nodes, edges = int(counts.sum()), counts @ chances @ counts / 2
    if nodes > MAX_NODES or edges > MAX_EDGES:
        raise SizeLimitError(
            f"This graph would have {nodes:,} nodes and about {edges:,.0f} edges; the limits are "
            f"{MAX_NODES:,} and {MAX_EDGES:,}."
        )
    bounds = np.append(0, np.cumsum(counts)).astype(np.int32)
    starts, neighbors = _latent.block_model(bounds, chances, stream_key(rng))
    return sparse.csr_array((np.ones(len(neighbors)), neighbors, starts), shape=(nodes, nodes))
