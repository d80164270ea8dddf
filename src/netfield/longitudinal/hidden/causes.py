"""Looks for a hidden cause that moves many variables at once, and so shows as false edges.

Such a cause is a leading eigenvector of the whitened rows' correlation. But so is a true hub, so
there are three tests, each of which true networks pass.

- Timing. Under the model, variables that move together fade at their own rates. A batch is new at
  every sample, so its direction changes more over short gaps than its variables do.
- Jumps. A sum has lighter tails than its terms. A switch between hidden states gives the changes
  along its direction heavier tails than its variables' changes have otherwise.
- Parsimony. A few factors and no edge have a better BIC than the selected network.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.kernels.precision.solver import GlassoResult, deviance
from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.runtime.arrays import Floats

# The tests of timing and jumps are strict, since factors remove true edges too. Once there is a
# cause, one factor too few does more harm than one too many.
_LEVEL, _LEVEL_WITH_FACTORS = 0.001, 0.05
_COUNTED = 1.0  # once a test has rejected, a direction with so large a z is a cause too
_GAP_CLASSES, _CLASS_SIZE = 6, 30  # at most, and changes in each at least
_MOST_DIRECTIONS = 10
_LARGEST_EXACT = 60  # variables, past which the eigenvectors come from subspace iteration
_FEWEST_VARIABLES_A_FACTOR = 3


class Causes(NamedTuple):
    number: int = 0
    evidence: str = ""


def most_factors(completed: CompletedData) -> int:
    """Return how many factors advice may ask for. More would leave no room for a network."""
    (n, p), samples = completed.shape, completed.samples
    return (
        min(p - len(samples.nodes.compositions), n - samples.n_means) // _FEWEST_VARIABLES_A_FACTOR
    )


def find_causes(completed: CompletedData, network: GlassoResult | None) -> Causes:
    """Count the causes beyond those fitted. Parsimony needs a network that a rule selected."""
    (n, p), wanted = completed.shape, min(max(most_factors(completed), 1), _MOST_DIRECTIONS)
    scale = completed.standard_covariance.diagonal() ** -0.5
    sizes, axes = _leading(completed.standard_covariance * np.outer(scale, scale), wanted)
    # Chance alone gives eigenvalues up to Marchenko and Pastur's edge.
    above = sizes > (1 + np.sqrt(p / n)) ** 2
    if not above.any():
        return Causes()
    level = _LEVEL_WITH_FACTORS if completed.loadings.size else _LEVEL
    for test, evidence in (
        (_timing, "Variables move together in a way that does not last"),
        (_jumps, "Variables jump together"),
    ):
        z = test(completed, scale, axes[:, above])
        # One direction may stand out, or the first few together, as those of several batches do.
        pooled = np.append(z, (np.cumsum(z) / np.sqrt(np.arange(1, len(z) + 1)))[1:])
        if special.ndtr(-pooled.max()) * len(pooled) < level and z.max() > _COUNTED:
            return Causes(int(np.flatnonzero(z > _COUNTED)[-1]) + 1, evidence)
    if network is not None and _factors_win(completed, network, sizes[above]):
        return Causes(
            int(above.sum()), "A few factors explain the correlations better than edges do"
        )
    return Causes()


def _leading(correlation: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the largest eigenvalues, falling, and their vectors (Halko et al. 2011)."""
    basis = np.eye(len(correlation)) if len(correlation) <= _LARGEST_EXACT else None
    if basis is None:
        basis = np.random.default_rng(0).normal(size=(len(correlation), count + 5))
        for _ in range(2):
            basis = np.linalg.qr(correlation @ (correlation @ basis))[0]
    sizes, axes = np.linalg.eigh(basis.T @ correlation @ basis)
    return sizes[: -count - 1 : -1], basis @ axes[:, : -count - 1 : -1]


