"""Removes the lasso's bias, by Newton steps on the observations' likelihood under a weak prior."""

from dataclasses import dataclass

import numpy as np

from netfield.hidden_markov.complete import CompleteLikelihood
from netfield.hidden_markov.identification import Start
from netfield.hidden_markov.louis import Expansion
from netfield.hidden_markov.matrices import in_single_precision, inverse_among
from netfield.kernels import dense
from netfield.kernels.onsets.posterior import Draw
from netfield.runtime.arrays import Floats
from netfield.runtime.run import Run

_MAX_STEPS = 30
_MAX_DRAWS = 4000  # by each chain, in one step
# A share of the complete data's information. It is added to the observed information, and doubled,
# while that is not positive definite; the more of it, the closer a step is to EM's.
_LEAST_DAMPING = 0.01


@dataclass(frozen=True, eq=False)
class Correction:
    """``covariance`` leaves out the Monte Carlo part; ``local`` is the last expansion."""

    values: Floats
    covariance: Floats
    monte_carlo: Floats
    local: Expansion
    steps: int
    draws: int
    failure: str | None


class _Step:
    """Newton's step from an expansion's scores, measured in standard errors."""

    def __init__(
        self, local: Expansion, prior_slope: Floats, gain: Floats, adjusted: bool = False
    ) -> None:
        scores = local.scores(gain if adjusted else None)
        self.move = gain @ (scores[0].sum(axis=0, dtype=float) + prior_slope)
        self._spread, self._gain, self._n_jobs = scores[1], gain, local.n_jobs
        self._errors = np.sqrt(np.where(gain.diagonal() > 0, gain.diagonal(), 1.0))
        self.size = np.abs(self.move) / self._errors
        self._noise: Floats | None = None

    @property
    def noise(self) -> Floats:
        """Rows whose outer products sum to the step's Monte Carlo covariance."""
        if self._noise is None:  # on Python 3.11, cached_property would block other threads' fits
            self._noise = dense.product(self._spread, in_single_precision(self._gain), self._n_jobs)
        return self._noise

    @property
    def imprecision(self) -> Floats:
        return _lengths(self.noise) / self._errors

    def is_short(self, loadings: list[int]) -> bool:
        """A step d on the log-odds scale leaves about d^2 / 4: a tenth of a standard error.

        Less is allowed where the likelihood is further from a parabola: where the errors are
        large, and in the frailty's loadings, which near zero enter it by their squares.
        """
        reach = np.minimum(np.sqrt(0.4 / self._errors), 0.25 / self._errors + 0.1)
        reach[loadings] = np.minimum(reach[loadings], 0.4)
        long = np.flatnonzero(~(self.size <= reach))  # only these need the excuse of noise
        for some in (long[part] for part in dense.blocks(len(long))):
            noise = dense.product(self._spread, self._gain[some].T.astype(np.float32), self._n_jobs)
            if not np.all((self.size - reach)[some] <= _lengths(noise) / self._errors[some]):
                return False
        return True


def _lengths(columns: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", columns, columns)))


def _gain(local: Expansion, start: Start, damping: float) -> tuple[Floats, float]:
    """Return the inverse of the information, and the damping that it took."""
    precision = start.prior.precision

    def information(rows: slice) -> Floats:
        return local.observed[rows] + damping * local.complete[rows]

    while True:
        try:
            # In a tiny panel the thinned draws may hold no information in some direction.
            gain = inverse_among(
                information, precision * max(damping, 1.0), start.free, local.n_jobs
            )
            if np.all(gain.diagonal() * precision < 2):  # else it has all but cancelled the prior
                return gain, damping
        except np.linalg.LinAlgError:
            if not damping < 1e6:
                raise
        damping = max(2 * damping, _LEAST_DAMPING)


def _draw_until_precise(local: Expansion, slope: Floats, gain: Floats, tolerance: float) -> _Step:
    """Return the step that also removes the bias of maximum likelihood."""
    while True:
        step = _Step(local, slope, gain, adjusted=True)
        excess = step.imprecision.max() / tolerance
        if excess <= 1 or local.draws >= _MAX_DRAWS:
            return step
        wanted = int(local.draws * (excess**2 - 1)) + 3
        local.draw(min(wanted, 2 * local.draws, _MAX_DRAWS - local.draws))


def correct(
    model: CompleteLikelihood, start: Start, values: Floats, draw: Draw, tolerance: float, run: Run
) -> Correction:
    """Step from the lasso's values, on few draws while far from the mode, until a step is short."""
    # The information is a sum over subjects, so few subjects need more draws.
    subject_draws = max(6000 * min(0.15 / tolerance, 1.0), 12 * len(values))
    enough = int(np.clip(subject_draws / len(draw.onsets), 8, 100))
    draws, latest, near = enough // 2, [draw, draw], False
    # The next step undoes this one's noise, and must be short in every parameter. Continuous time
    # hides more, so that with many parameters a noisy start would cost a whole step.
    if model.terms.continuous and len(values) > 100:
        draws = enough
    steps = total = 0
    failure: str | None = f"The bias correction was still moving after {_MAX_STEPS} steps."
    for _ in run.track(range(_MAX_STEPS), "Bias correction"):
        local, slope = Expansion(model, values, latest, draws, run), start.prior.slope(values)
        gain, damping = _gain(local, start, 0.0 if near else _LEAST_DAMPING)
        step, last = _Step(local, slope, gain), None
        if not damping and step.is_short(model.loadings):
            last = _draw_until_precise(local, slope, gain, tolerance)
            step = _Step(local, slope, gain)
        steps, total, latest = steps + 1, total + 2 * local.draws, local.latest
        if last is not None and step.is_short(model.loadings):
            values, step = values + last.move, last
            precise = step.imprecision.max() <= tolerance
            failure = None if precise else f"The Monte Carlo error is above tolerance={tolerance}."
            break
        values = values + step.move / max(np.abs(step.move).max(), 1.0)
        near = np.mean(step.size**2) < 1.5 + 2 * np.mean(step.imprecision**2)
        needed = local.draws * (step.imprecision.max() / tolerance) ** 2
        least, most = float(enough if near else draws), min(4 * draws, _MAX_DRAWS // 4)
        if steps >= _MAX_STEPS // 3:  # by now it is noise in the information that keeps it moving
            least = 1.5 * draws
        draws = int(np.clip(needed / (2 if near else 6), least, most))
    return Correction(
        values, gain, dense.gram(step.noise, n_jobs=run.n_jobs), local, steps, total, failure
    )
