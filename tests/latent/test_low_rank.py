"""The factor from which the test draws its null distribution, against the whole matrix."""

import numpy as np
import pytest
from scipy.special import expit

from netfield.kernels.latent.low_rank import LEFT_OUT, low_rank_factor


@pytest.mark.parametrize(("points", "covariates"), [(100, 3), (1200, 3), (500, 12)])
def test_the_factor_gives_back_the_correlations(points, covariates):
    rng = np.random.default_rng(0)
    terms = expit(rng.uniform(-3, 3, (points, covariates)) @ rng.normal(size=(covariates, 800)))
    terms -= terms.mean(axis=1, keepdims=True)
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    terms[7] = 0  # a point at which the score does not vary
    rough, asked = terms.astype(np.float32), []

    def entries(rows, columns):
        block = (rough[rows] @ rough[columns].T).astype(float)
        asked.append(block.size)
        return block

    factor = low_rank_factor(entries, np.sum(terms**2, axis=1), 32)
    np.testing.assert_allclose(factor.T @ factor, terms @ terms.T, atol=1.1 * LEFT_OUT)
    assert points < 1000 or sum(asked) < points**2 / 2
