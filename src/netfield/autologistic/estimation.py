"""The iterations that settle the centering: the default's, the lasso's and the paper's."""

from dataclasses import dataclass

import numpy as np

from netfield.autologistic.centering import Centered, PseudoLikelihood
from netfield.autologistic.feedback import damped, feedback_of
from netfield.autologistic.variance import Linearized
from netfield.kernels import dense
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.onsets.correction import Information, one_step, repeated_steps
from netfield.onsets.model import Choice
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.run import Run

_MAX_ROUNDS = 100
_SETTLED = 1e-6  # the change in standardized predictors that ends the lasso's rounds
_NEGLIGIBLE = 1e-3  # the step, in standard errors, that ends the default's rounds
_MAX_FAILED_LASSOS = 3
_COSTLY = 800  # parameters whose inverse information costs several times the rest of a round
_REUSES = 2  # of such an inverse; more rounds gain little without a new one
# A normal prior on the effects, of SD 5. As a kappa nears 0 or 1 some features vanish, and Firth's
# adjustment, which is free of their scale, would let their effects run away.
_PRIOR_PRECISION = 1 / 25


@dataclass(frozen=True, eq=False)
class Solution:
    """Estimates on standardized covariates, and the equation from which their variance comes."""

    coef: Floats
    equation: Linearized
    rounds: int
    converged: bool


def undetermined(model: PseudoLikelihood) -> tuple[Mask, Mask]:
    """Return parameters to leave out so that the rest are determined, and all that these taint.

    The outcomes play no part, nor does kappa: only which sites were ever at risk together.
    """
    nothing = np.zeros(model.state.shape)
    loss = model.layout.loss(model.features(nothing), nothing, 4.0 * model.data.at_risk)
    information = Information(loss.derivatives(np.zeros(loss.size))[2], model.n_jobs)
    redundant = information.redundant()
    return redundant, (redundant | ~information.estimable()) if redundant.any() else redundant


def _leverages(centered: Centered, inverse: Floats, variances: Floats) -> Floats:
    """Return the leverages, with eta0 at its true variance: twice what ``inverse`` has."""
    model = centered.model
    scale = np.ones(centered.features.shape[1])
    if not model.terms.lagged:
        scale[model.covariates.shape[1] : -model.state.shape[1]] = np.sqrt(2)

    def of_rows(rows: slice) -> Floats:
        successes, trials = (part[rows] for part in model.data.counts)
        loss = model.layout.loss(centered.features[rows] * scale, successes, trials)
        return variances[rows] * loss.quadratic_forms(inverse)

    return np.concatenate(model.in_shares(of_rows))


def _rescale(inverse: Floats, old: Floats, new: Floats, n_jobs: int) -> Floats:
    """Scale an inverse as if its matrix had the ``new`` diagonal and the same correlations."""
    scale = np.sqrt((old + 1e-9) / (new + 1e-9))  # a predictor that is held out has 0 in both

    def rescale(rows: slice) -> None:
        inverse[rows] *= scale[rows, None] * scale

    dense.each(rescale, dense.blocks(len(scale), size=64), n_jobs)  # which stay in cache
    return new


