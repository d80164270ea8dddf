"""A smooth random surface as white noise on a grid of knots, blurred by a Gaussian kernel.

This is Higdon's process convolution. With a kernel of standard deviation ``reach``, two sites at a
distance d correlate by exp(-d^2 / 4 reach^2). A site needs only the knots near it, so the size of
the basis is linear in the sites. Arrays here have the sites in their sorted order.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from netfield.containers.field.sites import Sites
from netfield.runtime.arrays import Floats, Ints


class KnotGrid(NamedTuple):
    """The knots' ``step`` in reaches, and how many to each side of its nearest a site takes."""

    step: float
    side: int


FINE = KnotGrid(1.2, 2)  # correlations are then right to about 0.01
COARSE = KnotGrid(2.0, 1)  # a third of the work, for a smoother that need not be exact


class Basis(NamedTuple):
    """A (sites, knots) matrix with rows of unit length, and its derivative in log(reach)."""

    matrix: Any
    slope: Any

    def correlate(self, values: Floats) -> Floats:
        """Multiply (sites, k) values by the sites' correlations."""
        product: Floats = self.matrix @ (self.matrix.T @ values)
        return product

    def correlate_slope(self, values: Floats) -> Floats:
        """Multiply them by the derivative of the correlations in log(reach)."""
        matrix, slope = self
        product: Floats = slope @ (matrix.T @ values) + matrix @ (slope.T @ values)
        return product


def _along_axis(values: Floats, grid: KnotGrid) -> tuple[Ints, Floats, Floats]:
    """For places in steps, return the nearest line of knots, the weights and their log-slopes."""
    offsets, nearest = np.arange(-grid.side, grid.side + 1), np.round(values)
    lines = np.unique(np.unique(nearest)[:, None] + offsets)  # only those in use
    squares = (grid.step * ((values - nearest)[:, None] - offsets)) ** 2
    weights = np.exp(-squares / 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    log_slopes = squares - np.sum(squares * weights**2, axis=1, keepdims=True)
    return np.searchsorted(lines, nearest), weights, log_slopes


def basis(sites: Sites, reach: float, grid: KnotGrid = FINE, slope: bool = True) -> Basis:
    """Return the basis of a surface. Plots share no knot, so their surfaces are independent."""
    coords = sites.to_sorted(sites.coords.T)
    places = (coords - np.median(coords, axis=1, keepdims=True)) / (grid.step * reach)
    (x, across, x_slopes), (y, up, y_slopes) = (_along_axis(each, grid) for each in places)
    offsets = np.arange(-grid.side, grid.side + 1)
    width, height = x.max() + len(offsets), y.max() + len(offsets)
    nearest = (sites.to_sorted(sites.plots).astype(np.int64) * width + x) * height + y
    occupied, home = np.unique(nearest, return_inverse=True)
    around = occupied[:, None] + (offsets[:, None] * height + offsets).ravel()
    knots, numbers = np.unique(around, return_inverse=True)
    columns = numbers.reshape(around.shape).astype(np.int32)[home].ravel()
    starts = np.arange(len(sites) + 1) * around.shape[1]
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)

    def matrix(values: Floats) -> Any:
        return sparse.csr_array((values.ravel(), columns, starts), (len(sites), len(knots)))

    weights = across[:, :, None] * up[:, None]
    slopes = matrix(weights * (x_slopes[:, :, None] + y_slopes[:, None])) if slope else None
    return Basis(matrix(weights), slopes)
