"""The samplers of hidden onsets and frailties, and the loss of known onsets, under both clocks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special

from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.histories import HistoryLoss, HistoryScores, Prior, Schedule
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from oracles.hidden_markov import Exact, generator_matrix, history_loss
from oracles.networks import all_states

LENGTHS = np.array([5, 1, 3, 5, 2, 4, 5, 5, 3, 5, 4])
EXISTS = np.arange(5) < LENGTHS[:, None]
STARTS = np.r_[0, np.cumsum(LENGTHS)]
CLOCKS = pytest.mark.parametrize("continuous", [False, True])


def random_network(continuous, loadings, errors=(0.05, 0.3), n=5):
    rng = np.random.default_rng(1)
    effect = rng.normal(0.5, 1.2, (n, n)) * (1 - np.eye(n)) * (rng.random((n, n)) < 0.8)
    if continuous:  # strong enough to move as pairs
        effect[0, 1], effect[1, 0], effect[1, 2] = 4.0, 3.0, 3.5
    baseline, initial = rng.normal(-1.5, 0.5, n), rng.uniform(0.1, 0.5, n)
    rates = rng.uniform(*errors, (2, n))
    observed = rng.choice([0, 1, np.nan], (len(LENGTHS), 5, n), p=[0.45, 0.35, 0.2])
    if not rates.any():
        observed = np.where(np.isnan(observed), np.nan, np.nancumsum(observed, axis=1) > 1)
    observed[~EXISTS] = np.nan
    gaps = rng.gamma(2, 0.5, EXISTS.shape)
    logit = baseline + continuous * np.log(gaps[EXISTS])[:, None]
    logit[STARTS[:-1]] = special.logit(initial)
    seen = np.nan_to_num(observed[EXISTS], nan=-1)
    law = OnsetPosterior(STARTS, seen, logit, effect, rates, continuous, loadings)
    exact = Exact(baseline, effect, *rates, initial, continuous, loadings or (0, 0), nodes=25)
    return law, exact, observed, gaps.cumsum(axis=1)


def test_the_oracle_moves_by_the_matrix_exponential():
    exact = random_network(True, None)[1]
    blank = np.full((1, 2, 5), np.nan)
    first, second = exact.forward(blank, np.array([[0.0, 1.7]]))[0][0, 0]
    moved = first @ linalg.expm(1.7 * generator_matrix(exact.baseline, exact.effect))
    np.testing.assert_allclose(second, moved, atol=1e-10)
    assert (second @ all_states(5) > first @ all_states(5)).all()


@CLOCKS
@pytest.mark.parametrize("errors", [(0.05, 0.3), (0.0, 0.0)])
def test_onset_samplers_match_the_forward_algorithm(continuous, errors):
    law, exact, observed, times = random_network(continuous, None, errors)
    rng, expected = np.random.default_rng(0), exact.posterior(observed, times)[EXISTS]
    draw = law.sample(Draw.of(np.zeros((len(LENGTHS), 5))), 20, rng)
    np.testing.assert_allclose(law.probabilities(draw, 60_000, rng), expected, atol=0.015)
    onsets = np.array([each.onsets for each in law.draws(draw, 30_000, rng)])
    drawn = (onsets[:, :, None] <= np.arange(5)[:, None]).mean(axis=0)[EXISTS]
    np.testing.assert_allclose(drawn, expected, atol=0.05)


@CLOCKS
def test_the_sweeps_of_one_call_fall_evenly(continuous):
    """Without effects each site keeps its law, so 50 strata miss a chance by 1/50 at most."""
    law = replace(random_network(continuous, None)[0], effect=np.zeros((5, 5)))
    rng, start = np.random.default_rng(0), Draw.of(np.zeros((len(LENGTHS), 5)))
    onsets = np.array([each.onsets for each in law.draws(start, 50, rng)])
    drawn = (onsets[:, :, None] <= np.arange(5)[:, None]).mean(axis=0)[EXISTS]
    np.testing.assert_allclose(drawn, law.probabilities(start, 1, rng), atol=1 / 50)


def test_sites_without_effects_change_nothing_for_the_others():
    """With many sites the continuous sampler sums hazards in longer stretches."""
    law, exact, observed, times = random_network(True, None, n=3)
    places, wide = [2, 17, 34], np.zeros(35, dtype=int)
    wide[places] = range(3)
    effect = np.zeros((35, 35))
    effect[np.ix_(places, places)] = law.effect
    columns = {name: getattr(law, name)[:, wide] for name in ("observed", "logit", "rates")}
    start, rng = Draw.of(np.zeros((len(LENGTHS), 35))), np.random.default_rng(0)
    found = replace(law, effect=effect, **columns).probabilities(start, 10_000, rng)
    np.testing.assert_allclose(
        found[:, places], exact.posterior(observed, times)[EXISTS], atol=0.04
    )


@CLOCKS
def test_frailties_match_quadrature_over_the_forward_algorithm(continuous):
    law, exact, observed, times = random_network(continuous, (1.0, 0.6), n=3)
    rng = np.random.default_rng(0)
    draws = list(law.draws(Draw.of(np.zeros((len(LENGTHS), 3))), 5000, rng))[50:]
    means = exact.frailty_means(observed, times)
    np.testing.assert_allclose(np.mean([d.nodes.means() for d in draws], axis=0), means, atol=0.04)
    np.testing.assert_allclose(np.mean([d.frailty for d in draws], axis=0), means, atol=0.08)
    expected = exact.posterior(observed, times)[EXISTS]
    np.testing.assert_allclose(law.probabilities(draws[-1], 5000, rng), expected, atol=0.03)


def random_histories(continuous, with_first, n=6):
    rng = np.random.default_rng(2)
    onsets = rng.uniform(-1, 5, (len(LENGTHS), n)).clip(0)
    onsets = onsets if continuous else np.ceil(onsets)
    onsets = np.where(onsets > LENGTHS[:, None] - 1, LENGTHS[:, None], onsets)
    index = rng.integers(-1, 20, (3 + n, n)).astype(np.int32)  # shared, and left out, at random
    exposure = rng.gamma(2, 0.5, STARTS[-1]) if continuous else np.ones(STARTS[-1])
    exposure[STARTS[:-1]] = 1.0
    covariates = rng.normal(size=(STARTS[-1], 3))
    schedule = Schedule(STARTS, covariates, 1, exposure, index, continuous, with_first)
    return schedule, Draw.of(onsets, rng.normal(size=len(LENGTHS))), rng.normal(0, 0.3, 20)


@CLOCKS
@pytest.mark.parametrize("with_first", [False, True])
def test_derivatives_of_known_histories_match_their_stacked_rows(continuous, with_first):
    schedule, draw, coef = random_histories(continuous, with_first)
    value, gradient, hessian, trials = history_loss(schedule, draw, coef)
    found, matrix = HistoryScores(schedule, draw, coef), np.cov(gradient.T)
    np.testing.assert_allclose(found.by_subject()[0], -gradient, atol=1e-4)
    found.add_information(total := np.ones((20, 20)))
    np.testing.assert_allclose(total, 1 + hessian.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(found.traces(matrix), np.sum(hessian * matrix, axis=(1, 2)))
    some = np.array([0, 3, 4, 9])
    loss = HistoryLoss(schedule, [draw, draw], Prior(coef, np.ones(20)), some)
    assert loss.values(coef[None])[0] == pytest.approx(2 * value[some].sum())
    assert loss.total == pytest.approx(2 * trials[some].sum())


@CLOCKS
def test_the_lasso_on_histories_meets_its_optimality_conditions(continuous):
    schedule, draw, center = random_histories(continuous, False)
    loss = HistoryLoss(schedule, [draw], Prior(center, np.full(20, 0.5)))
    coef, solved = loss.solve(0.02, Shrinkage(np.ones(20), np.full(20, -np.inf)), np.zeros(20))
    slope = history_loss(schedule, draw, coef)[1].sum(axis=0) + 0.5 * (coef - center)
    pull, kept = -slope / (0.02 * loss.total), coef != 0
    assert solved and 0 < kept.sum() < 20 and np.abs(pull[~kept]).max() <= 1
    np.testing.assert_allclose(pull[kept], np.sign(coef[kept]), atol=1e-5)