def solve_adjusted(model: PseudoLikelihood, coef: Floats, run: Run) -> Solution:
    """Solve the score equation with the adjustment of Firth (1993), kappa following the estimates.

    The adjustment gives each cell half its leverage in onsets and half in quiet rows. A costly
    inverse is kept for some rounds, rescaled to their diagonals; only a fresh one can end them.
    """
    successes, trials = model.data.counts
    free = model.terms.predictors.size
    leverage = trials * min(len(coef) / trials.sum(), 1.0)
    prior = _PRIOR_PRECISION * (np.arange(len(coef)) >= free)
    share, age, diagonal = 1.0, 0, np.empty(0)
    size = fresh_size = np.inf  # of the last step, and of the last that had a fresh inverse
    for rounds in run.track(range(1, _MAX_ROUNDS + 1), "Centering"):
        centered = model.centered(coef)
        chance = centered.chances(coef)
        variances = (trials + leverage) * chance * (1 - chance)
        if age == 0:
            loss = centered.loss(successes + leverage / 2, trials + leverage)
            inverse = hessian = np.empty(0)  # frees the last round's before the next is made
            hessian = loss.derivatives(coef)[2]
            hessian.flat[:: len(coef) + 1] += prior
            diagonal = hessian.diagonal().copy()
            inverse = Information(hessian, model.n_jobs).into_inverse()
        else:
            diagonal = _rescale(
                inverse, diagonal, centered.curvatures(variances) + prior, model.n_jobs
            )
        leverage = _leverages(centered, inverse, variances)
        residuals = successes + leverage / 2 - (trials + leverage) * chance
        score = centered.score(residuals)
        step = inverse @ (score - prior * coef)
        before = size if age else fresh_size
        size = float(np.max(np.abs(step) / np.sqrt(inverse.diagonal())))
        fresh_size = fresh_size if age else size
        settled = age == 0 and size < _NEGLIGIBLE
        slow = age == 0 and size > min(0.5, before / 2)
        if settled or slow or rounds in (1, _MAX_ROUNDS):
            drift = centered.drift(coef, variances, residuals)
            response = dense.product(inverse, drift, model.n_jobs)
            feedback = feedback_of(response if settled else damped(response))
        step += feedback @ step[:free]
        share = max(share * 0.7, 0.25) if size > before else min(share * 1.2, 1.0)
        at, coef = coef, coef + step * share / max(1.0, np.abs(step).max() / 2)
        if settled:
            break
        reuse = len(coef) >= _COSTLY and age < _REUSES and rounds < _MAX_ROUNDS // 2
        age = age + 1 if reuse and _NEGLIGIBLE < size < before else 0
    # As in a jackknife, a residual is taken from a fit that its own cell did not pull in.
    inflation = 1 + leverage / np.maximum(trials, 1.0)
    return Solution(coef, Linearized(centered, at, inverse, feedback, inflation), rounds, settled)


def solve_lasso(
    model: PseudoLikelihood, penalty: float, coef: Floats, shrinkage: Shrinkage, pseudo_count: float
) -> tuple[Floats, bool]:
    """Return the lasso's estimate at its own centering, found by Anderson's (1965) mixing."""
    free = model.terms.predictors.size
    center = coef[:free]
    centerless = model.lengths is None and model.layout.index.max() < free  # kappa has no part
    found, changes = np.empty((0, free)), np.empty((0, free))
    for _ in range(_MAX_ROUNDS):
        loss = model.centered(center).regression(pseudo_count).loss()
        coef, solved = loss.solve(penalty, shrinkage, coef)
        change = coef[:free] - center
        if not solved or centerless or np.abs(change).max() < _SETTLED:
            return coef, solved
        found, changes = np.vstack([found[-5:], coef[:free]]), np.vstack([changes[-5:], change])
        mix = np.linalg.lstsq(np.diff(changes, axis=0).T, change, rcond=1e-10)[0]
        leap = change - mix @ np.diff(found, axis=0)
        if leap @ change <= 0:  # toward a centering that repels
            leap, found, changes = change, found[-1:], changes[-1:]
        center = center + leap / max(1.0, np.abs(leap).max())
    return coef, False


def solve_as_published(
    model: PseudoLikelihood, center: Floats, choice: Choice, shrinkage: Shrinkage, run: Run
) -> tuple[Solution, Floats, Mask]:
    """Run section 4.3: the lasso, one correction step, a new kappa. The bread holds kappa fixed.

    Return also the lasso's estimate, and which parameters are estimable.
    """
    penalized, free, failures = choice.coef, len(center), 0
    for rounds in run.track(range(1, _MAX_ROUNDS + 1), "Centering"):  # noqa: B007
        centered = model.centered(center)
        loss = centered.regression().loss()
        penalized, solved = loss.solve(choice.penalty, shrinkage, penalized)
        fit = one_step(loss, penalized)
        settled = np.abs(fit.coef[:free] - center).max() < _SETTLED
        failures += not solved
        if settled or failures == _MAX_FAILED_LASSOS:
            break
        center = fit.coef[:free]
    estimable = repeated_steps(loss, penalized).information.estimable()
    inverse = fit.information.into_inverse()
    equation = Linearized(centered, penalized, inverse, np.zeros((len(inverse), free)))
    return Solution(fit.coef, equation, rounds, bool(settled and solved)), penalized, estimable


def with_feedback(equation: Linearized) -> Linearized:
    """Let kappa follow the estimates in an equation that held it fixed."""
    centered, coef = equation.centered, equation.coef
    successes, trials = centered.model.data.counts
    chance = centered.chances(coef)
    drift = centered.drift(coef, trials * chance * (1 - chance), successes - trials * chance)
    feedback = feedback_of(dense.product(equation.inverse, drift))
    return Linearized(centered, coef, equation.inverse, feedback)
