"""A score test of whether each map needs an intercept of its own.

A rise or fall that all sites share makes a site's neighbors look like its cause, so the model
takes it for spread.
"""

import numpy as np
from scipy.special import chdtrc

from netfield.kernels.lattice.pseudolikelihood import SandwichParts
from netfield.runtime.arrays import Floats

_MOST_GROUPS = 50  # beyond this many maps, consecutive ones share an intercept in the test
_NEGLIGIBLE = 1e-6  # a contrast with a smaller share of its information left is in the model


def _pvalue(score: Floats, variance: Floats) -> float:
    spreads, axes = np.linalg.eigh(variance)
    squares = (score @ axes)[spreads > 0] ** 2 / spreads[spreads > 0]
    return float(chdtrc(len(squares), squares.sum())) if len(squares) else 1.0


def trend_pvalue(parts: SandwichParts) -> float:
    """Test the maps' scores for their intercepts, less what the fitted parameters explain.

    Two tests, of any difference between the maps and of a linear drift, are joined by Bonferroni's
    rule. Both use the sandwich variance, whose middle matrix is the ``meat``.
    """
    fitted = parts.map_information[:, 0] > 0
    by_map = np.column_stack([parts.map_gradient, parts.map_information, parts.map_meat])[fitted]
    if len(by_map) < 2:
        return 1.0
    starts = np.linspace(0, len(by_map), min(len(by_map), _MOST_GROUPS), endpoint=False)
    sums = np.add.reduceat(by_map, starts.astype(np.intp))
    p = len(parts.gradient)
    score, information, meat = sums[:, 0], sums[:, 1 : 1 + p], sums[:, 1 + p :]
    dispersion = meat[:, 0].sum() / information[:, 0].sum()
    if not dispersion > 0:
        return 1.0
    # A map with few ones understates its own variance, so none goes below the usual share.
    extra = np.maximum(dispersion * information[:, 0] - meat[:, 0], 0)
    meat[:, 0] += extra
    whole = parts.meat.copy()
    whole[0, 0] += extra.sum()

    explained = np.linalg.lstsq(parts.information, information.T, rcond=None)[0].T
    cross = explained @ meat.T
    variance = np.diag(meat[:, 0]) - cross - cross.T + explained @ whole @ explained.T
    scale = information[:, 0] ** -0.5
    shares, axes = np.linalg.eigh(explained @ information.T * np.outer(scale, scale))
    free, efficient = axes[:, shares < 1 - _NEGLIGIBLE], score - explained @ parts.gradient
    # A steady drift is the usual fault, and a test of that alone is the likelier to find it.
    drift = np.linspace(-1, 1, len(score)) / scale
    steady = free @ (drift @ free)
    directions = (
        [free, steady[:, None]] if steady @ steady > _NEGLIGIBLE * drift @ drift else [free]
    )
    contrasts = [each * scale[:, None] for each in directions]
    pvalues = [_pvalue(efficient @ each, each.T @ variance @ each) for each in contrasts]
    return min(len(pvalues) * min(pvalues), 1.0)
