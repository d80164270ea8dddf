"""Standard errors of the rates, and warnings where the data do not decide them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from netfield.data.design import Design
from netfield.inference.estimates import Estimates
from netfield.inference.sandwich import sandwich
from netfield.longitudinal.rates import NUGGET_LOGITS, RateModel, Rates, share
from netfield.longitudinal.samples import Whitened
from netfield.longitudinal.solvers import STEP, derivatives
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import BoundaryWarning, IdentificationWarning, NetfieldWarning
from netfield.runtime.settings import number


@dataclass(frozen=True, eq=False)
class StudentEstimates(Estimates):
    """Estimates whose intervals use Student's t, since a sandwich over few subjects is noisy."""

    freedom: Floats

    @property
    def pvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2.0 * special.stdtr(self.freedom, -np.abs(self.values / self.errors))

    def interval(self, alpha: float) -> Floats:
        reach = -special.stdtrit(self.freedom, number(alpha, "alpha", 0.0, 1.0) / 2) * self.errors
        return np.column_stack([self.values - reach, self.values + reach])


def _lacks_nugget(rates: Rates) -> bool:
    return bool(len(rates.noise)) and rates.nugget < 1e-5


def boundary_warnings(model: RateModel, rates: Rates, as_published: bool) -> list[NetfieldWarning]:
    """Say which estimates lie on a bound, and what that means."""
    samples, (low, high), law = model.samples, model.bounds, rates.law
    repeated = samples.schedule.sizes > 1
    margin = 1e-9 if model.design is None else 0.1
    log_rates = np.log(law.mean[repeated])
    messages = []
    if np.log(law.mean).mean() > samples.natural_bounds[1] - 1.5 or rates.nugget > 0.998:
        messages.append(
            "The samples show no serial correlation, so the data set only a lower limit on tau. "
            "The network is that of the plain graphical lasso."
        )
    elif low < high:
        for side, bound in (("lower", low), ("upper", high)):
            if hits := int(np.sum(np.abs(log_rates - bound) < margin)):
                whose = "" if model.design is None else f" of {hits} subjects"
                why = "The likelihood still rises there; tau_bounds= moves the bound."
                if as_published and side == "lower":
                    why = (
                        "The paper's penalized objective drives tau toward zero, so the bound "
                        "decides this network. The default method has no such pull."
                    )
                value = np.exp(bound - samples.log_unit)
                messages.append(f"tau{whose} ended on its {side} bound, {value:.3g}. {why}")
    if _lacks_nugget(rates):
        messages.append("The nugget is estimated at zero, and has no standard error.")
    return [BoundaryWarning(message) for message in messages]


def _subject_sums(whitened: Whitened, mean: Floats, inverse_gram: Floats) -> Floats:
    """Return by subject: the log determinant, the mean's leverage, and each variable's squares."""
    samples, nodes = whitened.samples, len(whitened.columns)
    design = whitened.columns[:, :, : samples.n_means]
    leverage = np.einsum("kij,kij->i", design @ inverse_gram, design)
    squares = (whitened.residuals(mean) ** 2).reshape(nodes, len(leverage), -1).sum(axis=0)
    sums = np.add.reduceat(np.column_stack([leverage, squares]), samples.schedule.starts[:-1])
    return np.column_stack([whitened.log_det, sums])


