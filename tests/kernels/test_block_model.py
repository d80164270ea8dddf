"""The block model's generator: its law, its format and its limits."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import stats

import netfield as nf


def test_each_pair_is_joined_independently_at_its_probability():
    sizes, chances = [4, 0, 1, 3], np.add.outer(*[[0.1, 0.2, 0.3, 0.4]] * 2)
    rng = np.random.default_rng(0)
    draws = np.array([nf.kernels.block_model(sizes, chances, rng).toarray() for _ in range(1500)])
    block = np.repeat(range(4), sizes)
    i, j = np.triu_indices(8, 1)
    p = chances[block[i], block[j]]
    z = (draws[:, i, j] - p) / np.sqrt(p * (1 - p))
    assert stats.chi2.sf(1500 * np.sum(z.mean(axis=0) ** 2), len(p)) > 1e-3
    assert np.abs(np.corrcoef(z.T) - np.eye(len(p))).max() < 4.5 / np.sqrt(1500)


def test_a_large_sparse_graph_is_symmetric_sorted_and_seeded():
    arguments = [60_000, 40_000], [[1e-4, 1e-6], [1e-6, 2e-5]]
    graph = nf.kernels.block_model(*arguments, rng=1)
    expected = 1e-4 * 6e4**2 / 2 + 1e-6 * 6e4 * 4e4 + 2e-5 * 4e4**2 / 2
    assert abs(graph.nnz / 2 - expected) < 4 * np.sqrt(expected)
    assert graph.has_canonical_format
    assert (graph != graph.T).nnz == 0
    assert not graph.diagonal().any()
    assert (graph != nf.kernels.block_model(*arguments, rng=1)).nnz == 0


def test_certain_and_impossible_edges():
    graph = nf.kernels.block_model([2, 2], [[0, 1], [1, 1]]).toarray()
    np.testing.assert_array_equal(graph, [[0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0]])


@pytest.mark.parametrize(("size", "chance"), [(10**9, 0.0), (10**6, 0.5)])
def test_limits(size, chance):
    with pytest.raises(nf.SizeLimitError):
        nf.kernels.block_model([size], [[chance]])


@given(
    st.lists(st.integers(0, 9) | st.sampled_from([-1, 0.5, np.nan, 1e300]), max_size=2),
    arrays.arrays(float, st.sampled_from([(0, 0), (1, 1), (2, 2), (2,)]), elements=st.floats(0, 1))
    | arrays.arrays(float, (1, 1)),
)
def test_hostile_arguments(sizes, chances):
    with suppress(nf.DataError):
        graph = nf.kernels.block_model(sizes, chances, rng=0)
        graph.check_format(full_check=True)
        assert graph.shape == (sum(sizes),) * 2
