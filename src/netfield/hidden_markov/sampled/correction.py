"""Removes the lasso's bias, by Newton steps on the observations' likelihood under a weak prior.

Each step's score and information are estimated from draws of the hidden states. ``correct`` is the
loop, ``_has_arrived`` its stopping rule, and ``_DrawBudget`` says how many draws a step gets.
"""

from dataclasses import dataclass

import numpy as np

from netfield.hidden_markov.identification import StartingPoint
from netfield.hidden_markov.sampled.complete import CompleteLikelihood
from netfield.hidden_markov.sampled.louis import LouisExpansion
from netfield.kernels import dense
from netfield.kernels.onsets.posterior import Draw
from netfield.kernels.square import in_single_precision, inverse_among
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run

_MAX_STEPS = 30
_MAX_DRAWS = 4000  # by each chain, in one step
_LONGEST_MOVE = 1.0  # of any parameter in one step: on the log-odds scale a parabola holds so far
# A share of the complete data's information. It is added to the observed information, and doubled,
# while that is not positive definite; the more of it, the closer a step is to EM's.
_LEAST_DAMPING = 0.01


@dataclass(frozen=True, eq=False)
class Correction:
    """``covariance`` leaves out the Monte Carlo part; ``local`` is the last expansion."""

    values: Floats
    covariance: Floats
    monte_carlo: Floats
    local: LouisExpansion
    steps: int
    draws: int
    failure: str | None


def correct(
    model: CompleteLikelihood,
    start: StartingPoint,
    values: Floats,
    draw: Draw,
    tolerance: float,
    run: Run,
) -> Correction:
    """Take Newton steps from the lasso's values. The last also removes first-order bias."""
    budget, latest = _DrawBudget(len(draw.onsets), len(values), tolerance), [draw, draw]
    failure: str | None = f"The bias correction was still moving after {_MAX_STEPS} steps."
    for _ in run.track(range(_MAX_STEPS), "Bias correction"):
        local = LouisExpansion(model, values, latest, budget.draws, run)
        covariance, damping = _covariance(local, start, 0.0 if budget.is_near else _LEAST_DAMPING)
        prior_slope = start.prior.slope(values)
        step, final = _NewtonStep(local, prior_slope, covariance), None
        if not damping and _has_arrived(step, model.spec.loadings):
            final = _precise_firth_step(local, prior_slope, covariance, tolerance)
            step = _NewtonStep(local, prior_slope, covariance)  # judged again, on all the draws
        budget.spend(local.draws)
        if final is not None and _has_arrived(step, model.spec.loadings):
            values, step = values + final.move, final
            is_precise = step.imprecision.max() <= tolerance
            failure = None if is_precise else f"The Monte Carlo error is above {tolerance=}."
            break
        values = values + step.move / max(np.abs(step.move).max() / _LONGEST_MOVE, 1.0)
        budget.plan_next(step, local.draws)
        latest = local.latest
    monte_carlo = dense.gram(step.noise, n_jobs=run.n_jobs)
    return Correction(values, covariance, monte_carlo, local, budget.steps, budget.spent, failure)


