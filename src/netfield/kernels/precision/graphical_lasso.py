"""The graphical lasso: a sparse precision matrix from a covariance matrix."""

import warnings
from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.kernels._core import glasso as _glasso
from netfield.kernels.dense import is_definite
from netfield.kernels.precision import solver
from netfield.kernels.precision.solver import (
    MAX_SWEEPS,
    TOLERANCE,
    GlassoResult,
    check_size,
    dense_precision,
)
from netfield.runtime.arrays import Floats
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.errors import ConvergenceWarning, DataError
from netfield.runtime.run import Run
from netfield.runtime.settings import count, number

# Past this size a path is solved by two solvers, one for the even penalties and one for the odd,
# which two threads can share. The split does not depend on n_jobs, so neither does the result.
_TWO_SOLVER_SIZE = 1_200


def _covariance(value: ArrayLike) -> Floats:
    check_size(max(getattr(value, "shape", ()), default=0))
    matrix = checks.symmetric(value, "S")
    check_size(len(matrix))
    if not len(matrix):
        raise DataError("S is empty; it needs at least one variable.")
    variances = matrix.diagonal()
    for j in np.flatnonzero((variances < 1e-150) & (variances != 0) | (variances > 1e150)):
        raise DataError(f"S[{j}, {j}] is {variances[j]:g}; a variance must be in [1e-150, 1e150].")
    scale = np.where(variances > 0, variances, 1.0) ** -0.5
    with np.errstate(over="ignore"):
        correlation = np.clip(matrix * scale * scale[:, None], -2.0, 2.0)
    # The margin lets a singular matrix pass that was computed in single precision.
    correlation.flat[:: len(matrix) + 1] += 1e-6
    if not is_definite(correlation):
        raise DataError(
            "S is indefinite, so it is no covariance matrix. Pairwise deletion of missing values "
            "does this; compute S from complete rows, or set its negative eigenvalues to zero."
        )
    return matrix


def _weights(value: ArrayLike | None, name: str, zeros: ArrayLike | None, size: int) -> Floats:
    if value is None:
        weights = np.ones((size, size))
    else:
        checks.floats(value, name, (size, size), low=0.0)
        weights = checks.symmetric(value, name)
    if zeros is not None:
        forced = checks.bits(zeros, "zeros", (size, size)).astype(bool)
        forced |= forced.T
        np.fill_diagonal(forced, False)
        weights[forced] = np.inf
    return weights


def _start(value: GlassoResult | ArrayLike, size: int) -> Floats:
    if isinstance(value, GlassoResult):
        if len(value.diagonal) != size:
            raise DataError(f"start has {len(value.diagonal)} variables, but S has {size}.")
        return dense_precision(value)
    precision = checks.symmetric(value, "start", size)
    if not is_definite(precision.copy()):
        raise DataError("start is not positive definite, so it is no precision matrix.")
    return precision


def _require_same_labels(S: ArrayLike, others: dict[str, object]) -> None:
    """Refuse frames that hold the labels of S in another order, since kernels go by position."""
    labels = list(getattr(S, "columns", ()))
    for name, other in others.items():
        own = list(getattr(other, "columns", labels))
        if own != labels and set(own) == set(labels):
            raise DataError(
                f"{name} has the labels of S in another order. Pass {name}.loc[S.index, S.columns]."
            )


