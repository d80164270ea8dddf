"""Small panels give one answer, whatever the seed, or say that they do not."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import netfield as nf
from netfield.hidden_markov import estimation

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
    spread = values[:, known].std(axis=0, ddof=1) / np.sqrt(np.mean(errors[:, known] ** 2, axis=0))
    assert np.sqrt(np.mean(spread**2)) < 1.5 and spread.max() < 3


def test_liver_disease_fits_on_its_own_visit_days(data_dir):
    table = pd.read_csv(data_dir / "pbc_visits.csv")
    table["edema"] = table["edema"] > 0
    signs = ["ascites", "hepato", "spiders", "edema"]
    panel = nf.Panel.from_wide(table, subject="id", time="day", sites=signs)
    found = fits(panel, seeds=6, tolerance=0.3)  # the spread of three is too noisy for the bound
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


def test_searches_that_disagree_are_not_converged(monkeypatch):
    correct, shifts = estimation.correct, iter([0.0, 4.0] * 2)

    def at_another_mode(model, *arguments):
        found = correct(model, *arguments)
        return replace(found, values=found.values + next(shifts) * (np.arange(14) == 3))

    monkeypatch.setattr(estimation, "correct", at_another_mode)
    (fit,) = fits(CHAIN.simulate(30, 5, rng=0), seeds=1, penalty=0.01, tolerance=0.3)
    assert not fit.converged and "disagree about effect[a->b]," in str(fit.warnings[-1])


def test_too_many_scores_are_refused_before_they_are_made():
    states = np.random.default_rng(0).random((8000, 2, 60)) < 0.2
    with pytest.raises(nf.SizeLimitError, match="8,000 subjects times 3,664 parameters"):
        nf.HiddenMarkovNetwork(frailty=True).fit(nf.Panel(states))


def test_zeros_that_are_all_errors_leave_nothing_at_risk():
    states = np.ones((30, 4, 3))
    states[0, 1, 0] = states[1, 2, 1] = states[2, 1, 2] = 0
    with pytest.raises(nf.DataError, match="no site is at risk"):
        nf.HiddenMarkovNetwork(time="continuous").fit(nf.Panel(states), rng=0)


@pytest.mark.filterwarnings("ignore::netfield.NetfieldWarning")
@pytest.mark.parametrize("frailty", [False, True])
def test_draws_taken_together_give_what_single_ones_give(frailty, monkeypatch):
    process = nf.HiddenMarkovProcess(-1.5, 1.0 - np.eye(3), 0.05, 0.05, frailty_sd=0.8 * frailty)
    panel = process.simulate(70, 6, rng=0)
    model = nf.HiddenMarkovNetwork(penalty=0.01, frailty=frailty, tolerance=0.5)
    together = model.fit(panel, rng=0)
    monkeypatch.setattr("netfield.hidden_markov.louis._BATCH_ROWS", 1)
    single = model.fit(panel, rng=0)
    np.testing.assert_allclose(together.params, single.params, atol=1e-3)
    np.testing.assert_allclose(together.bse, single.bse, rtol=1e-3)
