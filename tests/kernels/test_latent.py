"""The latent network kernels, against the printed formulas and under hostile arguments."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import netfield as nf
from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid, null_likelihood
from oracles import latent as oracle


def problem(count, own, other):
    rng = np.random.default_rng(count)
    X, M, Z = (rng.normal(size=(count, k)) for k in (own, own - 1, other))
    X[:, 0] = Z[:, 0] = 1
    y = (rng.random(count) < 1 / (1 + np.exp(-X[:, -1] - M.sum(axis=1) / 2))).astype(float)
    return LatentNodes(y, X.T, M.T, Z.T), y, X, M, Z


@pytest.mark.parametrize("keep", [False, True])
def test_sums_and_terms_over_susceptible_nodes(keep):
    nodes, _, X, _, Z = problem(700, 4, 3)
    rng, some = np.random.default_rng(2), slice(90, 650)
    gammas, shifts = 3 * rng.normal(size=(9, 3)), rng.normal(size=(9, 4))
    by_node, scale, factor = rng.normal(size=(3, 700)), rng.normal(size=9), rng.normal(size=700)
    chances = 1 / (1 + np.exp(-gammas @ Z.T))
    grid = SusceptibilityGrid(nodes.susceptibility, gammas, keep)
    np.testing.assert_allclose(grid.sums(nodes.own, some), chances[:, some] @ X[some], 1e-10)
    leverage = by_node[0] * chances + shifts @ X.T
    term = factor * leverage
    powers = np.array([term, term**2, by_node[1] * leverage**2, by_node[2] * leverage**3])
    for points in (slice(None), np.array([7, 2])):
        sums, terms = grid.terms((nodes.own, shifts, by_node), (scale, factor), some, points, True)
        np.testing.assert_allclose(sums.T, powers[:, points, some].sum(axis=2), 1e-10)
        np.testing.assert_allclose(terms, (scale[:, None] * term)[points, some], atol=1e-12)


@pytest.mark.parametrize(("count", "own", "other"), [(1, 2, 1), (257, 3, 3), (700, 6, 4)])
@pytest.mark.parametrize("spread", [0.5, 15.0])
def test_likelihood_and_derivatives(count, own, other, spread):
    nodes, y, X, M, Z = problem(count, own, other)
    coef = np.random.default_rng(1).normal(size=len(nodes.columns)) * spread

    def slow(coef):
        b, v, g = np.split(coef, [own, 2 * own - 1])
        return np.log(sum(oracle.mixture(y, X @ b, M @ v, Z @ g))).sum()

    value, gradient, hessian = nodes.likelihood(coef)
    assert value == pytest.approx(slow(coef), rel=1e-12, abs=1e-14)
    np.testing.assert_allclose(gradient, oracle.differences(slow, coef), atol=1e-6)
    slopes = oracle.differences(lambda coef: nodes.likelihood(coef)[1], coef)
    np.testing.assert_allclose(hessian, slopes, atol=1e-6)


@pytest.mark.parametrize("angle", [0.0, -0.7, np.pi / 2, 4.0])
def test_angle_likelihood_and_derivatives(angle):
    nodes, y, X, M, Z = problem(300, 4, 2)
    point = np.array([angle, 0.3, -0.6, 1.1, 0.2, 0.5, -1.0])

    def slow(point):
        (turn, intercept), u, gamma = np.split(point, [2, 5])
        theta = np.r_[np.tan(turn), intercept, np.cos(turn) * u, gamma]
        return oracle.loglik(theta, y, X, M, Z) - 0.3 * gamma @ gamma / 2

    value, gradient, hessian = nodes.angle_likelihood(0.3, 0, 300)(point)
    assert value == pytest.approx(slow(point), rel=1e-12)
    np.testing.assert_allclose(gradient, oracle.differences(slow, point), atol=1e-6)
    slopes = oracle.differences(lambda x: nodes.angle_likelihood(0.3, 0, 300)(x)[1], point)
    np.testing.assert_allclose(hessian, slopes, atol=1e-6)


def test_ranges_of_nodes_add_up():
    nodes, *_ = problem(700, 3, 2)
    point = np.linspace(-1, 1, 6)
    parts = (nodes.angle_likelihood(0.0, *span)(point) for span in [(0, 700), (0, 301), (301, 700)])
    for whole, first, second in zip(*parts, strict=True):
        np.testing.assert_allclose(first + second, whole, rtol=1e-10)


def test_em_follows_the_printed_algorithm():
    nodes, *data = problem(600, 3, 2)
    start = np.r_[0, oracle.logistic(*data[:2]), 0, 0]
    theta, rounds, converged = nodes.em(start, np.eye(6), 1e-6, 30)
    assert (rounds, converged) == (30, False)
    np.testing.assert_allclose(theta, oracle.em(*data, max_rounds=30)[0], atol=1e-7)


def test_too_many_columns_are_refused():
    with pytest.raises(nf.SizeLimitError):
        LatentNodes([1], np.ones((1000, 1)), np.ones((999, 1)), np.ones((5, 1)))


def anything(*shape):
    odd = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)
    return arrays.arrays(float, st.just(shape) | st.just(shape) | odd)


@given(anything(2, 3), anything(1, 3), anything(1, 3))
def test_hostile_columns_are_refused_or_usable(own, neighbors, susceptibility):
    with suppress(nf.DataError):
        nodes = LatentNodes([0, 1, 1], own, neighbors, susceptibility)
        size = len(nodes.columns)
        assert nodes.likelihood(np.ones(size))[2].shape == (size, size)


@given(anything(4), anything(4, 4), st.integers(-1, 11), st.integers(-1, 11))
def test_hostile_coefficients_and_ranges(coef, units, begin, end):
    nodes, *_ = problem(9, 2, 1)
    if coef.shape == (4,) and 0 <= begin <= end <= 9:
        assert not nodes.angle_likelihood(1.0, begin, end)(coef)[0] > 1e-12
    else:
        with pytest.raises(ValueError, match=r"shape|bounds"):
            nodes.angle_likelihood(1.0, begin, end)(coef)
    with suppress(ValueError):
        theta, _, converged = nodes.em(coef, units, 1e-6, end)
        assert not converged or np.isfinite(theta).all()


def test_the_null_likelihood_is_that_of_a_logistic_regression():
    nodes, y, X, *_ = problem(700, 6, 1)
    coef = np.linspace(-9, 2, 6)
    value, gradient, hessian = null_likelihood(nodes.own, y)(coef)
    score, information = oracle.bernoulli(y, X @ coef)
    assert value == pytest.approx(-np.logaddexp(0, (1 - 2 * y) * (X @ coef)).sum(), rel=1e-12)
    np.testing.assert_allclose(gradient, score @ X, rtol=1e-10)
    np.testing.assert_allclose(hessian, -(X.T * information) @ X, atol=1e-10)
