"""The lattice plots show the numbers that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netfield as nf
from netfield.neighbors import cross, ellipse

FIELD = nf.designs.lattice(side=12).simulate(5, rng=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_maps_put_each_state_at_its_site():
    axes = nf.plots.field_maps(FIELD, times=[4, 1])
    assert [ax.get_title() for ax in axes] == ["4", "1"]
    assert_array_equal(axes[0].images[0].get_array().T.ravel(), FIELD.states[4])
    with pytest.raises(nf.DataError, match="among the field's"):
        nf.plots.field_maps(FIELD, times=[9])


def test_scattered_plots_are_drawn_apart():
    coords = np.tile(np.random.default_rng(0).random((10, 2)), (2, 1))
    field, risks = nf.Field(np.zeros(20), coords, plots=np.repeat([0, 1], 10)), np.arange(20) / 20
    dots = nf.plots.forecast_maps(field, risks)[0].collections[0]
    assert_array_equal(dots.get_array(), risks)
    assert dots.get_offsets()[:10, 0].max() < dots.get_offsets()[10:, 0].min()


def test_the_shape_shows_its_neighbors():
    drawn = nf.plots.neighborhood_shape(cross(1.4, 1), spacing=(1.4, 1)).collections[-1]
    assert sorted(drawn.get_offsets().tolist()) == [[-1.4, 0], [0, -1], [0, 1], [1.4, 0]]


def test_search_and_curves():
    model = nf.LatticeAutologistic()
    search = model.search(FIELD, [cross(1, 1), cross(1, 2)], [None, ellipse(1, 1), ellipse(2, 2)])
    below = search.plot().images[0].get_array()
    assert below.shape == (2, 3)
    assert_allclose(np.sort(below.ravel()), -search.table["difference"])
    lines = search.best.plot().lines
    assert_allclose([line.get_ydata() for line in lines], search.best.curves().T)
