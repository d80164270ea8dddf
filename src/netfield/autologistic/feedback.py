"""How a move of kappa comes back to the estimates, round after round.

A ``response`` is the (parameters, predictors) derivative of the estimates in the predictors from
which kappa is taken. There can be thousands of those, so no step is one long call to LAPACK.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from netfield.kernels import dense
from netfield.runtime.arrays import Floats

_STRONGEST = 0.9
_SMALL = 256  # rows for which a whole decomposition takes a moment


def feedback_of(response: Floats) -> Floats:
    """Sum the response over all rounds."""
    free = response.shape[1]
    return dense.product(response, _inverse(np.eye(free) - response[:free]))


def damped(response: Floats) -> Floats:
    """Scale a response down until its rounds die out.

    Otherwise Newton's method would find a centering that repels as readily as one that attracts.
    """
    own = response[: response.shape[1]]
    pull = np.abs(own).sum(axis=1).max()  # bounds every eigenvalue
    if pull > _STRONGEST and len(own) <= _SMALL:
        pull = np.linalg.eigvals(own).real.max()
    elif pull > _STRONGEST:
        with suppress(sparse_linalg.ArpackError):
            start = np.ones(len(own))
            pull = sparse_linalg.eigs(own, 1, which="LR", v0=start, maxiter=50, tol=1e-3)[0][0].real
    return response if pull <= _STRONGEST else response * (_STRONGEST / pull)


def _inverse(matrix: Floats) -> Floats:
    """Invert in place, by Gauss-Jordan elimination in blocks. A singular block is passed over."""
    for pivot in dense.blocks(len(matrix), size=_SMALL):
        corner = np.linalg.pinv(matrix[pivot, pivot], 1e-12)
        matrix[pivot, pivot] = np.eye(len(corner))
        matrix[pivot] = corner @ matrix[pivot]
        for rows in dense.blocks(len(matrix), size=_SMALL):
            if rows != pivot:
                factors, matrix[rows, pivot] = matrix[rows, pivot].copy(), 0.0
                matrix[rows] -= factors @ matrix[pivot]
    return matrix
