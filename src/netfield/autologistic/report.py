"""Takes a solution back to the data's units and the parameters' names, with its warnings."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netfield.autologistic.estimation import Solution
from netfield.autologistic.problem import Problem
from netfield.autologistic.process import AutologisticProcess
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


@dataclass(frozen=True, eq=False)
class Result:
    """``lost`` marks what has no estimate. The paper's method has a ``fallback`` value for that."""

    problem: Problem
    solution: Solution
    covariance: Floats
    lost: Mask
    warnings: list[NetfieldWarning]
    fallback: Floats | None = None

    @cached_property
    def _lost_in_data_units(self) -> Mask:
        lost, free = self.lost.copy(), len(self.problem.transform)
        lost[:free] = self.problem.transform[:, lost[:free]].any(axis=1)
        return lost

    @cached_property
    def unknown(self) -> tuple[int, ...]:
        """The baselines that have no estimate."""
        lost = self._lost_in_data_units[: self.problem.terms.predictors.n_baselines]
        return tuple(np.flatnonzero(lost).tolist())

    def process(self) -> AutologisticProcess:
        coef = in_data_units(self.problem.transform, self.solution.coef)
        if self.fallback is not None:
            fallback = in_data_units(self.problem.transform, self.fallback)
            coef = np.where(self._lost_in_data_units, fallback, coef)
        return self.problem.process(coef, self.unknown)

    def facts(self) -> dict[str, object]:
        facts = self.problem.facts | {"Centering rounds": self.solution.rounds}
        for place in np.flatnonzero(self.problem.power):
            scale = self.problem.transform[place, place]
            power, error = self.solution.coef[place], np.sqrt(self.covariance[place, place])
            facts["Power of the gap"] = f"{scale * power:.2f} (se {scale * error:.2f})"
        return facts

    def estimates(self) -> tuple[Estimates, Estimates, list[NetfieldWarning]]:
        """Return the named estimates, the sites' baselines, and every warning.

        This takes the memory of ``covariance``, so it comes last.
        """
        terms, transform = replace(self.problem.shown, unknown=self.unknown), self.problem.transform
        lost, covariance = self._lost_in_data_units, self.covariance
        coef = in_data_units(transform, self.solution.coef)
        covariance[: len(transform)] = dense.product(transform, covariance[: len(transform)])
        covariance[:, : len(transform)] = dense.product(
            covariance[:, : len(transform)], transform.T
        )
        if not (shown := ~self.problem.power).all():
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
        cause, fate = "The sites were never at risk together", "count for nothing"
        if self.fallback is not None:
            cause += ", or one predicts the other without error."
            fate = "keep their penalized values"
        else:
            cause += ", or their effect cannot be told from another."
        estimates, unknown = mark_not_estimable(
            terms.names,
            terms.named(coef),
            covariance[split - 1 :, split - 1 :],
            terms.named(lost.astype(float)) == 0,
            cause,
            fate,
        )
        return (
            estimates,
            baselines,
            [*self.problem.warnings, *self.warnings, *unknown, *self._doubts()],
        )

    def _doubts(self) -> list[NetfieldWarning]:
        terms, silent = self.problem.shown, self.problem.silent
        warnings: list[NetfieldWarning] = []
        if silent.any():
            effect = "It has no baseline, and the intercept is the mean of the others."
            if terms.predictors.shared_baseline:
                effect = "All sites share beta, so this distorts the other estimates; leave it out."
            names = listing(map(repr, terms.sites[silent].tolist()))
            warnings.append(NotEstimableWarning(f"Site {names} never turns from 0 to 1. {effect}"))
        onsets = int(self.problem.usable.onset.sum())
        if self.fallback is not None:
            warnings += few_onsets_warnings(onsets, terms.size)
        elif onsets < _FEWEST_ONSETS * terms.size:
            warnings.append(
                IdentificationWarning(
                    f"There are only {onsets / terms.size:.1f} onsets for each of the {terms.size} "
                    "parameters. With so few, estimates owe much to the correction, and intervals "
                    "are rough. Rely on fit.penalized, or restrict the pairs with network=."
                )
            )
        if not self.solution.converged:
            warnings.append(
                ConvergenceWarning(
                    f"The centering had not settled after {self.solution.rounds} rounds. Restrict "
                    "the pairs with network=, or use fewer covariates."
                )
            )
        return warnings
