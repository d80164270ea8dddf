"""How a move of kappa comes back to the estimates, round after round.

A ``response`` is the (parameters, predictors) derivative of the estimates in the predictors from
which kappa is taken. There can be thousands of those, so no step is one long call to LAPACK.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import linalg as sparse_linalg

from netfield.kernels import dense
from netfield.runtime.arrays import Floats

_STRONGEST = 0.9  # the largest eigenvalue allowed, so that feedback grows a step at most tenfold
_SMALL = 256  # rows for which a whole decomposition takes a moment


def feedback_of(response: Floats) -> Floats:
    """Return R (I - R0)^-1, the geometric series of a response R whose predictors' rows are R0."""
    free = response.shape[1]
    return dense.product(response, dense.invert(np.eye(free) - response[:free]))


def damped(response: Floats) -> Floats:
    """Scale a response down until its geometric series converges.

    Otherwise Newton's method could settle on an unstable fixed point of the centering, one that
    repeated refitting would move away from.
    """
    own = response[: response.shape[1]]
    growth = np.abs(own).sum(axis=1).max()  # bounds every eigenvalue
    if growth > _STRONGEST and len(own) <= _SMALL:
        growth = np.linalg.eigvals(own).real.max()
    elif growth > _STRONGEST:
        with suppress(sparse_linalg.ArpackError):
            start = np.ones(len(own))
            growth = sparse_linalg.eigs(own, 1, which="LR", v0=start, maxiter=50, tol=1e-3)[0][
                0
            ].real
    return response if growth <= _STRONGEST else response * (_STRONGEST / growth)
