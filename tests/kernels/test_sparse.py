import numpy as np
import pytest

from netfield.kernels.precision.sparse import Symmetric, nodewise


def symmetric(rng, p):
    source, target = np.nonzero(np.triu(rng.random((p, p)) < 0.5, 1))
    matrix = Symmetric(rng.uniform(2, 3, p), source, target, rng.normal(0, 0.2, len(source)))
    dense = np.diag(matrix.diagonal)
    dense[source, target] = dense[target, source] = matrix.values
    return matrix, dense


@pytest.mark.parametrize("n", [1, 8, 21])
def test_products_match_dense_ones(n):
    rng = np.random.default_rng(n)
    (matrix, dense), rows = symmetric(rng, 13), rng.normal(size=(n, 13))
    np.testing.assert_allclose(rows @ matrix.entries, rows @ dense)
    np.testing.assert_allclose(matrix.products(rows), (rows.T @ rows)[matrix.source, matrix.target])


@pytest.mark.parametrize("most", [0, 3, 30])
def test_nodewise_matches_least_squares_on_the_strongest_neighbors(most):
    rng = np.random.default_rng(0)
    (neighbors, dense), rows = symmetric(rng, 27), rng.normal(size=(75, 27))
    implied, residuals, leverage = nodewise(rows.T @ rows / 75, neighbors, most, rows)
    for j, strength in enumerate(np.abs(dense - np.diag(dense.diagonal()))):
        others = np.argsort(-strength)[: min(most, np.count_nonzero(strength))]
        solver = np.linalg.pinv(rows[:, others])
        left = rows[:, j] - rows[:, others] @ solver @ rows[:, j]
        column = np.eye(27)[j]
        column[others] = -solver @ rows[:, j]
        np.testing.assert_allclose(implied.dense()[:, j], column / np.mean(left**2), atol=1e-7)
        np.testing.assert_allclose(residuals[:, j], left / np.mean(left**2), atol=1e-7)
        np.testing.assert_allclose(leverage[:, j], np.diag(rows[:, others] @ solver), atol=1e-7)
