"""The logistic lasso path on a plain dense or sparse matrix."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from netfield.kernels import checks
from netfield.kernels._core import lasso as _lasso
from netfield.kernels.lasso.logistic_loss import PATH_TOLERANCE
from netfield.runtime.arrays import Floats, Mask, Matrix
from netfield.runtime.errors import ConvergenceWarning, DataError, SizeLimitError, listing
from netfield.runtime.run import interruptibly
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
    start: LassoPath | ArrayLike | None = None,
    tolerance: float = PATH_TOLERANCE,
) -> LassoPath:
    """Minimize ``mean logistic loss + penalty * sum(penalty_factor * |coef|)`` along a path.

    The intercept is neither penalized nor bounded. Columns are not standardized, and may lie far
    from zero.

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
    start : LassoPath or array_like, optional
        A guess at the solution for the largest of ``penalties``, which saves time if it is close:
        an earlier path, whose nearest penalty is taken; a coefficient for each column; or the
        intercept and then those. A guess that fits worse than zeros is not used.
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
    matrix = interruptibly(lambda: _checked(given), cells)
    rows, columns = matrix.shape
    outcome, trials = _outcomes(y, weights, rows)
    factor = _per_column(penalty_factor, 1.0, "penalty_factor", columns, low=0.0)
    bounds = _per_column(lower, -np.inf, "lower", columns, finite=False)
    n_solutions = 100 if penalties is None else np.size(penalties)
    count(n_solutions, "The number of penalties", 0, LIMITS["n_penalties"])
    count(n_solutions * columns, "The number of penalties times that of columns", 0, _MAX_CELLS)
    tolerance = number(tolerance, "tolerance", 1e-20, 1.0)
    grid = None
    if penalties is not None:
        grid = checks.floats(np.atleast_1d(penalties), "penalties", (None,), low=0.0)
    guess, level = (None, math.nan) if start is None else _guess(start, grid, columns)
    is_dense = isinstance(matrix, np.ndarray)
    values, pattern = (matrix, None) if is_dense else (matrix.data, (matrix.indptr, matrix.indices))

    try:
        grid, intercept, coef, flags = _lasso.path(
            values, pattern, outcome, trials, factor, bounds, grid, guess, level, tolerance
        )
    except ValueError as error:
        if "too many nonzero" not in str(error):
            raise
        raise SizeLimitError(
            f"The path needs over {_lasso.max_working_set:,} nonzero coefficients, the limit; "
            "use larger penalties."
        ) from None
    converged = flags.astype(bool)
    if not converged.all():
        stuck = listing(f"{penalty:.3g}" for penalty in grid[~converged])
        warnings.warn(f"The lasso did not converge at penalty {stuck}.", ConvergenceWarning, 2)
    return LassoPath(grid, intercept, coef, converged)


def _checked(X: Any) -> Any:
    matrix: Any = checks.csr(X, "X") if sparse.issparse(X) else checks.floats(X, "X", (None, None))
    entries = matrix.data if sparse.issparse(X) else matrix
    if max(entries.max(initial=0.0), -entries.min(initial=0.0)) > _HUGE:
        raise DataError(f"X has entries beyond {_HUGE:g}; rescale those columns.")
    return matrix


def _outcomes(y: ArrayLike, weights: ArrayLike | None, rows: int) -> tuple[Floats, Floats]:
    """Return each row's outcome and weight, on a scale where the largest weight is 1."""
    outcome = checks.floats(y, "y", (rows,), low=0.0, high=1.0)
    trials = np.ones(rows) if weights is None else checks.floats(weights, "weights", (rows,), low=0)
    if not trials.any():
        raise DataError("X has no row with a positive weight.")
    trials = trials / trials.max()
    successes = outcome * trials
    if not successes.any() or np.array_equal(successes, trials):
        raise DataError("y has one class only, so the intercept has no finite estimate.")
    return outcome, trials


def _guess(start: LassoPath | ArrayLike, grid: Floats | None, columns: int) -> tuple[Floats, float]:
    """Return the coefficients and the intercept to start from; the latter may be NaN."""
    if isinstance(start, LassoPath):
        if not len(start.penalties):
            raise DataError("start is a path without penalties.")
        first = start.penalties.max() if grid is None else grid.max(initial=0.0)
        nearest = np.abs(start.penalties - first).argmin()
        coef = checks.floats(start.coef[nearest], "start.coef", (columns,))
        return coef, float(start.intercept[nearest])
    guess = checks.floats(start, "start", (None,))
    if len(guess) not in (columns, columns + 1):
        raise DataError(
            f"start has {len(guess)} numbers, but X has {columns} columns. Give a coefficient for "
            "each, with or without the intercept before them."
        )
    return (guess, math.nan) if len(guess) == columns else (guess[1:], float(guess[0]))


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
