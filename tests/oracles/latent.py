"""The formulas of Zhang et al. as printed, in plain NumPy and the data's own units.

``X`` and ``Z`` hold the covariates of the outcome and of susceptibility, each led by ones. ``M``
holds the neighbor sums of X's covariates. ``theta`` is (delta, beta, gamma).
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit


def arrays(graph, names):
    """Return y, X and M of an undirected graph."""
    covariates = graph.covariates[names].to_numpy(float)
    return graph.outcome, np.c_[np.ones(graph.n_nodes), covariates], graph.adjacency @ covariates


def mixture(y, own, pull, prior):
    """Return the joint probabilities of each outcome with susceptibility, and without."""
    sign = 2 * y - 1
    return expit(prior) * expit(sign * (own + pull)), expit(-prior) * expit(sign * own)


def joint(theta, y, X, M, Z):
    beta, gamma = np.split(theta[1:], [X.shape[1]])
    return mixture(y, X @ beta, theta[0] * (M @ beta[1:]), Z @ gamma)


def loglik(theta, y, X, M, Z):
    return np.log(sum(joint(theta, y, X, M, Z))).sum()


def penalized_loglik(theta, y, X, M, Z, prior_sd=2.5):
    gamma = theta[1 + X.shape[1] :]
    standard = np.append(Z.mean(axis=0) @ gamma, gamma[1:] * Z[:, 1:].std(axis=0))
    return loglik(theta, y, X, M, Z) - standard @ standard / (2 * prior_sd**2)


def profile(delta, start, *data):
    return -minimize(lambda rest: -penalized_loglik(np.r_[delta, rest], *data), start).fun


def newton(columns, start, slopes):
    """Maximize a sum over nodes, given each node's score and information at its logit."""
    coef = start
    while True:
        score, information = slopes(columns @ coef)
        step = np.linalg.solve((columns.T * information) @ columns, score @ columns)
        coef = coef + step
        if np.abs(step).max() < 1e-5:  # the next step would be about its square
            return coef


def bernoulli(y, logit, weight=1.0):
    chance = 1 / (1 + np.exp(-logit))
    return np.array([weight * (y - chance), weight * chance * (1 - chance)])


def logistic(y, X):
    return newton(X, np.zeros(X.shape[1]), lambda logit: bernoulli(y, logit))


def em_round(theta, y, X, M, Z):
    beta, gamma = np.split(theta[1:], [X.shape[1]])
    own, pull = X @ beta, M @ beta[1:]
    swayed, alone = mixture(y, own, theta[0] * pull, Z @ gamma)
    w = swayed / (swayed + alone)
    gamma = newton(Z, gamma, lambda logit: bernoulli(w, logit))
    delta = newton(pull[:, None], theta[:1], lambda logit: bernoulli(y, own + logit, w))
    frozen = delta * pull
    beta = newton(X, beta, lambda z: bernoulli(y, z + frozen, w) + bernoulli(y, z, 1 - w))
    return np.concatenate([delta, beta, gamma])


def em(y, X, M, Z, max_rounds=20_000):
    """Return the last theta, and the number of rounds."""
    theta = np.concatenate([[0.0], logistic(y, X), np.zeros(Z.shape[1])])
    for rounds in range(1, max_rounds + 1):
        theta, before = em_round(theta, y, X, M, Z), theta
        if np.linalg.norm(theta - before) < 1e-6:
            return theta, rounds
    return theta, max_rounds


def score_terms(y, X, M, Z, gamma):
    """Return S* of (3.3), and the U* of every node."""
    beta = logistic(y, X)
    p, prior, pull = expit(X @ beta), expit(Z @ gamma), M @ beta[1:]
    information = (X.T * (p - p**2)) @ X
    b = -((prior * (y - p)) @ np.c_[np.zeros(len(y)), M] + (prior * pull * (p**2 - p)) @ X)
    return (prior * pull) @ (y - p), (y - p) * (prior * pull - X @ np.linalg.solve(information, b))


def differences(function, point, step=1e-5):
    """Return central differences, the last axis running over the point's coordinates."""
    shifts = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in shifts], -1) / (2 * step)
