"""The sandwich variance of the root of an estimating equation."""

import numpy as np

from netfield.runtime.arrays import Floats


def _solve(bread: Floats, right: Floats) -> Floats:
    """Solve with the bread scaled to a unit diagonal, so that wild covariate units do no harm."""
    scale = 1.0 / np.sqrt(np.abs(np.diag(bread)))[:, None]
    solution: Floats = scale * np.linalg.solve(bread * scale * scale.T, right * scale)
    return solution


def sandwich(bread: Floats, meat: Floats) -> Floats:
    """Return ``bread^-1 meat bread^-T``. The bread is the equation's Jacobian, symmetric or not."""
    covariance = _solve(bread, _solve(bread, meat).T)
    return (covariance + covariance.T) / 2