def _timing(completed: CompletedData, scale: Floats, axes: Floats) -> Floats:
    """Return for each direction a z-score of its being noisier in time than its variables are.

    Whitening magnifies white noise after a short gap, and makes it undo itself in the next row. So
    the score adds the direction's squares, weighted by the gap's shortness, to the negative of its
    products with the row before. What its variables show of the same, one by one, is taken off.
    """
    rows, schedule = (
        completed.less_causes(completed.innovations) * scale,
        completed.samples.schedule,
    )
    closeness = np.exp(-np.diff(schedule.times, prepend=0.0).clip(0.0))  # the median gap is 1
    closeness[schedule.starts[:-1]] = 0.0
    closeness = closeness[completed.rows, None]
    follows = closeness.copy()
    follows[completed.schedule.starts[:-1]] = 0.0

    def scores(values: Floats) -> Floats:
        squares = values**2
        before = np.roll(values, 1, axis=0)
        return np.asarray(
            (closeness - closeness.mean()) * (squares - squares.mean(axis=0))
            - follows * values * before
        )

    along = rows @ axes
    shares = axes * (rows.T @ along) / np.maximum(np.sum(rows**2, axis=0), 1e-300)[:, None]
    excess = scores(along) - scores(rows) @ shares
    return np.asarray(excess.sum(axis=0) / np.maximum(np.linalg.norm(excess, axis=0), 1e-300))


def _jumps(completed: CompletedData, scale: Floats, axes: Floats) -> Floats:
    """Return for each direction a z-score of its changes' tails being heavier than the rest's.

    Geary's ratio, the mean absolute value over the standard deviation, falls as tails grow. It is
    taken within classes of gaps, since those have unequal variances.
    """
    samples = completed.samples
    later = np.diff(samples.subject) == 0
    rows = completed.less_causes(np.diff(samples.residuals(completed.mean), axis=0)[later]) * scale
    gaps, count = (
        np.diff(samples.schedule.times)[later],
        min(len(rows) // _CLASS_SIZE, _GAP_CLASSES),
    )
    if not count:
        return np.zeros(axes.shape[1])
    cuts = np.sort(gaps)[np.arange(1, count) * len(rows) // count]
    classes = np.unique(np.searchsorted(cuts, gaps), return_inverse=True)[1]
    averages = np.equal.outer(np.arange(classes.max() + 1), classes) / np.bincount(classes)[:, None]

    def geary(values: Floats) -> Floats:
        """Return each row's influence on the ratio, plus the ratio."""
        sizes = np.abs(values) / np.sqrt(np.maximum(averages @ values**2, 1e-300))[classes]
        return np.asarray(sizes - (averages @ sizes)[classes] * (sizes**2 - 1) / 2)

    along = rows @ axes
    excess = geary(rows - along @ np.linalg.lstsq(along, rows, rcond=None)[0]) @ axes**2 - geary(
        along
    )
    z = excess.mean(axis=0) * np.sqrt(len(rows)) / np.maximum(excess.std(axis=0), 1e-300)
    # Two variables that jump together are better told as an edge.
    return np.where(np.sum(axes**4, axis=0) * _FEWEST_VARIABLES_A_FACTOR < 1, z, 0.0)


def _factors_win(completed: CompletedData, network: GlassoResult, sizes: Floats) -> bool:
    """Compare BICs. The factors' likelihood is that of probabilistic PCA, a lower bound."""
    (n, p), covariance = completed.shape, completed.covariance
    k = np.arange(1, len(sizes) + 1)
    noise = np.maximum(p - np.cumsum(sizes), 1e-300) / (p - k)
    fits = p + np.cumsum(np.log(sizes)) + (p - k) * np.log(noise)
    terms = p * k - k * (k - 1) / 2
    own = deviance(network, covariance) - np.log(covariance.diagonal()).sum()
    is_better = n * fits + terms * np.log(n) < n * own + network.n_edges * np.log(n)
    return bool(np.any(is_better & (terms < network.n_edges)))
