"""Standard errors of the rates, and warnings where the data do not decide them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from netfield.formulas.design import Design
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.descent import derivatives
from netfield.inference.estimates import Estimates
from netfield.inference.sandwich import sandwich
from netfield.longitudinal.margins.rates import MarginalFit, RateModel, Rates
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.shares import Shares
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import BoundaryWarning, IdentificationWarning, NetfieldWarning

WIDER_BOUNDS = {"tau_bounds": None}  # the remedy for a rate on a bound that the user set
SHARE_NOUNS = {"nugget": "nugget", "level_share": "share of the subjects' levels"}


def is_uncorrelated(samples: Samples, log_rate: Floats, nugget: Floats | float) -> Mask:
    """Whether even the closest two samples have a correlation below about 0.002.

    That is exp(-30) at the upper natural bound, and exp(-6.7) at 1.5 below it.
    """
    return np.asarray((log_rate > samples.natural_bounds[1] - 1.5) | (nugget > 0.998))


def _free_shares(rates: Rates) -> Mask:
    """Mark the shares that are not estimated at zero."""
    return np.asarray(special.expit(rates.logits) >= 1e-5)


def boundary_warnings(model: RateModel, rates: Rates, as_published: bool) -> list[NetfieldWarning]:
    """Say which estimates lie on a bound, and what that means."""
    samples, (low, high), posterior = model.samples, model.bounds, rates.posterior
    repeated = samples.schedule.sizes > 1
    doubts: list[NetfieldWarning] = []
    if is_uncorrelated(samples, np.log(posterior.mean).mean(), rates.shares.nugget):
        doubts.append(
            BoundaryWarning(
                "The samples show no serial correlation, so the data set only a lower limit on "
                "tau. The network is that of the plain graphical lasso."
            )
        )
    elif low < high:
        for side, bound in (("lower", low), ("upper", high)):
            if hits := int(np.sum(_is_held_by(bound, model, rates, as_published)[repeated])):
                whose = "" if model.design is None else f" of {hits} subjects"
                why, remedy = "The likelihood still rises there.", Remedy(WIDER_BOUNDS)
                if as_published and side == "lower":
                    why = (
                        "The paper's penalized objective drives tau toward zero, so the bound "
                        "decides this network."
                    )
                    remedy = Remedy({"method": "corrected"})
                value = np.exp(bound - samples.log_unit)
                finding = f"tau{whose} ended on its {side} bound, {value:.3g}. {why}"
                doubts.append(with_remedy(BoundaryWarning(finding), remedy))
    return doubts + [
        BoundaryWarning(f"The {SHARE_NOUNS[name]} is estimated at zero, and has no standard error.")
        for name, is_free in zip(rates.names, _free_shares(rates), strict=True)
        if not is_free
    ]


def _is_held_by(bound: float, model: RateModel, rates: Rates, as_published: bool) -> Mask:
    """Mark the subjects whose rates a bound decides."""
    posterior = rates.posterior
    distance = np.abs(np.log(posterior.mean) - bound)
    if model.design is None:
        return np.asarray(distance < 1e-9)
    if as_published or bound in model.samples.natural_bounds:
        return np.asarray(distance < 0.1)  # a posterior mean never reaches a bound
    # A posterior that still rises at a bound has its mean within 1.3 of its standard deviations of
    # it, as a half-normal has, however wide it is.
    center = np.sum(posterior.weights * posterior.log_rates, axis=0)
    spread = np.sqrt(np.sum(posterior.weights * (posterior.log_rates - center) ** 2, axis=0))
    return np.asarray(np.abs(center - bound) < np.maximum(1.3 * spread, 0.1))


def _subject_deviances(
    model: RateModel, rates: Rates, whitened: Whitened
) -> Callable[[Floats], Floats]:
    """Return each subject's deviance, as a function of moves from the estimates.

    The moves are in the rates' coefficients, in the log of all standard deviations together, and
    in the free shares' logits. A subject's rate is integrated out by reweighting its quadrature.
    """
    samples, mean = model.samples, whitened.mean
    schedule, posterior, p, k = (
        samples.schedule,
        rates.posterior,
        len(samples.scale),
        len(rates.coef),
    )
    log_sd, error_root = whitened.log_sd(), whitened.mean_error_root()
    nugget, level = map(float, rates.shares)
    leverage = schedule.deviance(
        samples.design @ error_root, np.exp(posterior.log_rates), nugget, 0, level
    )
    free = _free_shares(rates)
    freedom = samples.counts.mean(axis=1) - (posterior.weights * leverage).sum(axis=0)

    @lru_cache(maxsize=1)  # most moves leave the standard deviations alone
    def rescaled(by: float) -> Floats:
        return samples.standard_columns(mean, log_sd + by, error_root)

    def at_rates(move: Floats) -> Floats:
        columns = rescaled(move[k])
        logits = rates.logits.copy()
        logits[free] += move[k + 1 :]
        shares = Shares.of(logits, rates.names)
        log_rates = posterior.log_rates + move[0] if model.design is None else posterior.log_rates
        deviance = samples.deviance(columns, np.exp(log_rates), shares) + 2 * p * freedom * move[k]
        if model.design is None:
            return np.asarray(deviance)
        log_mean = model.design @ (rates.coef + move[:k])
        return np.asarray(
            deviance / rates.redundancy + 2 * (log_mean + np.exp(log_rates - log_mean))
        )

    fitted = at_rates(np.zeros(k + 1 + free.sum()))
    return lambda move: (
        -2 * np.log(np.sum(posterior.weights * np.exp((fitted - at_rates(move)) / 2), axis=0))
    )


def _covariance(model: RateModel, rates: Rates, whitened: Whitened) -> tuple[Floats, Floats] | None:
    """Return the covariance of ``_subject_deviances``' parameters, and their degrees of freedom.

    The likelihood takes the variables as independent. Under the model that overstates the
    information by their redundancy, a known factor. A sandwich by subject needs no model, but over
    few subjects it is often too small. So each variance is the larger of the two.
    """
    sizes = model.samples.schedule.sizes
    size = len(rates.coef) + 1 + int(_free_shares(rates).sum())
    scores, bread = derivatives(_subject_deviances(model, rates, whitened), np.zeros(size), 0.0)
    if not np.linalg.eigvalsh(bread)[0] > 1e-3:  # a standard error over 40 in a logarithm
        return None
    untempered = whitened.redundancy if model.design is None else 1.0
    covariance = 2 * untempered * np.linalg.inv(bread)
    if len(sizes) == 1:
        return covariance, np.full(size, np.inf)
    influence = sizes / sizes.sum()  # a subject's own share of the estimate shrinks its score
    scores = (scores - np.outer(scores.sum(axis=1), influence)) / np.sqrt(1 - influence)
    robust = sandwich(bread, scores @ scores.T).diagonal()
    ratio, freedom = variance_ratio(robust, covariance.diagonal(), np.sum(influence**2))
    return covariance * np.sqrt(np.outer(ratio, ratio)), freedom


def variance_ratio(
    robust: Floats, modelled: Floats, concentration: Floats | float
) -> tuple[Floats, Floats]:
    """Return the larger of two variances over the model's, and its degrees of freedom.

    ``concentration`` is the sum of the subjects' squared shares of the information.
    """
    ratio = np.maximum(robust / modelled, 1.0)
    # Satterthwaite's rule, where only the sandwich's excess is noisy.
    subjects = np.maximum(1 / concentration - 1, 1.0)
    return ratio, subjects / np.maximum(1 - 1 / ratio, 1e-6) ** 2


def rate_estimates(
    model: RateModel, margins: MarginalFit, design: Design, as_published: bool
) -> tuple[Estimates, list[NetfieldWarning]]:
    """Return the named estimates in the data's units, and what is doubtful about them."""
    (rates, whitened), transform = margins, design.standardized().transform
    doubts = boundary_warnings(model, rates, as_published)
    k, size, shares = (
        len(rates.coef),
        len(rates.coef) + len(rates.names),
        special.expit(rates.logits),
    )
    names = (*(f"log_tau[{name}]" for name in design.names), *rates.names)
    values = np.append(transform @ rates.coef, shares)
    values[0] -= model.samples.log_unit
    covariance, freedom = np.full((size, size), np.nan), np.ones(size)
    is_held = model.design is None and rates.coef[0] in model.bounds
    if as_published or is_held:
        return Estimates(names, values, covariance, freedom), doubts
    if found := _covariance(model, rates, whitened):
        kept = np.delete(np.arange(len(found[0])), k)  # the standard deviations are a nuisance
        free = np.append(np.ones(k, bool), _free_shares(rates))
        slope = np.diag(np.append(np.ones(k), shares * (1 - shares)))  # from a logit to a share
        slope[:k, :k] = transform
        slope = slope[np.ix_(free, free)]
        covariance[np.ix_(free, free)] = slope @ found[0][np.ix_(kept, kept)] @ slope.T
        freedom[free] = found[1][kept]
    else:
        doubts.append(
            IdentificationWarning(
                "tau has no standard error, since the likelihood is flat there. The network is "
                "still estimated; a simpler model of the rates may be better."
            )
        )
    return Estimates(names, values, covariance, freedom), doubts
