"""The default estimator where the likelihood is exact. It draws nothing but the folds.

1. ``find_mode`` maximizes the likelihood under the weak prior, by a quasi-Newton method.
2. The observed information comes from differences of the scores, one parameter at a time.
3. A last Newton step also removes the first-order bias of maximum likelihood (Firth 1993).
4. The lasso's penalty is chosen on the quadratic expansion at the mode, and the lasso is then
   solved at that penalty on the likelihood itself.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from netfield.hidden_markov.estimation import Estimation, Lasso
from netfield.hidden_markov.exact.likelihood import ExactLikelihood
from netfield.hidden_markov.exact.prediction import ExactPredictor
from netfield.hidden_markov.identification import StartingPoint, starting_point, unbounded_sides
from netfield.hidden_markov.misfit import SubjectScores, WiderModel, misfit_warnings
from netfield.hidden_markov.preparation import Setup
from netfield.hidden_markov.sampled.louis import faded
from netfield.inference.descent import descend
from netfield.kernels.lasso.logistic_loss import PATH_TOLERANCE, LogisticLoss, Shrinkage
from netfield.kernels.onsets.joint_states import Evaluation, quadratic_loss
from netfield.onsets.model import ChosenLasso
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError
from netfield.runtime.run import Run

# A search ends when its next step promises less than this, in twice the log-likelihood. That is the
# squared length of the step in standard errors.
_ROUGH, _FINE = 1.0, 1e-3
_ARRIVED = 0.05  # the same for the step from the true information, which is still taken
_FAR = 10.0  # while steps promise more, outer products of the scores are a better guide than BFGS
_LONGEST_MOVE = 1.5  # of any parameter in one step
_DIFFERENCE = 1e-4  # the step of the finite differences; their error is of that relative size
_MAX_STEPS, _MAX_RESTARTS = 200, 4


@dataclass(eq=False)
class Search:
    """A climb on the posterior of the free parameters, which ``information`` approximates."""

    setup: Setup
    start: StartingPoint
    likelihood: ExactLikelihood
    run: Run
    values: Floats
    here: Evaluation
    information: Floats | None = None

    @property
    def log_likelihood(self) -> float:
        return float(self.here.log_likelihood.sum())

    def slope(self) -> Floats:
        slope: Floats = self.here.scores.sum(axis=0) + self.start.prior.slope(self.values)
        return slope * self.start.free

    def with_prior(self, information: Floats) -> Floats:
        """Add the prior's. A parameter that is not free is cut off from the others."""
        free = self.start.free
        return information * np.outer(free, free) + np.diag(self.start.prior.precision)

    def move_to(self, values: Floats) -> None:
        if not np.array_equal(values, self.values):
            self.values, self.here = values, self.likelihood(values, self.run.n_jobs)

    def adapt_quadrature(self) -> None:
        for _ in range(2 * self.setup.spec.frailty):
            self.likelihood.adapt(self.here)
            self.here = self.likelihood(self.values, self.run.n_jobs)

    def climb(self, tolerance: float, lasso: "_Penalty | None" = None) -> bool:
        """Take BHHH steps (Berndt et al. 1974), then BFGS ones. Return whether they settled.

        With a ``lasso`` each step is a proximal one.
        """
        last: tuple[Floats, Floats] | None = None
        is_far = self.information is None

        def loss(values: Floats) -> float:
            self.move_to(values)
            price = 0.0 if lasso is None else lasso.weights @ np.abs(values)
            return float(price - self.log_likelihood - self.start.prior.log_density(values))

        def newton(values: Floats, _: float) -> tuple[Floats, Floats]:
            nonlocal last, is_far
            advance()
            slope = self.slope()
            if is_far or self.information is None:
                centered = self.here.scores - self.here.scores.mean(axis=0)
                self.information = self.with_prior(centered.T @ centered)
            elif last is not None:
                self.information = _bfgs(self.information, values - last[0], last[1] - slope)
            last = values, slope
            if lasso is None:
                step = np.linalg.solve(self.information, slope)
            else:
                slope, step = lasso.step(values, slope, self.information)
            is_far = is_far and bool(slope @ step > _FAR)
            return -slope, step / max(np.abs(step).max() / _LONGEST_MOVE, 1.0)

        with self.run.counter("Likelihood", None) as advance:
            first = self.values if lasso is None else np.maximum(self.values, lasso.lower)
            values, promised = descend(loss, newton, first, tolerance, max_steps=_MAX_STEPS)
        self.move_to(values)
        return promised < tolerance


