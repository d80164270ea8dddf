"""The graphical lasso as a covariance estimator."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance, empirical_covariance
from sklearn.model_selection import check_cv
from sklearn.utils.validation import validate_data

from netfield.kernels.precision.graphical_lasso import glasso, glasso_path
from netfield.kernels.precision.solver import MAX_SWEEPS, TOLERANCE, check_size, deviance
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.settings import count, number, one_of
from netfield.sklearn.selection import cross_validate, falling_alphas


class _Estimator(EmpiricalCovariance):  # type: ignore[misc]
    store_precision = True  # the base class's score and mahalanobis then read precision_
    assume_centered: bool
    tol: float
    max_iter: int

    def _read(self, X: ArrayLike) -> Floats:
        one_of(self.assume_centered, "assume_centered", (False, True))
        samples: Floats = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        check_size(samples.shape[1])
        return samples

    def _moments(self, samples: Floats) -> tuple[Floats, Floats]:
        location = np.zeros(samples.shape[1])
        if not self.assume_centered:  # about the first row, so a constant has no variance at all
            location = samples[0] + (samples - samples[0]).mean(axis=0)
        return location, empirical_covariance(samples - location, assume_centered=True)

    def _limits(self) -> tuple[float, int]:
        most = count(self.max_iter, "max_iter", most=np.inf)
        return number(self.tol, "tol", 0.0, 1.0), most

    def _solve(self, location: Floats, covariance: Floats, alpha: float) -> Self:
        tolerance, most = self._limits()
        result = glasso(covariance, alpha, tolerance=tolerance, max_sweeps=most)
        self.location_, self.n_iter_ = location, result.sweeps
        self.covariance_, self.precision_ = result.covariance, result.precision
        return self


class GraphicalLasso(_Estimator):
    """A sparse precision matrix. ``alpha`` is that of scikit-learn's estimator of this name.

    So the covariance divides by the number of samples, and the diagonal is not penalized.

    Parameters
    ----------
    alpha : float, default 0.01
    covariance : "precomputed", optional
        Whether ``fit`` is given a covariance matrix, and not samples.
    tol : float, default 1e-12
        The duality gap to reach, per variable.
    max_iter : int, default 1000
        The most passes over the variables.
    assume_centered : bool, default False
        Whether the means are known to be zero.

    Attributes
    ----------
    location_ : ndarray, shape (n_features,)
    covariance_, precision_ : ndarray, shape (n_features, n_features)
    n_iter_ : int
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        covariance: Literal["precomputed"] | None = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_SWEEPS,
        assume_centered: bool = False,
    ) -> None:
        self.alpha = alpha
        self.covariance = covariance
        self.tol = tol
        self.max_iter = max_iter
        self.assume_centered = assume_centered

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to the rows of ``X``. ``y`` is not used."""
        one_of(self.covariance, "covariance", (None, "precomputed"))
        alpha, given = number(self.alpha, "alpha", 0.0), self._read(X)
        if self.covariance == "precomputed":
            return self._solve(np.zeros(given.shape[1]), given, alpha)
        return self._solve(*self._moments(given), alpha)


class GraphicalLassoCV(_Estimator):
    """`GraphicalLasso` at the ``alpha`` with the best log-likelihood on held-out rows.

    Parameters
    ----------
    alphas : int or array_like, default 30
        The penalties to try, or their number. They then fall evenly on the log scale, from the
        least that gives no edge. Unlike scikit-learn's, the grid is not refined.
    eps : float, default 0.01
        The last of those penalties over the first.
    cv : int, splitter or iterable, optional
        As in scikit-learn; by default five folds.
    tol, max_iter, assume_centered
        As for `GraphicalLasso`.
    n_jobs : int, optional
        Threads for the folds.

    Attributes
    ----------
    alpha_ : float
    cv_results_ : dict of ndarray
        ``alphas``, falling, and for each its ``mean_test_score``, ``std_test_score`` and
        ``split0_test_score`` and so on: what ``score`` gives on the held-out rows.
    location_, covariance_, precision_, n_iter_
        Of the fit to all rows at ``alpha_``.
    """

    def __init__(
        self,
        *,
        alphas: ArrayLike = 30,
        eps: float = 0.01,
        cv: object = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_SWEEPS,
        assume_centered: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.assume_centered = assume_centered
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None, groups: ArrayLike | None = None) -> Self:
        """Choose ``alpha_`` and fit. ``y`` and ``groups`` only go to ``cv``."""
        samples, (tolerance, most) = self._read(X), self._limits()
        whole = self._moments(samples)
        alphas = falling_alphas(self.alphas, self.eps, lambda: np.abs(np.triu(whole[1], 1)).max())

        def score(train: Ints, test: Ints) -> Floats:
            location, covariance = self._moments(samples[train])
            errors = samples[test] - location
            held_out = errors.T @ errors / len(errors)
            path = glasso_path(covariance, alphas, tolerance=tolerance, max_sweeps=most)
            deviances = np.array([deviance(result, held_out) for result in path])
            return np.asarray(-(deviances + len(location) * np.log(2 * np.pi)) / 2)

        splits = check_cv(self.cv).split(samples, y, groups)
        self.alpha_, self.cv_results_ = cross_validate(alphas, score, splits, self.n_jobs)
        return self._solve(*whole, self.alpha_)
