"""Takes a solution back to the data's units and the parameters' names, with its warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from netfield.autologistic.estimation import CorrectedEstimate, undetermined
from netfield.autologistic.preparation import PreparedPanel
from netfield.autologistic.process import AutologisticProcess
from netfield.inference.advice import Remedy, with_remedy
from netfield.inference.estimates import Estimates
from netfield.kernels import dense
from netfield.onsets.correction import in_data_units, mark_not_estimable
from netfield.onsets.stacked import few_onsets_warnings
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    NetfieldWarning,
    NotEstimableWarning,
    listing,
)

_FEWEST_ONSETS = 2  # for each parameter, down to which the default's intervals have been measured
_DEFAULT_METHOD = Remedy({"method": "corrected"})


@dataclass(frozen=True, eq=False)
class StandardizedFit:
    """Estimates on the scale of the standardized covariates, after so many ``rounds``.

    ``lost`` marks what has no estimate. Under the paper's method, and only then, the lasso's
    estimate is the ``fallback`` for that.
    """

    prepared: PreparedPanel
    coef: Floats
    rounds: int
    converged: bool
    covariance: Floats
    lost: Mask
    warnings: list[NetfieldWarning]
    fallback: Floats | None

    @classmethod
    def of(
        cls,
        prepared: PreparedPanel,
        solution: CorrectedEstimate,
        covariance: Floats,
        lost: Mask,
        warnings: list[NetfieldWarning],
        fallback: Floats | None = None,
    ) -> Self:
        """Take from a solution all but its equation, whose memory the lasso may need."""
        found = solution.coef, solution.rounds, solution.converged
        return cls(prepared, *found, covariance, lost, warnings, fallback)

    @cached_property
    def _lost_in_data_units(self) -> Mask:
        lost, free = self.lost.copy(), len(self.prepared.transform)
        lost[:free] = self.prepared.transform[:, lost[:free]].any(axis=1)
        return lost

    @cached_property
    def unknown(self) -> tuple[int, ...]:
        """The baselines that have no estimate."""
        lost = self._lost_in_data_units[: self.prepared.terms.predictors.n_baselines]
        return tuple(np.flatnonzero(lost).tolist())

    def process(self) -> AutologisticProcess:
        coef = in_data_units(self.prepared.transform, self.coef)
        if self.fallback is not None:
            fallback = in_data_units(self.prepared.transform, self.fallback)
            coef = np.where(self._lost_in_data_units, fallback, coef)
        return self.prepared.process(coef, self.unknown)

    def facts(self) -> dict[str, object]:
        facts = self.prepared.facts | {"Centering rounds": self.rounds}
        for place in np.flatnonzero(self.prepared.power):
            scale = self.prepared.transform[place, place]
            power, error = self.coef[place], np.sqrt(self.covariance[place, place])
            facts["Power of the gap"] = f"{scale * power:.2f} (se {scale * error:.2f})"
        return facts

    def estimates(
        self, of_lasso: Sequence[NetfieldWarning]
    ) -> tuple[Estimates, Estimates, list[NetfieldWarning]]:
        """Return the named estimates, the sites' baselines, and all warnings with the lasso's.

        This takes the memory of ``covariance``, so it comes last.
        """
        terms, transform = (
            replace(self.prepared.shown, unknown=self.unknown),
            self.prepared.transform,
        )
        lost, covariance = self._lost_in_data_units, self.covariance
        coef = in_data_units(transform, self.coef)
        covariance[: len(transform)] = dense.product(transform, covariance[: len(transform)])
        covariance[:, : len(transform)] = dense.product(
            covariance[:, : len(transform)], transform.T
        )
        if not (shown := ~self.prepared.power).all():
            coef, lost, covariance = coef[shown], lost[shown], covariance[np.ix_(shown, shown)]
        own = terms.predictors.index[0]
        known = np.where(lost[own], np.nan, 1.0)
        baselines = Estimates(
            tuple(map(str, terms.sites)), coef[own] * known, covariance[np.ix_(own, own)] * known
        )
        # The intercept takes the place of the last baseline, which spares a copy.
        split = len(terms.averaging)
        covariance[split - 1] = terms.averaging @ covariance[:split]
        covariance[:, split - 1] = covariance[:, :split] @ terms.averaging
        cause = (
            "The data never show the states that would tell such an effect from the others: eta0 "
            "needs both sites at risk, and eta1 one at risk after the other has turned."
        )
        if terms.lagged:
            cause = "The data never show the states that would tell such an effect from the others."
        fate, separated = "count for nothing", self._has_separation()
        if self.fallback is not None:
            fate = "keep their penalized values"
            cause += " Or one site predicts the other without error." * separated
        estimates, unknown = mark_not_estimable(
            terms.names,
            terms.named(coef),
            covariance[split - 1 :, split - 1 :],
            terms.named(lost.astype(float)) == 0,
            cause,
            fate,
            # To leave the pair out would also drop its other effect, which may well be estimable.
            "" if separated else "To estimate them takes more subjects or visits.",
        )
        if separated:
            unknown = [with_remedy(each, _DEFAULT_METHOD) for each in unknown]
        doubts = [*self.prepared.warnings, *self.warnings, *of_lasso, *unknown, *self._doubts()]
        return estimates, baselines, doubts

    def _has_separation(self) -> bool:
        """Tell whether the paper's method lost an estimate that Firth's adjustment would keep."""
        lost = self.lost & ~self.prepared.of_unturned
        if self.fallback is None or not lost.any():
            return False
        return bool((lost & ~undetermined(self.prepared.model)[1]).any())

    def _doubts(self) -> list[NetfieldWarning]:
        warnings = self._unturned_site_warnings() + self._few_onsets_warnings()
        if not self.converged:
            finding = ConvergenceWarning(
                f"The centering had not settled after {self.rounds} rounds."
            )
            easier = "Fewer candidate pairs, or fewer covariates, make the fit easier."
            warnings.append(with_remedy(finding, Remedy({"method": "corrected"}, otherwise=easier)))
        return warnings

    def _unturned_site_warnings(self) -> list[NetfieldWarning]:
        terms, unturned = self.prepared.shown, self.prepared.unturned
        if not unturned.any():
            return []
        finding = (
            f"Site {listing(map(repr, terms.sites[unturned].tolist()))} never turns from 0 to 1."
        )
        if terms.predictors.shared_baseline:
            effect = "All sites share beta, so this distorts the other estimates."
            return [
                with_remedy(
                    NotEstimableWarning(f"{finding} {effect}"), Remedy({"baselines": "site"})
                )
            ]
        effect = "It has no baseline, and the intercept is the mean of the others."
        return [NotEstimableWarning(f"{finding} {effect}")]

    def _few_onsets_warnings(self) -> list[NetfieldWarning]:
        terms, onsets = self.prepared.shown, int(self.prepared.usable.onset.sum())
        if self.fallback is not None:
            warnings = few_onsets_warnings(onsets, terms.size)
            # The default method may add a baseline for each site.
            suffices = onsets >= _FEWEST_ONSETS * (terms.size + len(terms.sites))
            return [with_remedy(each, _DEFAULT_METHOD) if suffices else each for each in warnings]
        message = (
            f"There are only {onsets / terms.size:.1f} onsets for each of the {terms.size} "
            "parameters. With so few, estimates owe much to the correction, and intervals are "
            "rough. Rely on fit.penalized, or allow fewer candidate pairs."
        )
        return [IdentificationWarning(message)] if onsets < _FEWEST_ONSETS * terms.size else []
