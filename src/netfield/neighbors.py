"""Shapes of neighborhoods on a lattice.

The semi-axes ``a`` and ``b`` are in the units of the first and the second coordinate. Below,
``u = |dx| / a`` and ``v = |dy| / b`` for the step from a site to another. A semi-axis of zero keeps
the neighbors on one line: ``cross(0, 2)`` holds those within 2 that share the first coordinate.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from netfield.containers.field.sites import Sites
from netfield.kernels.lattice import neighbor_graph
from netfield.kernels.lattice.neighbor_graph import Adjacency
from netfield.runtime.settings import number, one_of
from netfield.tables.inputs import Values

__all__ = ["Neighborhood", "box", "cross", "diamond", "ellipse"]


@dataclass(frozen=True, order=True, repr=False)
class Neighborhood:
    """A shape around every site, as `ellipse`, `box`, `diamond` and `cross` return it.

    Parameters
    ----------
    kind : {"ellipse", "box", "diamond", "cross"}
    a, b : float
        The semi-axes.
    """

    kind: str
    a: float
    b: float

    def __post_init__(self) -> None:
        one_of(self.kind, "kind", neighbor_graph.SHAPES)
        for name in "ab":
            object.__setattr__(self, name, number(getattr(self, name), f"Semi-axis {name}", 0.0))
        if self.a == self.b == 0:
            raise ValueError(f"{self} holds no one; make a semi-axis positive.")

    def adjacency(self, coords: ArrayLike, plots: Values | None = None) -> Adjacency:
        """Return who neighbors whom.

        Parameters
        ----------
        coords : array_like, shape (sites, 2)
        plots : array_like, shape (sites,), optional
            Sites in different plots are never neighbors.

        Returns
        -------
        scipy.sparse.csr_array
            Symmetric, of zeros and ones, with an empty diagonal.
        """
        sites = Sites(coords, plots)
        matrix = neighbor_graph.to_matrix(sites.neighbors(self.kind, self.a, self.b))
        if sites.order is None:
            return matrix
        rank = sites.from_sorted(np.arange(len(sites)))
        return matrix[rank][:, rank].sorted_indices()

    def __repr__(self) -> str:
        return f"{self.kind}({self.a:g}, {self.b:g})"


def ellipse(a: float, b: float) -> Neighborhood:
    """Return the sites with ``u**2 + v**2 <= 1``.

    Parameters
    ----------
    a, b : float
        The reach along the first and the second coordinate.

    Returns
    -------
    Neighborhood
    """
    return Neighborhood("ellipse", a, b)


def box(a: float, b: float) -> Neighborhood:
    """Return the sites with ``max(u, v) <= 1``; on a unit grid, ``box(1, 1)`` holds eight.

    Parameters
    ----------
    a, b : float
        The reach along the first and the second coordinate.

    Returns
    -------
    Neighborhood
    """
    return Neighborhood("box", a, b)


def diamond(a: float, b: float) -> Neighborhood:
    """Return the sites with ``u + v <= 1``.

    Parameters
    ----------
    a, b : float
        The reach along the first and the second coordinate.

    Returns
    -------
    Neighborhood
    """
    return Neighborhood("diamond", a, b)


def cross(a: float, b: float) -> Neighborhood:
    """Return the sites in the box and on an axis; on a unit grid, ``cross(1, 1)`` holds four.

    Parameters
    ----------
    a, b : float
        The reach along the first and the second coordinate.

    Returns
    -------
    Neighborhood
    """
    return Neighborhood("cross", a, b)
