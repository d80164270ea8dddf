import contextlib
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import netfield as nf
from netfield.kernels import lasso_path
from netfield.kernels.lasso.logistic_loss import Shrinkage, TargetLoss
from oracles import networks as oracle

FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csc_array], ids=["dense", "sparse"])


def problem(seed, rows=200, columns=8):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    X *= rng.random(X.shape) < 0.6
    y = (rng.random(rows) < expit(X[:, 0] - X[:, -1] / 2 - 0.3)).astype(float)
    y[:2] = 0, 1
    return X, y


def kkt_violation(X, y, path, weights, factor, lower):
    worst = 0.0
    for penalty, intercept, coef in zip(path.penalties, path.intercept, path.coef, strict=True):
        residual = weights * (expit(intercept + X @ coef) - y) / weights.sum()
        slope, bound = X.T @ residual, penalty * factor
        up = slope + np.where(coef >= 0, bound, -bound)
        down = np.where(coef > lower, np.where(coef <= 0, bound, -bound) - slope, 0)
        worst = max(worst, abs(residual.sum()), -up.min(), -down.min())
    return worst


@FORMS
@given(seed=st.integers(0, 10**6), rows=st.integers(20, 150), columns=st.integers(1, 90))
def test_kkt_conditions_hold(form, seed, rows, columns):
    X, y = problem(seed, rows, columns)
    rng = np.random.default_rng(seed)
    X[:, columns // 2] = X[:, 0]
    weights = rng.exponential(size=rows) * np.r_[1, 1, rng.random(rows - 2) < 0.9]
    factor = rng.choice([0.5, 1.0, 3.0], columns)
    lower = rng.choice([-np.inf, -np.inf, -0.1, 0.0, 0.05], columns)
    path = lasso_path(form(X), y, [0.2, 0.03, 0.005], weights, factor, lower, tolerance=1e-14)
    assert (path.coef >= lower).all()
    assert kkt_violation(X, y, path, weights, factor, lower) < 1e-7


@FORMS
def test_default_path_starts_where_the_first_column_enters(form):
    X, y = problem(1)
    path = lasso_path(form(X), y)
    assert path.penalties[0] == pytest.approx(np.abs(X.T @ (y - y.mean())).max() / len(y), 1e-6)
    assert not path.coef[0].any() and path.coef[1].any()
    assert kkt_violation(X, y, path, np.ones(len(y)), 1.0, -np.inf) < 1e-5


@FORMS
def test_matches_proximal_gradient(form):
    X, y = problem(2)
    weights, factor = np.linspace(0.5, 2, len(y)), np.r_[0, np.linspace(0.5, 2, 7)]
    lower = np.r_[np.full(7, -np.inf), -0.2]
    path = lasso_path(form(X), y, 0.01, weights, factor, lower)
    slow = oracle.lasso_by_proximal_gradient(X, y, 0.01, weights, factor, lower, steps=2000)
    np.testing.assert_allclose(np.r_[path.intercept, path.coef[0]], slow, atol=1e-5)


def test_matches_scikit_learn_and_statsmodels():
    X, y = problem(3)
    path = lasso_path(X, y, [0.0, 0.02], tolerance=1e-14)
    plain = sm.Logit(y, sm.add_constant(X)).fit(disp=0).params
    np.testing.assert_allclose(np.r_[path.intercept[0], path.coef[0]], plain, atol=1e-7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the spelling of an L1 penalty differs between versions
        settings = {"C": 1 / (0.02 * len(y)), "tol": 1e-10, "max_iter": 10_000, "random_state": 0}
        if LogisticRegression().get_params().get("penalty") == "l2":
            settings["penalty"] = "elasticnet"
        peer = LogisticRegression(l1_ratio=1.0, solver="saga", **settings).fit(X, y)
    np.testing.assert_allclose(path.coef[1], peer.coef_[0], atol=1e-6)


def test_a_block_sparse_rank_deficient_design_is_solved():
    states = nf.designs.hidden_markov().simulate(150, 5, rng=0, hidden=True).states
    before, after = (part.reshape(-1, 16) for part in (states[:, :-1], states[:, 1:]))
    X, y = nf.kernels.stack_design(before, after, 0.5, directed=True)
    path = lasso_path(X, y, np.geomspace(3e-3, 1e-4, 6), tolerance=1e-13)
    assert np.count_nonzero(path.coef[-1]) > 150
    assert kkt_violation(X, y, path, np.ones(len(y)), 1.0, -np.inf) < 1e-7


def test_a_tall_matrix_of_indicators_is_solved():
    rng = np.random.default_rng(8)
    X = (rng.random((3000, 19)) < 0.3).astype(float)
    y = (rng.random(3000) < expit(X[:, 0] - X[:, -1])).astype(float)
    path = lasso_path(X, y, np.geomspace(3e-2, 1e-4, 20), tolerance=1e-14)
    assert kkt_violation(X, y, path, np.ones(len(y)), 1.0, -np.inf) < 1e-7


def test_a_path_may_repeat_penalties_and_jump():
    X, y = problem(9)
    penalties = [0.05, 0.049, 0.049, 0.048, 1e-4, 0.047, 9e-5, 0.0, 0.0]
    path = lasso_path(X, y, penalties, tolerance=1e-14)
    assert path.converged.all() and path.penalties.tolist() == penalties
    assert kkt_violation(X, y, path, np.ones(len(y)), 1.0, -np.inf) < 1e-7


def test_columns_on_wild_scales_give_the_same_fit():
    X, y = problem(4)
    scale = np.logspace(-6, 8, 8)
    plain = lasso_path(X, y, 0.01, tolerance=1e-14)
    wild = lasso_path((X + 1000) * scale, y, 0.01, penalty_factor=scale, tolerance=1e-14)
    np.testing.assert_allclose(wild.coef * scale, plain.coef, atol=1e-7)


def awkward_columns(name, rng, rows):
    """Return columns as people record them, and well-scaled ones that span the same fits."""
    date = 20200000.0 + 100 * rng.integers(1, 4, rows) + rng.integers(1, 29, rows)
    year, known = rng.integers(2000, 2021, rows), rng.random(rows) < 0.6
    z, u = (date - date.mean()) / date.std(), (year - 2010) / 6
    return {
        "date": (np.c_[date], np.c_[z]),
        "nanoseconds": (np.c_[1.6e18 + 1e8 * date], np.c_[z]),
        "constant": (np.c_[date, np.full(rows, 0.1)], np.c_[z]),
        "a few zeros": (
            np.c_[date * (np.arange(rows) > 2)],
            np.c_[np.arange(rows) > 2] * date[:, None] / 2e7,
        ),
        "zero for unknown": (np.c_[date * known, known], np.c_[z * known, known]),
        "by group": (
            np.c_[date * known, date * ~known, known],
            np.c_[z * known, z * ~known, known],
        ),
        "squares": (np.c_[year, year**2], np.c_[u, u**2]),
    }[name]


@FORMS
@pytest.mark.parametrize(
    "name",
    ["date", "nanoseconds", "constant", "a few zeros", "zero for unknown", "by group", "squares"],
)
def test_awkward_columns_give_the_fit_of_plain_ones(form, name):
    rng = np.random.default_rng(0)
    clinic = np.eye(20)[rng.integers(0, 20, 2000)][:, 1:]
    awkward, plain = (np.c_[clinic, part] for part in awkward_columns(name, rng, 2000))
    y = rng.random(2000) < expit(clinic[:, :5].sum(axis=1) + plain[:, 19] / 2)
    path = lasso_path(form(awkward), y, 0.0)
    exact = sm.Logit(y, sm.add_constant(plain)).fit(disp=0).predict()
    np.testing.assert_allclose(expit(path.intercept + awkward @ path.coef[0]), exact, atol=3e-4)


@FORMS
def test_shifting_columns_moves_only_the_intercept(form):
    X, y = problem(10)
    weights, shift = np.arange(200) % 4, np.r_[2e7, 0, -3e3, 0, 0, 9, 0, 0]
    moved = (X + shift) * (weights > 0)[:, None]  # rows without weight may hold anything
    plain = lasso_path(X, y, weights=weights, tolerance=1e-14)
    path = lasso_path(form(moved), y, weights=weights, tolerance=1e-14)
    np.testing.assert_allclose(path.penalties, plain.penalties, 1e-7)
    np.testing.assert_allclose(path.coef, plain.coef, atol=1e-6)
    np.testing.assert_allclose(path.intercept + path.coef @ shift, plain.intercept, atol=1e-6)


@FORMS
def test_a_start_is_used_and_changes_no_solution(form):
    X, y = problem(11)
    X = form(X + 50)
    earlier = lasso_path(X, y, [0.1, 0.01, 0.001], tolerance=1e-14)
    best = np.r_[earlier.intercept[1], earlier.coef[1]]
    for start in (earlier, best, best[1:], np.full(9, 1e3), np.full(8, -1e200)):
        path = lasso_path(X, y, 0.01, start=start, tolerance=1e-14)
        np.testing.assert_allclose(path.coef[0], best[1:], atol=1e-6)
    # With this tolerance one step is taken, which reaches the solution only from close by.
    for start, is_close in [(earlier, True), (best, True), (None, False)]:
        step = lasso_path(X, y, 0.01, start=start, tolerance=1.0)
        assert np.allclose(step.coef[0], best[1:], atol=1e-6) == is_close


def drifting_rows(rng, rows, columns):
    """Each row differs from the last in one entry, and every eleventh goes back to the first."""
    features = np.tile(rng.normal(size=columns), (rows, 1))
    for row in range(rows):
        features[row] = features[row - 1 if row % 11 else 0]
        features[row, rng.integers(columns)] = rng.normal()
    return features


@pytest.mark.parametrize(("columns", "targets", "drift"), [(5, 3, 0), (41, 9, 0), (41, 27, 1)])
def test_shared_features_equal_the_stacked_matrix(columns, targets, drift):
    rng = np.random.default_rng(5)
    features = drifting_rows(rng, 300, columns) if drift else rng.normal(size=(300, columns))
    coef, index = rng.normal(size=6) / columns**0.5, rng.integers(-1, 6, (columns, targets))
    trials = rng.integers(0, 3, (300, targets)).astype(float)
    successes = rng.binomial(trials.astype(int), 0.4).astype(float)
    X = np.einsum("vf,fjp->vjp", features, index[..., None] == np.arange(6))
    p = expit(X @ coef)
    loss = TargetLoss(features, index, 6, successes, trials)
    value, gradient, hessian = loss.derivatives(coef)
    scores = np.einsum("vj,vjp->vp", successes - trials * p, X)
    assert value == pytest.approx(
        -np.sum(successes * np.log(p) + (trials - successes) * np.log1p(-p))
    )
    np.testing.assert_allclose(gradient, -scores.sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(
        hessian, np.einsum("vj,vjp,vjq", trials * p * (1 - p), X, X), 1e-10, atol=1e-9
    )
    forms = np.einsum("vjp,pq,vjq->vj", X, hessian, X) * (trials > 0)
    np.testing.assert_allclose(loss.quadratic_forms(hessian), forms, atol=1e-12 * forms.max())
    np.testing.assert_allclose(loss.values(np.tile(coef, (3, 1))), value)
    free = Shrinkage(np.zeros(6), np.full(6, -np.inf))
    assert np.abs(loss.gradient(loss.solve(0.0, free, coef)[0])).max() < 1e-6
    grouped = loss.group_scores(coef, np.array([0, 0, 7, 300]))
    np.testing.assert_allclose(
        grouped, [np.zeros(6), scores[:7].sum(0), scores[7:].sum(0)], atol=1e-10
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(200)}, "one class"),
        ({"y": np.full(200, 2)}, r"y\[0\] is 2"),
        ({"weights": np.zeros(200)}, "positive weight"),
        ({"penalties": [-1]}, "at least 0"),
        ({"lower": np.zeros(3)}, r"shape \(8\)"),
        ({"start": np.zeros(3)}, "start has 3 numbers, but X has 8 columns"),
        ({"start": np.full(8, np.nan)}, r"start\[0\] is nan"),
        ({"X": np.full((200, 8), np.nan)}, "finite"),
    ],
)
def test_bad_arguments_are_named(change, message):
    X, y = problem(6)
    with pytest.raises(nf.DataError, match=message):
        lasso_path(**{"X": X, "y": y, **change})


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array, sparse.coo_array])
@pytest.mark.parametrize("index", [-3, 10**6])
def test_malformed_sparse_indices_are_refused(form, index):
    X, y = problem(7)
    X = form(X)
    (X.col if X.format == "coo" else X.indices)[5] = index
    with pytest.raises(nf.DataError, match="malformed"):
        lasso_path(X, y)


