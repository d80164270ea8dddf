"""The hidden Markov network over all joint states, under either clock and with any frailty."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, roots_hermitenorm

from oracles.networks import all_states, emission, hidden_transition_matrix


def generator_matrix(baseline, effect):
    """The rates between joint states: one site turns at a time."""
    z = all_states(len(effect))
    hazard, rates = np.exp(baseline + z @ effect), np.zeros((len(z), len(z)))
    for state, site in np.argwhere(z == 0):
        rates[state, state + 2**site] = hazard[state, site]
    return rates - np.diag(rates.sum(axis=1))


@dataclass
class Exact:
    """``loadings`` multiply a standard normal frailty: in each onset's predictor, and at first."""

    baseline: np.ndarray
    effect: np.ndarray
    false_positive: float = 0.0
    false_negative: float = 0.0
    initial: float = 0.3
    continuous: bool = True
    loadings: tuple = (0.0, 0.0)
    nodes: int = 15

    @classmethod
    def of(cls, process, first=None):
        rates = process.false_positive, process.false_negative
        loadings = process.frailty_sd, process.frailty_sd if first is None else first
        continuous = process.time == "continuous"
        return cls(process.baseline, process.effect, *rates, process.initial, continuous, loadings)

    def _frailties(self):
        values, weights = roots_hermitenorm(self.nodes if any(self.loadings) else 1)
        return values, weights / weights.sum()

    def _mover(self, frailty):
        """Return move(laws, gaps): each row of laws, after its own gap."""
        baseline = self.baseline + self.loadings[0] * frailty
        if not self.continuous:
            step = hidden_transition_matrix(baseline, self.effect)
            return lambda laws, _: laws @ step
        # The generator is triangular, so these are real, whatever type NumPy gives them.
        decay, axes = map(np.real, np.linalg.eig(generator_matrix(baseline, self.effect)))
        inverse = np.linalg.inv(axes)
        return lambda laws, gaps: (laws @ axes * np.exp(np.outer(gaps, decay))) @ inverse

    def forward(self, observed, times):
        """Return (frailties, subjects, visits, joint states) laws jointly with the earlier visits.

        The second array has the visit's own observations in it too.
        """
        z = all_states(len(self.effect))
        seen = emission(observed[:, :, None], z, *self.rates).prod(axis=3)
        gaps, (values, weights) = np.nan_to_num(np.diff(times, axis=1)), self._frailties()
        before = np.empty((len(values), *seen.shape))
        for laws, frailty, weight in zip(before, values, weights, strict=True):
            start = expit(logit(self.initial) + self.loadings[1] * frailty)
            laws[:, 0], move = (
                weight * np.where(z, start, 1 - start).prod(axis=1),
                self._mover(frailty),
            )
            for t in range(1, seen.shape[1]):
                laws[:, t] = move(laws[:, t - 1] * seen[:, t - 1], gaps[:, t - 1])
        return before, before * seen

    def likelihoods(self, observed, times):
        return self.forward(observed, times)[1][:, :, -1].sum(axis=(0, 2))

    def _chances(self, laws):
        return laws @ all_states(len(self.effect)) / laws.sum(axis=-1, keepdims=True)

    def predictions(self, observed, times):
        """Each cell's chance of being recorded as 1, given the earlier visits."""
        hidden = self._chances(self.forward(observed, times)[0].sum(axis=0))
        return hidden * (1 - self.false_negative) + (1 - hidden) * self.false_positive

    def forecast(self, observed, times, after):
        """Blank visits at the horizons."""
        blank = np.full((len(observed), len(after), observed.shape[2]), np.nan)
        longer = np.concatenate([observed, blank], axis=1), np.c_[times, times[:, -1:] + after]
        return self._chances(self.forward(*longer)[0].sum(axis=0))[:, -len(after) :]

    def frailty_means(self, observed, times):
        weights = self.forward(observed, times)[1][:, :, -1].sum(axis=2)
        return self.loadings[0] * self._frailties()[0] @ weights / weights.sum(axis=0)

    def posterior(self, observed, times):
        """A blank cell that is then seen as 1, by Bayes's rule, reveals its hidden state."""
        result, whole = np.empty(observed.shape), self.likelihoods(observed, times)
        for t, j in np.ndindex(observed.shape[1:]):
            blank, one = observed.copy(), observed.copy()
            blank[:, t, j], one[:, t, j] = np.nan, 1.0
            unseen = self.likelihoods(blank, times)
            rates = [np.broadcast_to(rate, len(self.effect))[j] for rate in self.rates]
            at_one = (self.likelihoods(one, times) - rates[0] * unseen) / (1 - sum(rates))
            result[:, t, j] = at_one * emission(observed[:, t, j], np.array(1), *rates) / whole
        return result

    @property
    def rates(self):
        return self.false_positive, self.false_negative


def history_loss(schedule, draw, coef):
    """Return each subject's loss, gradient, Hessian and time at risk, one stacked row at a time."""
    subjects, size = len(draw.onsets), len(coef)
    value, trials = np.zeros((2, subjects))
    gradient, hessian = np.zeros((subjects, size)), np.zeros((subjects, size, size))
    for i, onsets in enumerate(draw.onsets):
        length = schedule.starts[i + 1] - schedule.starts[i]
        ends = np.unique(np.r_[np.arange(length), onsets[onsets < length]])
        for end, span in zip(ends, np.diff(ends, prepend=-1), strict=True):
            row = schedule.starts[i] + int(np.ceil(end))
            features = np.r_[schedule.covariates[row], onsets < end]
            features[schedule.covariates.shape[1] - 1] *= draw.frailty[i]
            for j in np.flatnonzero((onsets >= end) & (end > 0 or schedule.with_first)):
                x = np.bincount(schedule.index[:, j] + 1, features, size + 1)[1:]
                eta, event, exposure = x @ coef, onsets[j] == end, span * schedule.exposure[row]
                if schedule.continuous and end > 0:
                    total = mean = variance = exposure * np.exp(eta)
                else:
                    total, mean, variance = (
                        np.logaddexp(0, eta),
                        expit(eta),
                        expit(eta) * expit(-eta),
                    )
                value[i] += total - event * eta
                gradient[i] += (mean - event) * x
                hessian[i] += variance * np.outer(x, x)
                trials[i] += exposure * (end > 0)
    return value, gradient, hessian, trials
