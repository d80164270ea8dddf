"""The score and information of the observations themselves, from draws of what is hidden.

By Fisher's identity the score is the posterior mean of the complete-data score. By that of Louis
(1982) the information is the mean complete-data information less that score's posterior variance.
Two independent chains estimate both. Their difference, summed over subjects, gives the Monte Carlo
error and frees the variance of the bias that autocorrelation would bring.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

from netfield.hidden_markov.complete import CompleteLikelihood, Derivatives
from netfield.kernels import dense
from netfield.kernels.onsets.histories import Scores
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_Result = TypeVar("_Result")

_BATCH_ROWS = 512  # few subjects need many draws, which are then taken together
_THINNING = 4  # what varies little between draws is taken from one in so many
# The adjustment for bias is itself an estimate. It fades out as it comes to add this share to the
# variance, which happens only where there are too few subjects for a first-order theory.
_MOST_NOISE = 0.25


def _thinned(draws: int) -> int:
    return len(range(0, draws, _THINNING))


def _add_by_subject(total: Scores, rows: Scores) -> None:
    """Add the rows of one or more draws."""
    total += rows if len(rows) == len(total) else rows.reshape(-1, *total.shape).sum(axis=0)


class _Chain:
    """Sums over one chain's draws at fixed parameters."""

    def __init__(
        self, model: CompleteLikelihood, values: Floats, law: OnsetPosterior, draw: Draw, seed: int
    ) -> None:
        self._model, self._values, self._law = model, values, law
        self._rng, self._unweighed = np.random.default_rng(seed), list[Draw]()
        self.draw, self.draws, self.weighed = draw, 0, 0
        self.scores = np.zeros((len(draw.onsets), len(values)), dtype=np.float32)
        self.excess, self.frailty, self.traces = np.zeros((3, len(draw.onsets)))

    def _batches(self, draws: Iterable[Draw]) -> Iterator[list[Draw]]:
        source, size = iter(draws), max(_BATCH_ROWS // len(self.scores), 1)
        while batch := list(islice(source, size)):
            yield batch

    def _derivatives(self, draws: list[Draw]) -> Derivatives:
        return Derivatives(self._model, self._values, Draw.joined(draws))

    def _add(self, batch: list[Draw]) -> tuple[Derivatives, list[Draw]]:
        """Return the batch's derivatives, and those of its draws that thinning keeps."""
        found, kept = self._derivatives(batch), batch[-self.draws % _THINNING :: _THINNING]
        _add_by_subject(self.scores, found.scores)
        if self._model.spec.frailty:
            self.frailty += sum(draw.nodes.means() for draw in batch)
        else:
            # The intercepts' scores add up to a subject's onsets, or first 1s, less those expected.
            later, first = (found.scores[:, each].sum(axis=1) for each in self._model.intercepts)
            _add_by_subject(self.excess, later * (later + 2 * first) - found.variance)
        self._unweighed += [Draw.of(draw.onsets.copy(), draw.frailty) for draw in kept]
        self.draw, self.draws = batch[-1], self.draws + len(batch)
        return found, kept

    def advance(self, draws: int) -> None:
        for batch in self._batches(self._law.draws(self.draw, draws, self._rng)):
            self._add(batch)

    def measure(self, draws: int) -> tuple[Floats, Floats]:
        """Burn in and draw; return the summed information, thinned, and squares of the scores.

        Of the squares, only the lower blocks are filled.
        """
        self.draw = self._law.sample(self.draw, max(draws // 4, 2), self._rng)
        information, squares = np.zeros((2, len(self._values), len(self._values)))
        for batch in self._batches(self._law.draws(self.draw, draws, self._rng)):
            found, kept = self._add(batch)
            dense.add_lower_gram(found.scores, squares)
            if kept:
                found = found if len(batch) == 1 else self._derivatives(kept)
                found.add_information(information)
                if self._model.spec.frailty:
                    weight = math.sqrt(draws / _thinned(draws))
                    dense.add_lower_gram(weight * found.frailty_deviations(), squares)
        return information, squares

    def weigh(self, covariance: Floats) -> None:
        """Add each subject's trace(covariance (score score' - information)) to ``traces``."""
        for batch in self._batches(reversed(self._unweighed)):
            found = self._derivatives(batch)
            _add_by_subject(self.traces, dense.quadratic_forms(found.scores, covariance))
            _add_by_subject(self.traces, -found.traces(covariance))
        self.weighed += len(self._unweighed)
        self._unweighed.clear()


class LouisExpansion:
    """The observed log-likelihood's score and curvature at one point."""

    def __init__(
        self, model: CompleteLikelihood, values: Floats, starts: list[Draw], draws: int, run: Run
    ) -> None:
        self.n_jobs = run.n_jobs
        law = model.chains.posterior(model.coefficients(values))
        self._chains = [
            _Chain(model, values, law, start, seed)
            for start, seed in zip(starts, run.rng.integers(2**63, size=2), strict=True)
        ]
        (self.complete, squares), other = self._each(lambda chain: chain.measure(draws))
        mean, spread = self.scores()

        def average(rows: slice) -> None:
            self.complete[rows] += other[0][rows]
            self.complete[rows] /= 2 * _thinned(draws)
            squares[rows] += other[1][rows]
            squares[rows] /= 2 * draws

        dense.each(average, dense.blocks(len(values)), self.n_jobs)
        dense.add_lower_gram(spread, squares, self.n_jobs)
        np.subtract(self.complete, squares, out=squares)
        self.observed = dense.gram(mean, squares, self.n_jobs)

    def _each(self, work: Callable[[_Chain], _Result]) -> list[_Result]:
        return Run(n_jobs=self.n_jobs).map(work, self._chains, "Chains")

    @property
    def draws(self) -> int:
        """By each chain."""
        return self._chains[0].draws

    @property
    def latest(self) -> list[Draw]:
        return [chain.draw for chain in self._chains]

    @property
    def frailty(self) -> Floats:
        """Each subject's posterior mean, in standard deviations."""
        return np.asarray(np.mean([chain.frailty for chain in self._chains], axis=0) / self.draws)

    @property
    def excess(self) -> Floats:
        """Twice each subject's score for the variance of a frailty that the model lacks.

        The frailty is taken to act on the first states too. Their own spread is left out, since
        sites that acted on each other before the first visit would explain it as well.
        """
        return np.asarray(np.mean([chain.excess for chain in self._chains], axis=0) / self.draws)

    def draw(self, draws: int) -> None:
        self._each(lambda chain: chain.advance(draws))

    def scores(self, covariance: Floats | None = None) -> tuple[Scores, Scores]:
        """Return the subjects' scores, and rows whose outer products sum to their sum's variance.

        Given the estimates' covariance V, the scores are adjusted so that their root is free of the
        first-order bias of maximum likelihood. The adjustment of Firth (1993) is half the
        expectation of U trace(V (U U' - J)), for a subject's score U and information J. By Louis's
        identity U U' - J is the posterior mean of the same in complete data. The sum over subjects
        estimates the expectation, with each chain's scores weighted by the other's traces.
        """
        weights = np.ones((2, len(self._chains[0].traces), 1), dtype=np.float32)
        if covariance is not None:
            self._each(lambda chain: chain.weigh(covariance))
            extra = np.array([chain.traces / (2 * chain.weighed) for chain in self._chains])
            noise = max(float(np.mean(extra[0] * extra[1])), 0.0)
            weights[::-1, :, 0] += extra / (1 + (noise / _MOST_NOISE) ** 2)
        weights /= 2 * self.draws
        first, second = (each.scores * w for each, w in zip(self._chains, weights, strict=True))
        return first + second, np.subtract(first, second, out=first)