@FORMS
@given(data=st.data(), rows=st.integers(0, 6), columns=st.integers(0, 3))
def test_any_arrays_give_finite_results_or_a_clear_error(form, data, rows, columns):
    X = data.draw(hnp.arrays(float, (rows, columns), elements=st.floats(width=32)))
    y = data.draw(hnp.arrays(float, rows, elements=st.sampled_from([0.0, 1.0])))
    with contextlib.suppress(nf.DataError), warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.ConvergenceWarning)
        path = lasso_path(form(X), y)
        assert np.isfinite(path.coef).all() and np.isfinite(path.intercept).all()


def test_a_bending_path_with_bounds_matches_solves_from_scratch():
    rng = np.random.default_rng(6)
    features, index = drifting_rows(rng, 600, 20), np.arange(180).reshape(20, 9)
    trials = rng.integers(0, 6, (600, 9)).astype(float)
    chance = expit(features @ (rng.normal(size=(20, 9)) * (rng.random((20, 9)) < 0.3)))
    loss = TargetLoss(features, index, 180, rng.binomial(trials.astype(int), chance), trials)
    shrinkage = Shrinkage(np.ones(180), np.where(np.arange(180) % 2, -0.1, -np.inf))
    largest, start = loss.path_start(shrinkage)
    grid = largest * np.logspace(0, -2.5, 25)
    path, converged = loss.path_solver(shrinkage, start)(grid)
    best = np.array([loss.solve(penalty, shrinkage, start)[0] for penalty in grid])
    excess = (loss.values(path) - loss.values(best)) / loss.total
    excess += grid * (np.abs(path) - np.abs(best)).sum(axis=1)
    assert converged.all()
    assert np.abs(excess).max() < 1e-8
    assert path[:, 1::2].min() == -0.1
