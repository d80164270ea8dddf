import numpy as np
import pytest

from netfield.kernels import dense
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.run import Run


@pytest.mark.parametrize("size", [1, 7, 16, 45])
def test_blocks_give_what_lapack_gives(size, monkeypatch):
    for name, value in {"_BLOCK": 8, "_PANEL": 5, "_TERMS": 20}.items():
        monkeypatch.setattr(dense, name, value)
    rows = np.random.default_rng(size).normal(size=(60, size))
    matrix = dense.gram(rows[:25], dense.gram(rows[25:]))
    np.testing.assert_allclose(matrix, rows.T @ rows, atol=1e-12)
    np.testing.assert_allclose(dense.product(rows, matrix), rows @ matrix, atol=1e-11)
    forms = np.einsum("ij,jk,ik->i", rows, matrix, rows)
    np.testing.assert_allclose(dense.quadratic_forms(rows, matrix), forms, rtol=1e-12)
    dense.add_lower_gram(rows[:25], lower := np.zeros((size, size)))
    np.testing.assert_allclose(dense.gram(rows[25:], lower), matrix, atol=1e-12)
    factor = dense.cholesky(matrix.copy())
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(dense.invert_factor(factor) @ factor, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(dense.inverse_from_factor(factor), np.linalg.inv(matrix), atol=1e-12)


def test_threads_change_no_bit():
    rows = np.random.default_rng(0).normal(size=(750, 700))

    def results(n_jobs):
        gram = dense.gram(rows, n_jobs=n_jobs)
        inverse = dense.inverse_from_factor(dense.cholesky(gram, n_jobs), n_jobs)
        return dense.product(rows, inverse, n_jobs)

    with single_threaded_blas():
        alone = results(1)
        np.testing.assert_array_equal(results(3), alone)
    np.testing.assert_allclose(rows.T @ alone, np.eye(700), atol=1e-9)


@pytest.mark.parametrize("place", [0, 17, 39])
def test_an_indefinite_matrix_leaves_no_thread_waiting(place, monkeypatch):
    monkeypatch.setattr(dense, "_PANEL", 4)
    matrix = np.eye(40) + 0.01
    matrix[place, place] = -1.0
    with pytest.raises(np.linalg.LinAlgError):
        dense.cholesky(matrix, n_jobs=3)


def test_two_factorizations_share_two_threads(monkeypatch):
    monkeypatch.setattr(dense, "_PANEL", 3)
    matrix = np.eye(60) + 0.5
    factors = Run(n_jobs=2).map(lambda _: dense.cholesky(matrix.copy(), 2), range(6), "")
    np.testing.assert_allclose(factors, 6 * [np.linalg.cholesky(matrix)], atol=1e-13)


@pytest.mark.parametrize("size", [1, 7, 70])
def test_updates_in_place_give_what_numpy_gives(size, monkeypatch):
    monkeypatch.setattr(dense, "_PANEL", 5)
    rng = np.random.default_rng(size)
    matrix = np.eye(size) + rng.normal(size=(size, size)) / (4 * size)
    left, right = rng.normal(size=(2, size))
    np.testing.assert_allclose(dense.invert(matrix.copy()), np.linalg.inv(matrix), atol=1e-12)
    expected = matrix * np.outer(left, left) - np.outer(left, right)
    dense.scale_both_sides(matrix, left)
    dense.subtract_outer(matrix, left, right)
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
