"""The lasso estimate by stochastic EM: draw what is hidden, refit, and repeat."""

from dataclasses import dataclass

import numpy as np

from netfield.hidden_markov.identification import StartingPoint
from netfield.hidden_markov.sampled.complete import PSEUDO_COUNT, RIDGE, CompleteLikelihood
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.histories import HistoryLoss, Prior
from netfield.kernels.onsets.posterior import Draw
from netfield.onsets.stacked import refuse_fold
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run

_SWEEPS = 2  # between two refits
# Iterations in each window. They double, so a chain that settles late is judged on longer ones.
_WINDOWS = (6, 6, 8, 16, 16, 32, 32, 64, 64, 128, 128)
# For two successive windows: the squared change of a parameter's mean, over its variance within
# them. Noise gives under 1 and a steady drift 12. The error rates, being slowest, are held apart.
_STATIONARY = 2.0
_STATIONARY_RATE = 5.0
_POOLED_DRAWS = 8


@dataclass(frozen=True, eq=False)
class CompletedData:
    """The onsets' regression on some draws of what is hidden. The penalty is chosen on one."""

    model: CompleteLikelihood
    draws: list[Draw]
    prior: Prior

    @property
    def n_subjects(self) -> int:
        return len(self._followed)

    @property
    def _followed(self) -> Ints:
        """The subjects with more than one visit."""
        return np.flatnonzero(self.model.chains.visits.lengths > 1)

    @property
    def path_tolerance(self) -> float:
        """Another draw would differ by a unit of log-likelihood a parameter; solve well within."""
        loss = self.loss()
        return 0.1 * loss.size / max(loss.total, 1.0)

    def loss(self, subjects: Ints | None = None) -> HistoryLoss:
        kept = np.arange(len(self.draws[0].onsets)) if subjects is None else subjects
        prior = Prior(self.prior.center, self.prior.precision * len(self.draws))
        return HistoryLoss(self.model.onsets, self.model.known_histories(self.draws, kept), prior)

    def split(self, fold: Ints) -> list[tuple[HistoryLoss, HistoryLoss]]:
        subjects = self._followed
        onsets, last = (
            self.draws[0].onsets[subjects],
            self.model.chains.visits.lengths[subjects, None] - 1,
        )
        if len(np.unique(fold[((onsets > 0) & (onsets <= last)).any(axis=1)])) == 1:
            refuse_fold("onset")
        return [
            (self.loss(subjects[fold != held]), self.loss(subjects[fold == held]))
            for held in np.unique(fold)
        ]


class StochasticEM:
    """A Markov chain on the parameters, which ``settle`` runs until it has stopped drifting."""

    def __init__(
        self, model: CompleteLikelihood, start: StartingPoint, shrinkage: Shrinkage, run: Run
    ) -> None:
        self._model, self._start, self._shrinkage, self._run = model, start, shrinkage, run
        center = start.prior.center[model.spec.parts.onsets]
        self._prior = Prior(center, np.full(len(center), RIDGE))
        self.values, self.draw = start.values.copy(), start.draw
        self.iterations = 0
        self._recent: list[Draw] = []
        self._draw()
        self._tolerance = self.completed().path_tolerance

    def _draw(self) -> None:
        posterior = self._model.posterior(self.values)
        self.draw = posterior.sample(self.draw, _SWEEPS, self._run.rng, self._run.n_jobs)
        self._recent = [*self._recent, self.draw][-_POOLED_DRAWS:]

    def completed(self) -> CompletedData:
        return CompletedData(self._model, [self.draw], self._prior)

    def _iterate(self, penalty: float) -> Floats:
        transition = self._model.spec.parts.onsets
        loss = self.completed().loss()
        start = self.values[transition]
        self.values[transition] = loss.solve(penalty, self._shrinkage, start, self._tolerance)[0]
        self._model.maximize_rest(self.values, self.draw, PSEUDO_COUNT)
        np.copyto(self.values, self._start.values, where=~self._start.free)
        self.iterations += 1
        self._draw()
        return self.values.copy()

    def pilot_penalty(self) -> float:
        """Return the standard deviation of a null effect's mean score, a penalty to start from."""
        onsets = self.draw.onsets
        events = np.sum((onsets > 0) & (onsets < self._model.chains.visits.lengths[:, None]))
        at_risk = self.completed().loss().total + 1.0
        return float(0.5 * np.sqrt((events + 1.0) / onsets.shape[1]) / at_risk)

    def settle(self, penalty: float) -> tuple[Floats, bool]:
        """Return the mean estimate at this penalty, and whether the chain became stationary."""
        earlier, stationary = None, False
        for length in self._run.track(_WINDOWS, "Stochastic EM"):
            window = np.array([self._iterate(penalty) for _ in range(length)])
            stationary = earlier is not None and self._alike(earlier, window)
            if stationary:
                break
            earlier = window
        return window.mean(axis=0), stationary

    def sparse(self, penalty: float, mean: Floats) -> tuple[Floats, bool]:
        """A mean of sparse estimates is not sparse; the lasso on several draws together is."""
        estimate, transition = mean.copy(), self._model.spec.parts.onsets
        pooled = CompletedData(self._model, self._recent, self._prior).loss()
        estimate[transition], solved = pooled.solve(
            penalty, self._shrinkage, mean[transition], 1e-7
        )
        return np.where(self._start.free, estimate, self._start.values), solved

    def _alike(self, earlier: Floats, later: Floats) -> bool:
        shift = (later.mean(axis=0) - earlier.mean(axis=0)) ** 2
        noise = (earlier.var(axis=0, ddof=1) + later.var(axis=0, ddof=1)) / 2
        drift = shift / (noise + 1e-6)
        overall, of_rates = (
            drift[part].sum() / max(np.count_nonzero(noise[part] > 1e-12), 1)  # of those that move
            for part in (slice(None), self._model.spec.parts.rates)
        )
        return bool(overall < _STATIONARY and of_rates < _STATIONARY_RATE)
