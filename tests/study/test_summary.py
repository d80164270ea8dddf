"""The measures of a summary, against their definitions and against repeated studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netfield as nf
from netfield.study.measures import measures


def study_of(estimates, errors):
    rows = zip(estimates, errors, strict=True)
    columns = ["estimate", "se"]
    return nf.replicate(lambda rng: pd.DataFrame([next(rows)], ["x"], columns), len(estimates))


def test_measures_follow_their_definitions():
    x, se = np.array([0.5, 1.0, 1.5, 5.0]), np.array([0.2, 1.0, 0.3, 0.5])
    row = study_of(x, se).summary({"x": 1.0}).loc["x"]
    expected = {
        "mean": 2.0,
        "bias": 1.0,
        "sd": x.std(ddof=1),
        "mean_se": 0.5,
        "rmse": np.sqrt(16.5 / 4),
        "coverage": 0.5,
        "rejection": 0.75,
        "bias_mcse": stats.sem(x),
        "mean_se_mcse": stats.sem(se),
        "coverage_mcse": 0.25,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_what_is_not_estimable_is_counted_and_left_out():
    study = study_of([1.0, np.nan, np.inf, 3.0, 8.0], [1.0, np.nan, 1.0, 0.1, np.nan])
    row = study.summary({"x": 1.0}).loc["x"]
    assert row[["n", "missing", "mean", "coverage"]].tolist() == [3, 2, 4.0, 0.5]


def test_without_a_truth_or_a_second_replicate_measures_are_blank():
    row = study_of([1.0], [0.1]).summary().loc["x"]
    assert row[["mean", "rejection"]].tolist() == [1.0, 1.0]
    assert row[["bias", "sd", "rmse", "coverage", "mean_mcse", "sd_mcse"]].isna().all()


@pytest.mark.parametrize("draw", ["normal", "laplace"])
def test_monte_carlo_errors_match_the_spread_over_repeated_studies(draw):
    rng = np.random.default_rng(0)
    shape = 400, 2000  # each column is a study
    numbers = {"estimate": getattr(rng, draw)(1.3, size=shape), "se": rng.uniform(0.5, 1, shape)}
    table = measures(numbers, np.ones(shape[1]), 0.05)
    for name in ("mean", "bias", "sd", "mean_se", "rmse", "coverage", "rejection"):
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.07), name


def test_truth_may_depend_on_the_scenario():
    study = nf.replicate(lambda rng, mu: {"mu": mu + 1, "other": 0}, 2, scenarios={"mu": [5, 3]})
    table = study.summary(lambda mu: {"mu": mu})
    assert table["bias"].dropna().to_dict() == {(5, "mu"): 1, (3, "mu"): 1}


def test_a_truth_that_matches_nothing_is_refused():
    study = study_of([1.0], [0.1])
    with pytest.raises(ValueError, match="truth names y, and the study x"):
        study.summary({"y": 1})
    with pytest.raises(TypeError, match="by name"):
        study.summary([1.0])
