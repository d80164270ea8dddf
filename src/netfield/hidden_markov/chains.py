"""A panel on its clock with its covariates, and what a set of onset times implies for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.containers.panel.visits import UNKNOWN, Visits, starts_of
from netfield.hidden_markov.parameters import Coefficients
from netfield.kernels.onsets.decoding import viterbi
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.scans import accumulate, reduce_runs

_WILDEST = 200.0  # of a predictor: the samplers multiply odds and hazards


@dataclass(frozen=True, eq=False)
class Chains:
    """Onsets are (subjects, sites) and count rows, as in a ``Draw``."""

    visits: Visits
    covariates: Floats  # a row for each step after a subject's first, the intercept leading
    first: Floats  # the initial model's covariates, a row a subject
    gaps: Floats | None = None  # in continuous time, the length of each move

    @cached_property
    def moves(self) -> Ints:
        """The rows at which a transition ends."""
        return np.flatnonzero(self.visits.position > 0)

    @cached_property
    def _move_steps(self) -> Ints:
        """Laid out like the states, since NumPy compares that much faster than a column."""
        steps = self.visits.position[self.moves].astype(np.int32)
        return np.repeat(steps[:, None], len(self.visits.sites), axis=1)

    def transitions(self, onsets: Ints) -> tuple[Mask, Mask]:
        """Return, for each move, the sites that were 1 before it and those that turn 1 in it."""
        repeated = np.repeat(onsets, self.visits.lengths - 1, axis=0)
        return repeated < self._move_steps, repeated == self._move_steps

    def states(self, onsets: Ints) -> Mask:
        return np.less_equal(onsets[self.visits.subject], self.visits.position[:, None])

    @cached_property
    def _seen_before(self) -> Ints:
        """(2, rows + 1, sites) running counts of observed ones, and of observed zeros."""
        states = self.visits.states
        counts = np.zeros((2, len(states) + 1, states.shape[1]), dtype=np.int32)
        for state, running in zip((1, 0), counts, strict=True):
            accumulate(np.add, states == state, running[1:])
        return counts

    @cached_property
    def _error_table(self) -> tuple[Ints, NDArray[np.float32]]:
        """Where each chain starts in a table of what ``errors`` returns, by onset and site."""
        visits, n = self.visits, len(self.visits.sites)
        subject = np.repeat(np.arange(len(visits.lengths)), visits.lengths + 1)
        at_onset = self._seen_before[:, np.arange(len(subject)) - subject]
        healthy = at_onset - self._seen_before[:, visits.starts[subject]]
        diseased = self._seen_before[:, visits.starts[subject + 1]] - at_onset
        counts = [healthy[0], diseased[1], healthy.sum(axis=0), diseased.sum(axis=0)]
        first = starts_of(visits.lengths + 1)[:-1, None] * n + np.arange(n)
        return first, np.stack(counts, axis=-1, dtype=np.float32).reshape(-1, 4)

    def errors(self, onsets: Floats | Ints) -> NDArray[np.float32]:
        """Return (subjects, sites, 4) false positives and negatives, and the chances of each."""
        first, table = self._error_table
        by_draw = np.ceil(onsets).astype(np.intp).reshape(-1, *first.shape)  # several, if joined
        cells: Ints = first + by_draw * onsets.shape[1]
        return table.take(cells.reshape(onsets.shape), axis=0)

    def first_observed_onsets(self) -> Ints:
        """Return the onsets of the running maximum of the observations."""
        never_seen = ~self.visits.known_since(1)
        return reduce_runs(np.add, never_seen, self.visits.starts[:-1], np.int32)

    def closest_onsets(self, rates: Floats) -> Draw:
        """Return the onsets that best match each site's own observations, without sampling.

        Each is at an observed 1, the earliest of equals; in continuous time, halfway up to it.
        """
        visits, starts = self.visits, self.visits.starts
        price = np.round(np.clip(-special.logit(rates), 1.0, 50.0))
        cost = self._seen_before[0] * price[0] - self._seen_before[1] * price[1]
        at_row = np.where(visits.states == 1, cost[:-1], np.inf)
        least = np.minimum(reduce_runs(np.minimum, at_row, starts[:-1]), cost[starts[1:]])
        lengths = visits.lengths[:, None]
        best = np.where(at_row == least[visits.subject], visits.position[:, None], lengths.max())
        onsets = np.minimum(reduce_runs(np.minimum, best, starts[:-1]), lengths)
        between = (onsets > 0) & (onsets < lengths) & (self.gaps is not None)
        return Draw.of(onsets - 0.5 * between)

    def logit(self, coefficients: Coefficients) -> Floats:
        """Return each cell's predictor with no frailty and every other site at 0."""
        logit = np.empty(self.visits.states.shape)
        offset = 0.0 if self.gaps is None else np.log(self.gaps)[:, None]
        logit[self.moves] = coefficients.base_predictor(self.covariates) + offset
        logit[self.visits.starts[:-1]] = coefficients.initial_logit(self.first)
        return np.clip(logit, -_WILDEST, _WILDEST, out=logit)

    def posterior(self, coefficients: Coefficients) -> OnsetPosterior:
        return OnsetPosterior(
            self.visits.starts,
            self.visits.states,
            self.logit(coefficients),
            coefficients.effect,
            coefficients.rates,
            self.gaps is not None,
            coefficients.loadings,
        )

    @cached_property
    def _by_length(self) -> list[tuple[Ints, Ints, Floats]]:
        """Subjects of one length, the cells of their (chains, length) arrays, and what was seen."""
        visits, n = self.visits, len(self.visits.sites)
        groups: list[tuple[Ints, Ints, Floats]] = []
        for length in np.unique(visits.lengths):
            subjects = np.flatnonzero(visits.lengths == length)
            rows = visits.starts[subjects, None, None] + np.arange(length)
            cells = (rows * n + np.arange(n)[:, None]).reshape(-1, length)
            seen = visits.states.take(cells)
            groups.append((subjects, cells, np.where(seen == UNKNOWN, np.nan, seen)))
        return groups

    def viterbi_onsets(self, coefficients: Coefficients, onsets: Ints) -> Ints:
        """Decode each site by itself, under the hazards that the others' given onsets imply."""
        logit = self.logit(coefficients)
        logit[self.moves] += self.transitions(onsets)[0] @ coefficients.effect
        hazard = special.expit(np.clip(logit, -30.0, 30.0))
        decoded = np.empty_like(onsets)
        for subjects, cells, seen in self._by_length:
            paths = viterbi(seen, hazard.take(cells), *np.tile(coefficients.rates, len(subjects)))
            healthy = cells.shape[1] - np.einsum("ij->i", paths, dtype=np.int32)
            decoded[subjects] = healthy.reshape(len(subjects), -1)
        return decoded


def require_possible(visits: Visits, rates: Floats) -> None:
    """Refuse a 1 followed by a 0 at a site whose two error rates are both zero."""
    impossible = visits.known_since(1) & (visits.states == 0) & (rates == 0).all(axis=0)
    if impossible.any():
        row, site = np.argwhere(impossible)[0]
        raise DataError(
            f"Site {visits.sites.tolist()[site]!r} is 0 for {visits.describe(row)}, after an "
            "earlier 1. That cannot happen with both error rates at 0; let one be positive."
        )


def require_sites_at_risk(chains: Chains, onsets: Floats | Ints) -> None:
    if not onsets[chains.visits.lengths > 1].any():
        raise DataError(
            "Every site is most likely 1 from each subject's first visit on, with the zeros as "
            "errors, so no site is at risk and nothing can be learned about spread. Check the "
            "coding of the states (positive=)."
        )
