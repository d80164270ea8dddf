"""Standard errors of the rates, and warnings where the data do not decide them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from netfield.formulas.design import Design
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.descent import derivatives
from netfield.inference.estimates import Estimates
from netfield.inference.sandwich import sandwich
from netfield.longitudinal.margins.rates import MarginalFit, RateModel, Rates, nugget_of
from netfield.longitudinal.margins.samples import Samples
from netfield.longitudinal.margins.whitened import Whitened
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import BoundaryWarning, IdentificationWarning, NetfieldWarning

WIDER_BOUNDS = {"tau_bounds": None}  # the remedy for a rate on a bound that the user set


def is_uncorrelated(samples: Samples, log_rate: Floats, nugget: Floats | float) -> Mask:
    """Whether even the closest two samples have a correlation below about 0.002.

    That is exp(-30) at the upper natural bound, and exp(-6.7) at 1.5 below it.
    """
    return np.asarray((log_rate > samples.natural_bounds[1] - 1.5) | (nugget > 0.998))


def _lacks_nugget(rates: Rates) -> bool:
    return bool(len(rates.nugget_logits)) and rates.nugget < 1e-5


def boundary_warnings(model: RateModel, rates: Rates, as_published: bool) -> list[NetfieldWarning]:
    """Say which estimates lie on a bound, and what that means."""
    samples, (low, high), posterior = model.samples, model.bounds, rates.posterior
    repeated = samples.schedule.sizes > 1
    margin = 1e-9 if model.design is None else 0.1  # a posterior mean never reaches a bound
    log_rates = np.log(posterior.mean[repeated])
    doubts: list[NetfieldWarning] = []
    if is_uncorrelated(samples, np.log(posterior.mean).mean(), rates.nugget):
        doubts.append(
            BoundaryWarning(
                "The samples show no serial correlation, so the data set only a lower limit on "
                "tau. The network is that of the plain graphical lasso."
            )
        )
    elif low < high:
        for side, bound in (("lower", low), ("upper", high)):
            if hits := int(np.sum(np.abs(log_rates - bound) < margin)):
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
    if _lacks_nugget(rates):
        doubts.append(
            BoundaryWarning("The nugget is estimated at zero, and has no standard error.")
        )
    return doubts


def _subject_deviances(
    model: RateModel, rates: Rates, whitened: Whitened
) -> Callable[[Floats], Floats]:
    """Return each subject's deviance, as a function of moves from the estimates.

    The moves are in the rates' coefficients, in the log of all standard deviations together, and
    in the nugget's logit. A subject's own rate is integrated out by reweighting its quadrature.
    """
    samples, mean = model.samples, whitened.mean
    schedule, posterior, p, k = (
        samples.schedule,
        rates.posterior,
        len(samples.scale),
        len(rates.coef),
    )
    log_sd, error_root = whitened.log_sd(), whitened.mean_error_root()
    leverage = schedule.deviance(
        samples.design @ error_root, np.exp(posterior.log_rates), rates.nugget, 0
    )
    freedom = samples.counts.mean(axis=1) - (posterior.weights * leverage).sum(axis=0)

    @lru_cache(maxsize=1)  # most moves leave the standard deviations alone
    def rescaled(by: float) -> Floats:
        return samples.standard_columns(mean, log_sd + by, error_root)

    def at_rates(move: Floats) -> Floats:
        columns = rescaled(move[k])
        nugget = (
            nugget_of(rates.nugget_logits + move[k + 1 :]) if len(move) > k + 1 else rates.nugget
        )
        log_rates = posterior.log_rates + move[0] if model.design is None else posterior.log_rates
        deviance = samples.deviance(columns, np.exp(log_rates), nugget) + 2 * p * freedom * move[k]
        if model.design is None:
            return np.asarray(deviance)
        log_mean = model.design @ (rates.coef + move[:k])
        return np.asarray(
            deviance / rates.redundancy + 2 * (log_mean + np.exp(log_rates - log_mean))
        )

    fitted = at_rates(np.zeros(k + 1))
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
    size = len(rates.coef) + 1 + len(rates.nugget_logits) - _lacks_nugget(rates)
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
    k, size = len(rates.coef), len(rates.coef) + len(rates.nugget_logits)
    names = (*(f"log_tau[{name}]" for name in design.names), "nugget")[:size]
    values = np.append(transform @ rates.coef, rates.nugget)[:size]
    values[0] -= model.samples.log_unit
    covariance, freedom = np.full((size, size), np.nan), np.ones(size)
    is_held = model.design is None and rates.coef[0] in model.bounds
    if as_published or is_held:
        return Estimates(names, values, covariance, freedom), doubts
    if found := _covariance(model, rates, whitened):
        kept = np.delete(np.arange(len(found[0])), k)  # the standard deviations are a nuisance
        free = len(kept)
        slope = np.eye(free) * rates.nugget * (1 - rates.nugget)  # from the logit to the share
        slope[:k, :k] = transform
        covariance[:free, :free] = slope @ found[0][np.ix_(kept, kept)] @ slope.T
        freedom[:free] = found[1][kept]
    else:
        doubts.append(
            IdentificationWarning(
                "tau has no standard error, since the likelihood is flat there. The network is "
                "still estimated; a simpler model of the rates may be better."
            )
        )
    return Estimates(names, values, covariance, freedom), doubts
