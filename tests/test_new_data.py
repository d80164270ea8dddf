"""New data mean what the fitted data meant, whoever else is among them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import netfield as nf

SITES = [0, 1, 2]
PANEL_MODELS = [nf.AutologisticNetwork, nf.HiddenMarkovNetwork]
MODELS = [*PANEL_MODELS, nf.LongitudinalGlasso]


def quiet_fit(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NetfieldWarning)
        return model.fit(data, rng=0)


def cohort(subjects=150):
    truth = nf.AutologisticProcess({"Intercept": -2.0, "sex": 1.0}, *np.zeros((2, 3, 3)))
    return truth.simulate(subjects, 5, covariates={"sex": np.arange(subjects) % 2}, rng=0)


def read(model, rows):
    if model is nf.LongitudinalGlasso:
        return nf.Longitudinal.from_wide(rows, subject="subject", time="time", variables=SITES)
    return nf.Panel.from_wide(rows, subject="subject", time="time", sites=SITES)


def table(model):
    if model is nf.LongitudinalGlasso:
        return nf.LongitudinalProcess(np.eye(3), tau=0.3).simulate(40, 5, rng=0).to_frame()
    return cohort().to_frame()


def fitted(model, rows, **settings):
    return quiet_fit(model(penalty=0.05, **settings), read(model, rows))


def labelled(rows, form, scale=1, first=0):
    return rows.assign(time=[form.format(int(scale * time) + first) for time in rows["time"]])


def test_a_covariate_that_is_zero_at_time_zero_is_not_the_time():
    fit = quiet_fit(nf.AutologisticNetwork(covariates="sex", network=[]), cohort())
    risk = fit.forecast(nf.Panel(np.zeros((1, 1, 3)), {"sex": [0]}), steps=3)[0]
    np.testing.assert_allclose(1 - risk, (1 - risk[0]) ** np.array([[1], [2], [3]]))
    assert risk[0].mean() == pytest.approx(expit(-2.0), abs=0.03)


@pytest.mark.parametrize("model", PANEL_MODELS)
def test_a_forecast_is_the_same_alone_as_among_others(model):
    rng, rows = np.random.default_rng(0), table(model)
    rows["dose"] = rng.integers(0, 4, len(rows))
    fit = fitted(model, rows, covariates="sex + dose + time")
    parts = []
    for subject in range(12):
        times = np.arange(rng.integers(1, 4)) + rng.integers(0, 2)
        dose = times if subject % 2 else rng.integers(0, 3, len(times))
        own = {"subject": subject, "time": times, "sex": times[0], "dose": dose}
        parts.append(pd.DataFrame(own | dict.fromkeys(SITES, 0) | {0: subject % 3 == 0}))
    together = fit.forecast(read(model, pd.concat(parts)), steps=3)
    for part, expected in zip(parts, together, strict=True):
        np.testing.assert_allclose(fit.forecast(read(model, part), steps=3)[0], expected, atol=1e-9)


@pytest.mark.parametrize("model", PANEL_MODELS)
def test_a_fitted_copy_of_the_time_moves_on_and_says_so(model):
    rows = table(model).assign(visit=lambda rows: rows["time"])
    by_time, by_copy = (fitted(model, rows, covariates=name) for name in ("time", "visit"))
    with pytest.warns(nf.DataWarning, match="'visit' equalled the time at every fitted visit"):
        np.testing.assert_allclose(by_copy.forecast(steps=2), by_time.forecast(steps=2), atol=1e-6)
    stated = by_copy.forecast(steps=2, covariates={"visit": [5, 6]})
    np.testing.assert_allclose(stated, by_time.forecast(steps=2), atol=1e-6)


def test_a_known_process_moves_only_what_is_called_the_time():
    def forecast(name, **given):
        process = nf.HiddenMarkovProcess(-3.0, np.zeros((2, 2)), 0.0, 0.0, beta={name: 0.5})
        return process.forecast(nf.Panel(np.zeros((1, 3, 2)), {name: [0, 1, 2]}), **given)[0, 0, 0]

    assert forecast("time") == pytest.approx(expit(-3 + 0.5 * 3))
    with pytest.warns(nf.DataWarning, match="'dose' equals the time so far"):
        assert forecast("dose") == pytest.approx(expit(-3 + 0.5 * 2))


@pytest.mark.parametrize("model", MODELS)
def test_visit_labels_keep_their_fitted_distances(model):
    rows = table(model)
    by_number, by_label = fitted(model, rows), fitted(model, labelled(rows, "V{}", first=1))
    some = rows[rows["time"].isin([0, 3, 4])]
    for first in (1, 4):  # V7 and V8 were never fitted, and continue the count
        score = by_label.score(read(model, labelled(some, "V{}", first=first)))
        assert score == pytest.approx(by_number.score(read(model, some)))
    with pytest.warns(nf.DataWarning, match="not among the fitted times"):
        by_label.score(read(model, labelled(some, "T{}")))


@pytest.mark.parametrize("model", MODELS)
def test_another_unit_of_time_is_refused_or_doubted(model):
    rows = table(model)
    fit = fitted(model, labelled(rows, "Month {}"))
    assert fit.score(read(model, labelled(rows, "{} mo"))) == pytest.approx(fit.score())
    dated = rows.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * rows["time"], "D"))
    for other, unit in (labelled(rows, "Week {}", 4), "weeks"), (dated, "days"):
        with pytest.raises(nf.DataError, match=f"count in {unit}, and the fitted ones in months"):
            fit.score(read(model, other))
    with pytest.warns(nf.DataWarning, match="typically 4 apart, and the fitted ones 1"):
        fit.score(read(model, rows.assign(time=4 * rows["time"])))


@pytest.mark.parametrize("model", MODELS)
def test_a_formula_in_dates_doubts_plain_numbers(model):
    rows = table(model)
    dated = rows.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["time"], "D"))
    fit = fitted(model, dated, covariates="time")
    in_days = read(model, rows.assign(time=rows["time"] + 18262))
    assert fit.score(in_days) == pytest.approx(fit.score())
    with pytest.warns(nf.DataWarning, match="only one kind are dates"):
        fit.score(read(model, rows))


def test_a_lattice_formula_in_the_gap_keeps_its_unit():
    coords, days = np.argwhere(np.ones((12, 12))), np.array([0, 30, 90, 120, 210, 240])
    states = np.random.default_rng(0).random((len(days), len(coords))) < 0.4
    model = nf.LatticeAutologistic(covariates="log(gap)", neighbors=nf.neighbors.cross(1, 1))
    fit = quiet_fit(model, nf.Field(states, coords, times=[f"Day {day}" for day in days]))
    assert fit.score(nf.Field(states, coords, times=days)) == pytest.approx(fit.score())
    with pytest.warns(nf.DataWarning, match="typically 1 apart, and the fitted ones 30"):
        fit.score(nf.Field(states, coords, times=days / 30))
    with pytest.raises(nf.DataError, match="count in months, and the fitted ones in days"):
        fit.score(nf.Field(states, coords, times=[f"Month {day // 30}" for day in days]))
