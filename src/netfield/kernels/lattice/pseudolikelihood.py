"""The lattice model's log pseudo-likelihood and its derivatives, over blocks of cells.

A cell is one site at one time. A block holds a band of sites at up to 16 times, side by side,
with a rim of further sites that count only as neighbors. The terms of the blocks add up, so threads
can share them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core import lattice as _lattice
from netfield.kernels.lattice.neighbor_graph import LANES, Neighbors, joined
from netfield.kernels.objective import Objective, summed
from netfield.runtime.arrays import Bits, Floats, Mask
from netfield.runtime.run import Run

_ONE, _SEEN, _TERM = 1, 2, 4  # the bits of a cell
_BAND = 8192  # sites at least; and 32 bandwidths, so that the rims add at most a sixteenth
_WORTH_THREADS = 200_000  # cells; with fewer, starting the threads costs what they save


class Column(NamedTuple):
    """An array for each block, in double precision and again in single."""

    exact: list[Floats]
    rough: list[NDArray[np.float32]]


class Block(NamedTuple):
    times: slice
    sites: slice  # with the rim
    own: slice  # without it, counted from the start of ``sites``


class Blocks:
    """Cuts (times, sites) arrays into blocks, for graphs within the given bandwidth."""

    def __init__(self, shape: tuple[int, ...], bandwidth: int) -> None:
        n_times, n_sites = self.shape = shape
        n_bands = max(1, n_sites // max(_BAND, 32 * bandwidth))
        self.bands = []
        for band in range(n_bands):
            begin, end = band * n_sites // n_bands, (band + 1) * n_sites // n_bands
            low, high = max(begin - bandwidth, 0), min(end + bandwidth, n_sites)
            self.bands.append((slice(low, high), slice(begin - low, end - low)))
        firsts = range(0, n_times, LANES)
        self.periods = [slice(first, min(first + LANES, n_times)) for first in firsts]
        self.blocks = [Block(times, *band) for times in self.periods for band in self.bands]

    def column(self, values: NDArray[Any]) -> Column:
        """Cut a column of the regression into a (sites, times) array for each block."""
        exact = [np.array(values[t, s].T, np.float64, order="C") for t, s, _ in self.blocks]
        return Column(exact, [part.astype(np.float32) for part in exact])

    def ones(self) -> Column:
        """Return the intercept's column, whose blocks share their memory."""
        shapes = [(s.stop - s.start, t.stop - t.start) for t, s, _ in self.blocks]
        size = max(map(math.prod, shapes))
        exact, rough = np.ones(size), np.ones(size, np.float32)
        return Column(
            [exact[: math.prod(shape)].reshape(shape) for shape in shapes],
            [rough[: math.prod(shape)].reshape(shape) for shape in shapes],
        )

    def flags(self, one: Mask, seen: Mask, term: Mask) -> list[Bits]:
        """Cut up which cells are 1, which their neighbors see, and which are terms of the sum."""
        parts = []
        for times, sites, own in self.blocks:
            bits = one[times, sites] * np.uint8(_ONE) | seen[times, sites] * np.uint8(_SEEN)
            bits[:, own] |= term[times, sites][:, own] * np.uint8(_TERM)
            parts.append(np.ascontiguousarray(bits.T))
        return parts

    def windows(self, classes: Sequence[Neighbors]) -> list[tuple[Neighbors, ...]]:
        """Return each block's part of the graphs."""
        if len(self.bands) == 1:
            return [tuple(classes)] * len(self.blocks)
        parts = [tuple(g.window(s.start, s.stop) for g in classes) for s, _ in self.bands]
        return parts * len(self.periods)


@lru_cache(4)
def _without_edges(n_sites: int) -> Neighbors:
    return joined((), n_sites)


class SandwichParts(NamedTuple):
    """With ``g = d logit / d theta``, ``information`` is the sum of ``p (1 - p) g g'``.

    With ``u = (z - p) g``, ``meat`` is the sum of ``u_i (u_i + sum of neighbors' u_j)'``.
    Scores of cells that are not neighbors are uncorrelated. The last three hold each map's share
    of the gradient's first entry, and of the two matrices' first rows.
    """

    gradient: Floats
    information: Floats
    meat: Floats
    map_gradient: Floats
    map_information: Floats
    map_meat: Floats


@dataclass(frozen=True, eq=False)
class PseudoLikelihood:
    """A function of ``theta``: a coefficient for each column, then one for each class.

    Neighbors are centered at ``logistic(columns @ center)``, or not at all if ``center`` is empty.
    The first ``moving`` entries of ``center`` are theta's own, and derivatives follow them.
    ``windows`` and ``flags`` have an entry for each block.
    """

    blocks: Blocks
    windows: list[tuple[Neighbors, ...]]
    columns: list[Column]
    flags: list[Bits]
    n_jobs: int = 1

    def _block(self, b: int, rough: bool) -> tuple[tuple[Neighbors, ...], tuple[Any, ...], Bits]:
        """The kernel needs a class of neighbors. Without one it gets an empty one, coupled by 0."""
        columns = tuple([(each.rough if rough else each.exact)[b] for each in self.columns])
        return self.windows[b] or (_without_edges(len(self.flags[b])),), columns, self.flags[b]

    @property
    def _threads(self) -> int:
        return self.n_jobs if math.prod(self.blocks.shape) >= _WORTH_THREADS else 1

    def objective(
        self, scale: Floats, center: Floats, moving: int, rough: bool = False
    ) -> Objective:
        """Return the function of theta's leading entries over their ``scale``.

        A ``rough`` one takes half the time, and has about six digits.
        """
        kernel = _lattice.rough_pseudolikelihood if rough else _lattice.pseudolikelihood
        parts = [kernel(*self._block(b, rough), center, moving) for b in range(len(self.flags))]
        return summed(parts, self._threads).leading(scale)

    def sandwich_parts(
        self, theta: Floats, center: Floats, moving: int, graph: Neighbors
    ) -> SandwichParts:
        """Return what the variance of the gradient needs, in all and map by map."""
        p, n_bands, run = len(theta), len(self.blocks.bands), Run(n_jobs=self._threads)
        padded = theta if self.windows[0] else np.append(theta, 0.0)
        gradient, (information, meat), by_map = np.zeros(p), np.zeros((2, p, p)), []
        for period, times in enumerate(self.blocks.periods):
            scores = np.empty((p, len(graph), times.stop - times.start))

            def fill(b: int, scores: Floats = scores) -> tuple[Floats, ...]:
                *sums, local = _lattice.cell_scores(*self._block(b, False), center, moving, padded)
                block = self.blocks.blocks[b]
                scores[:, block.sites][:, block.own] = local[:p, block.own]
                return sums[0][:p], sums[1][:p, :p], sums[2][:, :p]

            def row(a: int, scores: Floats = scores) -> Floats:
                """Return a row of the meat, the first of them lane by lane."""
                around = graph.sums(scores[a])
                around += scores[a]
                if a:
                    return scores.reshape(p, -1) @ around.ravel()
                return np.asarray(np.einsum("psl,sl->lp", scores, around))

            filled = run.map(fill, range(period * n_bands, (period + 1) * n_bands), "")
            slopes, bends, by_lane = (reduce(add, each) for each in zip(*filled, strict=True))
            first, *rows = run.map(row, range(p), "")
            gradient += slopes
            information += bends
            meat += [first.sum(axis=0), *rows]
            by_map.append((scores[0].sum(axis=0), by_lane, first))
        by_kind = map(np.concatenate, zip(*by_map, strict=True))
        return SandwichParts(gradient, information, meat, *by_kind)