def _checked_path(
    covariance: Floats,
    weights: Floats,
    penalties: Floats,
    penalize_diagonal: bool,
    tolerance: float,
    max_sweeps: int,
    n_jobs: int,
    start: Floats | None = None,
) -> list[GlassoResult]:
    tolerance = number(tolerance, "tolerance", 0.0, 1.0)
    max_sweeps = min(count(max_sweeps, "max_sweeps"), checks.MAX_INDEX // 2)
    if not penalize_diagonal:
        np.fill_diagonal(weights, 0.0)
    is_held = (weights.diagonal() > 0) & bool(np.all(penalties > 0))
    for j in np.flatnonzero((covariance.diagonal() == 0) & ~is_held):
        raise DataError(
            f"S[{j}, {j}] is 0: variable {j} is constant, so its precision is infinite. Leave it "
            "out, or pass penalize_diagonal=True with a positive penalty."
        )
    falling = np.argsort(-penalties, kind="stable")
    solvers = 1 if len(covariance) <= _TWO_SOLVER_SIZE or len(penalties) < 2 else 2
    settings = tolerance, max_sweeps, solver._LARGEST_ALL_DOUBLE, solver._LARGEST_LAPACK_CALL

    def solve(levels: Floats) -> list[GlassoResult]:
        with solver._explaining_failure():
            found = _glasso.solve(covariance, weights, levels, start, *settings)
        return [GlassoResult(*fields) for fields in found]

    shares = [penalties[falling[k::solvers]] for k in range(solvers)]
    halves = Run(n_jobs=n_jobs).map(solve, shares, "Penalties")
    path = [halves[k % solvers][k // solvers] for k in range(len(penalties))]
    if gaps := [result.gap for result in path if not result.converged]:
        message = (
            f"The graphical lasso stopped with a duality gap of {max(gaps):.1e}. Raise max_sweeps, "
            "the tolerance or the penalty."
        )
        warnings.warn(ConvergenceWarning(message), stacklevel=3)
    return [path[k] for k in np.argsort(falling)]


def glasso(
    S: ArrayLike,
    penalty: ArrayLike,
    penalize_diagonal: bool = False,
    *,
    zeros: ArrayLike | None = None,
    start: GlassoResult | ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
) -> GlassoResult:
    """Minimize ``-log det P + trace(S @ P) + sum(penalty * abs(P))`` over precision matrices P.

    Parameters
    ----------
    S : (p, p) array_like
        A covariance or correlation matrix, which may be singular. At most 5,000 variables.
    penalty : float or (p, p) array_like
        One nonnegative number, or a symmetric matrix of them.
    penalize_diagonal : bool, default False
        Whether the penalty applies to the diagonal. If not, a penalty matrix's diagonal is unused.
    zeros : (p, p) array_like of bool, optional
        Pairs whose entry is forced to zero, marked in either triangle. With ``penalty=0`` this
        gives the maximum-likelihood estimate on a known graph.
    start : GlassoResult or (p, p) array_like, optional
        A positive definite guess at the precision, such as the result for nearly the same ``S``.
        The solution does not depend on it. It saves time only if it is very close, since a solve
        from nothing takes few sweeps; for several penalties, `glasso_path` is faster.
    tolerance : float, default 1e-12
        The duality gap to reach, per variable. The gap's own rounding error is allowed on top.
    max_sweeps : int, default 1000
        The most passes over the variables.

    Returns
    -------
    GlassoResult
        Its ``precision`` is positive definite even if the sweeps ran out, which warns.

    Raises
    ------
    DataError
        If ``S`` is not finite, symmetric and positive semidefinite, or no minimum exists.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), Biostatistics 9, 432-441.
    """
    with single_threaded_blas():
        covariance = _covariance(S)
        is_matrix = isinstance(penalty, list | tuple) or np.ndim(penalty) > 0
        level = checks.floats(1.0 if is_matrix else penalty, "penalty", (), low=0.0).reshape(1)
        _require_same_labels(S, {"penalty": penalty, "zeros": zeros, "start": start})
        weights = _weights(penalty if is_matrix else None, "penalty", zeros, len(covariance))
        guess = None if start is None else _start(start, len(covariance))
        return _checked_path(
            covariance, weights, level, penalize_diagonal, tolerance, max_sweeps, 1, guess
        )[0]


def glasso_path(
    S: ArrayLike,
    penalties: ArrayLike,
    penalize_diagonal: bool = False,
    *,
    weights: ArrayLike | None = None,
    zeros: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
    n_jobs: int = 1,
) -> list[GlassoResult]:
    """Solve the graphical lasso for several penalties, starting each from the larger ones.

    Parameters
    ----------
    S, penalize_diagonal, zeros, tolerance, max_sweeps
        As for `glasso`.
    penalties : array_like
        Nonnegative numbers, in any order.
    weights : (p, p) array_like, optional
        Symmetric factors of the penalty, entry by entry.
    n_jobs : int, default 1
        A second thread helps past 1,200 variables. The result does not depend on it.

    Returns
    -------
    list of GlassoResult
        In the order of ``penalties``.
    """
    with single_threaded_blas():
        if isinstance(penalties, Sized):
            count(len(penalties), "n_penalties", 0)
        covariance = _covariance(S)
        levels = checks.floats(penalties, "penalties", (None,), low=0.0)
        _require_same_labels(S, {"weights": weights, "zeros": zeros})
        factors = _weights(weights, "weights", zeros, len(covariance))
        return _checked_path(
            covariance, factors, levels, penalize_diagonal, tolerance, max_sweeps, n_jobs
        )
