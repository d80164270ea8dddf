"""The longitudinal model with every matrix written out."""

import numpy as np
from scipy import linalg, stats


def correlation(times, tau, power=1, nugget=0.0):
    gaps = np.abs(np.subtract.outer(times, times))
    matrix = (1 - nugget) * np.exp(-tau * gaps**power)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def by_subject(data):
    """Yield each subject's rows."""
    for subject in data.subjects:
        yield np.flatnonzero(data.subject == subject)


def subject_log_likelihood(residuals, times, precision, tau, power=1, nugget=0.0):
    covariance = np.kron(correlation(times, tau, power, nugget), np.linalg.inv(precision))
    return stats.multivariate_normal(cov=covariance).logpdf(residuals.ravel())


def log_likelihood(data, mean, precision, tau, power=1, nugget=0.0):
    residuals = data.values - mean
    return sum(
        subject_log_likelihood(residuals[rows], data.time[rows], precision, tau, power, nugget)
        for rows in by_subject(data)
    )


def whiten(data, taus, power=1, nugget=0.0, design=None):
    """Return whitened residuals, the mean's coefficients, and REML's two log determinants."""
    design = np.ones((len(data.time), 1)) if design is None else design
    pairs = zip(by_subject(data), np.broadcast_to(taus, len(data.subjects)), strict=True)
    blocks = [correlation(data.time[rows], tau, power, nugget) for rows, tau in pairs]
    root = np.linalg.cholesky(linalg.block_diag(*blocks))
    X, Y = np.linalg.solve(root, design), np.linalg.solve(root, data.values)
    coef = np.linalg.lstsq(X, Y, rcond=None)[0]
    return Y - X @ coef, coef, 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(X.T @ X)[1]


def restricted_deviance(data, tau, power=1, nugget=0.0, design=None):
    residuals, coef, volume = whiten(data, tau, power, nugget, design)
    return np.sum((len(residuals) - len(coef)) * np.log(np.sum(residuals**2, axis=0)) + volume)
