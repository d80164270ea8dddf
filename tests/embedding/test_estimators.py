"""The estimators meet scikit-learn's contract, and agree with its own."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn import covariance
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from netfield.sklearn import GraphicalLasso, GraphicalLassoCV, LogisticLasso, LogisticLassoCV

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 6)) + RNG.normal(size=(150, 1)) * [1, 1, 1, 0, 0, 0]
Y = np.where(X[:, 0] - X[:, 3] > RNG.logistic(size=150), "yes", "no")
GROUPS = np.arange(150) % 7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [LogisticLasso, LogisticLassoCV, GraphicalLasso, GraphicalLassoCV])
def test_check_estimator(kind):
    results = check_estimator(kind())
    skipped = {result["check_name"] for result in results if result["status"] != "passed"}
    assert skipped <= {"check_array_api_input"}  # it needs SCIPY_ARRAY_API in the environment


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_alpha_is_one_over_c_times_the_weight(form):
    weights = np.linspace(0.5, 2, 150)
    ours = LogisticLasso(0.03, tol=1e-14).fit(form(X), Y, weights)
    settings = {"C": 1 / (0.03 * weights.sum()), "tol": 1e-10, "max_iter": 10_000}
    if LogisticRegression().get_params().get("penalty") == "l2":
        settings["penalty"] = "elasticnet"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the spelling of an L1 penalty differs between versions
        theirs = LogisticRegression(l1_ratio=1.0, solver="saga", random_state=0, **settings)
        theirs.fit(X, Y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(form(X)), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"assume_centered": True}, {"covariance": "precomputed"}])
def test_the_graphical_lasso_is_scikit_learns(settings):
    given = np.cov(X.T) if "covariance" in settings else X + 0.3
    ours = GraphicalLasso(0.1, **settings).fit(given)
    theirs = covariance.GraphicalLasso(0.1, tol=1e-9, enet_tol=1e-12, **settings).fit(given)
    np.testing.assert_allclose(ours.precision_, theirs.precision_, atol=1e-5)
    np.testing.assert_allclose(ours.mahalanobis(X), theirs.mahalanobis(X), 1e-5)
    assert ours.score(X) == pytest.approx(theirs.score(X))


@pytest.mark.parametrize(
    ("chooser", "single", "scoring", "estimate"),
    [
        (LogisticLassoCV, LogisticLasso, "neg_log_loss", "coef_"),
        (GraphicalLassoCV, GraphicalLasso, None, "precision_"),
    ],
)
def test_cross_validation_is_that_of_a_grid_search(chooser, single, scoring, estimate):
    chosen = chooser(alphas=8, cv=GroupKFold(3), n_jobs=2).fit(X, Y, groups=GROUPS)
    grid = {"alpha": chosen.cv_results_["alphas"]}
    search = GridSearchCV(single(), grid, scoring=scoring, cv=GroupKFold(3))
    search.fit(X, Y, groups=GROUPS)
    for column in ("mean_test_score", "std_test_score", "split2_test_score"):
        np.testing.assert_allclose(
            chosen.cv_results_[column], search.cv_results_[column], atol=1e-4
        )
    assert grid["alpha"][0] > chosen.alpha_ == search.best_params_["alpha"] > grid["alpha"][-1]
    assert np.array_equal(getattr(chosen, estimate), getattr(search.best_estimator_, estimate))


@pytest.mark.parametrize(
    "settings", [{}, {"positive": True}, {"penalty_factor": [0, 1, 1, 9, 1, 1]}]
)
def test_the_grid_starts_where_the_first_column_enters(settings):
    dated = X + np.array([0, 20200315, 0, 0, 0, 0])
    top = LogisticLassoCV(alphas=2, **settings).fit(dated, Y).cv_results_["alphas"][0]
    above, below = (LogisticLasso(top * k, **settings).fit(dated, Y).coef_ for k in (1.001, 0.999))
    assert np.count_nonzero(above) == ("penalty_factor" in settings) == np.count_nonzero(below) - 1


def test_they_serve_in_a_pipeline_for_several_classes():
    labels = X[:, 3:].argmax(axis=1)
    pipeline = make_pipeline(StandardScaler(), OneVsRestClassifier(LogisticLasso()))
    search = GridSearchCV(pipeline, {"onevsrestclassifier__estimator__alpha": [1.0, 0.01]}, cv=3)
    assert search.fit(X, labels).best_index_ == 1 and search.best_score_ > 0.9


def test_a_warm_start_goes_on_from_the_last_fit():
    best = LogisticLasso(tol=1e-14).fit(X, Y).coef_
    for warm_start in (False, True):
        stepper = LogisticLasso(tol=1.0, warm_start=warm_start)  # one Newton step a fit
        for _ in range(20):
            stepper.fit(X, Y)
        assert np.allclose(stepper.coef_, best, atol=1e-6) == warm_start
        assert stepper.fit(X[:, :2], Y).coef_.shape == (1, 2)


@pytest.mark.parametrize(
    ("estimator", "data", "message"),
    [
        (LogisticLasso(-1), X, "alpha must lie between 0"),
        (LogisticLassoCV(alphas=0.5), X, "alphas, if not a list, must be a whole number"),
        (LogisticLassoCV(alphas=[]), X, "number of alphas"),
        (GraphicalLassoCV(cv=[]), X, "number of splits"),
        (GraphicalLasso(covariance="given"), X, "covariance must be one of"),
        (GraphicalLasso(), np.c_[X, np.full(150, 0.1)], "variable 6 is constant"),
    ],
)
def test_bad_settings_and_data_are_named(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(data, Y)


def test_without_scikit_learn_the_import_names_the_extra():
    script = "import sys; sys.modules['sklearn'] = None; import netfield.sklearn"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "netfield's 'sklearn' extra" in done.stderr
