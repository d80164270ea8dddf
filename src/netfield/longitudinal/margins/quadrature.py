"""The posterior of each subject's rate given its samples, by quadrature in log tau."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netfield.runtime.arrays import Floats

_GRID = np.linspace(0.0, 1.0, 40)[:, None]  # across a Gaussian peak, three points an sd
_DEPTH = 20.0  # the grid covers where the log density is within this of its peak
_POINTS = 5  # of the final Gauss rule, which is then exact for polynomials of degree 9


@dataclass(frozen=True, eq=False)
class RatePosterior:
    """Each subject's rate, as a few weighted points. A known rate is one point of weight 1."""

    log_rates: Floats  # (points, subjects)
    weights: Floats
    mean: Floats  # of tau
    log_evidence: float = 0.0  # of all subjects, with their rates integrated out
    divergence: float = 0.0  # Kullback-Leibler, from the prior

    @classmethod
    def at(cls, log_rate: float, subjects: int) -> "RatePosterior":
        log_rates = np.full((1, subjects), log_rate)
        return cls(log_rates, np.ones_like(log_rates), np.exp(log_rates[0]))


def rate_posterior(
    deviance: Callable[[Floats], Floats], log_mean: Floats, bounds: tuple[float, float]
) -> RatePosterior:
    """Combine exponential priors with -2 log-likelihoods, given at (points, subjects) rates."""
    subjects, last = np.arange(len(log_mean)), len(_GRID) - 1
    low, high = (np.full(len(log_mean), bound) for bound in bounds)
    # Many variables make a posterior very sharp, so each subject's grid closes in on its own.
    for _ in range(12):
        grid = low + (high - low) * _GRID
        rates, relative = np.exp(grid), grid - log_mean
        log_likelihood = -deviance(rates) / 2
        log_density = log_likelihood + relative - np.exp(np.minimum(relative, 50.0))
        peak = log_density.max(axis=0)
        inside = log_density > peak - _DEPTH
        first = np.maximum(inside.argmax(axis=0) - 1, 0)
        final = np.minimum(last - inside[::-1].argmax(axis=0) + 1, last)
        if np.all(final - first >= 0.7 * last):  # every peak fills most of its grid
            break
        low, high = grid[first, subjects], grid[final, subjects]
    mass = np.exp(log_density - peak)
    mass[[0, -1]] /= 2
    total = mass.sum(axis=0)
    mass /= total
    log_evidence = np.sum(peak + np.log(total * (grid[1] - grid[0])))
    mean = (mass * rates).sum(axis=0)
    divergence = np.sum(mass * log_likelihood) - log_evidence
    return RatePosterior(*_gauss_rule(grid, mass), mean, log_evidence, divergence)


def _gauss_rule(points: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Shrink each column's grid to a few points with the same moments (Golub and Welsch 1969).

    Every later step whitens the data once a point.
    """
    jacobi = np.zeros((points.shape[1], _POINTS + 1, _POINTS + 1))
    earlier, current, link = np.zeros_like(mass), np.sqrt(mass), np.zeros(points.shape[1])
    for k in range(_POINTS):
        jacobi[:, k, k] = center = (points * current**2).sum(axis=0)
        following = (points - center) * current - link * earlier
        jacobi[:, k + 1, k] = link = np.sqrt((following**2).sum(axis=0))
        earlier, current = current, following / np.maximum(link, 1e-300)
    log_rates, vectors = np.linalg.eigh(jacobi[:, :-1, :-1])
    return np.clip(log_rates.T, points[0], points[-1]), vectors[:, 0].T ** 2
