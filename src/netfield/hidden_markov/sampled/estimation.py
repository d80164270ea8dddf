"""The default estimator where the likelihood is sampled.

1. Stochastic EM finds the lasso's estimate at a pilot penalty.
2. From there ``correct`` climbs the likelihood of the observations, which gives ``params``.
3. Meanwhile the penalty is chosen on one draw of the hidden states, and the EM settles again at it.
"""

import numpy as np
from scipy import special

from netfield.hidden_markov.chains import require_sites_at_risk
from netfield.hidden_markov.estimation import Estimation, Lasso
from netfield.hidden_markov.identification import starting_point, unbounded_sides
from netfield.hidden_markov.misfit import SubjectScores, WiderModel, misfit_warnings
from netfield.hidden_markov.preparation import Setup
from netfield.hidden_markov.sampled.complete import CompleteLikelihood, Derivatives
from netfield.hidden_markov.sampled.correction import correct
from netfield.hidden_markov.sampled.stochastic_em import StochasticEM
from netfield.kernels.onsets.posterior import Draw
from netfield.kernels.square import by_rows
from netfield.onsets.model import ChosenLasso
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import SizeLimitError
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run

MAX_SCORES = 250_000_000  # subjects times parameters; several such arrays are held at once
_FRAILTY_NODES = 10  # about so many scores stand for a subject with a frailty
# The tests of misfit average so many draws. Their noise then adds about a tenth to a variance.
_TEST_DRAWS = 8


def estimate(setup: Setup, lasso: Lasso, tolerance: float, run: Run) -> tuple[Estimation, float]:
    """Return also what continuous time would add to the log-likelihood of a fit in steps."""
    _require_room(setup)
    model, start = CompleteLikelihood(setup.chains, setup.spec), starting_point(setup)
    chain = StochasticEM(model, start, lasso.shrinkage, run)
    mean, stationary = chain.settle(
        chain.pilot_penalty() if lasso.penalty is None else lasso.penalty
    )
    require_sites_at_risk(model.chains, chain.draw.onsets)
    draw, own = chain.draw, Run(stream_key(run.rng), run.n_jobs, run.progress)

    def solve_lasso() -> tuple[ChosenLasso, Floats, bool]:
        completed = chain.completed()
        chosen = lasso.choose(completed, lasso.shrinkage, completed.path_tolerance)
        values, steady = (
            chain.settle(chosen.penalty) if lasso.penalty is None else (mean, stationary)
        )
        penalized, solved = chain.sparse(chosen.penalty, values)
        return chosen, penalized, steady and solved

    sparse, result = run.both(
        solve_lasso, lambda: correct(model, start, mean, draw, tolerance, own)
    )
    chosen, penalized, settled = sparse
    covariance = by_rows(lambda rows: result.covariance[rows] + result.monte_carlo[rows], len(mean))
    ratio = result.monte_carlo.diagonal() / (covariance.diagonal() + 1e-300)
    sweeps = model.posterior(result.values).draws(result.local.latest[0], _TEST_DRAWS, own.rng)
    draws, wider = [each.as_known() for each in sweeps], WiderModel.around(setup, result.values)
    drifting = "Stochastic EM was still drifting when it was stopped."
    estimation = Estimation(
        setup=setup,
        lasso=chosen,
        penalized=penalized,
        corrected=result.values,
        covariance=covariance,
        estimable=start.estimable,
        vanished=start.vanished,
        facts={
            "Likelihood": "sampled",
            "EM iterations": chain.iterations,
            "Correction": f"{result.steps} Newton steps, {result.draws} draws",
            "Monte Carlo error": f"at most {np.sqrt(ratio.max()):.0%} of a standard error",
        },
        failure=result.failure or (None if settled else drifting),
        warnings=misfit_warnings(setup, start.free, wider, _subject_scores(wider, draws)),
        unbounded=unbounded_sides(setup, start.prior, result.values, result.covariance),
        monte_carlo_covariance=result.monte_carlo,
        subject_means=result.local.subject_means,
    )
    return estimation, 0.0 if setup.spec.continuous else _continuous_gain(
        setup, result.values, draws
    )


def _require_room(setup: Setup) -> None:
    spec, subjects = setup.spec, len(setup.chains.first)
    limit = MAX_SCORES // (_FRAILTY_NODES if spec.frailty else 1) // spec.subtypes
    if subjects * spec.size > limit:
        raise SizeLimitError(
            f"{subjects:,} subjects times {spec.size:,} parameters is past the limit of {limit:,}. "
            "Restrict the candidate pairs with network=, or fit a sample of the subjects."
        )


def _subject_scores(wider: WiderModel, draws: list[Draw]) -> SubjectScores:
    spec, values = wider.coefficients.spec, wider.coefficients.values
    model, n = CompleteLikelihood(wider.chains, spec), len(spec.sites)
    (one, other), (sites, first_traits) = np.triu_indices(n, 1), wider.first_traits

    def of_draw(draw: Draw) -> SubjectScores:
        scores = Derivatives(model, values, draw).scores
        residuals, first = scores[:, :n], scores[:, spec.initial_index[0, sites]]
        with_first = (residuals @ wider.traits) * (first @ first_traits)
        products = residuals[:, one] * residuals[:, other]
        posterior = wider.chains.states(draw.onsets).astype(float)
        return SubjectScores(scores, products, with_first, posterior)

    totals = of_draw(draws[0])
    for draw in draws[1:]:
        for total, more in zip(totals, of_draw(draw), strict=True):
            total += more
    return SubjectScores(*(np.divide(total, len(draws), out=total) for total in totals))


def _continuous_gain(setup: Setup, values: Floats, draws: list[Draw]) -> float:
    """Estimate the log likelihood ratio of continuous time against steps, to second order.

    The clocks differ in that a site can act within the step in which it turns. For rare onsets, two
    sites with effects a and b on each other then have a log odds ratio of log((e^a + e^b) / 2) of
    turning together. The gain is the score for those ratios, less half of its variance.
    """
    chains, coefficients, n = setup.chains, setup.coefficients(values), len(setup.spec.sites)
    effect, effects = coefficients.effect, coefficients.subject_effects
    together = np.logaddexp(effect, effect.T) - np.log(2)
    logit, shares = chains.logit(coefficients)[:, :n], np.zeros(len(chains.first))
    for draw in draws:
        before, onset = chains.transitions(draw.onsets)
        own = logit if effects is None else logit + effects.by_row(*draw[1:3], chains.visits.starts)
        residuals = onset - ~before * special.expit(own[chains.moves] + before @ effect)
        scores = np.sum(residuals @ together * residuals, axis=1) / 2
        shares += np.bincount(chains.visits.subject[chains.moves], scores, len(shares)) / len(draws)
    return float(shares.sum() - shares @ shares / 2)
