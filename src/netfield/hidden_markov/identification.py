"""What the observations settle before anything is drawn: a start, a prior, and what is estimable.

Nothing here is random, so no seed can change which parameters a fit reports.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from netfield.containers.panel.visits import Visits
from netfield.hidden_markov.chains import require_sites_at_risk
from netfield.hidden_markov.complete import CompleteLikelihood, Derivatives
from netfield.kernels.onsets.histories import Prior
from netfield.kernels.onsets.posterior import Draw
from netfield.kernels.square import inverse_among
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.scans import reduce_runs

FIRST_ERROR_RATE = 0.05
_FIRST_FRAILTY_SD = 0.7
# The prior's standard deviations. That of an effect allows odds ratios from 1/50 to 50.
_EFFECT_SD = 2.0
_OTHER_SD = 3.0


def unchanging_sites(visits: Visits) -> tuple[Mask, Mask]:
    """Mark the sites that change within no subject, and those with one value in the whole panel."""
    ones, zeros = (
        reduce_runs(np.logical_or, visits.states == s, visits.starts[:-1]) for s in (1, 0)
    )
    constant = ~(ones.any(axis=0) & zeros.any(axis=0))
    return np.asarray(~(ones & zeros).any(axis=0)), np.asarray(constant)


def uninformed(model: CompleteLikelihood) -> Mask:
    """Mark the parameters that unchanging sites leave without information."""
    spec = model.spec
    still, constant = unchanging_sites(model.chains.visits)
    marks = np.zeros(len(model.fixed), dtype=bool)
    marks[spec.predictors.index[:, still]] = True
    marks[spec.predictors.index[:, ~still]] = False
    marks[model.effects] = still[spec.target] | constant[spec.source]
    return marks


def needless_rates(model: CompleteLikelihood) -> Mask:
    """Mark the unknown error rates of sites at which no 1 is ever followed by a 0."""
    visits = model.chains.visits
    reverses = (visits.known_since(1) & (visits.states == 0)).any(axis=0)
    marks = np.zeros(len(model.fixed), dtype=bool)
    marks[model.parts[1]] = True
    marks[model.parts[1].start + model.spec.rate_index[:, reverses]] = False
    return marks & np.isnan(model.fixed)


@dataclass(frozen=True, eq=False)
class StartingPoint:
    """Independent sites, at the rates of the onsets that best match the observations."""

    draw: Draw
    values: Floats
    prior: Prior
    free: Mask  # neither fixed, nor left without information by a site that never changes


def starting_point(model: CompleteLikelihood) -> StartingPoint:
    chains, free = model.chains, np.isnan(model.fixed)
    values = np.zeros(len(free))
    values[model.parts[1]] = special.logit(FIRST_ERROR_RATE)
    values = np.where(free, values, model.fixed)
    draw = chains.closest_onsets(model.coefficients(values).rates)
    require_sites_at_risk(chains, draw.onsets)
    subjects = np.arange(len(draw.onsets))
    at_risk = model.transitions.time_at_risk(subjects, draw.onsets).sum(axis=0)
    onsets = np.sum((draw.onsets > 0) & (draw.onsets < chains.visits.lengths[:, None]), axis=0)
    link = special.logit if chains.gaps is None else np.log
    values[: len(onsets)] = link((onsets + 0.5) / (at_risk + 1))
    at_one = (np.sum(draw.onsets == 0, axis=0) + 0.5) / (len(subjects) + 1)
    values[model.parts[2].start + model.initial_layout.index[0]] = special.logit(at_one)
    values = np.where(free, values, model.fixed)

    precision = np.full(len(values), _OTHER_SD**-2)
    precision[model.effects] = _EFFECT_SD**-2
    free &= ~uninformed(model)
    prior = Prior(values.copy(), precision)
    values[model.loadings] += _FIRST_FRAILTY_SD * free[model.loadings]
    return StartingPoint(draw, values, prior, free)


def estimable(model: CompleteLikelihood, start: StartingPoint) -> Mask:
    """Mark the parameters of which the starting onsets would remove half of the prior variance."""
    center, precision = start.prior.center, start.prior.precision
    information = np.zeros((len(center), len(center)))
    Derivatives(model, center, start.draw).add_information(information)
    variance = inverse_among(lambda rows: information[rows], precision, start.free).diagonal()
    marks: Mask = start.free & (variance * precision < 0.5)
    marks[model.loadings] = True
    return marks
