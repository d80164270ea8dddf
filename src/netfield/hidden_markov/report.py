"""Turns an estimation into named estimates in the data's units, and warnings about them."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from netfield.hidden_markov.estimation import Estimation
from netfield.hidden_markov.identification import unchanging_sites, uninformed
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.inference.estimates import Estimates
from netfield.kernels import dense
from netfield.kernels.square import by_rows
from netfield.onsets.correction import HUGE_VARIANCE, mark_not_estimable
from netfield.onsets.terms import distinct_names
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import (
    BoundaryWarning,
    IdentificationWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)

# Linear maps in turn, each of some of the parameters among themselves.
_Maps: TypeAlias = list[tuple[Ints, Floats]]


def _mapped(maps: _Maps, values: Floats) -> Floats:
    """Map the first axis, in place."""
    for places, matrix in maps:
        values[places] = dense.product(matrix, values[places].reshape(len(places), -1)).reshape(
            values[places].shape
        )
    return values


def _relabelling(spec: Specification, order: Ints) -> _Maps:
    """Return the maps that put the subtypes in another order."""
    if spec.subtypes == 1:
        return []
    shifts = spec.hidden_index[:, int(spec.frailty) :].swapaxes(1, 2).reshape(-1, spec.subtypes - 1)
    logits = np.eye(spec.subtypes)[order, 1:]
    by_site = [(places, spec.contrasts[order[1:]]) for places in shifts]
    return [*by_site, (np.r_[spec.parts.shares], logits[1:] - logits[0])]


class Report:
    """The subtypes are numbered from the commonest, and the frailty has a positive SD."""

    def __init__(self, estimation: Estimation) -> None:
        setup, spec = estimation.setup, estimation.setup.spec
        self._estimation, self._spec = estimation, spec
        self._estimable = estimation.estimable & ~uninformed(setup)
        found, k = setup.coefficients(estimation.corrected), len(spec.recipe.names)
        self._sign = np.sign(found.frailty_sd) or 1.0  # a frailty and its negative are one model
        self._order = np.argsort(-found.log_shares, kind="stable")
        first = spec.initial_index[: len(setup.initial_transform)]
        self._maps: _Maps = [
            (np.arange(spec.predictors.size), spec.predictors.lift(setup.transform)),
            *[(np.r_[spec.parts.death][:k], setup.transform)] * spec.death,
            *((places, setup.initial_transform) for places in first.T if len(places) > 1),
            *[(spec.loadings, self._sign * np.eye(2))] * spec.frailty,
            *_relabelling(spec, self._order),
        ]

    def _in_data_units(self, values: Floats) -> Coefficients:
        spec, values = self._spec, _mapped(self._maps, values.copy())
        # The map has the corrected estimate's sign, and the penalized one may have the other.
        values[spec.loadings] *= np.sign(values[spec.loadings[1:]])
        # Hazards were fitted per step, or per typical gap.
        hazards = np.r_[: len(spec.sites), spec.parts.recovery][: None if spec.continuous else 0]
        values[np.r_[hazards, np.r_[spec.parts.death][:1]]] -= np.log(spec.step or 1.0)
        values[self._estimation.vanished] = -200.0
        return Coefficients(spec, values)

    def coefficients(self, penalized: bool) -> Coefficients:
        """Return the lasso's values, or else the corrected ones wherever they are estimable."""
        found = self._estimation
        return self._in_data_units(
            np.where(self._estimable & (not penalized), found.corrected, found.penalized)
        )

    def frailty(self) -> Floats:
        """Return each subject's posterior mean, on the scale of the predictor."""
        found = self._estimation
        if found.subject_means is None:
            return np.zeros(len(found.setup.chains.first))
        return found.subject_means[:, 0] * found.setup.coefficients(found.corrected).frailty_sd

    def subtypes(self) -> Floats:
        """Return each subject's chance of each subtype."""
        means = self._estimation.subject_means
        if means is None:
            return np.ones((len(self._estimation.setup.chains.first), 1))
        return means[:, 1:][:, self._order]

    def _shown(self, maps: _Maps) -> tuple[tuple[str, ...], Ints, _Maps]:
        """Return the reported names, their places among the estimates, and the maps to them."""
        spec, found = self._spec, self._estimation
        names, places = spec.names, np.arange(len(spec.names))
        if found.extras is None:
            return names, places, maps
        # The paper's own parameters follow the others: the intercept, beta again, eta0 and eta1.
        extras, k = spec.size + np.arange(len(found.extras)), len(spec.recipe.names)
        etas = [name for kind in ("eta0", "eta1") for name in spec.pair_names(kind, "->")]
        return (
            distinct_names([*names, "Intercept", *etas]),
            np.r_[places, extras[0], extras[k:]],
            [*maps, (extras[:k], found.setup.transform)],
        )

    def _covariance(self, covariance: Floats, values: Floats) -> Floats:
        """Take a covariance to the reported ``values``, by the delta method for proportions."""
        parts = self._spec.parts
        rates, shares = values[parts.rates], values[parts.shares]
        _, places, maps = self._shown(self._maps)
        maps = [*maps, (np.r_[parts.rates], np.diag(rates * (1 - rates)))]
        if len(shares):
            maps.append((np.r_[parts.shares], np.diag(shares) - np.outer(shares, shares)))
        whole = by_rows(lambda rows: covariance[rows], len(covariance))
        _mapped(maps, _mapped(maps, whole).T)
        return by_rows(lambda rows: whole[np.ix_(places[rows], places)], len(places))

    def estimates(self) -> tuple[Estimates, list[NetfieldWarning]]:
        spec, found, size = self._spec, self._estimation, len(self._spec.names)
        names, places, maps = self._shown(self._maps)
        values = self._in_data_units(found.corrected).reported
        is_known = (found.vanished | ~np.isnan(found.setup.fixed))[:size]
        lost = ~self._estimable
        if found.extras is not None:
            extras = _mapped(maps[-1:], np.r_[found.corrected, found.extras])
            values = np.r_[values, extras[places[size:]]]
            betas, effects = lost[len(spec.sites) : spec.n_free], lost[spec.effects]
            lost = np.r_[lost, False, betas, effects, effects]
        # What is made from a parameter that has no estimate has none.
        spread = _mapped([(own, np.abs(matrix)) for own, matrix in maps], lost.astype(float))
        estimable = spread[places] == 0
        estimable[:size] |= is_known
        covariance = self._covariance(found.covariance, values)
        # The split leaks the variance of a site without information into every eta0 and eta1.
        estimable[size:] &= covariance.diagonal()[size:] < HUGE_VARIANCE
        covariance[np.flatnonzero(is_known)] = covariance[:, np.flatnonzero(is_known)] = np.nan
        cause = "The observations say next to nothing about them."
        estimates, unknown = mark_not_estimable(
            names, values, covariance, estimable, cause, remedy="More subjects may settle them."
        )
        if found.unbounded is not None:
            proportions = np.isin(places, np.r_[spec.parts.rates, spec.parts.shares])
            sides = found.unbounded[places] * estimable
            estimates = replace(estimates, proportions=proportions, unbounded=sides)
        return estimates, self._doubts(estimates) + unknown

    def monte_carlo_error(self, estimates: Estimates) -> Floats:
        errors, sampled = 0.0 * estimates.errors, self._estimation.monte_carlo_covariance
        if sampled is not None:
            covariance = self._covariance(sampled, np.nan_to_num(estimates.values))
            errors += np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        return errors

    def _doubts(self, estimates: Estimates) -> list[NetfieldWarning]:
        spec, found, names = self._spec, self._estimation, np.array(estimates.names, dtype=object)
        doubts: list[NetfieldWarning] = []
        if still := spec.sites[unchanging_sites(found.setup.chains.visits)[0]].tolist():
            doubts.append(
                NotEstimableWarning(
                    f"Site {listing(map(repr, still))} never changes within a subject, so its "
                    "baseline and the effects on it have no estimate. Consider leaving it out."
                )
            )
        if found.vanished.any():
            doubts.append(
                BoundaryWarning(
                    f"{listing(names[np.flatnonzero(found.vanished)])} ended at zero, where it has "
                    "no interval. The other intervals take that as known."
                )
            )
        if estimates.unbounded is not None and estimates.unbounded.any():
            sides = estimates.unbounded
            ends = (
                f"{names[j]} to {'-' * int(sides[j] < 0)}infinity" for j in np.flatnonzero(sides)
            )
            doubts.append(
                BoundaryWarning(
                    f"The data push {listing(ends)}, as when one site never turns before another, "
                    "or never recovers. Only the weak prior keeps such an estimate finite, so its "
                    "interval is open on that side, and its size means little."
                )
            )
        if estimates.values[spec.parts.rates][spec.rate_index].sum(axis=0).max() > 0.9:
            doubts.append(
                IdentificationWarning(
                    "The two error rates add up to more than 0.9, so the observations barely "
                    "reflect the hidden states. Check that a 1 lasts from visit to visit."
                )
            )
        # The variance is what is nearly normal, and its z is half that of the SD.
        if any(estimates.values[j] < 4 * estimates.errors[j] for j in spec.loadings[1:]):
            doubts.append(
                BoundaryWarning(
                    "The data cannot tell frailty_sd from 0, the edge of its range, where its "
                    "interval and p-value overstate the evidence. The other intervals hold."
                )
            )
        return doubts
