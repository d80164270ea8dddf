"""The simulation design of Zhang et al., section 5."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from netfield.containers.container import holding
from netfield.containers.graph.edges import Edges
from netfield.containers.graph.graph import Graph
from netfield.containers.graph.network import Network
from netfield.inference.estimates import index_of
from netfield.kernels.latent.block_model import block_model
from netfield.latent.process import LatentNetworkProcess
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.rng import Rng, generator
from netfield.runtime.settings import count, one_of

_NODES = 2000
_SIZES = np.array([500, 500, 400, 400, 200])
_WITHIN = (0.01, 0.10, 0.05, 0.15, 0.10)
_BETWEEN = 1e-4


def latent_network(
    delta: float = 0.1, susceptibility: Sequence[float] = (0.0, 1.0, -1.0)
) -> LatentNetworkProcess:
    """Return the process of Zhang et al., with beta = (0.5, -1, 1) for ``x1`` and ``x2``.

    Parameters
    ----------
    delta : float
        The paper tests at 0 to 0.1, and estimates at 0.1 and 0.3.
    susceptibility : sequence of float
        The paper's text gives (0, -1, 1), but its Table 3 comes from this default.

    Returns
    -------
    LatentNetworkProcess
        Simulate it on `latent_graph`.
    """
    return LatentNetworkProcess([0.5, -1.0, 1.0], delta, susceptibility)


def latent_graph(case: Literal["I", "II"] = "I", n_nodes: int = _NODES, rng: Rng = None) -> Graph:
    """Draw the five communities and the covariates of Zhang et al., without outcomes.

    Parameters
    ----------
    case : {"I", "II"}
        In case I, ``x1`` is a fair coin and ``x2`` is uniform on (-1, 1). In case II they are
        normal, with standard deviations 1 and 2.
    n_nodes : int
        At least 300. Sizes other than the paper's 2,000 keep its mean degree of about 32.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Graph
    """
    one_of(case, "case", ("I", "II"))
    n_nodes, rng = count(n_nodes, "n_nodes", 300), generator(rng)
    sizes = np.diff(np.cumsum(_SIZES) * n_nodes // _NODES, prepend=0)
    probability = np.where(np.eye(len(sizes)), _WITHIN, _BETWEEN) * _NODES / n_nodes
    adjacency = block_model(sizes, probability, rng)
    covariates: tuple[Ints | Floats, Floats]
    if case == "I":
        covariates = rng.integers(0, 2, n_nodes), rng.uniform(-1, 1, n_nodes)
    else:
        covariates = rng.normal(0, 1, n_nodes), rng.normal(0, 2, n_nodes)
    frame = pd.DataFrame(dict(enumerate(covariates)), copy=False)
    frame.columns = index_of(("x1", "x2"))
    edges = Edges(adjacency, directed=False, weighted=False, self_loops=0, repeats=0)
    return holding(Graph, Network(np.full(n_nodes, np.nan), frame, edges))
