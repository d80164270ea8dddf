"""The stacked design matrix of the two network models."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from netfield.kernels import checks, dense
from netfield.kernels._core import autologistic as _autologistic
from netfield.runtime.arrays import Bits, Floats
from netfield.runtime.errors import DataError, SizeLimitError

_MAX_SITES = 10_000
_MAX_ENTRIES = 500_000_000
_SLAB = 2**24  # cells that are checked between two chances for Ctrl-C


def stack_design(
    previous: ArrayLike, current: ArrayLike, centering: ArrayLike, directed: bool = False
) -> tuple["sparse.csr_array[np.float64]", Floats]:
    """Stack transitions into a logistic regression, one row for each site at risk.

    A row holds one entry for each other site: its state minus the centering, in that pair's eta0
    column if its previous state is 0, and in its eta1 column if 1.

    Parameters
    ----------
    previous, current : array_like, shape (transitions, sites)
        States, 0 or 1. No site may go from 1 to 0.
    centering : float or array_like, shape (transitions,)
        Kappa of Shin et al. (2019); 0.5 in Shin et al. (2021). A (transitions, sites) array that
        repeats it across sites is taken too.
    directed : bool
        If false, the entry uses the other site's current state, and the pairs j < k share columns
        in row order. If true, it uses the previous state, and columns go by target, then source.

    Returns
    -------
    X : scipy.sparse.csr_array
        Rows by transition, then site. All eta0 columns come first, then all eta1 columns.
    y : ndarray
        The current state of each row's site.
    """
    given = checks.numeric(previous, "previous", (None, None))
    transitions, sites = given.shape
    if sites == 0:
        raise DataError("previous has no sites.")
    slabs = list(dense.blocks(transitions, size=1 + _SLAB // sites))
    at_risk = given.size - sum(int(np.count_nonzero(given[rows])) for rows in slabs)
    entries = at_risk * (sites - 1)
    if sites > _MAX_SITES or entries > _MAX_ENTRIES:
        raise SizeLimitError(
            f"The design would have {entries:,} entries for {sites:,} sites; the limits are "
            f"{_MAX_ENTRIES:,} and {_MAX_SITES:,}."
        )
    later = checks.numeric(current, "current", given.shape)
    before, after = np.empty((2, transitions, sites), np.uint8)
    for rows in slabs:
        before[rows], after[rows] = (
            _states(given, rows, "previous"),
            _states(later, rows, "current"),
        )
        if (recovered := before[rows] > after[rows]).any():
            row, site = np.argwhere(recovered)[0]
            raise DataError(
                f"Site {site} goes from 1 to 0 in transition {rows.start + row}; 1 is absorbing."
            )
    kappa = checks.floats(centering, "centering", before.shape[: min(np.ndim(centering), 2)])
    if kappa.ndim == 2:
        if (kappa != kappa[:, :1]).any():
            raise DataError("centering differs between sites; the models have one per transition.")
        kappa = kappa[:, 0]
    value, column, starts, outcome, width = _autologistic.stack(
        before, after, np.broadcast_to(kappa, transitions), bool(directed)
    )
    return sparse.csr_array((value, column, starts), shape=(len(outcome), width)), outcome


def _states(array: NDArray[Any], rows: slice, name: str) -> Bits:
    part = array[rows]
    return checks.bits(part, f"{name}[{rows.start}:]" if rows.start else name, part.shape)
