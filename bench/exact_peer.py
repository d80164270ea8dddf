"""The exact panel likelihood's scores in plain Numba: one subject and one state at a time."""

import numba
import numpy as np

compiled = numba.njit(fastmath=True)


@compiled
def _emission(seen, positive, negative):
    chances = np.ones(2 ** len(seen))
    for s in range(len(chances)):
        for j in range(len(seen)):
            is_one = 1 - negative[j] if s >> j & 1 else positive[j]
            chances[s] *= is_one if seen[j] else 1 - is_one
    return chances


@compiled
def _poisson(mean, changes):
    weights = [np.exp(-mean)]
    while len(weights) <= mean or weights[-1] > 1e-9:
        weights.append(weights[-1] * mean / len(weights))
    for _ in range(changes):
        weights.append(weights[-1] * mean / len(weights))
    return np.array(weights)


@compiled
def _powers(law, flips, stays, terms):
    """Return the law times each power of the uniformized matrix."""
    powers = np.empty((terms, len(law)))
    powers[0] = law
    for k in range(1, terms):
        for s in range(len(law)):
            total = powers[k - 1, s] * stays[s]
            for j in range(flips.shape[1]):
                total += powers[k - 1, s ^ 1 << j] * flips[s ^ 1 << j, j]
            powers[k, s] = total
    return powers


@compiled
def _back(future, powers, weights, flips, stays, excess):
    """Return the backward vector before a gap, and add each flip's expected excess in it."""
    later, earlier = weights[-1] * future, np.empty_like(future)
    for k in range(len(weights) - 2, -1, -1):
        for s in range(len(future)):
            total = weights[k] * future[s] + stays[s] * later[s]
            for j in range(flips.shape[1]):
                total += flips[s, j] * later[s ^ 1 << j]
                excess[s, j] += powers[k, s] * flips[s, j] * (later[s ^ 1 << j] - later[s])
            earlier[s] = total
        later, earlier = earlier, later
    return later


@compiled
def scores(states, gaps, onset, initial, recovery, positive, negative):
    """``onset`` has the baselines and then the effects; all are log rates or log odds."""
    subjects, visits, n = states.shape
    on = np.array([[float(s >> j & 1) for j in range(n)] for s in range(2**n)])
    rates = np.exp(on * recovery + (1 - on) * (onset[0] + on @ onset[1:]))
    bound = rates.sum(axis=1).max()
    flips, stays = rates / bound, 1 - rates.sum(axis=1) / bound
    first, positive, negative = [1 / (1 + np.exp(-x)) for x in (initial, positive, negative)]
    start = np.exp(on @ np.log(first) + (1 - on) @ np.log(1 - first))
    found = np.zeros((subjects, n + 5, n))
    for i in range(subjects):
        laws, weighed, series = np.empty((visits, 2**n)), np.empty((visits, 2**n)), []
        for t in range(visits):
            law = start
            if t:
                weights = _poisson(bound * gaps[i, t], np.sum(states[i, t] != states[i, t - 1]))
                series.append((_powers(laws[t - 1], flips, stays, len(weights)), weights))
                law = weights @ series[-1][0]
            weighed[t] = _emission(states[i, t], positive, negative)
            weighed[t] /= law @ weighed[t]
            laws[t] = law * weighed[t]
        future, excess = np.ones(2**n), np.zeros((2**n, n))
        for t in range(visits - 1, -1, -1):
            at_one = (laws[t] * future) @ on
            found[i, n + 3] += (1 - at_one) * (states[i, t] - positive)
            found[i, n + 4] += at_one * (1 - states[i, t] - negative)
            if t:
                powers, weights = series[t - 1]
                future = _back(future * weighed[t], powers, weights, flips, stays, excess)
            else:
                found[i, n + 1] = at_one - first
        onsets = excess * (1 - on)
        found[i, 0], found[i, 1 : n + 1] = onsets.sum(axis=0), on.T @ onsets
        found[i, n + 2] = (excess * on).sum(axis=0)
    return found.reshape(subjects, -1)
