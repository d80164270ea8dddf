"""The exact panel likelihood against matrix exponentials, and its scores against differences."""

import numpy as np
import pytest
from scipy.special import expit, softmax

from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.joint_states import (
    MixedLikelihood,
    Records,
    Tables,
    forward_backward,
    quadratic_loss,
)
from oracles.joint_states import Subject

LENGTHS = np.array([5, 1, 3, 5, 2, 4, 5, 5, 3, 5, 4])
STARTS = np.r_[0, np.cumsum(LENGTHS)]
CLOCKS = pytest.mark.parametrize("continuous", [False, True])


class Case:
    """Two covariates, one hidden feature, paired first states, and a parameter for every cell."""

    def __init__(self, n, continuous, recovers, dies, longest=1.0):
        rng, self.n, rows = np.random.default_rng(n), n, STARTS[-1]
        covariates = [np.c_[np.ones(size), rng.normal(size=size)] for size in (rows, len(LENGTHS))]
        observed = rng.choice([0, 1, -1], (rows, n), p=[0.45, 0.35, 0.2])
        died = (rng.random(len(LENGTHS)) < 0.5) & (LENGTHS > 1)
        exposure = longest * rng.gamma(2, 0.5, rows)
        self.records = Records(STARTS, observed, exposure, died, *covariates, continuous)
        self.hidden, self.flags = rng.normal(size=(len(LENGTHS), 1)), (recovers, dies)
        onset, first = rng.normal(0, 0.8, (2, 3 + n, n))
        onset[0] -= 1.5
        onset[3:] *= 1 - np.eye(n)
        order = rng.permutation(n)
        first[3:] *= order[:, None] < order
        rest = [rng.normal(-0.5, 0.5, 2 + n), rng.normal(-1, 0.5, n), rng.normal(-2, 0.5, 2 * n)]
        self.values = np.concatenate([onset.ravel(), first.ravel(), *rest])
        self.index = np.where(self.values == 0, -1, np.arange(len(self.values)))

    def laws(self):
        tables, every = Tables(self.values, self.index, *self.flags), np.arange(len(LENGTHS))
        return forward_backward(
            self.records, tables, every, self.hidden, predicted=True, smoothed=True
        )

    def run(self, values=None):
        nodes = self.hidden[:, None, None], np.zeros((len(LENGTHS), 1, 1)), 1
        tables = Tables(self.values if values is None else values, self.index, *self.flags)
        return MixedLikelihood(self.records, *nodes)(tables, [np.arange(len(LENGTHS))])

    def subject(self, i):
        n, records, rows = self.n, self.records, slice(STARTS[i] + 1, STARTS[i + 1])
        onset, first, death, recovery, errors = np.split(
            self.values, np.cumsum([(3 + n) * n, (3 + n) * n, 2 + n, n])
        )
        onset, first, x = onset.reshape(-1, n), first.reshape(-1, n), records.covariates[rows]
        observed = records.observed[STARTS[i] : STARTS[i + 1]]
        return Subject(
            np.where(observed < 0, np.nan, observed),
            records.exposure[rows],
            x @ onset[:2] + self.hidden[i] * onset[2],
            onset[3:],
            np.r_[records.first[i], self.hidden[i]] @ first[:3],
            first[3:],
            expit(errors).reshape(2, n),
            records.continuous,
            recovery if self.flags[0] else None,
            x @ death[:2] if self.flags[1] else None,
            death[2:],
            records.died[i] and self.flags[1],
        )


