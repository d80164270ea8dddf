"""The score and information of the observations themselves, from draws of what is hidden.

By Fisher's identity the score is the posterior mean of the complete-data score. By that of Louis
(1982) the information is the mean complete-data information less that score's posterior variance.
Two independent chains estimate both. Their difference, summed over subjects, gives the Monte Carlo
error and frees the variance of the bias that autocorrelation would bring.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from netfield.hidden_markov.sampled.complete import CompleteLikelihood, Derivatives
from netfield.kernels import dense
from netfield.kernels.onsets.histories import Scores
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_Result = TypeVar("_Result")

_THINNING = 4  # what varies little between draws is taken from one in so many
# The adjustment for bias is itself an estimate. It fades out as it comes to add this share to the
# variance, which happens only where there are too few subjects for a first-order theory.
_MOST_NOISE = 0.25


def _thinned(draws: int) -> int:
    return len(range(0, draws, _THINNING))


def faded(weights: Floats, noise: float) -> Floats:
    """Shrink the subjects' weights in the adjustment for bias, given their mean square."""
    return weights / (1 + (noise / _MOST_NOISE) ** 2)


class _Chain:
    """Sums over one chain's draws at fixed parameters."""

    def __init__(
        self, model: CompleteLikelihood, values: Floats, law: OnsetPosterior, draw: Draw, seed: int
    ) -> None:
        self._model, self._values, self._law = model, values, law
        self._rng, self._unweighed = np.random.default_rng(seed), list[Draw]()
        self.draw, self.draws, self.weighed = draw, 0, 0
        self.scores = np.zeros((len(draw.onsets), len(values)), dtype=np.float32)
        self.subject_means = np.zeros((len(draw.onsets), 1 + model.spec.subtypes))
        self.traces = np.zeros(len(draw.onsets))

    def _further(self, draws: int) -> Iterator[tuple[Derivatives, bool]]:
        """Add more draws to the sums. Yield their derivatives, and whether thinning keeps them."""
        for draw in self._law.draws(self.draw, draws, self._rng):
            found, nodes = Derivatives(self._model, self._values, draw), draw.nodes
            self.scores += found.scores
            if self._model.spec.n_hidden:
                subtypes = np.eye(self._model.spec.subtypes)[nodes.subtype]
                self.subject_means += nodes.means(np.column_stack([nodes.frailty, subtypes]))
            if is_kept := self.draws % _THINNING == 0:
                self._unweighed.append(draw.as_known())
            self.draw, self.draws = draw, self.draws + 1
            yield found, is_kept

    def advance(self, draws: int) -> None:
        deque(self._further(draws), maxlen=0)

    def measure(self, draws: int) -> tuple[Floats, Floats]:
        """Burn in and draw; return the summed information, thinned, and squares of the scores.

        Of the squares, only the lower blocks are filled.
        """
        self.draw = self._law.sample(self.draw, max(draws // 4, 2), self._rng)
        information, squares = np.zeros((2, len(self._values), len(self._values)))
        for found, is_kept in self._further(draws):
            dense.add_lower_gram(found.scores, squares)
            if is_kept:
                found.add_information(information)
                if self._model.spec.n_hidden:
                    weight = math.sqrt(draws / _thinned(draws))
                    dense.add_lower_gram(weight * found.node_deviations(), squares)
        return information, squares

    def weigh(self, covariance: Floats) -> None:
        """Add each subject's trace(covariance (score score' - information)) to ``traces``."""
        while self._unweighed:
            found = Derivatives(self._model, self._values, self._unweighed.pop())
            self.traces += dense.quadratic_forms(found.scores, covariance) - found.traces(
                covariance
            )
            self.weighed += 1


class LouisExpansion:
    """The observed log-likelihood's score and curvature at one point."""

    def __init__(
        self, model: CompleteLikelihood, values: Floats, starts: list[Draw], draws: int, run: Run
    ) -> None:
        self.n_jobs = run.n_jobs
        law = model.posterior(values)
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
    def subject_means(self) -> Floats | None:
        """Given its records: each subject's standard frailty, and its chance of each subtype."""
        total = self._chains[0].subject_means + self._chains[1].subject_means
        return total / (2 * self.draws) if total.any() else None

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
            weights[::-1, :, 0] += faded(extra, noise)
        weights /= 2 * self.draws
        first, second = (each.scores * w for each, w in zip(self._chains, weights, strict=True))
        return first + second, np.subtract(first, second, out=first)
