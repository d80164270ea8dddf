"""The logistic lasso path on a plain dense or sparse matrix."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from netfield.kernels import checks
from netfield.kernels.lasso.logistic_loss import (
    PATH_TOLERANCE,
    LogisticLoss,
    Shrinkage,
    TargetLoss,
    penalty_grid,
    sparse_loss,
)
from netfield.runtime.arrays import Floats, Mask, Matrix
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.errors import ConvergenceWarning, DataError, SizeLimitError, listing
from netfield.runtime.run import attend
from netfield.runtime.settings import LIMITS, count, number

_MAX_COLUMNS = 2_000_000
_MAX_CELLS = 500_000_000  # of the solutions, which then take 4 GB
_HUGE = 1e100  # squares of larger entries could overflow


@dataclass(frozen=True, eq=False)
class LassoPath:
    """Solutions of the logistic lasso.

    Attributes
    ----------
    penalties, intercept, converged : ndarray, shape (penalties,)
    coef : ndarray, shape (penalties, columns)
    """

    penalties: Floats
    intercept: Floats
    coef: Floats
    converged: Mask


def lasso_path(
    X: Matrix,
    y: ArrayLike,
    penalties: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    penalty_factor: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    *,
    tolerance: float = PATH_TOLERANCE,
) -> LassoPath:
    """Minimize ``mean logistic loss + penalty * sum(penalty_factor * |coef|)`` along a path.

    The intercept is neither penalized nor bounded. Columns are not standardized.

    Parameters
    ----------
    X : array_like or sparse matrix, shape (rows, columns)
    y : array_like, shape (rows,)
        Outcomes, 0 or 1; or shares of successes, with ``weights`` as the numbers of trials.
    penalties : float or array_like, optional
        In any order; the result keeps it. By default 100, falling from the least that gives no
        nonzero coefficient to 1e-4 of it (1e-2 when columns outnumber rows).
    weights : array_like, shape (rows,), optional
        Nonnegative weights of the rows in the mean.
    penalty_factor : float or array_like, shape (columns,), optional
        Used as given (glmnet rescales them). 0 leaves a column unpenalized.
    lower : float or array_like, shape (columns,), optional
        Lower bounds of the coefficients; ``-inf`` for none.
    tolerance : float
        A solve ends with a Newton step that lowers the objective by less than this.

    Returns
    -------
    LassoPath
    """
    stated = getattr(X, "shape", ())
    if stated and stated[-1] > _MAX_COLUMNS:
        raise SizeLimitError(f"X has {stated[-1]:,} columns; the limit is {_MAX_COLUMNS:,}.")
    given: Any = X
    cells = given.size if sparse.issparse(X) else math.prod(stated)
    matrix = attend(lambda: _checked(given), cells)
    rows, columns = matrix.shape
    successes, trials = _counts(y, weights, rows)
    factor = _per_column(penalty_factor, 1.0, "penalty_factor", columns, low=0.0)
    bounds = _per_column(lower, -np.inf, "lower", columns, finite=False)
    shrinkage = Shrinkage(np.r_[0.0, factor], np.r_[-np.inf, bounds])
    n_solutions = 100 if penalties is None else np.size(penalties)
    count(n_solutions, "The number of penalties", 0, LIMITS["n_penalties"])
    count(n_solutions * columns, "The number of penalties times that of columns", 0, _MAX_CELLS)
    tolerance = number(tolerance, "tolerance", 1e-20, 1.0)
    loss, means = attend(lambda: _loss(matrix, successes, trials), cells)

    with single_threaded_blas():
        if penalties is None:
            largest, start = loss.path_start(shrinkage)
            grid = penalty_grid(largest, 4.0 if rows > columns else 2.0)
        else:
            grid = checks.floats(np.atleast_1d(penalties), "penalties", (None,), low=0.0).copy()
            start = np.zeros(loss.size)
            start[0] = np.log(successes.sum() / (trials - successes).sum())
        falling = np.argsort(-grid, kind="stable")
        coef, converged = loss.path_solver(shrinkage, start, tolerance)(grid[falling])
    if (np.diff(falling) < 0).any():
        solved, coef, converged = coef, np.empty_like(coef), converged[np.argsort(falling)]
        for place, row in zip(falling, solved, strict=True):  # one copy could outlast a Ctrl-C
            coef[place] = row
    if not converged.all():
        stuck = listing(f"{penalty:.3g}" for penalty in grid[~converged])
        warnings.warn(f"The lasso did not converge at penalty {stuck}.", ConvergenceWarning, 2)
    return LassoPath(grid, coef @ np.r_[1.0, -means], coef[:, 1:], converged)


def _checked(X: Any) -> Any:
    return checks.csr(X, "X") if sparse.issparse(X) else checks.floats(X, "X", (None, None))


def _counts(y: ArrayLike, weights: ArrayLike | None, rows: int) -> tuple[Floats, Floats]:
    """Return each row's successes and trials, on a scale where the largest weight is 1."""
    outcome = checks.floats(y, "y", (rows,), low=0.0, high=1.0)
    trials = np.ones(rows) if weights is None else checks.floats(weights, "weights", (rows,), low=0)
    if not trials.any():
        raise DataError("X has no row with a positive weight.")
    trials = trials / trials.max()
    successes = outcome * trials
    if not successes.any() or np.array_equal(successes, trials):
        raise DataError("y has one class only, so the intercept has no finite estimate.")
    return successes, trials


def _per_column(
    value: ArrayLike | None,
    default: float,
    name: str,
    columns: int,
    low: float | None = None,
    finite: bool = True,
) -> Floats:
    given = default if value is None else value
    shape = (columns,) if np.ndim(given) else ()
    checked = checks.floats(given, name, shape, low=low, high=_HUGE, finite=finite)
    return np.broadcast_to(checked, columns)


def _loss(matrix: Any, successes: Floats, trials: Floats) -> tuple[LogisticLoss, Floats]:
    """Return the loss and what was subtracted from the columns: dense ones are centered."""
    rows, columns = matrix.shape
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if max(entries.max(initial=0.0), -entries.min(initial=0.0)) > _HUGE:
        raise DataError(f"X has entries beyond {_HUGE:g}; rescale those columns.")
    if not isinstance(matrix, np.ndarray):
        return sparse_loss(matrix, successes, trials), np.zeros(columns)
    means = trials @ matrix / trials.sum()
    features = np.empty((rows, columns + 1))
    features[:, 0] = 1.0
    np.subtract(matrix, means, out=features[:, 1:])
    index = np.arange(columns + 1)[:, None]
    return TargetLoss(features, index, columns + 1, successes[:, None], trials[:, None]), means