@CLOCKS
@pytest.mark.parametrize("recovers", [False, True])
@pytest.mark.parametrize("dies", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_likelihood_and_laws_match_whole_matrices(n, continuous, recovers, dies):
    case = Case(n, continuous, recovers, dies)
    found = case.laws()
    likelihoods, predicted, smoothed = zip(
        *(case.subject(i).laws() for i in range(11)), strict=True
    )
    np.testing.assert_allclose(case.run().log_likelihood, np.log(likelihoods), atol=1e-7)
    np.testing.assert_allclose(
        np.add.reduceat(found.evidence.sum(1), STARTS[:-1]), np.log(likelihoods), atol=1e-7
    )
    np.testing.assert_allclose(found.smoothed, np.vstack(smoothed), atol=1e-7)
    alive = np.delete(np.arange(STARTS[-1]), STARTS[1:][case.records.died] - 1)
    np.testing.assert_allclose(found.predicted[alive], np.vstack(predicted)[alive], atol=1e-7)


@CLOCKS
@pytest.mark.parametrize("recovers", [False, True])
@pytest.mark.parametrize(("dies", "longest"), [(False, 1.0), (True, 1.0), (False, 40.0)])
def test_scores_are_the_derivatives(continuous, recovers, dies, longest):
    case = Case(4, continuous, recovers, dies, longest)
    scores, used = case.run().scores, case.index >= 0
    steps = 1e-5 * np.eye(len(used))[used]
    changes = [case.run(case.values + step)[0] - case.run(case.values - step)[0] for step in steps]
    np.testing.assert_allclose(scores[:, used], np.transpose(changes) / 2e-5, atol=2e-5)


@CLOCKS
def test_a_mixture_sums_its_nodes_and_has_the_scores_of_its_shares(continuous):
    case, rng = Case(3, continuous, True, True), np.random.default_rng(0)
    hidden, log_weight = rng.normal(size=(11, 3, 2, 1)), rng.normal(size=(11, 3, 2))
    mixed = MixedLikelihood(case.records, hidden, log_weight, len(case.values))
    values, blocks = np.r_[case.values, 0.4, -0.7], np.array_split(rng.permutation(11), 3)

    def at(values):
        return mixed(Tables(values, case.index, *case.flags), blocks, n_jobs=2)

    joint = np.exp(log_weight) * softmax([0, 0.4, -0.7])[:, None]
    for node in np.ndindex(3, 2):
        case.hidden = hidden[:, *node]
        joint[:, *node] *= [case.subject(i).laws()[0] for i in range(11)]
    found, total = at(values), joint.sum(axis=(1, 2))
    np.testing.assert_allclose(found.log_likelihood, np.log(total), atol=1e-7)
    np.testing.assert_allclose(found.weights, joint / total[:, None, None], atol=1e-7)
    changes = [at(values + step)[0] - at(values - step)[0] for step in 1e-5 * np.eye(len(values))]
    np.testing.assert_allclose(found.scores, np.transpose(changes) / 2e-5, atol=2e-5)


def test_gaps_that_would_underflow_the_poisson_weights_are_crossed():
    case = Case(3, True, True, False, longest=150.0)
    expected = np.log([case.subject(i).laws()[0] for i in range(11)])
    found = case.run().log_likelihood
    crossed = found > -1e299
    assert crossed.sum() >= 9
    np.testing.assert_allclose(found[crossed], expected[crossed], atol=1e-6)


def test_a_chain_with_absurd_rates_is_given_up_and_spares_its_neighbors():
    case = Case(3, True, True, False)
    expected = case.run().log_likelihood
    case.records.exposure[STARTS[3] + 1] = 1e12
    found = case.run()
    assert found.log_likelihood[3] < -1e299 and np.isfinite(found.scores).all()
    np.testing.assert_allclose(
        np.delete(found.log_likelihood, 3), np.delete(expected, 3), atol=1e-8
    )


def test_twelve_sites_can_all_turn_in_a_moment():
    n, one = 12, np.ones((2, 1))
    records = Records(
        np.array([0, 2]),
        np.outer([0, 1], np.ones(n)),
        np.full(2, 1e-3),
        [False],
        one,
        one[:1],
        True,
    )
    values = np.r_[np.zeros(2 * (1 + n) * n + 1 + 2 * n), np.full(2 * n, -200.0)]
    tables = Tables(values, np.arange(len(values)), False, False)
    found = forward_backward(records, tables, np.zeros(1, int), np.empty((1, 0)))
    assert found.evidence.sum() == pytest.approx(n * np.log(-np.expm1(-1e-3) / 2), abs=1e-6)


def test_the_lasso_on_a_quadratic_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    hessian, (center, slope) = np.cov(rng.normal(size=(12, 40))), rng.normal(size=(2, 12))
    loss = quadratic_loss(center, 3.0, slope, hessian, np.ones(2))
    coef, solved = loss.solve(0.3, Shrinkage(np.ones(12), np.full(12, -np.inf)), np.zeros(12))
    pull, kept = -(slope + hessian @ (coef - center)) / 0.6, coef != 0
    assert solved and 0 < kept.sum() < 12 and np.abs(pull[~kept]).max() <= 1
    np.testing.assert_allclose(pull[kept], np.sign(coef[kept]), atol=1e-6)
    assert loss.values(center[None])[0] == 3.0
