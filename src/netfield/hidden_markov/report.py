"""Turns a estimation into named estimates in the data's units, and warnings about what has none."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from netfield.hidden_markov.complete import CompleteLikelihood, Estimation
from netfield.hidden_markov.identification import unchanging_sites, uninformed
from netfield.hidden_markov.parameters import Coefficients
from netfield.inference.estimates import Estimates
from netfield.kernels import dense
from netfield.kernels.square import by_rows
from netfield.onsets.correction import HUGE_VARIANCE, in_data_units, mark_not_estimable
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import (
    BoundaryWarning,
    IdentificationWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)
from netfield.tables.arrays import require_distinct


class Report:
    """The two transforms take coefficients of standardized covariates to the data's units."""

    def __init__(
        self,
        model: CompleteLikelihood,
        estimation: Estimation,
        transform: Floats,
        initial_transform: Floats,
    ) -> None:
        self._model, self._estimation, spec = model, estimation, model.spec
        self._transform, self._initial_transform = transform, initial_transform
        self._units = spec.predictors.lift(transform)
        # A frailty and its negative are the same model. The one with a positive SD is reported.
        self._sign = np.sign(model.coefficients(estimation.corrected).frailty_sd) or 1.0
        if spec.frailty:
            self._units = linalg.block_diag(self._units, [self._sign])
        # Hazards were fitted per typical gap.
        self._shift = np.zeros(len(estimation.corrected))
        self._shift[: len(spec.sites)] = -np.log(spec.step or 1.0) * spec.continuous
        self._estimable = estimation.estimable & ~uninformed(model)
        self._vanished, rates = estimation.vanished, model.parts[1]
        # The rounding undoes that of the logit, for a rate that the user gave.
        self._rates = special.expit(estimation.corrected[rates]).round(15) * ~self._vanished[rates]

    def coefficients(self, penalized: bool) -> Coefficients:
        """Return the lasso's values, or else the corrected ones wherever they are estimable."""
        model, estimation = self._model, self._estimation
        values = np.where(
            self._estimable & (not penalized), estimation.corrected, estimation.penalized
        )
        values = in_data_units(self._units, values) + self._shift
        if model.loadings:
            later, first = model.loadings
            values[first] *= self._sign * np.sign(values[later])
            values[later] = abs(values[later])
        found = model.coefficients(np.where(self._vanished, -np.inf, values))
        plain = len(self._initial_transform)
        initial = np.vstack(
            [self._initial_transform @ found.initial[:plain], found.initial[plain:]]
        )
        return replace(found, initial=initial, rates=found.rates.round(15))

    def frailty(self) -> Floats:
        """Return each subject's posterior mean, on the scale of the predictor."""
        estimation = self._estimation
        if estimation.frailty is None:
            return np.zeros(len(self._model.chains.first))
        return estimation.frailty * self._model.coefficients(estimation.corrected).frailty_sd

    def _covariance(self, covariance: Floats, units: Floats) -> Floats:
        """Drop the initial model's part, and go from the rates' logits to the rates."""
        model = self._model
        kept = np.r_[: len(model.spec.names), len(model.fixed) : len(covariance)]
        slope = np.ones(len(kept))
        slope[model.parts[1]] = self._rates * (1 - self._rates)
        result = by_rows(
            lambda rows: covariance[np.ix_(kept[rows], kept)] * np.outer(slope[rows], slope),
            len(kept),
        )
        result[: len(units)] = dense.product(units, result[: len(units)])
        result[:, : len(units)] = dense.product(result[:, : len(units)], units.T)
        return result

    def estimates(self) -> tuple[Estimates, list[NetfieldWarning]]:
        model, estimation, spec, units = (
            self._model,
            self._estimation,
            self._model.spec,
            self._units,
        )
        names, size = spec.names, len(spec.names)
        values = np.r_[estimation.corrected[: spec.layout.size], self._rates]
        known = np.flatnonzero((self._vanished | ~np.isnan(model.fixed))[:size])
        estimable = self._estimable[:size].copy()
        estimable[: len(units)] = (units != 0) @ ~estimable[: len(units)] == 0
        estimable[known] = True
        shown = np.arange(size)
        if estimation.extras is not None:  # the paper's intercept, beta (again), eta0 and eta1
            names += ("Intercept", *spec.pair_names("eta0", "->"), *spec.pair_names("eta1", "->"))
            require_distinct(names, "parameters", "Rename the site or covariate behind it.")
            betas, effects = np.split(
                estimable[len(spec.sites) : spec.layout.size], [len(self._transform) - 1]
            )
            estimable = np.r_[estimable, betas.all(), effects, effects]
            values = np.r_[values, estimation.extras]
            units = linalg.block_diag(units, np.eye(size - len(units)), self._transform)
            shown = np.r_[: size + 1, len(units) : len(values)]
        whole = self._covariance(estimation.covariance, units)
        covariance = by_rows(lambda rows: whole[np.ix_(shown[rows], shown)], len(shown))
        # The split leaks the variance of a site without information into every eta0 and eta1.
        estimable[size:] &= covariance.diagonal()[size:] < HUGE_VARIANCE
        covariance[known] = covariance[:, known] = np.nan
        cause = "The observations say next to nothing about them."
        values = in_data_units(units, values)[shown]
        values[:size] += self._shift[:size]
        estimates, lost = mark_not_estimable(
            names, values, covariance, estimable, cause, remedy="More subjects may settle them."
        )
        doubts = _doubts(model, self._rates, self._vanished) + _frailty_doubts(model, estimates)
        return estimates, doubts + lost

    def monte_carlo_error(self, estimates: Estimates) -> Floats:
        errors, sampled = 0.0 * estimates.errors, self._estimation.monte_carlo_covariance
        if sampled is not None:
            errors += np.sqrt(np.maximum(self._covariance(sampled, self._units).diagonal(), 0.0))
        return errors


def _doubts(model: CompleteLikelihood, rates: Floats, vanished: Mask) -> list[NetfieldWarning]:
    spec = model.spec
    doubts: list[NetfieldWarning] = []
    still = spec.sites[unchanging_sites(model.chains.visits)[0]].tolist()
    if still:
        doubts.append(
            NotEstimableWarning(
                f"Site {listing(map(repr, still))} never changes within a subject, so its baseline "
                "and the effects on it have no estimate. Consider leaving it out."
            )
        )
    if vanished.any():
        doubts.append(
            BoundaryWarning(
                f"{listing(spec.names[j] for j in np.flatnonzero(vanished))} ended at zero, where "
                "it has no interval. The other intervals take that as known."
            )
        )
    if rates[spec.rate_index].sum(axis=0).max() > 0.9:
        doubts.append(
            IdentificationWarning(
                "The two error rates add up to more than 0.9, so the observations barely reflect "
                "the hidden states. Check that a 1 is absorbing in these data."
            )
        )
    return doubts


def _frailty_doubts(model: CompleteLikelihood, estimates: Estimates) -> list[NetfieldWarning]:
    """The variance is what is nearly normal, and its z is half that of the SD."""
    if not any(estimates.values[j] < 4 * estimates.errors[j] for j in model.loadings[:1]):
        return []
    message = (
        "The data cannot tell frailty_sd from 0, the edge of its range, where its interval and "
        "p-value overstate the evidence. The other intervals hold."
    )
    return [BoundaryWarning(message)]
