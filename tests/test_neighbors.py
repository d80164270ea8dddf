"""Shapes of neighborhoods against their definitions."""

import numpy as np
import pytest

import netfield as nf
from netfield.neighbors import box, cross, diamond, ellipse
from oracles.lattice import grid, shape_matrix

RNG = np.random.default_rng(0)
LAYOUTS = {
    "shuffled, with gaps": RNG.permutation(grid(14, 17))[:190],
    "scattered": RNG.uniform(-9, 9, (400, 2)),
    "transect": grid(40, 1),
}


@pytest.mark.parametrize("shape", [ellipse, box, diamond, cross])
@pytest.mark.parametrize("axes", [(1, 1), (5, 4), (1.5, 3)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_shapes_hold_the_sites_of_their_formula(shape, axes, layout):
    expected = shape_matrix(LAYOUTS[layout], shape.__name__, *axes)
    assert np.array_equal(shape(*axes).adjacency(LAYOUTS[layout]).toarray(), expected)


@pytest.mark.parametrize("shape", [ellipse, box, diamond, cross])
def test_rounded_coordinates_far_from_zero_keep_the_sites_on_the_edge(shape):
    meters = grid(12, 12) * [1.4, 1.2] + [412_345.6, 4_967_890.1]
    assert (shape(7.0, 6.0).adjacency(meters) != shape(5, 5).adjacency(grid(12, 12))).nnz == 0


def test_coordinates_stored_in_single_precision():
    meters = (grid(30, 30) * [1.4, 1.2]).astype(np.float32)
    assert (cross(1.4, 1.2).adjacency(meters) != cross(1, 1).adjacency(grid(30, 30))).nnz == 0


def test_a_zero_semi_axis_keeps_one_line():
    along, across = (shape.adjacency(grid(5, 6)) for shape in (cross(0, 2), ellipse(1, 0)))
    assert np.array_equal((along + across).toarray(), shape_matrix(grid(5, 6), "cross", 1, 2))
    assert along[0, 2] == across[0, 6] == 1


def test_plots_are_never_joined():
    plots = np.arange(20) % 2
    matrix = box(9, 9).adjacency(grid(4, 5), plots).toarray()
    assert np.array_equal(matrix + np.eye(20), plots[:, None] == plots)


@pytest.mark.parametrize("axes", [(0, 0), (-1, 1), (np.nan, 1), ("1", 1)])
def test_bad_semi_axes(axes):
    with pytest.raises(ValueError, match=r"(?i)semi-axis"):
        ellipse(*axes)


def test_an_absurd_neighborhood_is_refused():
    with pytest.raises(nf.SizeLimitError, match="units of the coordinates"):
        box(1000, 1000).adjacency(grid(300, 300))
