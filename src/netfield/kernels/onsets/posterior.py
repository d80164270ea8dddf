"""Gibbs sampling of hidden onset times and subjects' effects, on arrays that are checked."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netfield.kernels._core import hidden_markov as _hidden_markov
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run

_BATCH = 64  # the sampler spreads so many sweeps evenly
_SHARE = 60_000  # cells that are worth a task of their own
_MOST_HELD = 2**24  # onsets, over the sweeps of a batch


class Quadrature(NamedTuple):
    """Weighted nodes for the law of each subject's frailty and subtype: ``starts[i]`` onward."""

    starts: Ints
    frailty: Floats
    subtype: Ints
    weight: Floats

    def means(self, values: Floats) -> Floats:
        """Average (nodes, columns) values over each subject's nodes."""
        return np.add.reduceat(values * self.weight[:, None], self.starts[:-1])


class Draw(NamedTuple):
    """What is hidden: (subjects, sites) onsets, a standard frailty and a subtype, and their law.

    Onsets count visits: 0 is a site that starts at 1, 2.5 lies halfway from the third visit to the
    fourth, and a subject's number of visits means none. On a grid they are whole.
    """

    onsets: Floats
    frailty: Floats
    subtype: Ints
    nodes: Quadrature

    @classmethod
    def of(
        cls, onsets: Floats | Ints, frailty: Floats | None = None, subtype: Ints | None = None
    ) -> "Draw":
        """Return a draw whose frailties and subtypes are known: by default, to be zero."""
        n = len(onsets)
        known = (
            np.zeros(n) if frailty is None else frailty,
            np.zeros(n, dtype=np.int64) if subtype is None else subtype,
        )
        nodes = Quadrature(np.arange(n + 1), *known, np.ones(n))
        return cls(np.asarray(onsets, dtype=float), *known, nodes)

    def as_known(self) -> "Draw":
        """Return a copy in which the drawn frailty and subtype stand for their law."""
        return Draw.of(self.onsets.copy(), self.frailty, self.subtype)


class SubjectEffects(NamedTuple):
    """What a subtype and a frailty add to the predictors: at the first visit, and later."""

    log_shares: Floats
    shifts: Floats  # (subtypes, 2, sites)
    loadings: Floats  # two, or none without a frailty

    def of(self, frailty: Floats, subtype: Ints) -> Floats:
        """Return the (subjects, 2, sites) sums."""
        own = self.shifts[subtype]
        return own + frailty[:, None, None] * self.loadings[:, None] if len(self.loadings) else own

    def by_row(self, frailty: Floats, subtype: Ints, starts: Ints) -> Floats:
        """Return the (rows, sites) sums for subjects with these rows."""
        own = self.of(frailty, subtype)
        rows = np.repeat(own[:, 1], np.diff(starts), axis=0)
        rows[starts[:-1]] = own[:, 0]
        return rows


@dataclass(frozen=True, eq=False)
class OnsetPosterior:
    """The law of what is hidden given the observations.

    Subject i has the rows ``starts[i]:starts[i + 1]`` of ``observed`` (negative where missing) and
    of ``logit``. That is the predictor of an onset with every other site at 0: its log odds or, if
    time is ``continuous``, the log of its hazard times the gap. In a first row it is the log odds
    of starting at 1. ``effect`` is [source, target], as are any ``pairs`` among the first states.
    ``rates`` holds each site's false positive rate above its false negative rate.

    Given ``died``, those arrays have a last column for death, which is in no draw. Its ``logit`` is
    a log hazard times the time lived, under either clock.
    """

    starts: Ints
    observed: Ints
    logit: Floats
    effect: Floats
    rates: Floats
    continuous: bool = False
    subject_effects: SubjectEffects | None = None
    pairs: Floats | None = None
    died: Mask | None = None

    def _law(
        self, logit: Floats, onsets: Floats
    ) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats, bool, bool, Floats]:
        """Return the kernels' first arguments."""
        pairs, dies = np.empty(0) if self.pairs is None else self.pairs, self.died is not None
        if self.died is not None:
            onsets = np.column_stack([onsets, np.diff(self.starts) - self.died])
        model = self.effect, pairs, self.rates, dies, self.continuous
        return self.starts, self.observed, logit, *model, onsets

    def _sweep(
        self, draw: Draw, sweeps: int, key: int, each: bool = False, average: bool = False
    ) -> tuple[Floats, ...]:
        """Return the last onsets and, if asked, those of each sweep and the average chances."""
        logit, sites = self.logit, draw.onsets.shape[1]
        if self.subject_effects is not None:
            logit = logit.copy()
            logit[:, :sites] += self.subject_effects.by_row(draw.frailty, draw.subtype, self.starts)
        law = self._law(logit, draw.onsets)
        found = _hidden_markov.sample_onsets(*law, sweeps, key, each, average)
        return tuple(array[..., :sites] for array in found)

    def _with_effects(self, onsets: Floats, rng: np.random.Generator) -> Draw:
        assert self.subject_effects is not None
        law = *self._law(self.logit, onsets), *self.subject_effects
        found = _hidden_markov.draw_subject_effects(*law, stream_key(rng))
        return Draw(onsets, *found[:2], Quadrature(*found[2:]))

    def draws(self, draw: Draw, sweeps: int, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield the draw after each of more sweeps."""
        if self.subject_effects is not None:
            for _ in range(sweeps):
                draw = self._with_effects(self._sweep(draw, 1, stream_key(rng))[0], rng)
                yield draw
            return
        batch = min(_BATCH, 1 + _MOST_HELD // draw.onsets.size)
        for done in range(0, sweeps, batch):
            more = min(batch, sweeps - done)
            for onsets in self._sweep(draw, more, stream_key(rng), each=True)[1]:
                draw = draw._replace(onsets=onsets)
                yield draw

    def sample(self, draw: Draw, sweeps: int, rng: np.random.Generator, n_jobs: int = 1) -> Draw:
        """Return the draw after more sweeps. The subjects' shares do not depend on ``n_jobs``."""
        if self.subject_effects is not None:
            return deque(self.draws(draw, sweeps, rng), maxlen=1)[0]

        def sweep(share: tuple[int, int, int]) -> Floats:
            first, end, key = share
            starts, rows = self.starts[first : end + 1], slice(*self.starts[[first, end]])
            own = replace(
                self,
                starts=starts - starts[0],
                observed=self.observed[rows],
                logit=self.logit[rows],
                died=None if self.died is None else self.died[first:end],
            )
            return own._sweep(draw._replace(onsets=draw.onsets[first:end]), sweeps, key)[0]

        bounds = np.linspace(0, len(draw.onsets), 2 + self.logit.size // _SHARE).astype(int)
        shares = [(first, end, stream_key(rng)) for first, end in pairwise(np.unique(bounds))]
        return draw._replace(onsets=np.vstack(Run(n_jobs=n_jobs).map(sweep, shares, "Subjects")))

    def probabilities(self, draw: Draw, sweeps: int, rng: np.random.Generator) -> Floats:
        """Return each cell's probability of being 1, averaged over the sweeps."""
        if self.subject_effects is None:
            return self._sweep(draw, sweeps, stream_key(rng), average=True)[2]
        total = np.zeros((len(self.logit), draw.onsets.shape[1]))
        for _ in range(sweeps):
            onsets, _, chances = self._sweep(draw, 1, stream_key(rng), average=True)
            draw = self._with_effects(onsets, rng)
            total += chances
        return total / sweeps