class _NewtonStep:
    """The ``move``, and its ``size`` and Monte Carlo ``imprecision`` in standard errors."""

    def __init__(
        self, local: LouisExpansion, prior_slope: Floats, covariance: Floats, firth: bool = False
    ) -> None:
        scores, self._disagreement = local.scores(covariance if firth else None)
        self.move = covariance @ (scores.sum(axis=0, dtype=float) + prior_slope)
        self._covariance, self._n_jobs = covariance, local.n_jobs
        self.errors = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
        self.size = np.abs(self.move) / self.errors
        self._noise: Floats | None = None

    @property
    def noise(self) -> Floats:
        """Rows whose outer products sum to the step's Monte Carlo covariance."""
        if self._noise is None:  # on Python 3.11, cached_property would block other threads' fits
            covariance = in_single_precision(self._covariance)
            self._noise = dense.product(self._disagreement, covariance, self._n_jobs)
        return self._noise

    @property
    def imprecision(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", self.noise, self.noise)) / self.errors)


def _has_arrived(step: _NewtonStep, loadings: Ints) -> bool:
    """Tell whether the step, less its noise, is so short that the next would be negligible.

    On the log-odds scale a Newton step d leaves an error of about d^2 / 4. That is a tenth of a
    standard error s when d / s = sqrt(0.4 / s). Less is allowed where the likelihood is further
    from a parabola: where s is large, and in the frailty's loadings, which near zero enter it by
    their squares.
    """
    allowed = np.minimum(np.sqrt(0.4 / step.errors), 0.25 / step.errors + 0.1)
    allowed[loadings] = np.minimum(allowed[loadings], 0.4)
    return bool(np.all(step.size <= allowed + step.imprecision))


class _DrawBudget:
    """How many draws each chain makes for a step: few far from the mode, and more near it."""

    # The information is a sum over subjects. So many subjects' draws give its errors to about 2%.
    _SUBJECT_DRAWS, _AT_TOLERANCE = 6000, 0.15
    _DRAWS_A_PARAMETER = 12  # with fewer, the estimated information is seldom positive definite

    def __init__(self, subjects: int, parameters: int, tolerance: float) -> None:
        wanted = self._SUBJECT_DRAWS * min(self._AT_TOLERANCE / tolerance, 1.0)
        wanted = max(wanted, self._DRAWS_A_PARAMETER * parameters)
        self._for_information = int(np.clip(wanted / subjects, 8, 100))
        self._tolerance = tolerance
        self.draws, self.is_near = self._for_information // 2, False
        self.steps = self.spent = 0

    def spend(self, draws: int) -> None:
        self.steps, self.spent = self.steps + 1, self.spent + 2 * draws

    def plan_next(self, step: _NewtonStep, draws: int) -> None:
        # A step from a point one standard error off has a mean square of 1, plus the noise of this
        # step and of the one before.
        self.is_near = bool(np.mean(step.size**2) < 1.5 + 2 * np.mean(step.imprecision**2))
        for_tolerance = draws * (step.imprecision.max() / self._tolerance) ** 2
        # Only the last step must meet the tolerance, and it can draw on until it does.
        wanted = for_tolerance / (2 if self.is_near else 6)
        least = float(self._for_information if self.is_near else self.draws)
        if self.steps >= _MAX_STEPS // 3:  # by now noise in the information keeps it moving
            least = 1.5 * self.draws
        self.draws = int(np.clip(wanted, least, min(4 * self.draws, _MAX_DRAWS // 4)))


def _covariance(
    local: LouisExpansion, start: StartingPoint, damping: float
) -> tuple[Floats, float]:
    """Return the inverse of the information and the prior's, and the damping that it took."""
    precision = start.prior.precision

    def information(rows: slice) -> Floats:
        return local.observed[rows] + damping * local.complete[rows]

    while True:
        try:
            # In a tiny panel the thinned draws may hold no information in some direction.
            covariance = inverse_among(
                information, precision * max(damping, 1.0), start.free, local.n_jobs
            )
            if np.all(covariance.diagonal() * precision < 2):  # else noise has cancelled the prior
                return covariance, damping
        except np.linalg.LinAlgError:
            if not damping < 1e6:
                raise
        damping = max(2 * damping, _LEAST_DAMPING)


def _precise_firth_step(
    local: LouisExpansion, prior_slope: Floats, covariance: Floats, tolerance: float
) -> _NewtonStep:
    """Draw on until the step that also removes the bias of maximum likelihood is precise."""
    while True:
        step = _NewtonStep(local, prior_slope, covariance, firth=True)
        excess = step.imprecision.max() / tolerance
        if excess <= 1 or local.draws >= _MAX_DRAWS:
            return step
        wanted = int(local.draws * (excess**2 - 1)) + 3  # the error falls as the root of the draws
        local.draw(min(wanted, 2 * local.draws, _MAX_DRAWS - local.draws))
