"""The iterations that settle the centering: the default's, the lasso's and the paper's."""

from dataclasses import dataclass

import numpy as np

from netfield.autologistic.centering import CenteredRegression, PseudoLikelihood
from netfield.autologistic.feedback import damped, feedback_of
from netfield.autologistic.variance import LinearizedScore
from netfield.kernels import dense
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.onsets.correction import Information, finite_estimates, one_step
from netfield.onsets.model import ChosenLasso
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.run import Run

_MAX_ROUNDS = 100  # a guard; the fit warns if it is reached
_SETTLED = 1e-6  # the change in standardized predictors that ends the lasso's rounds
_NEGLIGIBLE = 1e-3  # the step, in standard errors, that ends the default's rounds
_MAX_FAILED_LASSOS = 3  # each runs to the solver's limit of steps, so more would only take time
_COSTLY = 800  # parameters whose inverse information costs several times the rest of a round
_REUSES = 2  # of such an inverse; more rounds gain little without a new one
# A normal prior on the effects, of SD 5. As a kappa nears 0 or 1 some features vanish, and Firth's
# adjustment, which is free of their scale, would let their effects run away.
_PRIOR_PRECISION = 1 / 25


@dataclass(frozen=True, eq=False)
class CorrectedEstimate:
    """Estimates on standardized covariates, and the equation from which their variance comes."""

    coef: Floats
    equation: LinearizedScore
    rounds: int
    converged: bool


def undetermined(model: PseudoLikelihood) -> tuple[Mask, Mask]:
    """Return parameters to leave out so as to determine the rest, and all that lack an estimate.

    The outcomes play no part, nor does kappa: only which sites were ever at risk together.
    """
    nothing = np.zeros(model.state.shape)
    loss = model.layout.loss(model.features(nothing), nothing, 4.0 * model.data.at_risk)
    information = Information(loss.derivatives(np.zeros(loss.size))[2], model.n_jobs)
    redundant = information.redundant()
    return redundant, (redundant | ~information.estimable()) if redundant.any() else redundant


def _leverages(centered: CenteredRegression, inverse: Floats, variances: Floats) -> Floats:
    """Return the leverages, with eta0 at its true variance: twice what ``inverse`` has."""
    model = centered.model
    scale = np.ones(centered.features.shape[1])
    if not model.terms.lagged:
        scale[model.covariates.shape[1] : -model.state.shape[1]] = np.sqrt(2)

    def of_rows(rows: slice) -> Floats:
        successes, trials = (part[rows] for part in model.data.counts)
        loss = model.layout.loss(centered.features[rows] * scale, successes, trials)
        return variances[rows] * loss.quadratic_forms(inverse)

    return np.concatenate(model.map_patterns(of_rows))


@dataclass(eq=False)
class _NewtonSchedule:
    """Decides when ``solve_adjusted`` stops, how far it steps, and what it computes afresh.

    A step's ``size`` is its largest entry, in standard errors.
    """

    n_parameters: int
    age: int = 0  # rounds since the information was last inverted
    size: float = np.inf
    _fresh_size: float = np.inf  # of the last step that had a fresh inverse
    _earlier_size: float = np.inf  # of the step that this one is compared with
    _damping: float = 1.0

    def record(self, size: float) -> None:
        """Take note of a new step. One with a fresh inverse is compared with the last such."""
        self._earlier_size, self.size = self.size if self.age else self._fresh_size, size
        if not self.age:
            self._fresh_size = size
        # Back off quickly when steps grow, and recover slowly, so as not to oscillate.
        grew = size > self._earlier_size
        self._damping = max(self._damping * 0.7, 0.25) if grew else min(self._damping * 1.2, 1.0)

    @property
    def settled(self) -> bool:
        return not self.age and self.size < _NEGLIGIBLE

    def renews_feedback(self, rounds: int) -> bool:
        """Do so at the start, for the final variance, and while steps are long or not halving."""
        slow = not self.age and self.size > min(0.5, self._earlier_size / 2)
        return self.settled or slow or rounds in (1, _MAX_ROUNDS)

    def shortened(self, step: Floats) -> Floats:
        """Damp a step, and let it move no log odds by more than 2."""
        return np.asarray(step * self._damping / max(1.0, np.abs(step).max() / 2))

    def end_round(self, rounds: int) -> None:
        """Keep a costly inverse for the next round, as long as the steps shrink."""
        reuse = self.n_parameters >= _COSTLY and self.age < _REUSES and rounds < _MAX_ROUNDS // 2
        self.age = self.age + 1 if reuse and _NEGLIGIBLE < self.size < self._earlier_size else 0


