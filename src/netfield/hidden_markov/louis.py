"""Bias correction and variance from the likelihood of the observations themselves.

By Fisher's identity its score is the posterior mean of the complete-data score. By that of Louis
(1982) its information is the mean complete-data information less that score's posterior variance.
Two independent chains estimate both. Their difference, summed over subjects, gives the Monte Carlo
error and frees the variance of the bias that autocorrelation would bring.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from netfield.hidden_markov.complete import CompleteLikelihood
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import Run

_SWEEPS = 3
_BURN_IN = 10
_MAX_STEPS = 20
_MAX_DRAWS = 2000  # by each chain, in one step
_RIDGE = 0.01  # the precision of a prior with SD 10, which keeps a step finite
_UNINFORMED = 2.0  # a standard error of log odds past which the data have said nothing
_PRIOR = 1.0  # the precision with which an effect that was given up still counts
_LEAST_SHARE = 0.02  # of the complete data's information, below which none is taken to be left


@dataclass(eq=False)
class _Chain:
    onsets: Ints
    rng: np.random.Generator
    scores: Floats  # (subjects, parameters), summed over the draws
    draws: int = 0

    def advance(
        self, model: CompleteLikelihood, values: Floats, draws: int, with_information: bool
    ) -> tuple[Floats, Floats]:
        """Add draws; return the sums of their information and of their scores' outer products."""
        posterior = model.chains.posterior(model.dynamics(values))
        information, squares = np.zeros((2, len(values), len(values)))
        for _ in range(draws):
            sweeps = _SWEEPS if self.draws else _BURN_IN
            self.onsets = posterior.sample(self.onsets, sweeps, self.rng)
            scores, hessian = model.derivatives(values, self.onsets, with_information)
            self.scores += scores
            self.draws += 1
            if hessian is not None:
                information += hessian
                squares += scores.T @ scores
        return information, squares


@dataclass(frozen=True, eq=False)
class Correction:
    values: Floats
    covariance: Floats
    monte_carlo_covariance: Floats
    estimable: Mask
    steps: int
    draws: int
    failure: str | None


class _Expansion:
    """The observed log-likelihood's score and curvature at one point."""

    def __init__(
        self, model: CompleteLikelihood, values: Floats, onsets: list[Ints], run: Run
    ) -> None:
        self._model, self._values, self._threads = model, values, Run(n_jobs=run.n_jobs)
        subjects = len(onsets[0])
        self.chains = [
            _Chain(start, np.random.default_rng(seed), np.zeros((subjects, len(values))))
            for start, seed in zip(onsets, run.rng.integers(2**63, size=2), strict=True)
        ]
        # The information is a sum over subjects, so few subjects need more draws.
        draws = int(np.clip(10_000 / subjects, 10, 100))
        information, squares = np.sum(self.draw(draws, True), axis=0) / (2 * draws)
        cross = self.chains[0].scores.T @ self.chains[1].scores / draws**2
        self.complete = information + _RIDGE * np.eye(len(values))
        self.observed = self.complete - squares + (cross + cross.T) / 2

    def draw(self, draws: int, with_information: bool = False) -> list[tuple[Floats, Floats]]:
        return self._threads.map(
            lambda chain: chain.advance(self._model, self._values, draws, with_information),
            self.chains,
            "Chains",
        )

    def inverse(self, among: Mask, prior: Floats | float = 0.0) -> tuple[Floats, Mask]:
        """Invert the information, plus a prior's precisions; mark what leans on flat directions."""
        inverse, leaning = np.zeros(self.observed.shape), np.zeros(len(among), dtype=bool)
        if among.any():
            block, added = np.ix_(among, among), np.diag((prior * among)[among])
            shares, axes = linalg.eigh(self.observed[block] + added, self.complete[block] + added)
            axes = axes / np.sqrt(np.maximum(shares, _LEAST_SHARE))
            inverse[block] = axes @ axes.T
            leaning[among] = (axes[:, shares < _LEAST_SHARE] ** 2).sum(1) > (axes**2).sum(1) / 2
        return inverse, leaning

    def screen(self, free: Mask, informed: Mask, effects: Mask) -> tuple[Floats, Mask]:
        """Return the covariance, and those of ``informed`` about which the data say something.

        An effect without information would drag its site's baseline down with it, and all else in
        a small panel. So the worst effects are given up first, and from then on count with a prior.
        """
        informed, precision = informed.copy(), _PRIOR
        while True:
            given_up = free & effects & ~informed
            covariance, leaning = self.inverse(free, np.where(given_up, precision, 0.0))
            errors = np.sqrt(np.diag(covariance))
            poor = informed & ((errors >= _UNINFORMED) | leaning)
            if (poor & effects).any():
                informed &= ~(poor & effects & (errors >= np.median(errors[poor & effects])))
            elif (leaning & given_up).any() and precision < 1e3:
                precision *= 4
            else:
                return covariance, informed & ~poor

    def score(self) -> tuple[Floats, Floats]:
        """Return the score, and (subjects, parameters) whose outer product is its own variance."""
        first, second = (chain.scores / chain.draws for chain in self.chains)
        return (first + second).sum(axis=0) / 2, (first - second) / 2


def correct(
    model: CompleteLikelihood, start: Floats, onsets: Ints, held: Mask, tolerance: float, run: Run
) -> Correction:
    """Take Newton steps from the lasso's estimate until one is too short to leave any bias.

    ``held`` parameters stay put and count as known. One about which the data prove to say nothing
    stays where that is found, though its uncertainty still widens the others' intervals.
    """
    values, moving, latest, draws = start.copy(), ~held, [onsets, onsets], 0
    failure: str | None = f"The bias correction was still moving after {_MAX_STEPS} steps."
    steps, effects = 0, np.arange(len(start)) >= model.terms.n_free
    effects[model.parts[1]] = False  # the initial model's coefficients are as dispensable
    for _ in run.track(range(_MAX_STEPS), "Bias correction"):
        steps += 1
        local = _Expansion(model, values, latest, run)
        covariance, moving = local.screen(~held, moving, effects)
        errors = np.sqrt(np.diag(covariance))
        gain = covariance if np.array_equal(moving, ~held) else local.inverse(moving)[0]
        for last in (False, True):
            score, spread = local.score()
            step, noise = gain @ score, spread @ gain
            monte_carlo_error = np.linalg.norm(noise, axis=0)
            # A Newton step d on the log-odds scale leaves an error of about d^2 / 2.
            short = np.all(np.abs(step) <= np.sqrt(0.2 * errors) + 2 * monte_carlo_error)
            if last or not short:
                break
            precise = _draw_until_precise(local, gain, errors * tolerance)
        draws += 2 * local.chains[0].draws
        latest = [chain.onsets for chain in local.chains]
        values = values + np.clip(step, -1.0, 1.0)
        if short:
            failure = None if precise else f"The Monte Carlo error is above tolerance={tolerance}."
            break
    monte_carlo = noise.T @ noise
    return Correction(values, covariance + monte_carlo, monte_carlo, moving, steps, draws, failure)


def _draw_until_precise(local: _Expansion, gain: Floats, allowed: Floats) -> bool:
    while True:
        errors = np.linalg.norm(local.score()[1] @ gain, axis=0)
        excess = np.max(errors / np.where(allowed > 0, allowed, np.inf))
        done = local.chains[0].draws
        if excess <= 1 or done >= _MAX_DRAWS:
            return bool(excess <= 1)
        local.draw(min(int(done * (excess**2 - 1)) + 5, 2 * done, _MAX_DRAWS - done))
