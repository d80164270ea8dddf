"""Gibbs sampling of hidden onset times and frailties, on arrays that the model has checked."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from netfield.kernels._core import hidden_markov as _hidden_markov
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run

_BATCH = 64  # the sampler spreads so many sweeps evenly
_SHARE = 60_000  # cells that are worth a task of their own
_MOST_HELD = 2**24  # onsets, over the sweeps of a batch


class Quadrature(NamedTuple):
    """Weighted values that stand for the law of each subject's frailty: ``starts[i]`` onward."""

    starts: Ints
    value: Floats
    weight: Floats

    @classmethod
    def at(cls, values: Floats) -> "Quadrature":
        return cls(np.arange(len(values) + 1), values, np.ones(len(values)))

    def means(self) -> Floats:
        return np.add.reduceat(self.value * self.weight, self.starts[:-1])


class Draw(NamedTuple):
    """What is hidden: (subjects, sites) onsets, each subject's standard frailty, and its law.

    Onsets count visits: 0 is a site that starts at 1, 2.5 lies halfway from the third visit to the
    fourth, and a subject's number of visits means none. On a grid they are whole.
    """

    onsets: Floats
    frailty: Floats
    nodes: Quadrature

    @classmethod
    def of(cls, onsets: Floats | Ints, frailty: Floats | None = None) -> "Draw":
        """Return a draw whose frailties are known: by default, to be zero."""
        known = np.zeros(len(onsets)) if frailty is None else frailty
        return cls(np.asarray(onsets, dtype=float), known, Quadrature.at(known))

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        """Return one draw that lists the subjects of each of these in turn."""
        if len(draws) == 1:
            return draws[0]
        onsets, frailty, nodes = zip(*draws, strict=True)
        starts, value, weight = zip(*nodes, strict=True)
        whole = Quadrature(
            np.append(0, np.diff(starts).cumsum()), *map(np.concatenate, (value, weight))
        )
        return cls(np.concatenate(onsets), np.concatenate(frailty), whole)


@dataclass(frozen=True, eq=False)
class OnsetPosterior:
    """The law of what is hidden given the observations.

    Subject i has the rows ``starts[i]:starts[i + 1]`` of ``observed`` (negative where missing) and
    of ``logit``. That is the predictor of an onset with every other site at 0: its log odds or, if
    time is ``continuous``, the log of its hazard times the gap. In a first row it is the log odds
    of starting at 1. ``effect`` is [source, target], and ``rates`` holds each site's false positive
    rate above its false negative rate. ``loadings`` multiply the frailty: later, and at first.
    """

    starts: Ints
    observed: Ints
    logit: Floats
    effect: Floats
    rates: Floats
    continuous: bool = False
    loadings: tuple[float, float] | None = None

    def logit_given(self, frailty: Floats) -> Floats:
        """Return the predictors of subjects with these frailties."""
        later, first = self.loadings or (0.0, 0.0)
        shift = np.repeat(later * frailty, np.diff(self.starts))
        shift[self.starts[:-1]] = first * frailty
        return self.logit + shift[:, None]

    def _sweep(
        self, draw: Draw, sweeps: int, key: int, each: bool = False, average: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return the last onsets and, if asked, those of each sweep and the average chances."""
        logit = self.logit if self.loadings is None else self.logit_given(draw.frailty)
        law = self.starts, self.observed, logit, self.effect, self.rates, self.continuous
        return _hidden_markov.sample_onsets(*law, draw.onsets, sweeps, key, each, average)

    def _with_frailties(self, onsets: Floats, rng: np.random.Generator) -> Draw:
        later, first = self.loadings or (0.0, 0.0)
        law = self.starts, self.observed, self.logit, self.effect, self.rates, self.continuous
        found = _hidden_markov.weigh_frailties(*law, onsets, later, first, stream_key(rng))
        return Draw(onsets, found[0], Quadrature(*found[1:]))

    def draws(self, draw: Draw, sweeps: int, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield the draw after each of more sweeps."""
        if self.loadings is not None:
            for _ in range(sweeps):
                draw = self._with_frailties(self._sweep(draw, 1, stream_key(rng))[0], rng)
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
        if self.loadings is not None:
            return deque(self.draws(draw, sweeps, rng), maxlen=1)[0]

        def sweep(share: tuple[int, int, int]) -> Floats:
            first, end, key = share
            starts, rows = self.starts[first : end + 1], slice(*self.starts[[first, end]])
            own = replace(
                self,
                starts=starts - starts[0],
                observed=self.observed[rows],
                logit=self.logit[rows],
            )
            return own._sweep(draw._replace(onsets=draw.onsets[first:end]), sweeps, key)[0]

        bounds = np.linspace(0, len(draw.onsets), 2 + self.logit.size // _SHARE).astype(int)
        shares = [(first, end, stream_key(rng)) for first, end in pairwise(np.unique(bounds))]
        return draw._replace(onsets=np.vstack(Run(n_jobs=n_jobs).map(sweep, shares, "Subjects")))

    def probabilities(self, draw: Draw, sweeps: int, rng: np.random.Generator) -> Floats:
        """Return each cell's probability of being 1, averaged over the sweeps."""
        if self.loadings is None:
            return self._sweep(draw, sweeps, stream_key(rng), average=True)[2]
        total = np.zeros(self.logit.shape)
        for _ in range(sweeps):
            onsets, _, chances = self._sweep(draw, 1, stream_key(rng), average=True)
            draw = self._with_frailties(onsets, rng)
            total += chances
        return total / sweeps