def _inverse_information(
    centered: CenteredRegression, coef: Floats, leverage: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """Return the inverse of the adjusted information, and the information's own diagonal."""
    successes, trials = centered.model.data.counts
    hessian = centered.loss(successes + leverage / 2, trials + leverage).derivatives(coef)[2]
    hessian.flat[:: len(coef) + 1] += prior
    diagonal = hessian.diagonal().copy()
    return Information(hessian, centered.model.n_jobs).into_inverse(), diagonal


def solve_adjusted(model: PseudoLikelihood, coef: Floats, run: Run) -> CorrectedEstimate:
    """Solve the score equation with the adjustment of Firth (1993), by Newton's method.

    The adjustment adds to each cell half its leverage in onsets, and half in non-onsets. Each round
    takes kappa from the current estimates, and its step allows for the move of kappa that follows.
    """
    successes, trials = model.data.counts
    free = model.terms.predictors.size
    leverage = trials * min(len(coef) / trials.sum(), 1.0)
    prior: Floats = np.where(np.arange(len(coef)) >= free, _PRIOR_PRECISION, 0.0)
    schedule = _NewtonSchedule(len(coef))
    for rounds in run.track(range(1, _MAX_ROUNDS + 1), "Centering"):
        centered = model.centered(coef)
        chance = centered.chances(coef)
        variances = (trials + leverage) * chance * (1 - chance)
        if schedule.age == 0:
            inverse = np.empty(0)  # frees the last round's before the next is made
            inverse, diagonal = _inverse_information(centered, coef, leverage, prior)
        else:  # keep the old correlations; a parameter that is left out has 0 in both diagonals
            old, diagonal = diagonal, centered.curvatures(variances) + prior
            dense.scale_both_sides(inverse, np.sqrt((old + 1e-9) / (diagonal + 1e-9)))
        leverage = _leverages(centered, inverse, variances)
        residuals = successes + leverage / 2 - (trials + leverage) * chance
        step = inverse @ (centered.score(residuals) - prior * coef)
        schedule.record(float(np.max(np.abs(step) / np.sqrt(inverse.diagonal()))))
        if schedule.renews_feedback(rounds):
            jacobian = centered.kappa_jacobian(coef, variances, residuals)
            response = dense.product(inverse, jacobian, model.n_jobs)
            feedback = feedback_of(response if schedule.settled else damped(response))
        at, coef = coef, coef + schedule.shortened(step + feedback @ step[:free])
        if settled := schedule.settled:
            break
        schedule.end_round(rounds)
    # As in a jackknife, a residual is taken from a fit that its own cell did not pull in.
    inflation = 1 + leverage / np.maximum(trials, 1.0)
    return CorrectedEstimate(
        coef, LinearizedScore(centered, at, inverse, feedback, inflation), rounds, settled
    )


def solve_lasso(
    model: PseudoLikelihood, penalty: float, coef: Floats, shrinkage: Shrinkage, pseudo_count: float
) -> tuple[Floats, bool]:
    """Return the lasso's estimate with kappa taken from that same estimate, and if it converged.

    That is a fixed point, which Anderson's (1965) mixing of the last six rounds finds.
    """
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
        if leap @ change <= 0:  # it heads for an unstable fixed point, so start the mixing anew
            leap, found, changes = change, found[-1:], changes[-1:]
        center = center + leap / max(1.0, np.abs(leap).max())
    return coef, False


def solve_as_published(
    model: PseudoLikelihood, center: Floats, choice: ChosenLasso, shrinkage: Shrinkage, run: Run
) -> tuple[CorrectedEstimate, Floats, Mask]:
    """Repeat the lasso, one correction step and a new kappa (Shin et al. 2019, section 4.3).

    The variance takes kappa as known. Return also the lasso's estimate, and what is estimable.
    """
    penalized, free, failures = choice.coef, len(center), 0
    for rounds in run.track(range(1, _MAX_ROUNDS + 1), "Centering"):  # noqa: B007
        centered = model.centered(center)
        loss = centered.regression().loss()
        penalized, solved = loss.solve(choice.penalty, shrinkage, penalized)
        corrected, information = one_step(loss, penalized)
        settled = np.abs(corrected[:free] - center).max() < _SETTLED
        failures += not solved
        if settled or failures == _MAX_FAILED_LASSOS:
            break
        center = corrected[:free]
    estimable = finite_estimates(loss, penalized)
    inverse = information.into_inverse()
    equation = LinearizedScore(centered, penalized, inverse, np.zeros((len(inverse), free)))
    return (
        CorrectedEstimate(corrected, equation, rounds, bool(settled and solved)),
        penalized,
        estimable,
    )


def with_feedback(equation: LinearizedScore) -> LinearizedScore:
    """Let kappa follow the estimates in an equation that held it fixed."""
    centered, coef = equation.centered, equation.coef
    successes, trials = centered.model.data.counts
    chance = centered.chances(coef)
    jacobian = centered.kappa_jacobian(
        coef, trials * chance * (1 - chance), successes - trials * chance
    )
    feedback = feedback_of(dense.product(equation.inverse, jacobian))
    return LinearizedScore(centered, coef, equation.inverse, feedback)
