import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import netfield as nf
from netfield.kernels import glasso, glasso_path
from netfield.kernels.precision import graphical_lasso, solver


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    """Treat small problems as large ones too: in single precision first, and factored in steps."""
    if request.param == "large":
        monkeypatch.setattr(solver, "_LARGEST_ALL_DOUBLE", 1)
        monkeypatch.setattr(solver, "_LARGEST_LAPACK_CALL", 5)


def sample_covariance(n, p, seed=0, mixing=0.3):
    rng = np.random.default_rng(seed)
    return np.cov((rng.normal(size=(n, p)) @ (np.eye(p) + mixing * rng.normal(size=(p, p)))).T)


def objective(S, penalty, P):
    return np.sum(S * P) + np.sum(penalty * np.abs(P)) - np.linalg.slogdet(P)[1]


def assert_optimal(S, penalty, result, zeros=False):
    """Check the KKT conditions, on the scale of correlations."""
    P = result.precision
    assert result.converged and np.array_equal(P, P.T)
    np.linalg.cholesky(P)
    scale = np.sqrt(np.outer(*2 * [result.covariance.diagonal()]))
    slope = result.covariance - S
    violation = np.where(P != 0, np.abs(slope - penalty * np.sign(P)), np.abs(slope) - penalty)
    assert np.all(np.where(zeros, P == 0, violation / scale < 2e-5))


@pytest.mark.parametrize("penalty", [0.02, 0.2, 0.8])
def test_matches_scikit_learn(penalty, either_size):
    from sklearn.covariance import graphical_lasso as theirs

    S = sample_covariance(200, 12)
    expected = theirs(S, penalty, tol=1e-9, enet_tol=1e-12, max_iter=500)[1]
    result = glasso(S, penalty)
    np.testing.assert_allclose(result.precision, expected, atol=2e-5)
    assert result.n_edges == np.count_nonzero(np.triu(expected, 1))
    assert result.log_det == pytest.approx(np.linalg.slogdet(result.precision)[1])


@given(st.integers(0, 999), st.integers(3, 40), st.integers(2, 21), st.floats(-3, 0), st.booleans())
def test_kkt_with_a_penalty_matrix_and_forced_zeros(seed, n, p, log_size, penalize_diagonal):
    rng, S = np.random.default_rng(seed), sample_covariance(n, p, seed)
    penalty = rng.uniform(0.2, 1, (p, p)) * 10**log_size
    penalty += penalty.T
    zeros = np.triu(rng.random((p, p)) < 0.2, 1)
    result = glasso(S, penalty, penalize_diagonal, zeros=zeros)
    assert_optimal(S, penalty * (1 - np.eye(p) * (not penalize_diagonal)), result, zeros | zeros.T)


def hard_inputs():
    rng = np.random.default_rng(1)
    twins = rng.normal(size=(60, 20))
    twins[:, 1], twins[:, 3] = twins[:, 0] + 1e-7 * twins[:, 1], twins[:, 2]
    units = np.geomspace(1e-3, 1e3, 20)
    return {
        "more variables than samples": sample_covariance(8, 30),
        "near-duplicate columns": np.cov(twins.T),
        "wild scales": sample_covariance(15, 20) * np.outer(units, units),
        "rank one": np.ones((9, 9)),
    }


