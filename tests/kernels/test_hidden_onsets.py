"""The samplers of hidden onsets and frailties, and the loss of known onsets, under both clocks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special

from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.histories import Histories, HistoryLoss, HistoryScores, Prior, Schedule
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior, SubjectEffects
from oracles.hidden_markov import Exact, generator_matrix, history_loss
from oracles.joint_states import Subject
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
    effects = loadings and SubjectEffects(np.zeros(1), np.zeros((1, 2, n)), np.flip(loadings))
    law = OnsetPosterior(STARTS, seen, logit, effect, rates, continuous, effects)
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
    by_nodes = [d.nodes.means(d.nodes.frailty[:, None])[:, 0] for d in draws]
    np.testing.assert_allclose(np.mean(by_nodes, axis=0), means, atol=0.04)
    np.testing.assert_allclose(np.mean([d.frailty for d in draws], axis=0), means, atol=0.08)
    expected = exact.posterior(observed, times)[EXISTS]
    np.testing.assert_allclose(law.probabilities(draws[-1], 5000, rng), expected, atol=0.03)


@CLOCKS
@pytest.mark.parametrize("subtypes", [1, 3])
def test_samplers_with_deaths_paired_first_states_and_subtypes(continuous, subtypes):
    law, exact, observed, times = random_network(continuous, None, n=4)
    rng, gaps = np.random.default_rng(3), np.diff(times, axis=1, prepend=0.0)
    pairs, deadly = np.triu(rng.normal(0, 1.5, (4, 4)), 1)[::-1, ::-1], rng.normal(0.5, 1, 4)
    died, shifts = (rng.random(11) < 0.5) & (LENGTHS > 1), rng.normal(size=(subtypes, 2, 4))
    shares, shifts = rng.dirichlet(np.full(subtypes, 5)), shifts * (subtypes > 1)
    effect = np.pad(np.c_[law.effect, deadly], [(0, 1), (0, 0)])
    law = OnsetPosterior(
        STARTS,
        np.c_[law.observed, np.full(STARTS[-1], -1)],
        np.c_[law.logit, np.log(0.2 * gaps[EXISTS])],
        effect,
        np.c_[law.rates, [0, 0]],
        continuous,
        SubjectEffects(np.log(shares), shifts, np.empty(0)) if subtypes > 1 else None,
        np.pad(pairs, (0, 1)),
        died,
    )
    chances, classes = [], []
    for i, length in enumerate(LENGTHS):
        parts = [
            Subject(
                observed[i, :length],
                gaps[i, 1:length],
                np.tile(exact.baseline + later, (length - 1, 1)),
                exact.effect,
                special.logit(exact.initial) + first,
                pairs,
                exact.rates,
                continuous,
                death=np.full(length - 1, np.log(0.2)),
                death_effect=deadly,
                died=died[i],
            ).laws()
            for first, later in shifts
        ]
        weights = shares * [part[0] for part in parts]
        classes.append(weights / weights.sum())
        chances.append(np.tensordot(classes[-1], [part[2] for part in parts], 1) @ all_states(4))
    draw = law.sample(Draw.of(np.zeros((11, 4))), 20, rng)
    sweeps = 40_000 if subtypes == 1 else 8000
    np.testing.assert_allclose(law.probabilities(draw, sweeps, rng), np.vstack(chances), atol=0.035)
    nodes = [each.nodes for each in law.draws(draw, 4000, rng)]
    drawn = np.mean([each.means(np.eye(subtypes)[each.subtype]) for each in nodes], axis=0)
    np.testing.assert_allclose(drawn, classes, atol=0.05)


def histories(draw, subjects=slice(None)):
    listed = np.arange(len(LENGTHS))[subjects]
    return Histories.known(listed, draw.onsets[listed], draw.frailty[listed, None])


def random_histories(continuous, with_first, n=6):
    rng = np.random.default_rng(2)
    onsets = rng.uniform(-1, 5, (len(LENGTHS), n)).clip(0)
    onsets = onsets if continuous else np.ceil(onsets)
    onsets = np.where(onsets > LENGTHS[:, None] - 1, LENGTHS[:, None], onsets)
    index = rng.integers(-1, 20, (3 + n, n)).astype(np.int32)  # shared, and left out, at random
    exposure = rng.gamma(2, 0.5, STARTS[-1]) if continuous else np.ones(STARTS[-1])
    exposure[STARTS[:-1]] = 1.0
    covariates = rng.normal(size=(STARTS[-1], 3))
    schedule = Schedule(STARTS, covariates, exposure, index, continuous, with_first)
    return schedule, Draw.of(onsets, rng.normal(size=len(LENGTHS))), rng.normal(0, 0.3, 20)


@CLOCKS
@pytest.mark.parametrize("with_first", [False, True])
def test_derivatives_of_known_histories_match_their_stacked_rows(continuous, with_first):
    schedule, draw, coef = random_histories(continuous, with_first)
    value, gradient, hessian, trials = history_loss(schedule, draw, coef)
    found, matrix = HistoryScores(schedule, histories(draw), coef), np.cov(gradient.T)
    found.add_scores(scores := np.zeros(gradient.shape, np.float32))
    np.testing.assert_allclose(scores, -gradient, atol=1e-4)
    found.add_information(total := np.ones((20, 20)))
    np.testing.assert_allclose(total, 1 + hessian.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(found.traces(matrix), np.sum(hessian * matrix, axis=(1, 2)))
    some = np.array([0, 3, 4, 9])
    loss = HistoryLoss(schedule, histories(draw, np.tile(some, 2)), Prior(coef, np.ones(20)))
    assert loss.values(coef[None])[0] == pytest.approx(2 * value[some].sum())
    assert loss.total == pytest.approx(2 * trials[some].sum())


@CLOCKS
def test_the_lasso_on_histories_meets_its_optimality_conditions(continuous):
    schedule, draw, center = random_histories(continuous, False)
    loss = HistoryLoss(schedule, histories(draw), Prior(center, np.full(20, 0.5)))
    coef, solved = loss.solve(0.02, Shrinkage(np.ones(20), np.full(20, -np.inf)), np.zeros(20))
    slope = history_loss(schedule, draw, coef)[1].sum(axis=0) + 0.5 * (coef - center)
    pull, kept = -slope / (0.02 * loss.total), coef != 0
    assert solved and 0 < kept.sum() < 20 and np.abs(pull[~kept]).max() <= 1
    np.testing.assert_allclose(pull[kept], np.sign(coef[kept]), atol=1e-5)
