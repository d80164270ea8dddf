import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import netfield as nf
from oracles import networks as oracle


def random_process(seed, n, beta=(-1.0,)):
    upper = np.triu(np.random.default_rng(seed).normal(0.4, 0.8, (2, n, n)), 1)
    return nf.AutologisticProcess(beta, *(upper + upper.transpose(0, 2, 1)))


@given(seed=st.integers(0, 10**6), previous=st.lists(st.integers(0, 1), min_size=1, max_size=6))
def test_the_laws_conditionals_equal_model_one(seed, previous):
    process = random_process(seed, len(previous), {"Intercept": -1.0, "x": 0.5})
    law = process.transition(previous, {"x": 0.8})
    assert law.top(100)["probability"].sum() == pytest.approx(1.0)
    current = np.array(previous) | np.random.default_rng(seed).integers(0, 2, len(previous))
    for j in np.flatnonzero(np.array(previous) == 0):
        off, on = current.copy(), current.copy()
        off[j], on[j] = 0, 1
        logit = oracle.conditional_logit(j, previous, current, -0.6, process.eta0, process.eta1)
        assert np.log(law.probability(on) / law.probability(off)) == pytest.approx(logit)


def test_law_forecast_and_path_match_the_full_transition_matrix():
    process, states = random_process(0, 5, [-1.0, 0.4]), oracle.all_states(5)
    steps = [oracle.transition_matrix(-1 + 0.4 * x, process.eta0, process.eta1) for x in (0, 1, 2)]
    law = process.transition(states[2], [0.0])
    np.testing.assert_allclose(law.marginals, steps[0][2] @ states)
    top = law.top(3)
    np.testing.assert_allclose(top.pop("probability"), np.sort(steps[0][2])[:-4:-1])
    np.testing.assert_array_equal(top, states[np.argsort(-steps[0][2])[:3]])
    assert law.probability(states[1]) == 0

    expected = [steps[0][2], steps[0][2] @ steps[1], steps[0][2] @ steps[1] @ steps[2]] @ states
    np.testing.assert_allclose(process.forecast(states[2], 3, {"x1": [0, 1, 2]}), expected)

    path, moves = [2], steps[0] * (1 - np.eye(32))
    while path[-1] != 31:
        path.append(moves[path[-1]].argmax())
    found = process.progression_path(states[2], [0.0])
    np.testing.assert_allclose(found.pop("probability")[1:], moves[path[:-1], path[1:]])
    np.testing.assert_array_equal(found, states[path])


def test_simulation_follows_the_two_step_law():
    process = random_process(1, 3)
    step = oracle.transition_matrix(-1.0, process.eta0, process.eta1)
    start = np.where(oracle.all_states(3), 0.25, 0.75).prod(axis=1)
    last = process.simulate(20_000, 3, initial=0.25, rng=0).states[:, 2] @ [1, 2, 4]
    expected = 20_000 * start @ step @ step
    assert stats.chisquare(np.bincount(last.astype(int)), expected).pvalue > 1e-3


def test_open_ended_simulation_stops_at_full_disease():
    panel = nf.designs.autologistic().simulate(50, rng=0)
    full = (panel.states == 1).all(axis=2)
    assert (full.sum(axis=1) == 1).all() and full[np.arange(50), panel.n_visits - 1].all()
    again = pickle.loads(pickle.dumps(nf.designs.autologistic())).simulate(50, rng=0)
    np.testing.assert_array_equal(again.states, panel.states)


def test_the_lagged_model_has_independent_onsets():
    eta = random_process(2, 40).eta0 / 10
    state = np.arange(40) < 5
    law = nf.AutologisticProcess([-2.0], eta=eta).transition(state)
    expected = special.expit(-2 + eta @ (state - special.expit(-2)))
    np.testing.assert_allclose(law.marginals, np.where(state, 1, expected))


def test_past_the_limit_sampling_takes_over_and_says_so():
    block = random_process(3, 4)
    large = nf.AutologisticProcess(
        [-1], *(linalg.block_diag(*[m] * 7) for m in (block.eta0, block.eta1))
    )
    exact = np.tile(block.forecast([0] * 4, 2), 7)
    law = large.transition([0] * 28, rng=0)
    with pytest.warns(nf.SamplingWarning, match="Gibbs"):
        np.testing.assert_allclose(law.marginals, exact[0], atol=0.03)
    with pytest.warns(nf.SamplingWarning, match="sampled paths"):
        np.testing.assert_allclose(large.forecast([0] * 28, 2, draws=500, rng=0), exact, atol=0.09)
    with pytest.warns(nf.SamplingWarning, match="5 transitions"):
        large.simulate(5, 2, initial=0, rng=0)
    for refused in (
        law.top,
        lambda: law.probability([0] * 28),
        lambda: large.progression_path([0] * 28),
    ):
        with pytest.raises(nf.SizeLimitError, match="limit is 25"):
            refused()
    assert large.transition([1] * 3 + [0] * 25).marginals.iloc[-1] == pytest.approx(exact[0, -1])


def test_a_law_with_two_modes_is_reported():
    eta = 0.6 * (1 - np.eye(30))
    with pytest.warns(nf.SamplingWarning, match="several modes"):
        nf.AutologisticProcess([-6.0], eta, eta).forecast([0] * 30, draws=50, rng=0)


def test_labelled_input_is_matched_by_name():
    eta = pd.DataFrame([[0, 1, 2], [1, 0, 3], [2, 3, 0.0]], list("abc"), list("abc"))
    process = nf.AutologisticProcess([-1], eta, eta.loc[list("cab"), list("bca")])
    assert process.params["eta1[b,c]"] == process.params["eta0[b,c]"] == 3
    by_name = process.transition({"c": 1, "a": 0, "b": 0}).marginals
    pd.testing.assert_series_equal(by_name, process.transition([0, 0, 1]).marginals)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nf.AutologisticProcess([0], [[0, 1], [2, 0]], np.zeros((2, 2))), "diagonal"),
        (lambda: nf.AutologisticProcess([0], np.eye(2), np.eye(2)), "zero diagonal"),
        (lambda: random_process(0, 3).transition([0, 1]), "3 sites"),
        (lambda: random_process(0, 3, [0, 1]).simulate(5, 2), "covariates="),
        (lambda: random_process(0, 3).simulate(5, 2, initial=2), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(nf.DataError, match=message):
        make()
