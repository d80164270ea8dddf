"""The lattice model's log pseudo-likelihood and its derivatives, over blocks of cells.

A cell is one site at one time. A block holds a band of sites at up to 16 times, side by side,
with a rim of further sites that count only as neighbors. The terms of the blocks add up, so threads
can share them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core import lattice as _lattice
from netfield.kernels.lattice.neighbor_graph import LANES, Neighbors, joined
from netfield.runtime.arrays import Bits, Floats, Mask
from netfield.runtime.run import Run, raise_if_cancelled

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


class Derivatives(NamedTuple):
    """With ``g = d logit / d theta``, ``information`` is the sum of ``p (1 - p) g g'``."""

    value: float
    gradient: Floats
    hessian: Floats
    information: Floats


class SandwichParts(NamedTuple):
    """With ``u = (z - p) g``, ``meat`` is the sum of ``u_i (u_i + sum of neighbors' u_j)'``.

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

    def _block(
        self, b: int, rough: bool, scores: Floats | None, theta: Floats, *arguments: Any
    ) -> Floats:
        raise_if_cancelled()
        kernel: Any = _lattice.rough_pseudolikelihood if rough else _lattice.pseudolikelihood
        columns = tuple([(each.rough if rough else each.exact)[b] for each in self.columns])
        p, flags = len(theta), self.flags[b]
        if self.windows[b]:
            total: Floats = kernel(self.windows[b], columns, flags, theta, *arguments, scores)
            return total
        # The kernel needs a class of neighbors. It gets an empty one, whose entries are then cut.
        wider = None if scores is None else np.empty((p + 1, *flags.shape))
        empty = (_without_edges(len(flags)),)
        total = kernel(empty, columns, flags, np.append(theta, 0.0), *arguments, wider)
        if scores is not None and wider is not None:
            scores[:] = wider[:p]
        rows = total[1:].reshape(-1, p + 1)[:, :p]
        padding = [p + 1, 2 * p + 2] if len(rows) > 1 else []  # each matrix's last row
        return np.append(total[0], np.delete(rows, padding, axis=0))

    def _run(self) -> Run:
        n_times, n_sites = self.blocks.shape
        return Run(n_jobs=self.n_jobs if n_times * n_sites >= _WORTH_THREADS else 1)

    def derivatives(
        self, theta: Floats, center: Floats, moving: int, order: int = 2, rough: bool = False
    ) -> Derivatives:
        """Return the log pseudo-likelihood with derivatives up to an order; the rest are empty.

        A ``rough`` result takes half the time, and has about six digits.
        """

        def part(b: int) -> Floats:
            return self._block(b, rough, None, theta, center, moving, order)

        blocks = range(len(self.flags))
        parts = list(map(part, blocks)) if self.n_jobs == 1 else self._run().map(part, blocks, "")
        return _unpack(parts, len(theta))

    def sandwich_parts(
        self, theta: Floats, center: Floats, moving: int, graph: Neighbors
    ) -> SandwichParts:
        """Return what the variance of the gradient needs, in all and map by map."""
        p, bands = len(theta), self.blocks.bands
        parts, meat, by_map = [], np.zeros((p, p)), []
        for period, times in enumerate(self.blocks.periods):
            lanes = times.stop - times.start
            scores = np.empty((p, len(graph), lanes))

            def fill(b: int, scores: Floats = scores) -> Floats:
                block = self.blocks.blocks[b]
                local = np.empty((p, *self.flags[b].shape))
                part = self._block(b, False, local, theta, center, moving, 2)
                scores[:, block.sites][:, block.own] = local[:, block.own]
                return part

            def row(a: int, scores: Floats = scores) -> Floats:
                """Return a row of the meat, the first of them lane by lane."""
                around = graph.sums(scores[a])
                around += scores[a]
                if a:
                    return np.atleast_2d(scores.reshape(p, -1) @ around.ravel())
                return np.asarray(np.einsum("psl,sl->lp", scores, around))

            run = self._run()
            filled = run.map(fill, range(period * len(bands), (period + 1) * len(bands)), "")
            rows = run.map(row, range(p), "")
            total = sum(filled[1:], filled[0])
            parts.append(total[: -lanes * p])
            meat += [each.sum(axis=0) for each in rows]
            first = np.einsum("sl->l", scores[0]), total[-lanes * p :].reshape(lanes, p), rows[0]
            by_map.append(first)
        whole = _unpack(parts, p)
        by_kind = map(np.concatenate, zip(*by_map, strict=True))
        return SandwichParts(whole.gradient, whole.information, meat, *by_kind)


def _unpack(parts: list[Floats], p: int) -> Derivatives:
    total = sum(parts[1:], parts[0])
    matrices = total[1 + p :].reshape(2, -1, p)
    return Derivatives(float(total[0]), total[1 : 1 + p], matrices[0], matrices[1])