@pytest.mark.parametrize("penalty", [0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("name", hard_inputs())
def test_hard_inputs(name, penalty, either_size):
    S = hard_inputs()[name]
    assert_optimal(S, penalty * (1 - np.eye(len(S))), glasso(S, penalty))


def test_the_gap_bounds_the_objective_when_stopped_early(either_size):
    S, penalty = sample_covariance(20, 25), 0.05 * (1 - np.eye(25))
    best = objective(S, penalty, glasso(S, 0.05).precision)
    with pytest.warns(nf.ConvergenceWarning, match="duality gap"):
        early = glasso(S, 0.05, max_sweeps=1)
    assert not early.converged
    np.linalg.cholesky(early.precision)
    assert 1e-6 < objective(S, penalty, early.precision) - best <= early.gap
    loose = glasso(S, 0.05, tolerance=1e-4)
    assert 0 <= objective(S, penalty, loose.precision) - best <= loose.gap <= 25e-4


def test_a_path_in_any_order_is_optimal_throughout(either_size):
    S, penalties = sample_covariance(30, 27), [0.3, 9.0, 0.01, 1.5, 0.3, 0.0, 0.8]
    path = glasso_path(S, penalties, True)
    for penalty, result in zip(penalties, path, strict=True):
        assert_optimal(S, penalty, result)
    assert path[1].n_edges == 0 and glasso_path(S, []) == []


def test_no_penalty_gives_the_inverse(either_size):
    S = sample_covariance(60, 23)
    result = glasso(S, 0)
    np.testing.assert_allclose(result.precision, np.linalg.inv(S), rtol=1e-8, atol=1e-9)
    assert result.log_det == pytest.approx(-np.linalg.slogdet(S)[1])


@pytest.mark.parametrize("unit", [1.0, 1e-40, 1e40])
def test_a_solver_goes_back_from_rough_solutions_and_on_to_other_matrices(unit):
    S, other = (unit * sample_covariance(n, 130, mixing=0.1) for n in (90, 100))
    weights, penalties = 1 - np.eye(130), unit * np.geomspace(1.0, 0.15, 12)
    walker = solver.GlassoSolver(S, weights, penalties[-1])
    rough_solutions = [walker.solve(penalty, rough_tolerance=1e-4) for penalty in penalties]
    exact = walker.solve(penalties[8])
    assert_optimal(S, penalties[8] * weights, exact)
    assert np.isnan(rough_solutions[8].gap) and rough_solutions[8].n_edges == pytest.approx(
        exact.n_edges, 0.01
    )
    np.testing.assert_allclose(
        rough_solutions[8].precision * unit, exact.precision * unit, atol=2e-3
    )
    walker.renew(other, 2 * weights)
    assert_optimal(other, 2 * penalties[8] * weights, walker.solve(penalties[8]))


def test_two_solvers_give_one_result_whatever_n_jobs_is(monkeypatch):
    monkeypatch.setattr(graphical_lasso, "_TWO_SOLVER_SIZE", 10)
    S, penalties = sample_covariance(30, 20), np.geomspace(1, 0.1, 5)
    serial, threaded = (glasso_path(S, penalties, True, n_jobs=n) for n in (1, 2))
    for penalty, one, two in zip(penalties, serial, threaded, strict=True):
        assert np.array_equal(one.precision, two.precision)
        assert_optimal(S, penalty, one)


@given(
    st.integers(0, 999), st.integers(3, 40), st.integers(2, 21), st.floats(-2, 0.5), st.booleans()
)
def test_any_start_leads_to_the_solution(seed, n, p, log_size, penalize_diagonal):
    S, level = sample_covariance(n, p, seed), 10**log_size
    zeros = np.triu(np.random.default_rng(seed).random((p, p)) < 0.2, 1)
    penalty = level * (1 - np.eye(p) * (not penalize_diagonal))
    unrelated = np.linalg.inv(sample_covariance(50, p, seed + 1))
    for start in (glasso(S, 1.2 * level), unrelated, 1e6 * unrelated, 1e-6 * np.eye(p)):
        result = glasso(S, level, penalize_diagonal, zeros=zeros, start=start)
        assert_optimal(S, penalty, result, zeros | zeros.T)
        assert result.log_det == pytest.approx(np.linalg.slogdet(result.precision)[1])


def test_a_start_at_the_solution_needs_one_sweep(either_size):
    S = sample_covariance(40, 20)
    cold = glasso(S, 0.1)
    assert glasso(S, 0.1, start=cold).sweeps == 1 < cold.sweeps
    with pytest.raises(nf.DataError, match="start is not positive definite"):
        glasso(S, 0.1, start=-cold.precision)
    with pytest.raises(nf.DataError, match="start has 20 variables, but S has 5"):
        glasso(S[:5, :5], 0.1, start=cold)


def test_a_chain_without_penalty_has_its_closed_form_though_s_is_singular(either_size):
    S, index = sample_covariance(5, 12), np.arange(12)
    expected = -np.diag(np.r_[0, 1 / S.diagonal()[1:-1], 0])
    for j in range(11):
        expected[j : j + 2, j : j + 2] += np.linalg.inv(S[j : j + 2, j : j + 2])
    result = glasso(S, 0, zeros=np.abs(index[:, None] - index) > 1)
    np.testing.assert_allclose(result.precision, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("S", "penalty", "reason"),
    [
        ([[1, 2], [2, 1]], 0.1, "indefinite"),
        ([[1, np.nan], [np.nan, 1]], 0.1, "finite"),
        ([[1, 0.5], [0.2, 1]], 0.1, "across the diagonal"),
        ([[1, 0], [0, 0]], 0.1, "variable 1 is constant"),
        ([[-1, 0], [0, 1]], 0.1, "variance"),
        (np.ones((3, 3)), 0, "no positive definite solution"),
        (np.eye(2), -1, "at least 0"),
        (np.eye(2), np.ones((3, 3)), "shape"),
        (np.empty((0, 0)), 0.1, "empty"),
    ],
)
def test_refusals_give_the_reason(S, penalty, reason, either_size):
    with pytest.raises(nf.DataError, match=reason):
        glasso(S, penalty)


def test_the_size_limit_comes_before_any_copy():
    with pytest.raises(nf.SizeLimitError, match="5,000"):
        glasso(np.broadcast_to(1.0, (10**6, 10**6)), 0.1)


@given(
    arrays.arrays(float, arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)),
    st.floats() | st.sampled_from([0.0, 0.1]),
    st.booleans(),
    st.booleans(),
)
def test_hostile_arguments_are_refused_or_solved(values, penalty, as_gram, penalize_diagonal):
    with np.errstate(all="ignore"):
        S = values.T @ values if as_gram and values.ndim == 2 else values
    with warnings.catch_warnings(action="ignore", category=nf.ConvergenceWarning):
        try:
            precision = glasso(S, penalty, penalize_diagonal).precision
        except nf.DataError:
            return
    assert np.isfinite(precision).all() and np.all(precision.diagonal() > 0)


def test_labels_in_another_order_and_endless_paths_are_refused():
    S = pd.DataFrame([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]], [*"abc"], [*"abc"])
    zeros = (S == 0.5).loc[[*"cba"], [*"cba"]]
    with pytest.raises(nf.DataError, match=r"zeros.loc\[S.index, S.columns\]"):
        glasso(S, 0.1, zeros=zeros)
    assert glasso(S, 0.1, zeros=zeros.loc[S.index, S.columns]).precision[0, 1] == 0
    with pytest.raises(nf.SizeLimitError, match="n_penalties"):
        glasso_path(S, range(10**9))