def _bfgs(information: Floats, move: Floats, fall: Floats) -> Floats:
    """Update by the ``fall`` of the slope along a move, damped as by Powell (1978)."""
    expected = information @ move
    bend, seen = move @ expected, move @ fall
    if not bend > 0:
        return information
    if seen < 0.2 * bend:
        fall = expected + 0.8 * bend / (bend - seen) * (fall - expected)
    return information + np.outer(fall, fall) / (move @ fall) - np.outer(expected, expected) / bend


def find_mode(setup: Setup, run: Run) -> Search:
    """Climb near enough to the mode to compare it with another model's."""
    start, likelihood = starting_point(setup), ExactLikelihood(setup.chains, setup.spec)
    here = likelihood(start.values, run.n_jobs)
    if not here.log_likelihood.min() > -1e299:
        raise DataError(
            "One gap between visits is so much longer than the others that the exact likelihood "
            "cannot cross it. If a time is mistyped, correct it."
        )
    search = Search(setup, start, likelihood, run, start.values, here)
    search.adapt_quadrature()
    search.climb(_ROUGH)
    search.adapt_quadrature()
    return search


class _Curvature(NamedTuple):
    """The observed information with the prior's, and what is needed of each subject's own."""

    information: Floats
    traces: Floats  # of guide (score score' - information), for the guide to the covariance
    by_baseline: Floats  # (subjects, sites, 2 * sites): the change in the intercepts' scores


def _curvature(search: Search) -> _Curvature:
    spec, scores, n = search.setup.spec, search.here.scores, len(search.setup.spec.sites)
    assert search.information is not None
    # The true inverse is known only after this loop, and keeping each subject's Hessian until then
    # would take subjects x parameters^2 numbers. The search's own is near enough for a bias.
    guide = np.linalg.inv(search.information) * search.start.free
    intercepts = np.r_[:n, spec.initial_index[0]]

    def along(parameter: int) -> tuple[Floats, Floats, Floats | None]:
        moved = search.values + _DIFFERENCE * (np.arange(spec.size) == parameter)
        change = (search.likelihood(moved).scores - scores) / _DIFFERENCE
        own = change[:, intercepts] if parameter < n else None
        return change.sum(axis=0), change @ guide[parameter], own

    free = np.flatnonzero(search.start.free).tolist()
    hessian, by_baseline = np.zeros((spec.size, spec.size)), np.zeros((len(scores), n, 2 * n))
    traces = np.sum(scores @ guide * scores, axis=1)
    for parameter, found in zip(free, search.run.map(along, free, "Information"), strict=True):
        hessian[parameter], traces = found[0], traces + found[1]
        if found[2] is not None:
            by_baseline[:, parameter] = found[2]
    return _Curvature(search.with_prior(-(hessian + hessian.T) / 2), traces, by_baseline)


def _settle(search: Search) -> tuple[_Curvature, str | None]:
    """Climb until the true information is definite, and its Newton step is short."""
    # Flatter than this, the data would have cancelled the prior. The floor keeps steps finite, and
    # a standard error within twice the prior's.
    least = search.start.prior.precision.min() / 4
    for _ in range(_MAX_RESTARTS):
        search.climb(_FINE)
        curvature = _curvature(search)
        bends, axes = np.linalg.eigh(curvature.information)
        search.information = axes * np.maximum(np.abs(bends), least) @ axes.T
        if (
            bends[0] > 0
            and search.slope() @ np.linalg.solve(search.information, search.slope()) < _ARRIVED
        ):
            return curvature, None
        if bends[0] <= 0:  # a saddle, such as subtypes that are all alike: leave it
            search.move_to(search.values + 0.5 * axes[:, 0] * search.start.free)
    return curvature, "The search for the likelihood's maximum did not settle."


def estimate(search: Search, lasso: Lasso) -> Estimation:
    setup, start = search.setup, search.start
    curvature, failure = _settle(search)
    assert search.information is not None
    covariance = np.linalg.inv(search.information) * np.outer(start.free, start.free)
    mode = search.values + covariance @ search.slope()
    adjustment = faded(curvature.traces / 2, float(np.mean(curvature.traces**2) / 4))
    corrected = mode + covariance @ (adjustment @ search.here.scores)

    smoothed = ExactPredictor(setup.chains, setup.coefficients(corrected)).smoothed()
    wider = WiderModel.around(setup, search.values)
    scores = _subject_scores(search, curvature, wider, smoothed.posterior)
    chosen, penalized, settled = _lasso(replace(search), lasso, smoothed.posterior)
    states = 2 ** len(setup.spec.sites)
    return Estimation(
        setup=setup,
        lasso=chosen,
        penalized=penalized,
        corrected=corrected,
        covariance=covariance,
        estimable=start.estimable,
        vanished=start.vanished,
        facts={"Likelihood": f"exact, over {states:,} joint states"},
        failure=failure or (None if settled else "The lasso did not converge."),
        warnings=misfit_warnings(setup, start.free, wider, scores),
        unbounded=unbounded_sides(setup, start.prior, mode, covariance),
        log_likelihood=smoothed.log_likelihood,
        subject_means=smoothed.subject_means,
    )


