"""The default estimator: the lasso by stochastic EM, its correction, and the checks of both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from netfield.hidden_markov.chains import require_sites_at_risk
from netfield.hidden_markov.complete import CompleteLikelihood, Estimation
from netfield.hidden_markov.correction import Correction, correct
from netfield.hidden_markov.identification import (
    StartingPoint,
    estimable,
    needless_rates,
    starting_point,
)
from netfield.hidden_markov.louis import LouisExpansion
from netfield.hidden_markov.parameters import bounded_logit
from netfield.hidden_markov.stochastic_em import CompletedData, StochasticEM
from netfield.inference.advice import Remedy
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.square import by_rows
from netfield.onsets.misfit import frailty_warnings
from netfield.onsets.model import ChosenLasso
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import NetfieldWarning, listing
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run

ROUGH_TOLERANCE = 0.5  # from which a fit makes no second search
# A standard error of an effect, or of an error rate's logit, past which the likelihood is too far
# from a parabola to be sure of one mode.
_LOOSE = 0.6


def estimate(
    model: CompleteLikelihood,
    shrinkage: Shrinkage,
    penalty: float | None,
    choose: Callable[[CompletedData], ChosenLasso],
    tolerance: float,
    run: Run,
) -> tuple[Estimation, ChosenLasso]:
    """``penalty`` is None where a rule chooses it, on data completed at a pilot penalty."""
    vanished = needless_rates(model)
    model = replace(model, fixed=np.where(vanished, bounded_logit(np.zeros(1)), model.fixed))
    start = starting_point(model)
    chain = StochasticEM(model, start, shrinkage, run)
    pilot = chain.pilot_penalty() if penalty is None else penalty
    settling, known = run.both(lambda: chain.settle(pilot), lambda: estimable(model, start))
    mean, stationary = settling
    require_sites_at_risk(model.chains, chain.draw.onsets)
    draw, own = chain.draw, Run(stream_key(run.rng), run.n_jobs, run.progress)

    def lasso() -> tuple[ChosenLasso, Floats, bool]:
        choice = choose(chain.completed())
        values, steady = chain.settle(choice.penalty) if penalty is None else (mean, stationary)
        penalized, solved = chain.sparse(choice.penalty, values)
        return choice, penalized, steady and solved

    def correction() -> Correction:
        first = correct(model, start, mean, draw, tolerance, own)
        return _confirmed(model, start, shrinkage, first, tolerance, own)

    sparse, result = run.both(lasso, correction)
    choice, penalized, settled = sparse
    covariance = by_rows(lambda rows: result.covariance[rows] + result.monte_carlo[rows], len(mean))
    ratio = result.monte_carlo.diagonal() / (covariance.diagonal() + 1e-300)
    facts: dict[str, object] = {
        "EM iterations": chain.iterations,
        "Correction": f"{result.steps} Newton steps, {result.draws} draws",
        "Monte Carlo error": f"at most {np.sqrt(ratio.max()):.0%} of a standard error",
    }
    drifting = "Stochastic EM was still drifting when it was stopped."
    estimation = Estimation(
        penalized,
        result.values,
        covariance,
        known,
        vanished,
        facts,
        result.failure or (None if settled else drifting),
        monte_carlo_covariance=result.monte_carlo,
        frailty=result.local.frailty,
        warnings=_frailty_test(model, result.local),
    )
    return estimation, choice


def _confirmed(
    model: CompleteLikelihood,
    start: StartingPoint,
    shrinkage: Shrinkage,
    first: Correction,
    tolerance: float,
    run: Run,
) -> Correction:
    """Where the data say little, search a second time from another place."""
    errors = np.sqrt(first.covariance.diagonal())
    loose = errors[model.effects.start : model.parts[1].stop].max() > _LOOSE
    if not loose or tolerance >= ROUGH_TOLERANCE or first.failure:
        return first
    other = StochasticEM(model, start, shrinkage, run)
    mean, _ = other.settle(other.pilot_penalty() / 4)
    searches = [first, correct(model, start, mean, other.draw, tolerance, run)]
    if _disputed(model, *searches):  # one may have stopped on a shoulder; modes will persist
        searches = [
            correct(model, start, each.values, each.local.latest[0], tolerance, run)
            for each in searches
        ]
    return _combined(model, *searches)


def _aligned(model: CompleteLikelihood, first: Correction, second: Correction) -> Correction:
    """A frailty and its negative are the same model. Give the second search the first's."""
    if first.values[model.loadings] @ second.values[model.loadings] >= 0:
        return second
    sign = np.ones(len(first.values))
    sign[model.loadings] = -1.0

    def flipped(matrix: Floats) -> Floats:
        return by_rows(lambda rows: matrix[rows] * np.outer(sign[rows], sign), len(sign))

    return replace(
        second,
        values=second.values * sign,
        covariance=flipped(second.covariance),
        monte_carlo=flipped(second.monte_carlo),
    )


def _disputed(model: CompleteLikelihood, first: Correction, second: Correction) -> list[str]:
    """Name the parameters on which two searches differ by more than their sampling explains."""
    apart = np.abs(_aligned(model, first, second).values - first.values)
    noise = np.sqrt(first.monte_carlo.diagonal() + second.monte_carlo.diagonal())
    errors = np.sqrt(np.minimum(first.covariance.diagonal(), second.covariance.diagonal()))
    names = model.spec.names
    return [names[j] for j in np.flatnonzero((apart > 4 * noise + 0.3 * errors)[: len(names)])]


def _combined(model: CompleteLikelihood, first: Correction, second: Correction) -> Correction:
    """Average two independent searches; where they disagree, so would two seeds."""
    second = _aligned(model, first, second)
    apart, failure = second.values - first.values, first.failure or second.failure
    if not failure and (disputed := _disputed(model, first, second)):
        failure = (
            f"Two independent searches disagree about {listing(disputed)}, so the result depends "
            "on the seed: the likelihood is nearly flat there, or has several modes."
        )
    size = len(apart)
    monte_carlo = by_rows(
        lambda rows: (first.monte_carlo[rows] + second.monte_carlo[rows]) / 4, size
    )
    # The chains of one search miss the error that they share, which shows between searches.
    np.fill_diagonal(monte_carlo, np.maximum(monte_carlo.diagonal(), apart**2 / 4))
    return Correction(
        first.values + apart / 2,
        by_rows(lambda rows: (first.covariance[rows] + second.covariance[rows]) / 2, size),
        monte_carlo,
        first.local,
        first.steps + second.steps,
        first.draws + second.draws,
        failure,
    )


def _frailty_test(model: CompleteLikelihood, local: LouisExpansion) -> list[NetfieldWarning]:
    if model.spec.frailty or not len(model.spec.source):  # without effects, none can be false
        return []
    return frailty_warnings(_unexplained(model, local), Remedy({"frailty": True}))


def _unexplained(model: CompleteLikelihood, local: LouisExpansion) -> Floats:
    """Return each subject's score for a frailty, less what the fitted parameters explain.

    Scores are summed by kind first. One for each parameter would explain much by chance alone.
    """
    scores = local.scores()[0]
    positives = model.parts[1].start + model.spec.rate_index[1, 0]
    kinds = (
        *model.intercepts,
        model.effects,
        slice(model.parts[1].start, positives),
        slice(positives, model.parts[1].stop),
    )
    free = np.isnan(model.fixed)
    sums = np.column_stack([scores[:, kind] @ free[kind] for kind in kinds]).astype(float)
    return np.asarray(local.excess - sums @ np.linalg.lstsq(sums, local.excess, rcond=1e-6)[0])
