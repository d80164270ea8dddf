"""Turns a solution into named estimates in the data's units, and warnings about what has none."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from netfield.hidden_markov.complete import CompleteLikelihood, Solution
from netfield.hidden_markov.identification import unchanging_sites, uninformed
from netfield.hidden_markov.matrices import by_rows
from netfield.hidden_markov.terms import Dynamics
from netfield.inference.estimates import Estimates
from netfield.kernels import dense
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
        solution: Solution,
        transform: Floats,
        initial_transform: Floats,
    ) -> None:
        self._model, self._solution, terms = model, solution, model.terms
        self._transform, self._initial_transform = transform, initial_transform
        self._units = terms.predictors.lift(transform)
        # A frailty and its negative are the same model. The one with a positive SD is reported.
        self._sign = np.sign(model.dynamics(solution.corrected).frailty_sd) or 1.0
        if terms.frailty:
            self._units = linalg.block_diag(self._units, [self._sign])
        # Hazards were fitted per typical gap.
        self._shift = np.zeros(len(solution.corrected))
        self._shift[: len(terms.sites)] = -np.log(terms.step or 1.0) * terms.continuous
        self._estimable = solution.estimable & ~uninformed(model)
        self._vanished, rates = solution.vanished, model.parts[1]
        # The rounding undoes that of the logit, for a rate that the user gave.
        self._rates = special.expit(solution.corrected[rates]).round(15) * ~self._vanished[rates]

    def dynamics(self, penalized: bool) -> Dynamics:
        """Return the lasso's values, or else the corrected ones wherever they are estimable."""
        model, solution = self._model, self._solution
        values = np.where(self._estimable & (not penalized), solution.corrected, solution.penalized)
        values = in_data_units(self._units, values) + self._shift
        if model.loadings:
            later, first = model.loadings
            values[first] *= self._sign * np.sign(values[later])
            values[later] = abs(values[later])
        found = model.dynamics(np.where(self._vanished, -np.inf, values))
        plain = len(self._initial_transform)
        initial = np.vstack(
            [self._initial_transform @ found.initial[:plain], found.initial[plain:]]
        )
        return replace(found, initial=initial, rates=found.rates.round(15))

    def frailty(self) -> Floats:
        """Return each subject's posterior mean, on the scale of the predictor."""
        solution = self._solution
        if solution.frailty is None:
            return np.zeros(len(self._model.chains.first))
        return solution.frailty * self._model.dynamics(solution.corrected).frailty_sd

    def _covariance(self, covariance: Floats, units: Floats) -> Floats:
        """Drop the initial model's part, and go from the rates' logits to the rates."""
        model = self._model
        kept = np.r_[: len(model.terms.names), len(model.fixed) : len(covariance)]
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
        model, solution, terms, units = self._model, self._solution, self._model.terms, self._units
        names, size = terms.names, len(terms.names)
        values = np.r_[solution.corrected[: terms.layout.size], self._rates]
        known = np.flatnonzero((self._vanished | ~np.isnan(model.fixed))[:size])
        estimable = self._estimable[:size].copy()
        estimable[: len(units)] = (units != 0) @ ~estimable[: len(units)] == 0
        estimable[known] = True
        shown = np.arange(size)
        if solution.extras is not None:  # the paper's intercept, beta (again), eta0 and eta1
            names += ("Intercept", *terms.edge_names("eta0"), *terms.edge_names("eta1"))
            require_distinct(names, "parameters", "Rename the site or covariate behind it.")
            betas, effects = np.split(
                estimable[len(terms.sites) : terms.layout.size], [len(self._transform) - 1]
            )
            estimable = np.r_[estimable, betas.all(), effects, effects]
            values = np.r_[values, solution.extras]
            units = linalg.block_diag(units, np.eye(size - len(units)), self._transform)
            shown = np.r_[: size + 1, len(units) : len(values)]
        whole = self._covariance(solution.covariance, units)
        covariance = by_rows(lambda rows: whole[np.ix_(shown[rows], shown)], len(shown))
        # The split leaks the variance of a site without information into every eta0 and eta1.
        estimable[size:] &= covariance.diagonal()[size:] < HUGE_VARIANCE
        covariance[known] = covariance[:, known] = np.nan
        cause = "The observations say next to nothing about them."
        values = in_data_units(units, values)[shown]
        values[:size] += self._shift[:size]
        estimates, lost = mark_not_estimable(names, values, covariance, estimable, cause)
        doubts = _doubts(model, self._rates, self._vanished) + _frailty_doubts(model, estimates)
        return estimates, doubts + lost

    def monte_carlo_error(self, estimates: Estimates) -> Floats:
        errors, sampled = 0.0 * estimates.errors, self._solution.monte_carlo_covariance
        if sampled is not None:
            errors += np.sqrt(np.maximum(self._covariance(sampled, self._units).diagonal(), 0.0))
        return errors


def _doubts(model: CompleteLikelihood, rates: Floats, vanished: Mask) -> list[NetfieldWarning]:
    terms = model.terms
    doubts: list[NetfieldWarning] = []
    still = terms.sites[unchanging_sites(model.chains.visits)[0]].tolist()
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
                f"{listing(terms.names[j] for j in np.flatnonzero(vanished))} ended at zero, where "
                "it has no interval. The other intervals take that as known."
            )
        )
    if rates[terms.rate_index].sum(axis=0).max() > 0.9:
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
