"""A panel on its clock with its covariates, and what a set of onset times implies for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.containers.panel.time_grid import Grid, until_end, with_gaps
from netfield.containers.panel.visits import UNKNOWN, Visits, starts_of
from netfield.formulas.recipe import Recipe
from netfield.hidden_markov.parameters import Coefficients
from netfield.kernels.onsets.decoding import viterbi
from netfield.kernels.onsets.joint_states import Records
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.scans import accumulate, reduce_runs
from netfield.tables.columns.column import fold

_WILDEST = 200.0  # of a predictor: the samplers multiply odds and hazards


@dataclass(frozen=True, eq=False)
class Chains:
    """A row for each visit, skipped step, and step of follow-up after the last visit.

    A *move* leads from one row to the next. Onsets are (subjects, sites) and count rows, as in a
    ``Draw``.
    """

    visits: Visits
    covariates: Floats  # by move, the intercept leading
    first: Floats  # by subject: the covariates of its first states
    exposure: Floats  # by move: the time lived in it
    continuous: bool
    died: Mask  # by subject: whether its last move ends in a death that is modelled

    def by_row(self, by_move: Floats) -> Floats:
        """Give the first rows a filler of 1."""
        rows = np.ones((len(self.visits.states), *by_move.shape[1:]))
        rows[self.moves] = by_move
        return rows

    @cached_property
    def records(self) -> Records:
        visits, by_move = self.visits, (self.exposure, self.covariates)
        exposure, covariates = map(self.by_row, by_move)
        return Records(
            visits.starts,
            visits.states,
            exposure,
            self.died,
            covariates,
            self.first,
            self.continuous,
        )

    def followed_by(self, covariates: Floats, exposure: Floats) -> "Chains":
        """Add blank rows after each subject's last, given (subjects, moves) and (moves,) arrays."""
        visits, subjects = self.visits, len(self.first)
        after = np.repeat(visits.starts[1:], len(exposure))
        moves = after - np.repeat(np.arange(1, subjects + 1), len(exposure))
        states = np.insert(visits.states, after, UNKNOWN, axis=0)
        return replace(
            self,
            visits=replace(visits, states=states, lengths=visits.lengths + len(exposure)),
            covariates=np.insert(self.covariates, moves, np.concatenate(covariates), axis=0),
            exposure=np.insert(self.exposure, moves, np.tile(exposure, subjects)),
        )

    @cached_property
    def moves(self) -> Ints:
        """The rows at which a transition ends."""
        return np.flatnonzero(self.visits.position > 0)

    @cached_property
    def _move_steps(self) -> Ints:
        """Laid out like the states, since NumPy compares that much faster than a column."""
        steps = self.visits.position[self.moves].astype(np.int32)
        return np.repeat(steps[:, None], len(self.visits.sites), axis=1)

    def transitions(self, onsets: Floats | Ints) -> tuple[Mask, Mask]:
        """Return, for each move, the sites that were 1 before it and those that turn 1 in it."""
        repeated = np.repeat(onsets, self.visits.lengths - 1, axis=0)
        return repeated < self._move_steps, repeated == self._move_steps

    def states(self, onsets: Floats | Ints) -> Mask:
        return np.less_equal(onsets[self.visits.subject], self.visits.position[:, None])

    def time_in(self, states: NDArray[Any]) -> Floats:
        """Return the (moves, sites) steps in which (rows, sites) states hold, or about the time."""
        before = states[self.moves - 1].astype(float)
        if not self.continuous:
            return before
        return np.asarray(self.exposure[:, None] * (before + states[self.moves]) / 2)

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
        cells: Ints = first + np.ceil(onsets).astype(np.intp) * onsets.shape[1]
        return table.take(cells, axis=0)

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
        between = (onsets > 0) & (onsets < lengths) & self.continuous
        return Draw.of(onsets - 0.5 * between)

    def logit(self, coefficients: Coefficients) -> Floats:
        """Return each row's predictors, of the sites and of any death, with all else at 0."""
        logit = self.by_row(coefficients.move_predictors(self.covariates, self.exposure))
        first = coefficients.first_predictors(self.first)
        logit[self.visits.starts[:-1], : first.shape[1]] = first
        return np.clip(logit, -_WILDEST, _WILDEST, out=logit)

    def posterior(self, coefficients: Coefficients) -> OnsetPosterior:
        """Return the law from which the sampler draws. It knows no recovery."""
        observed, rates = self.visits.states, coefficients.rates
        effect, pairs, dies = coefficients.effect, coefficients.pairs, coefficients.spec.death
        if dies:  # one more site, which is never recorded and acts on none
            observed = np.insert(observed, len(effect), UNKNOWN, axis=1)
            rates = np.insert(rates, len(effect), 0.0, axis=1)
            effect, pairs = np.pad(effect, (0, 1)), None if pairs is None else np.pad(pairs, (0, 1))
            effect[:-1, -1] = coefficients.death_effect
        return OnsetPosterior(
            self.visits.starts,
            observed,
            self.logit(coefficients),
            effect,
            rates,
            self.continuous,
            coefficients.subject_effects,
            pairs,
            self.died if dies else None,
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


@dataclass(frozen=True, eq=False)
class Timeline:
    """A panel's rows on its clock, before any covariate is encoded."""

    grid: Grid
    lived: Floats  # by row: the share of its move that the subject lived through
    died: Mask

    @classmethod
    def of(cls, grid: Grid, death: bool) -> "Timeline":
        """With ``death`` the rows go on to the end of follow-up, if the panel records deaths."""
        visits = grid.visits
        if death and visits.died is not None:
            return cls(*until_end(grid), visits.died)
        return cls(grid, np.ones(len(visits.states)), np.zeros(len(visits.lengths), dtype=bool))

    def acts_from_middle(self, recipe: Recipe) -> bool:
        """Tell whether a formula reads the time as a number, and its hazards run through gaps.

        A hazard that is held at its value at the end of each gap would flatten a trend.
        """
        time = fold(self.grid.visits.time_name)
        kinds = [term.levels is None for term in recipe.terms if fold(term.variable) == time]
        return self.grid.continuous and bool(kinds) and all(kinds)

    def acting(self, recipe: Recipe) -> Visits:
        """Return the rows with the times at which the formula's covariates act."""
        visits = self.grid.visits
        if not self.acts_from_middle(recipe):
            return visits
        middle = visits.times.values - np.nan_to_num(visits.gaps) / 2
        return with_gaps(replace(visits, times=replace(visits.times, values=middle)), visits.gaps)

    def chains(self, covariates: Floats, first: Floats, unit: float = 1.0) -> Chains:
        """Hazards are per ``unit`` of time."""
        grid, later = self.grid, self.grid.visits.position > 0
        exposure = (self.lived * (grid.visits.gaps if grid.continuous else grid.step))[later] / unit
        return Chains(grid.visits, covariates, first, exposure, grid.continuous, self.died)


def require_possible(visits: Visits, rates: Floats) -> None:
    """Refuse a 1 followed by a 0 at a site whose two error rates are both zero."""
    impossible = visits.known_since(1) & (visits.states == 0) & (rates == 0).all(axis=0)
    if impossible.any():
        row, site = np.argwhere(impossible)[0]
        raise DataError(
            f"Site {visits.sites.tolist()[site]!r} is 0 for {visits.describe(row)}, after an "
            "earlier 1. That cannot happen with both error rates at 0; let one be positive, or "
            "set recovery=True."
        )


def require_sites_at_risk(chains: Chains, onsets: Floats | Ints) -> None:
    if not onsets[chains.visits.lengths > 1].any():
        raise DataError(
            "Every site is most likely 1 from each subject's first visit on, with the zeros as "
            "errors, so no site is at risk and nothing can be learned about spread. Check the "
            "coding of the states (positive=)."
        )