def _subject_scores(
    search: Search, curvature: _Curvature, wider: WiderModel, posterior: Floats
) -> SubjectScores:
    """By Louis's identity, a mean product of two scores is their product plus the derivative."""
    spec, scores, n = search.setup.spec, search.here.scores, len(search.setup.spec.sites)
    residuals = scores[:, np.r_[:n, spec.initial_index[0]]]
    products = residuals[:, :n, None] * residuals[:, None] + curvature.by_baseline
    products *= search.start.free[:n, None]
    sites, first_traits = wider.first_traits
    likelihood = ExactLikelihood(wider.chains, wider.coefficients.spec, search.likelihood.mixture)
    return SubjectScores(
        likelihood(wider.coefficients.values, search.run.n_jobs).scores,
        products[:, *np.triu_indices(n, 1)],
        np.sum(products[:, :, n + sites] @ first_traits * wider.traits, axis=1),
        posterior,
    )


class _Penalty(NamedTuple):
    """The lasso's price of each parameter, and its lower bound."""

    weights: Floats
    lower: Floats

    def step(self, values: Floats, slope: Floats, information: Floats) -> tuple[Floats, Floats]:
        """Return the slope less the price along the proximal Newton step, and that step."""
        expansion = quadratic_loss(values, 0.0, -slope, information, np.ones(1))
        reached = expansion.solve(1.0, Shrinkage(self.weights, self.lower), values, 1e-9)[0]
        step = reached - values
        turn = (np.abs(reached) - np.abs(values)) / np.where(step == 0, 1.0, step)
        return slope - self.weights * turn, step


@dataclass(frozen=True, eq=False)
class _Expansion:
    """The log-likelihood to second order, in which subjects have their own values and scores.

    The information and the prior are shared out by the subjects' time at risk.
    """

    search: Search
    at_risk: Floats

    @property
    def n_subjects(self) -> int:
        return int(np.count_nonzero(self.at_risk))

    def loss(self, subjects: Ints | slice = slice(None)) -> LogisticLoss:
        search, share = self.search, self.at_risk[subjects].sum() / self.at_risk.sum()
        assert search.information is not None
        slope = search.here.scores[subjects].sum(axis=0) + share * search.start.prior.slope(
            search.values
        )
        value = -float(search.here.log_likelihood[subjects].sum())
        return quadratic_loss(
            search.values,
            value,
            -slope * search.start.free,
            share * search.information,
            self.at_risk[subjects],
        )

    def split(self, fold: Ints) -> list[tuple[LogisticLoss, LogisticLoss]]:
        folds = np.full(len(self.at_risk), -1)  # a subject who is never at risk only trains
        folds[self.at_risk > 0] = fold
        return [
            (self.loss(np.flatnonzero(folds != held)), self.loss(np.flatnonzero(folds == held)))
            for held in np.unique(fold)
        ]


def _lasso(search: Search, lasso: Lasso, posterior: Floats) -> tuple[ChosenLasso, Floats, bool]:
    chains, rest = search.setup.chains, (0, len(search.values) - len(lasso.shrinkage.factor))
    shrinkage = Shrinkage(
        np.pad(lasso.shrinkage.factor, rest),
        np.pad(lasso.shrinkage.lower, rest, constant_values=-np.inf),
    )
    by_move = chains.time_in(1 - posterior).sum(axis=1)
    owners = chains.visits.subject[chains.moves]
    at_risk = np.bincount(owners, by_move + 1e-9, len(chains.first)).astype(float)
    chosen = lasso.choose(_Expansion(search, at_risk), shrinkage, PATH_TOLERANCE)
    search.move_to(np.where(search.start.free, chosen.coef, search.values))
    penalty = _Penalty(
        min(chosen.penalty, 1e100) * at_risk.sum() * shrinkage.factor, shrinkage.lower
    )
    settled = search.climb(_FINE, penalty)
    return chosen, search.values, settled
