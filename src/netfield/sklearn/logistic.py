"""The logistic lasso as a classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from netfield.kernels import checks
from netfield.kernels.lasso.path import LassoPath, lasso_path
from netfield.runtime.arrays import Floats, Ints, Matrix
from netfield.runtime.errors import DataError
from netfield.runtime.settings import number, one_of
from netfield.sklearn.selection import cross_validate, falling_alphas

# Finer than the kernel's, so that weights and repeated rows give one fit to seven digits.
_TOLERANCE = 1e-12


class _Classifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    penalty_factor: ArrayLike | None
    positive: bool
    tol: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.sparse = True
        return tags

    def _read(
        self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Any, Floats, Floats]:
        """Return the matrix, the outcomes as 0 and 1, and the weights."""
        one_of(self.positive, "positive", (False, True))
        matrix, labels = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(labels)
        self.classes_, outcome = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            raise DataError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes; "
                "wrap the estimator in OneVsRestClassifier."
            )
        given = np.ones(len(outcome)) if sample_weight is None else sample_weight
        weights = checks.floats(given, "sample_weight", outcome.shape, low=0.0)
        if not weights.any():
            raise DataError("Every sample_weight is zero.")
        return matrix, outcome.astype(float), weights

    def _path(
        self, X: Matrix, y: Floats, weights: Floats, alphas: ArrayLike, start: Floats | None = None
    ) -> LassoPath:
        lower, tolerance = 0.0 if self.positive else None, number(self.tol, "tol", 1e-20, 1.0)
        return lasso_path(
            X, y, alphas, weights, self.penalty_factor, lower, start=start, tolerance=tolerance
        )

    def _keep(self, path: LassoPath) -> Self:
        self.coef_, self.intercept_ = path.coef, path.intercept
        return self

    def decision_function(self, X: Matrix) -> Floats:
        """Return the log odds of ``classes_[1]`` for each row of ``X``."""
        check_is_fitted(self, "coef_")
        matrix = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(matrix @ self.coef_[0] + self.intercept_[0])

    def predict(self, X: Matrix) -> NDArray[Any]:
        """Return the more probable class for each row of ``X``."""
        is_second = self.decision_function(X) > 0
        return np.asarray(self.classes_[is_second.astype(int)])

    def predict_proba(self, X: Matrix) -> Floats:
        """Return the probabilities of the two ``classes_`` for each row of ``X``."""
        return special.expit(np.outer(self.decision_function(X), [-1.0, 1.0]))

    def predict_log_proba(self, X: Matrix) -> Floats:
        """Return the logarithms of `predict_proba`."""
        return special.log_expit(np.outer(self.decision_function(X), [-1.0, 1.0]))


class LogisticLasso(_Classifier):
    """Minimize ``mean logistic loss + alpha * sum(abs(coef))`` for two classes.

    ``alpha`` is on the scale of scikit-learn's ``Lasso`` and ``SGDClassifier``. It is
    ``1 / (C * n_samples)`` for the ``C`` of ``LogisticRegression``. There is always an intercept,
    which is not penalized. Columns are not standardized, and may be sparse.

    Parameters
    ----------
    alpha : float, default 0.01
    penalty_factor : array_like, shape (n_features,), optional
        Multiplies each column's penalty; 0 leaves it unpenalized.
    positive : bool, default False
        Whether the coefficients must not be negative.
    tol : float, default 1e-12
        The fit ends with a Newton step that lowers the objective by less than this.
    warm_start : bool, default False
        Whether a fit starts from the last one, if that had as many columns.

    Attributes
    ----------
    classes_ : ndarray, shape (2,)
    coef_ : ndarray, shape (1, n_features)
    intercept_ : ndarray, shape (1,)
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        penalty_factor: ArrayLike | None = None,
        positive: bool = False,
        tol: float = _TOLERANCE,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.tol = tol
        self.warm_start = warm_start

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the rows of ``X`` and their classes ``y``, with any weights in the mean."""
        alpha = number(self.alpha, "alpha", 0.0)
        one_of(self.warm_start, "warm_start", (False, True))
        matrix, outcome, weights = self._read(X, y, sample_weight)
        start = None
        if self.warm_start and np.size(getattr(self, "coef_", ())) == matrix.shape[1]:
            start = np.append(self.intercept_, self.coef_)
        return self._keep(self._path(matrix, outcome, weights, alpha, start))


class LogisticLassoCV(_Classifier):
    """`LogisticLasso` at the ``alpha`` with the best log-likelihood on held-out rows.

    Parameters
    ----------
    alphas : int or array_like, default 100
        The penalties to try, or their number. They then fall evenly on the log scale, from the
        least that keeps every penalized column out.
    eps : float, default 0.001
        The last of those penalties over the first.
    cv : int, splitter or iterable, optional
        As in scikit-learn; by default five stratified folds.
    penalty_factor, positive, tol
        As for `LogisticLasso`.
    n_jobs : int, optional
        Threads for the folds.

    Attributes
    ----------
    alpha_ : float
    cv_results_ : dict of ndarray
        ``alphas``, falling, and for each its ``mean_test_score``, ``std_test_score`` and
        ``split0_test_score`` and so on: the mean log-likelihood of a held-out row.
    classes_, coef_, intercept_ : ndarray
        Of the fit to all rows at ``alpha_``.
    """

    def __init__(
        self,
        *,
        alphas: ArrayLike = 100,
        eps: float = 1e-3,
        cv: object = None,
        penalty_factor: ArrayLike | None = None,
        positive: bool = False,
        tol: float = _TOLERANCE,
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.tol = tol
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose ``alpha_`` and fit. Weights count in the scores too; ``groups`` go to ``cv``."""
        matrix, outcome, weights = self._read(X, y, sample_weight)
        alphas = falling_alphas(self.alphas, self.eps, lambda: self._top(matrix, outcome, weights))

        def score(train: Ints, test: Ints) -> Floats:
            if not weights[test].any():
                raise DataError("A held-out fold has no row with a positive sample_weight.")
            path = self._path(matrix[train], outcome[train], weights[train], alphas)
            logits = (matrix[test] @ path.coef.T + path.intercept).T
            scores = special.log_expit(logits * (2 * outcome[test] - 1))
            return np.asarray(np.average(scores, axis=1, weights=weights[test]))

        splits = check_cv(self.cv, outcome, classifier=True).split(matrix, outcome, groups)
        self.alpha_, self.cv_results_ = cross_validate(alphas, score, splits, self.n_jobs)
        return self._keep(self._path(matrix, outcome, weights, self.alpha_))

    def _top(self, X: Any, y: Floats, weights: Floats) -> float:
        """Return the least penalty that keeps every penalized column out."""
        empty = self._path(X, y, weights, 1e100)
        residuals = weights * (y - special.expit(X @ empty.coef[0] + empty.intercept))
        # What the solver left of their sum would count in a column that is far from zero.
        pull = X.T @ (residuals - weights * residuals.sum() / weights.sum()) / weights.sum()
        given = 1.0 if self.penalty_factor is None else self.penalty_factor
        factor = np.broadcast_to(np.asarray(given, float), pull.shape)
        entering = (pull if self.positive else np.abs(pull))[factor > 0] / factor[factor > 0]
        return float(entering.max(initial=0.0))
