"""The law of each map given the earlier ones (Theorem 2.1), and draws from it.

Arrays here have the sites in their sorted order. ``offset`` is the covariates' part of the logit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit

from netfield.containers.field.maps import Maps
from netfield.kernels.lattice.neighbor_graph import sums
from netfield.kernels.lattice.sampling import MAX_SWEEPS, draw_perfectly
from netfield.kernels.lattice.slabs import slabs
from netfield.lattice.cells import Cells
from netfield.lattice.structure import Structure
from netfield.runtime.arrays import Bits, Floats, Mask
from netfield.runtime.rng import generator
from netfield.runtime.run import Run, raise_if_cancelled
from netfield.runtime.settings import count, one_of

SamplerName: TypeAlias = Literal["perfect", "pgs", "gibbs"]
History: TypeAlias = Floats | Bits | Sequence[Mask]  # the earlier maps, latest last

_DRAWS_PER_TASK = 16  # at least, so that a task outweighs the cost of handing it to a thread
_MOST_TASKS = 64  # each keeps a total as large as the forecast


def _draws_by_task(draws: int) -> list[int]:
    """Share out draws. The tasks do not depend on n_jobs, so neither does the result."""
    n_tasks = min(_MOST_TASKS, -(-draws // _DRAWS_PER_TASK))
    return [len(range(task, draws, n_tasks)) for task in range(n_tasks)]


@dataclass(frozen=True)
class Sampling:
    """How maps are drawn. Gibbs sweeps begin at ``starts``, or else at the map before."""

    sampler: SamplerName = "perfect"
    sweeps: int = 100
    max_sweeps: int = MAX_SWEEPS
    starts: Bits | None = None

    def __post_init__(self) -> None:
        one_of(self.sampler, "sampler", ("perfect", "pgs", "gibbs"))
        for name in ("sweeps", "max_sweeps"):
            object.__setattr__(self, name, count(getattr(self, name), name))


@dataclass(frozen=True, eq=False)
class MapLaw:
    """A structure with the coefficients of its past neighbors, neighbor classes and lags."""

    structure: Structure
    past: Floats
    spatial: Floats
    temporal: Floats

    def history(self, maps: Maps) -> Floats:
        """Return maps as probabilities: a missing state, unless absorbed, is its map's mean."""
        states, absorbed = np.empty(maps.states.shape), np.zeros(len(maps.sites), bool)
        ones, counts = np.empty((2, len(states)))
        for rows in slabs(states):
            part = states[rows]
            part[:] = maps.sites.to_sorted(maps.states[rows])
            if self.structure.absorbing:
                ever = np.logical_or.accumulate(part == 1) | absorbed
                part[ever], absorbed = 1.0, ever[-1]
            ones[rows], counts[rows] = np.sum(part == 1, axis=1), np.sum(part == part, axis=1)
        prevalence = np.where(
            counts, ones / np.maximum(counts, 1), ones.sum() / (counts.sum() or 1)
        )
        for rows in slabs(states):
            np.copyto(states[rows], prevalence[rows, None], where=np.isnan(states[rows]))
        return states

    def _logits(self, offset: Floats, history: History) -> tuple[Floats, Floats]:
        """Return the logit from the covariates and past neighbors, and then with the lags too."""
        for coefficient, graph in zip(self.past, self.structure.past_graphs, strict=True):
            offset = offset + coefficient * sums(graph, history[-1])
        logit = offset
        for lag, coefficient in enumerate(self.temporal, 1):
            logit = logit + coefficient * history[-lag]
        return offset, logit

    def expected(self, offset: Floats, history: Floats) -> Floats:
        """Return each site's probability given the past, leaving out its present neighbors."""
        risk: Floats = expit(self._logits(offset, history)[1])
        return risk + (1 - risk) * history[-1] if self.structure.absorbing else risk

    def _large_scale(self, offset: Floats, history: History) -> tuple[Floats, Floats]:
        """Return the logit without the present neighbors, and what each site is centered at."""
        without_lags, logit = self._logits(offset, history)
        centering = self.structure.centering
        if centering in ("none", "half"):
            center = np.full(logit.shape, 0.5 * (centering == "half"))
        else:
            center = expit(logit if centering == "two-step" else without_lags)
        if self.structure.absorbing:
            return np.where(history[-1], np.inf, logit), np.where(history[-1], 1.0, center)
        return logit, center

    def _neighbor_term(self, values: Floats | Bits) -> Floats:
        """Return the neighbor sums of a map, each class times its coupling."""
        terms = (
            c * sums(g, values) for c, g in zip(self.spatial, self.structure.graphs, strict=True)
        )
        total: Floats = sum(terms, next(terms) if len(self.spatial) else np.zeros(values.shape))
        return total

    def conditional(
        self, offsets: Floats, cells: Cells, rows: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return each modelled cell's logit given all others, and its state less its center.

        Missing states are left out of the sums. A cell has no logit without its own covariates
        and earlier states, and an infinite one once it is absorbed.
        """
        history = [cells.lagged(lag)[rows] for lag in range(self.structure.memory, 0, -1)]
        logit, center = self._large_scale(offsets[rows], history)
        # Neighbor sums are differences of running totals. On this grid those are exact, so a
        # cell's own state cannot reach its logit even by rounding.
        grid = 2.0 ** (53 - logit.shape[1].bit_length())
        center = np.round(center * grid) / grid
        deviation = np.where(
            cells.seen[rows] & np.isfinite(logit), cells.lagged(0)[rows] - center, 0.0
        )
        known = cells.ready[rows] | np.isinf(logit)
        return np.where(known, logit + self._neighbor_term(deviation), np.nan), deviation

    def _steps(
        self, offsets: Floats, maps: Bits, sampling: Sampling, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Bits]]:
        """Fill the last maps, one for each offset, from those before.

        Yield each map after its field: the logits that its sites would have if no neighbor were 1.
        """
        structure, first = self.structure, len(maps) - len(offsets)
        coupling = self.spatial.tolist()
        keys = rng.integers(2**64, size=len(offsets), dtype=np.uint64).tolist()
        for t, (offset, key) in enumerate(zip(offsets, keys, strict=True), first):
            raise_if_cancelled()
            logit, center = self._large_scale(offset, maps[:t])
            field = logit - self._neighbor_term(center)
            if not coupling:
                maps[t] = rng.random(len(field)) < expit(field)
            elif sampling.sampler == "perfect" or (sampling.sampler == "pgs" and t == first):
                maps[t] = draw_perfectly(
                    structure.sampler, field, coupling, sampling.max_sweeps, key
                )
            else:
                if sampling.starts is not None:
                    start = sampling.starts[t]
                elif t:
                    start = maps[t - 1]
                else:
                    start = (rng.random(len(logit)) < expit(logit)).view(np.uint8)
                maps[t] = structure.sampler.gibbs(field, coupling, start, sampling.sweeps, key)
            yield field, maps[t]

    def _begin(self, initial: Floats, n_steps: int, rng: np.random.Generator) -> Bits:
        """Draw the first maps from their probabilities, leaving room for the steps after them."""
        maps = np.zeros((len(initial) + n_steps, initial.shape[1]), np.uint8)
        maps[: len(initial)] = rng.random(initial.shape) < initial
        return maps

    def trajectory(
        self, offsets: Floats, initial: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Bits:
        """Return the initial maps, followed by one for each offset."""
        maps = self._begin(initial, len(offsets), rng)
        for _ in self._steps(offsets, maps, sampling, rng):
            pass
        return maps

    def _risks(
        self, offsets: Floats, initial: Floats, sampling: Sampling, rng: np.random.Generator
    ) -> Floats:
        """Along one trajectory, return each site's probability given its neighbors.

        These average to the same forecast as the states do, with far less noise.
        """
        steps = self._steps(offsets, self._begin(initial, len(offsets), rng), sampling, rng)
        logits: Floats = np.array([field + self._neighbor_term(state) for field, state in steps])
        return expit(logits)

    def mean_risks(
        self, offsets: Floats, initial: Floats, sampling: Sampling, draws: int, run: Run
    ) -> Floats:
        """Return those probabilities averaged over many trajectories."""

        def total(task: tuple[int, int]) -> Floats:
            n_draws, seed = task
            stream, result = generator(seed), np.zeros(offsets.shape)
            for _ in range(n_draws):
                result += self._risks(offsets, initial, sampling, stream)
            return result

        shares = _draws_by_task(draws)
        seeds = run.rng.integers(2**63, size=len(shares)).tolist()
        totals = run.map(total, zip(shares, seeds, strict=True), "Forecast")
        mean: Floats = sum(totals[1:], totals[0]) / draws
        return mean
