"""The exact law of a small binary Markov field."""

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.kernels._core import autologistic as _autologistic
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import SizeLimitError

MAX_SITES = _autologistic.max_enumerated_sites
_LARGEST = 1e12  # past this, rounding in the log weights swamps the law


def require_enumerable(sites: int, remedy: str) -> None:
    if sites > MAX_SITES:
        raise SizeLimitError(
            f"This needs all 2^{sites} states of {sites} sites, and the limit is {MAX_SITES} "
            f"sites. {remedy}"
        )


def enumerate_states(field: ArrayLike, coupling: ArrayLike) -> Floats:
    """Return the probabilities proportional to ``exp(field.z + z' coupling z / 2)``.

    Parameters
    ----------
    field : array_like, shape (N,)
        At most 25 sites.
    coupling : array_like, shape (N, N)
        Symmetric. As the formula implies, half its diagonal adds to the field.

    Returns
    -------
    ndarray, shape (2**N,)
        Bit j of the index is ``z[j]``.
    """
    linear = checks.floats(field, "field", (None,), low=-_LARGEST, high=_LARGEST)
    require_enumerable(len(linear), "Sample with kernels.gibbs or kernels.perfect_sample.")
    pairs = checks.symmetric(coupling, "coupling", len(linear))
    checks.floats(pairs, "coupling", pairs.shape, low=-_LARGEST, high=_LARGEST)
    return _autologistic.enumerate_states(linear + np.diag(pairs) / 2, pairs)


def marginals(field: Floats, coupling: Floats) -> tuple[Floats, float]:
    """Return each site's P(z = 1) and the log of the normalizing sum, storing no table."""
    return _autologistic.marginals(field, coupling)
