"""Rare and missing covariates: whatever can be fitted can be cross-validated."""

import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import netfield as nf

pytestmark = pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")

SITES = [0, 1, 2]
BY_SUBJECT = [nf.AutologisticNetwork, nf.HiddenMarkovNetwork, nf.LongitudinalGlasso]
COORDS = np.argwhere(np.ones((14, 14)))


def covariates(count):
    centre = np.array(["north", "south"] * (count // 2))
    centre[7] = "west"
    age = np.random.default_rng(0).uniform(20, 80, count)
    return pd.DataFrame({"centre": centre, "age": age, "rare": 1.0 * (centre == "west")})


def rows_of(model):
    if model is nf.LongitudinalGlasso:
        rows = nf.LongitudinalProcess(np.eye(3), tau=1.0).simulate(80, 4, rng=0).to_frame()
    else:
        rows = (
            nf.AutologisticProcess([-1.5], *np.zeros((2, 3, 3))).simulate(80, 4, rng=0).to_frame()
        )
        rows.loc[rows["subject"] == 7, SITES] = np.tri(4, 3, -2)
    return rows.join(covariates(80), on="subject")


def read(model, rows):
    if model is nf.LongitudinalGlasso:
        return nf.Longitudinal.from_wide(rows, subject="subject", time="time", variables=SITES)
    return nf.Panel.from_wide(rows, subject="subject", time="time", sites=SITES)


def made(model, formula):
    known = {
        "false_positive": 0.01,
        "false_negative": 0.01,
        "time_step": 1,
        "initial": "proportions",
    }
    return model(covariates=formula, penalty=0.05, **known if model is BY_SUBJECT[1] else {})


def graph(table):
    outcome = np.random.default_rng(1).random(len(COORDS)) < 0.4
    return nf.Graph(outcome, nf.neighbors.cross(1, 1).adjacency(COORDS), table)


@pytest.mark.parametrize("formula", ["centre + age", "rare", "bs(age, df=3)"])
@pytest.mark.parametrize("model", BY_SUBJECT)
def test_only_the_subjects_that_cannot_be_predicted_go_unscored(model, formula):
    age = covariates(80)["age"]
    kept = sorted([age.idxmin(), age.idxmax()]) if "bs" in formula else [7]
    with pytest.warns(nf.DataWarning, match=f"Not scored: {len(kept)} of 80 subjects") as caught:
        scores = nf.cross_validate(made(model, formula), read(model, rows_of(model)), 3, rng=0)
    assert re.findall(r"\d+", str(caught[-1].message))[2:] == list(map(str, kept))
    assert np.isfinite(scores.to_numpy()).all()


@pytest.mark.parametrize("kind", ["latent", "graph", "field"])
def test_a_rare_category_of_nodes_or_sites(kind):
    table = covariates(len(COORDS))
    table.loc[8, "centre"] = "west"
    data, model = graph(table), nf.LatticeAutologistic(covariates="centre + bs(age, df=3)")
    data = data.with_outcome(np.r_[data.outcome[:7], 0, 1, data.outcome[9:]])
    if kind == "latent":
        model = nf.LatentNetworkLogit(covariates=model.covariates, susceptibility="1")
    elif kind == "field":
        data = nf.Field(data.outcome[None], COORDS, covariates=table)
        model = model.replace(neighbors=nf.neighbors.cross(1, 1))
    with pytest.warns(nf.DataWarning, match="Not scored"):
        assert np.isfinite(nf.cross_validate(model, data, 3, rng=0)["score"]).all()


def test_new_data_beyond_a_spline_are_named():
    model = nf.AutologisticNetwork
    fit = made(model, "bs(age, df=3)").fit(read(model, rows_of(model)))
    with pytest.raises(nf.DataError, match=r"'age' is 95 in .* fitted from 20\.\d+ to 79\.\d+"):
        fit.forecast(covariates={"age": 95})


@pytest.mark.parametrize("model", BY_SUBJECT)
def test_a_value_recorded_once_is_carried(model):
    rows, settings = rows_of(model), made(model, "age + centre")
    once = rows.assign(**{name: rows[name].where(rows["time"] == 0) for name in ("age", "centre")})
    whole = settings.fit(read(model, rows), rng=0)
    with pytest.warns(nf.DataWarning, match="missing at 240 visits .* carried to its other visits"):
        fit = settings.fit(read(model, once), rng=0)
    pd.testing.assert_series_equal(fit.params, whole.params)
    assert whole.score(read(model, once)) == pytest.approx(whole.score())
    with pytest.warns(nf.DataWarning, match="carried"):
        nf.cross_validate(made(model, "age"), read(model, once), 2, rng=0)


@pytest.mark.parametrize("model", BY_SUBJECT)
def test_subjects_without_one_value_are_named_with_the_call_that_drops_them(model):
    rows, settings = rows_of(model), made(model, "age")
    rows.loc[rows["subject"] == 3, "age"] = np.nan
    rows.loc[rows["subject"] == 7, "age"] = [50, np.nan, 52, 53]
    data = read(model, rows)
    call = re.escape("data.subset(subjects=~data.subjects.isin([3, 7]))")
    for work in settings.fit, lambda data: nf.cross_validate(settings, data, 2, rng=0):
        with pytest.raises(nf.DataError, match=call):
            work(data)
    settings.fit(data.subset(subjects=~data.subjects.isin([3, 7])), rng=0)


@pytest.mark.parametrize("model", [nf.LatentNetworkLogit, nf.LatticeAutologistic])
def test_many_nodes_without_a_value_are_listed_on_the_error(model):
    table = covariates(len(COORDS))
    table.loc[:29, "age"] = np.nan
    with pytest.raises(nf.DataError, match=r"30 of 196 nodes.*isin\(error.labels\)") as caught:
        model(covariates="age").fit(graph(table))
    assert caught.value.labels == list(range(30))


def peak_bytes(work):
    tracemalloc.start()
    try:
        with warnings.catch_warnings(), pytest.raises((nf.SizeLimitError, nf.DataError)):
            work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("rows", [5_000, 13_000, 30_000])
def test_a_long_table_in_which_nothing_repeats_is_refused_before_it_is_spread(rows):
    count = np.arange(rows)
    table = pd.DataFrame({"x": count, "y": 0, "t": count, "s": count % 2, "id": count // 2})
    for work in (
        lambda: nf.Field.from_long(table, coords=["x", "y"], time="t", state="s"),
        lambda: nf.Field.from_long(table, site="x", time="t", state="s"),
        lambda: nf.Panel.from_long(table, subject="id", time="t", site="x", state="s"),
    ):
        assert peak_bytes(work) < 20e6


@pytest.mark.parametrize("model", BY_SUBJECT[:2])
def test_sites_are_counted_before_anything_is_allocated_for_them(model):
    panel = nf.Panel(np.random.default_rng(0).random((4, 2, 20_000)) < [[0.0], [0.5]])
    assert peak_bytes(lambda: model().fit(panel)) < 20e6
    assert peak_bytes(lambda: nf.cross_validate(model(), panel, 2)) < 20e6
