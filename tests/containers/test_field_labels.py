"""Labels in other orders, wild values and sizes, as a field meets them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netfield as nf
from oracles.lattice import Oracle, assert_is_the_maximum, grid, shape_matrix

RNG = np.random.default_rng(0)
NAMES, YEARS = pd.Index([f"s{i}" for i in range(100)]), pd.Index([2001, 2002, 2003])
COORDS = pd.DataFrame(grid(10, 10), NAMES, ["x", "y"])
STATES = pd.DataFrame(RNG.random((3, 100)) < 0.4, YEARS, NAMES)
SOIL, RAIN = pd.Series(RNG.normal(size=100), NAMES), pd.Series([5.0, 7.0, 6.0], YEARS)
PLOTS = (COORDS["x"] < 3).map({True: "a", False: "b"})


def test_pandas_objects_are_aligned_by_their_labels():
    cells = STATES * SOIL

    def build(turn):
        covariates = {"soil": turn(SOIL), "rain": turn(RAIN), "cells": turn(turn(cells).T).T}
        states = turn(turn(STATES).T).T
        return nf.Field(states, COORDS, times=YEARS, plots=turn(PLOTS), covariates=covariates)

    pd.testing.assert_frame_equal(
        build(lambda x: x[::-1]).to_frame(), build(lambda x: x).to_frame()
    )


@pytest.mark.parametrize(
    "table",
    [
        SOIL.to_frame("soil"),
        SOIL.rename_axis("name").reset_index(name="soil"),
        COORDS.assign(soil=SOIL).reset_index(drop=True),
    ],
)
def test_a_table_of_covariates_is_aligned_by_index_names_or_coordinates(table):
    wide = COORDS.join(STATES.T).rename_axis("site").reset_index()
    fields = (
        nf.Field(STATES, COORDS, covariates=table[::-1]),
        nf.Field.from_wide(wide, coords=["x", "y"], times=YEARS, covariates=table[::-1]),
    )
    for field in fields:
        assert_array_equal(field.to_frame()["soil"][:100], SOIL)


def test_numbers_out_of_order_are_refused():
    coords, soil = COORDS.reset_index(drop=True), SOIL.reset_index(drop=True)[::-1]
    with pytest.raises(nf.DataError, match="names or leftover row numbers"):
        nf.Field(STATES.to_numpy(), coords, covariates={"soil": soil})
    field = nf.Field(STATES.to_numpy(), coords, covariates={"soil": soil.loc[coords.index]})
    assert_array_equal(field.to_frame()["soil"][:100], SOIL)


@pytest.mark.parametrize("code", [-9999, -99999, -3.4028235e38, 1e308])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_no_data_coordinate_is_named_and_costs_only_its_own_site(code, kind):
    coords = (grid(10, 10) * 0.1 + 10).astype(kind).astype(float)
    coords[7, 0] = code
    with pytest.warns(nf.DataWarning, match="site 7 .*far from all others"):
        field = nf.Field(STATES, coords)
    near = shape_matrix(grid(10, 10), "cross", 1, 1)
    near[7] = near[:, 7] = 0
    fit = nf.LatticeAutologistic(neighbors=nf.neighbors.cross(0.1, 0.1)).fit(field)
    assert_is_the_maximum(fit, Oracle(field.states, [near]))


def test_slips_in_a_long_table_name_their_row():
    table = nf.Field(STATES, COORDS, times=YEARS).to_frame()

    def read(column, value):
        changed = table.copy()
        changed.loc[150, column] = value
        return nf.Field.from_long(changed, coords=["x", "y"], state="state", time="time")

    with pytest.warns(nf.DataWarning, match="row 150.*far from all others"):
        read("y", -999)
    with pytest.warns(nf.DataWarning, match="2000 in row 150 has 1 of up to 100 sites"):
        read("time", 2000)


@pytest.mark.parametrize("label", ["Total", None, 450])
def test_a_row_of_totals_is_refused(label):
    wide = COORDS.join(STATES.T.astype(int)).astype(object)
    wide.loc["all"] = [label, label, *STATES.sum(axis=1)]
    with pytest.raises(nf.DataError, match="row 'all' are the total"):
        nf.Field.from_wide(wide, coords=["x", "y"], times=YEARS)


def test_the_limit_on_cells_comes_before_any_copy():
    states, coords = np.broadcast_to(np.int8(0), (50_001, 10_000)), grid(100, 100)
    tracemalloc.start()
    with pytest.raises(nf.SizeLimitError, match="50,001 times by 10,000 sites"):
        nf.Field(states, coords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_slabs_change_nothing(monkeypatch):
    wind = np.triu(shape_matrix(grid(10, 10), "box", 1, 1)) * 0.5
    states = np.where(np.eye(3, 100, 20), np.nan, STATES)

    def fit():
        return nf.LatticeAutologistic(past_neighbors=wind).fit(nf.Field(states, grid(10, 10)[::-1]))

    whole = fit()
    predicted, forecast = whole.predict(), whole.forecast(draws=2, rng=0)
    monkeypatch.setattr("netfield.kernels.lattice.slabs._CELLS", 1)
    assert_allclose(fit().params, whole.params, atol=1e-9)
    assert_array_equal(whole.predict(), predicted)
    assert_array_equal(whole.forecast(draws=2, rng=0), forecast)