def _sandwich_by_subject(model: RateModel, rates: Rates) -> tuple[Floats, float]:
    """Return the covariance of a shift in all log rates and the noise, and its degrees of freedom.

    The likelihood treats the variables as independent, so only its scores can be trusted.
    """
    samples, law = model.samples, rates.law
    sizes, p = samples.schedule.sizes, len(samples.scale)
    point = np.append(0.0, [] if _lacks_nugget(rates) else rates.noise)
    missing = np.full((len(point), len(point)), np.nan), 1.0
    if np.sum(sizes > 1) < 2:
        return missing

    def whiten(at: Floats) -> Whitened:
        nugget = share(at[1:]) if len(at) > 1 else rates.nugget
        return samples.whiten(law.nodes + at[0], law.weights, nugget)

    fitted = whiten(point)
    bread = derivatives(
        lambda at: whiten(at).restricted_deviance(), point, fitted.restricted_deviance()
    )[1]
    if np.linalg.eigvalsh(bread)[0] < 1e-4:
        return missing
    held = fitted.mean(), np.linalg.inv(fitted.gram)
    sums = _subject_sums(fitted, *held)
    variances = fitted.squares / (sizes.sum() - samples.n_means)
    excess = sums[:, 2:] / variances - (sizes - sums[:, 1])[:, None]
    scores = np.empty((len(sizes), len(point)))
    for k, step in enumerate(STEP * np.eye(len(point))):
        above, below = (_subject_sums(whiten(point + way), *held) for way in (step, -step))
        slope = (above - below) / (2 * STEP)
        scores[:, k] = p * (slope[:, 0] + slope[:, 1]) + slope[:, 2:] @ (1 / variances)
        scores[:, k] -= excess @ (slope[:, 2:].sum(axis=0) / fitted.squares)  # variances are fitted
    # A subject's score is shrunk by its own pull on the estimate (Bell and McCaffrey 2002).
    pull = sizes / sizes.sum()
    scores = (scores - pull[:, None] * scores.sum(axis=0)) / np.sqrt(1 - pull)[:, None]
    return sandwich(bread, scores.T @ scores), max(1 / np.sum(pull**2) - 1, 1.0)


def _covariance(model: RateModel, rates: Rates) -> tuple[Floats, Floats]:
    """Return the covariance of the coefficients and the noise, and each one's degrees of freedom."""
    k = len(rates.coef)
    size = k + len(rates.noise)
    shift, freedom = _sandwich_by_subject(model, rates)
    covariance = np.zeros((size, size))
    moved = [0, k][: len(shift)]
    covariance[np.ix_(moved, moved)] = shift
    if _lacks_nugget(rates):
        covariance[k] = covariance[:, k] = np.nan
    if model.design is None:
        return covariance, np.full(size, freedom)
    # The subjects' rates are themselves a sample: add that variance, by Louis's identity.
    prior_mean = np.exp(model.design @ rates.coef)
    weight = rates.law.mean / prior_mean - rates.law.variance / prior_mean**2
    information = model.design.T * weight @ model.design
    is_definite = np.linalg.eigvalsh(information)[0] > 1e-8
    covariance[:k, :k] += np.linalg.inv(information) if is_definite else np.nan
    return covariance, np.where(np.arange(size) < k, np.inf, freedom)


def rate_estimates(
    model: RateModel, rates: Rates, design: Design, as_published: bool
) -> tuple[StudentEstimates, list[NetfieldWarning]]:
    """Return the named estimates in the data's units, and what is doubtful about them."""
    doubts = boundary_warnings(model, rates, as_published)
    k, size = len(rates.coef), len(rates.coef) + len(rates.noise)
    names = (*(f"log_tau[{name}]" for name in design.names), "nugget")[:size]
    transform = design.standardized().transform
    values = np.append(transform @ rates.coef, rates.nugget)[:size]
    values[0] -= model.samples.log_unit
    covariance, freedom = np.full((size, size), np.nan), np.ones(size)
    is_held = model.design is None and rates.coef[0] in model.bounds
    if not as_published and not is_held and not np.any(rates.noise >= NUGGET_LOGITS[1]):
        covariance, freedom = _covariance(model, rates)
        covariance[:k] = transform @ covariance[:k]
        covariance[:, :k] = covariance[:, :k] @ transform.T
        slope = np.append(np.ones(k), rates.nugget * (1 - rates.nugget))[:size]
        covariance *= np.outer(slope, slope)
        if np.isnan(covariance[0, 0]) and not doubts:
            doubts.append(
                IdentificationWarning(
                    "tau has no standard error: that takes two subjects with repeated samples, "
                    "and a likelihood that is not flat. The network is still estimated."
                )
            )
    return StudentEstimates(names, values, covariance, freedom), doubts
