"""One subject of the hidden Markov network with all its features, by whole matrices."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import expit

from oracles.networks import all_states


@dataclass
class Subject:
    """``onset`` is (moves, sites), and ``death`` by move: predictors with every site at 0."""

    observed: np.ndarray  # NaN where missing
    exposure: np.ndarray
    onset: np.ndarray
    effect: np.ndarray
    first: np.ndarray
    pairs: np.ndarray
    errors: np.ndarray
    continuous: bool
    recovery: np.ndarray | None = None
    death: np.ndarray | None = None
    death_effect: np.ndarray | None = None
    died: bool = False

    def move(self, t):
        """The chance of each next state, and of living through the move or dying at its end."""
        z = all_states(len(self.effect))
        push = self.onset[t] + z @ self.effect
        back = np.full(len(self.effect), -np.inf) if self.recovery is None else self.recovery
        dying = (
            np.zeros(len(z))
            if self.death is None
            else np.exp(self.death[t] + z @ self.death_effect)
        )
        ending = dying if self.died and t == len(self.exposure) - 1 else np.ones(len(z))
        if not self.continuous:
            chance = np.where(z, 1 - expit(back), expit(push))
            step = np.where(z[None], chance[:, None], 1 - chance[:, None]).prod(axis=2)
            return (ending * np.exp(-dying * self.exposure[t]))[:, None] * step
        rates = np.zeros((len(z), len(z)))
        for state, site in np.ndindex(z.shape):
            flip = back[site] if z[state, site] else push[state, site]
            rates[state, state ^ 2**site] = np.exp(flip)
        return linalg.expm((rates - np.diag(rates.sum(axis=1) + dying)) * self.exposure[t]) * ending

    def laws(self):
        """Return the likelihood, and each row's law given the earlier records and given all."""
        z = all_states(len(self.effect))
        one = np.where(z, 1 - self.errors[1], self.errors[0])
        records = self.observed[:, None]
        seen = np.where(np.isnan(records), 1.0, np.where(records == 1, one, 1 - one)).prod(axis=2)
        start = expit(self.first + z @ self.pairs)
        moves = [self.move(t) for t in range(len(self.exposure))]
        before, after = [np.where(z, start, 1 - start).prod(axis=1)], [np.ones(len(z))]
        for t, matrix in enumerate(moves):
            before.append(before[-1] * seen[t] @ matrix)
            after.insert(0, moves[-1 - t] @ (seen[-1 - t] * after[0]))
        before, likelihood = np.array(before), before[-1] @ seen[-1]
        return likelihood, before / before.sum(axis=1)[:, None], before * seen * after / likelihood
