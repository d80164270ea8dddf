"""Small panels give one answer, whatever the seed, or say that they do not."""

import warnings

import numpy as np
import pandas as pd
import pytest

import netfield as nf

pytestmark = pytest.mark.usefixtures("engine")

CHAIN = nf.HiddenMarkovProcess(-2.0, np.diag([1.5] * 2, 1), 0.05, 0.05, 0.1, sites=list("abc"))


def fits(panel, seeds=3, **settings):
    with warnings.catch_warnings(action="ignore", category=nf.NetfieldWarning):
        return [nf.HiddenMarkovNetwork(**settings).fit(panel, rng=seed) for seed in range(seeds)]


def assert_one_answer(found):
    values = np.array([fit.params for fit in found])
    errors = np.array([fit.monte_carlo_error for fit in found])
    assert all(fit.converged for fit in found)
    assert (np.isnan(values) == np.isnan(values[0])).all()
    assert (np.isnan(errors) == np.isnan(errors[0])).all()
    known = ~np.isnan(errors[0])
    if not errors[:, known].any():  # nothing was sampled
        assert (values[:, known] == values[0, known]).all()
        return
    spread = values[:, known].std(axis=0, ddof=1) / np.sqrt(np.mean(errors[:, known] ** 2, axis=0))
    assert np.sqrt(np.mean(spread**2)) < 1.5 and spread.max() < 3


@pytest.mark.parametrize("engine", ["exact"], indirect=True)
def test_liver_disease_fits_on_its_own_visit_days(data_dir, engine):
    table = pd.read_csv(data_dir / "pbc_visits.csv")
    table["edema"] = table["edema"] > 0
    signs = ["ascites", "hepato", "spiders", "edema"]
    panel = nf.Panel.from_wide(table, subject="id", time="day", sites=signs)
    found = fits(panel, seeds=2)
    assert_one_answer(found)
    assert found[0].process.time == "continuous" and found[0].params.notna().all()
    assert found[0].conf_int().loc["effect[hepato->ascites]", "lower"] > 0


def test_thirty_subjects_give_one_answer():
    assert_one_answer(fits(CHAIN.simulate(30, 5, rng=0), penalty="bic", tolerance=0.25))


def test_a_pair_never_at_risk_together_has_no_estimate_despite_the_prior():
    states = CHAIN.simulate(200, 5, rng=0, hidden=True).states.copy()
    states[..., 2] = np.maximum(states[..., 2], states[..., 0])  # c is 1 whenever a is
    for fit in fits(nf.Panel(states, sites=list("abc")), seeds=2, penalty=0.01, tolerance=0.5):
        assert fit.params.index[fit.params.isna()].tolist() == ["effect[a->c]"]


def test_too_many_scores_are_refused_before_they_are_made():
    states = np.random.default_rng(0).random((8000, 2, 60)) < 0.2
    with pytest.raises(nf.SizeLimitError, match="8,000 subjects times 3,664 parameters"):
        nf.HiddenMarkovNetwork(frailty=True).fit(nf.Panel(states))


def test_zeros_that_are_all_errors_leave_nothing_at_risk():
    states = np.ones((30, 4, 3))
    states[0, 1, 0] = states[1, 2, 1] = states[2, 1, 2] = 0
    with pytest.raises(nf.DataError, match="no site is at risk"):
        nf.HiddenMarkovNetwork(time="continuous").fit(nf.Panel(states), rng=0)


def test_a_rare_source_that_is_always_followed_has_an_effect():
    states = np.zeros((1000, 4, 2), int)
    states[:8, :, 0] = states[:8, 1:, 1] = states[8:16, 2:, 1] = 1
    (fit,) = fits(nf.Panel(states), 1, false_positive=0, false_negative=0)
    assert fit.conf_int().loc["effect[0->1]", "lower"] > 3


def test_ones_at_a_first_visit_are_false_if_no_site_starts_at_one():
    states = np.random.default_rng(0).geometric(0.15, (300, 1, 2)) <= np.arange(1, 5)[:, None]
    (fit,) = fits(nf.Panel(states), 1, initial=0)
    assert fit.params["false_positive"] > 0.01
