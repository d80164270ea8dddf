"""Chooses between the two ways of computing: the exact likelihood, and draws of the onsets."""

from typing import Protocol

import numpy as np
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.exact.likelihood import HERMITE_NODES
from netfield.hidden_markov.exact.prediction import ExactPredictor
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.hidden_markov.sampled.prediction import SampledPredictor
from netfield.kernels.onsets.joint_states import MAX_EXACT_SITES, MAX_TOTAL_RATE
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import SizeLimitError

# An exact pass doubles in cost with each site, and a fit takes one for each parameter. A sampled
# fit costs much the same at any small size, since few subjects need many draws. The two were found
# to tie at about this many rows times joint states and hidden values.
EXACT_FIT_WORK = 100_000
# So few sites are always fitted exactly. On real panels of that size the sampler mixes slowly.
EXACT_FIT_SITES = 4
EXACT_PREDICTION_SITES = 8  # a prediction takes one pass, against hundreds of sweeps
_MOST_STORED = 2**24  # one subject's rows times the joint states: 1 GB in the widest vector lanes
_MOST_GAPS = 1000  # typical gaps in one; an exact pass through more would crawl


class Predictor(Protocol):
    """What either way says of the hidden states. Predictions are of subjects who are alive."""

    def posterior(self) -> Floats:
        """Return the (rows, sites) chances of being 1, given all of a subject's records."""

    def predictions(self, rows: Ints, /) -> Floats:
        """Return those chances given the earlier records. ``rows`` include the first ones."""

    def pool(self, rows: Ints, size: int, /) -> Mask:
        """Return (rows, size, sites) draws of the states, given the earlier records."""

    def forecast(self, covariates: Floats, exposure: Floats, /) -> tuple[Floats, Floats]:
        """Return (subjects, moves, sites) chances after further moves, and that of being alive."""


def require_few_sites_for_recovery(sites: int) -> None:
    if sites > MAX_EXACT_SITES:
        raise SizeLimitError(
            f"Recovery needs the exact likelihood, which takes at most {MAX_EXACT_SITES} sites; "
            f"there are {sites}. Group or leave out some sites, or leave out recovery and fit "
            "panel.absorbing(), which describes first onsets only."
        )


def _is_exact(chains: Chains, recovery: bool, most_sites: int, is_smooth: bool) -> bool:
    sites, longest = len(chains.visits.sites), int(chains.visits.lengths.max())
    if not recovery:
        return sites <= most_sites and longest << sites <= _MOST_STORED and is_smooth
    if longest << sites > _MOST_STORED:
        raise SizeLimitError(
            f"With recovery at {sites} sites, a subject may have {_MOST_STORED >> sites:,} visits "
            f"or steps; one has {longest:,}. Cut its follow-up into several subjects."
        )
    return True


def fits_exactly(chains: Chains, spec: Specification) -> bool:
    work = len(chains.visits.states) * spec.subtypes * (HERMITE_NODES if spec.frailty else 1)
    affordable = min(max(EXACT_FIT_WORK // work, 1).bit_length() - 1, MAX_EXACT_SITES)
    is_smooth = bool(chains.exposure.max() < _MOST_GAPS)
    return _is_exact(chains, spec.recovery, max(EXACT_FIT_SITES, affordable), is_smooth)


def predictor(
    chains: Chains,
    coefficients: Coefficients,
    draws: int,
    rng: np.random.Generator,
    ahead: Floats | None = None,
) -> Predictor:
    """``ahead`` are the predictors of any moves that will be forecast."""
    logit = chains.logit(coefficients)[chains.moves]
    logit = logit if ahead is None else np.vstack([logit, *ahead])
    is_smooth = not chains.continuous or _largest_rate(logit, coefficients) < MAX_TOTAL_RATE / 10
    if _is_exact(chains, coefficients.spec.recovery, EXACT_PREDICTION_SITES, is_smooth):
        return ExactPredictor(chains, coefficients)
    return SampledPredictor(chains, coefficients, draws, rng)


def _largest_rate(logit: Floats, coefficients: Coefficients) -> float:
    """Bound the total rate of any joint state in any move, up to a frailty of two SD."""
    effect = coefficients.effect
    if coefficients.spec.death:
        effect = np.column_stack([effect, coefficients.death_effect])
    worst = logit.max(axis=0, initial=-np.inf) + effect.clip(0.0).sum(axis=0)
    return float(np.exp(min(special.logsumexp(worst) + 2 * coefficients.frailty_sd, 100.0)))
