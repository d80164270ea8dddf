"""The pseudo-likelihood kernel against its formula, in every arrangement of blocks."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose
from scipy import sparse, special

from netfield.kernels._core import lattice as _lattice
from netfield.kernels.lattice import neighbor_graph, pseudolikelihood
from netfield.kernels.lattice.pseudolikelihood import Blocks, PseudoLikelihood
from oracles.lattice import differentiate, grid, shape_matrix


@pytest.mark.parametrize(
    ("times", "rows", "k", "moving", "centered"),
    [
        (1, 256, 2, 2, True),
        (3, 96, 6, 5, True),
        (13, 150, 3, 3, True),
        (18, 8, 3, 2, True),
        (7, 5, 2, 0, False),
    ],
)
def test_derivatives_and_sandwich_match_the_formula(monkeypatch, times, rows, k, moving, centered):
    monkeypatch.setattr(pseudolikelihood, "_BAND", 1)
    rng, coords = np.random.default_rng(0), grid(rows, 4)
    shapes = [("ellipse", 2, 2), ("cross", 0.5, 3)]
    matrices = [sparse.csr_array(shape_matrix(coords, *shape)) for shape in shapes]
    graphs = [neighbor_graph.from_matrix(matrix) for matrix in matrices]
    one, seen, term = rng.random((3, times, len(coords))) < [[[0.4]], [[0.9]], [[0.8]]]
    x, theta = rng.normal(size=(k, *one.shape)), rng.normal(0, 0.4, k + 2)
    blocks = Blocks(one.shape, graphs[0].bandwidth())
    columns = list(map(blocks.column, x))
    kernel = PseudoLikelihood(
        blocks, blocks.windows(graphs), columns, blocks.flags(one, seen, term)
    )

    def center(theta):
        return np.r_[theta[:moving], np.full(k - moving, 0.3)][: k * centered]

    def logits(theta):
        kappa = special.expit(np.tensordot(center(theta), x, 1)) if centered else 0.0
        coupling = theta[k] * matrices[0] + theta[k + 1] * matrices[1]
        return np.tensordot(theta[:k], x, 1) + (seen * (one - kappa)) @ coupling

    def value(theta):
        return np.sum(term * (one * logits(theta) - np.logaddexp(0, logits(theta))))

    compiled = kernel.objective(np.ones(k + 2), center(theta), moving)
    result = found, gradient, hessian = compiled(theta)
    assert found == pytest.approx(value(theta), rel=1e-12)
    assert_allclose(gradient, differentiate(value, theta), rtol=1e-6, atol=1e-6)
    assert_allclose(hessian, differentiate(lambda t: compiled(t)[1], theta), atol=1e-5)
    assert_allclose(np.r_[compiled(theta, 1)[:2]], [found, *gradient], rtol=1e-10)
    assert compiled(theta, 0)[0] == pytest.approx(value(theta), rel=1e-12)
    scale = np.r_[np.ones(k), 0.5]
    held, without_last = compiled.leading(scale)(theta[:-1] / scale), compiled(np.r_[theta[:-1], 0])
    assert_allclose(held[1], without_last[1][:-1] * scale)
    assert_allclose(held[2], without_last[2][:-1, :-1] * np.outer(scale, scale))
    rough = kernel.objective(np.ones(k + 2), center(theta), moving, rough=True)(theta)
    for single, double in zip(rough, result, strict=True):
        assert_allclose(single, double, atol=2e-5 * np.abs(double).max())

    slopes, risk = differentiate(logits, theta), special.expit(logits(theta))
    scores = slopes * term * (one - risk)
    around = np.array([u + u @ matrices[0] for u in scores])
    parts = kernel.sandwich_parts(theta, center(theta), moving, graphs[0])
    bread = np.einsum("ati,bti->tab", slopes * term * risk * (1 - risk), slopes)
    meat = np.einsum("ati,bti->tab", around, scores)
    assert_allclose(parts.information, bread.sum(axis=0), atol=1e-5)
    assert_allclose(parts.meat, meat.sum(axis=0), atol=1e-5)
    assert_allclose(parts.map_gradient, scores[0].sum(axis=1), atol=1e-5)
    assert_allclose(parts.map_information, bread[:, 0], atol=1e-5)
    assert_allclose(parts.map_meat, meat[:, 0], atol=1e-5)


def test_neighbor_sums_on_a_graph_without_order():
    rng = np.random.default_rng(0)
    half = np.triu(rng.random((90, 90)) < 0.3, 1)
    matrix, values = (half | half.T).astype(float), rng.normal(size=(19, 90))
    graph = neighbor_graph.from_matrix(sparse.csr_array(matrix))
    assert_allclose(neighbor_graph.sums(graph, values), values @ matrix, atol=1e-12)
    assert np.array_equal(
        neighbor_graph.to_matrix(graph.window(20, 50)).toarray(), matrix[20:50, 20:50]
    )


PATH = neighbor_graph.from_matrix(sparse.csr_array(shape_matrix(grid(1, 3), "box", 1, 1)))
SHAPES = st.just((3, 4)) | array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)


@given(
    arrays(float, SHAPES),
    arrays(np.uint8, SHAPES),
    arrays(float, st.sampled_from([2, 0, 3])),
    st.integers(-1, 2),
)
def test_hostile_arrays_are_refused_or_summed(column, flags, theta, moving):
    with suppress(ValueError):
        block = (PATH,), (column,), flags, theta[:1], moving
        assert _lattice.pseudolikelihood(*block)(theta)[2].shape == (2, 2)
        assert _lattice.cell_scores(*block, theta)[3].shape == (2, *flags.shape)
    with suppress(ValueError):
        assert PATH.sums(column).shape == column.shape


@given(
    arrays(float, st.tuples(st.just(2), st.integers(0, 6))),
    st.integers(-1, 4),
    st.floats(),
    st.floats(),
)
def test_hostile_shapes_are_refused_or_symmetric(points, kind, a, b):
    x, y = points[:, np.lexsort(points[::-1])]
    try:
        graph = _lattice.Neighbors.from_shape(x, y, np.zeros(len(x)), kind, a, b, 1e-6, 1e9)
    except ValueError:
        return
    matrix = neighbor_graph.to_matrix(graph)
    assert (matrix != matrix.T).nnz == 0
