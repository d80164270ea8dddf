"""Asks whether subjects have lasting levels, and whether the data have room to fit them."""

from dataclasses import replace

import numpy as np
from scipy import special

from netfield.inference.advice import Remedy, with_remedy
from netfield.kernels.precision.series import SerialLaw
from netfield.longitudinal.margins.rates import MarginalFit, RateModel, Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, MisfitWarning, NetfieldWarning

_LEVEL = 0.001  # of the test; strict, since every default fit runs it
# With rates by variable the score only screens, and a likelihood ratio decides. That is cautious.
_SCREENING_LEVEL, _RATIO_LEVEL = 0.2, 0.01
_FEWEST_SERIES = 8  # for each regression of the scores
_FEWEST_SPARE_SUBJECTS = 3
_STEPS_BY_SUBJECT = 3  # Newton's, toward each subject's own rate
_STEP = 1e-6  # of finite differences


def between_design(samples: Samples) -> Floats:
    """Return a row a subject, of the combinations of the mean's terms that never change in one."""
    schedule, n = samples.schedule, len(samples.design)
    means = np.add.reduceat(samples.design, schedule.starts[:-1]) / schedule.sizes[:, None]
    shares, axes = np.linalg.eigh(means.T * schedule.sizes @ means / n)
    return np.asarray(np.linalg.qr(means @ axes[:, shares > 1 - 1e-8])[0] * np.sqrt(len(means)))


def require_subjects(samples: Samples) -> None:
    subjects, terms = between_design(samples).shape
    if subjects < terms + _FEWEST_SPARE_SUBJECTS:
        raise DataError(
            f"levels=True needs {_FEWEST_SPARE_SUBJECTS} more subjects than the mean has terms "
            f"that describe subjects ({terms}, with the intercept), and there are {subjects}. "
            'Leave out such terms, or take each level as fixed with covariates="C(subject)" alone.'
        )
    if len(samples.design) - subjects < samples.n_means - terms + 3:
        raise DataError("levels=True needs more subjects with repeated samples than there are.")


def _has_room_for_levels(samples: Samples) -> bool:
    try:
        require_subjects(samples)
    except DataError:
        return False
    return True


def level_warnings(model: RateModel, margins: MarginalFit) -> list[NetfieldWarning]:
    """Confirm what ``seem_to_have_levels`` found: noise, or a slow subject, seems a level too."""
    noisy = replace(model, names=("nugget",))
    rates = margins.rates if model.names else noisy.estimate()
    if model.by_variable:
        is_confirmed = _likelihoods_rise(noisy, rates)
    else:
        if model.design is None:
            noisy = replace(noisy, design=np.ones((len(model.samples.schedule.sizes), 1)))
            for _ in range(_STEPS_BY_SUBJECT):
                rates = noisy.improve(rates)
        rates = rates.centered()
        is_confirmed = seem_to_have_levels(model, MarginalFit(rates, rates.whiten(model.samples)))
    if not is_confirmed:
        return []
    finding = (
        "Subjects keep lasting levels of their own, so the network mixes what happens within a "
        "subject with how subjects differ, and the rates are too slow."
    )
    return [with_remedy(MisfitWarning(finding), Remedy({"levels": True}))]


def _likelihoods_rise(model: RateModel, rates: Rates) -> bool:
    """Test by the likelihood ratio, since in short series a slow rate hides a level's score.

    Each variable adds an even mixture of 0 and a chi-square: a mean of 1/2, and a variance of 5/4.
    """
    before = rates.whiten(model.samples)
    after = replace(model, names=("nugget", "level_share")).estimate().whiten(model.samples)
    gains = np.maximum(before.deviances() - after.deviances(), 0.0)
    scale = 1.25 * before.redundancy  # of the chi-square with the sum's two moments
    return bool(special.chdtrc(len(gains) / 2 / scale, gains.sum() / scale) < _RATIO_LEVEL)


def seem_to_have_levels(model: RateModel, margins: MarginalFit) -> bool:
    """Apply Neyman's C(alpha) test to the levels' variance, pooled over the variables.

    Noise or a slower rate can mimic a level, so the score is first regressed on theirs, and on the
    variance's. Each subject's series of each variable is one observation of those scores.
    """
    rates, whitened = margins
    samples = whitened.samples
    if rates.has_levels or samples.schedule.power == 0:  # power 0 is a level and noise already
        return False
    if model.bounds[0] == model.bounds[1]:  # a fixed rate cannot be told from a level
        return False
    pooled = 1 if rates.by_variable else len(samples.scale)
    if np.sum(samples.schedule.sizes > 2) * pooled < _FEWEST_SERIES:
        return False
    law, starts = rates.series(samples), samples.schedule.starts[:-1]
    residuals = samples.residuals(whitened.mean) * np.exp(-whitened.log_sd())

    def terms(speeds: Floats, nuggets: Floats, level: float) -> Floats:
        moved = SerialLaw(law.schedule, law.rates, speeds, nuggets, level)
        white, log_det = moved.whiten(residuals, samples.noise)
        return np.array([np.add.reduceat(white * white, starts), log_det])

    fitted = terms(law.speeds, law.nuggets, 0.0)
    moves = [
        terms(law.speeds, law.nuggets, _STEP),
        terms(law.speeds * (1 + _STEP), law.nuggets, 0.0),
        terms(law.speeds, law.nuggets + _STEP, 0.0),
    ]
    scores = np.array(
        [*(np.sum(fitted - each, axis=0) / _STEP for each in moves), fitted[0] - samples.counts]
    ).T  # (variables, subjects, scores), of twice the log-likelihood
    if not rates.by_variable:
        scores = scores.reshape(1, -1, 4)
    own, others = scores[:, :, :1], scores[:, :, 1:]
    others = others / np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    across = others.swapaxes(1, 2)
    left = own - others @ np.linalg.solve(across @ others + 1e-8 * np.eye(3), across @ own)
    information = max(float(np.sum(left**2)), 1e-300)
    z = left.sum() / np.sqrt(information * whitened.redundancy)
    level = _SCREENING_LEVEL if rates.by_variable else _LEVEL
    return bool(special.ndtr(-z) < level) and _has_room_for_levels(samples)
