"""Score tests of the assumptions whose failure would pass for a network.

Each statistic weighs the residuals by something known before their transition, so it has mean
zero under the model, whatever the effects and however follow-up ends.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse, special

from netfield.autologistic.preparation import PreparedPanel
from netfield.autologistic.variance import LinearizedScore
from netfield.inference.advice import Remedy, with_remedy
from netfield.onsets.misfit import (
    PATTERN,
    SPEED,
    joint_pvalue,
    standard_scores,
    suspect_pattern,
    unexplained,
    with_pvalue,
)
from netfield.onsets.trend import adding_time, next_trend, reads_time
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import MisfitWarning, NetfieldWarning

# The levels of the tests are strict, so that a model that is right is seldom doubted.
_RATES_LEVEL, _SPEED_LEVEL, _PATTERN_LEVEL, _TREND_LEVEL = 0.01, 0.01, 0.02, 0.001
_GAP_LEVEL = 0.05  # it raises no warning, and a false alarm costs one parameter
_FALSE = "so the effects may be false"


class ScoreTests:
    """Tests for differences between subjects, a trend, the gaps' effect, and each site's rate.

    Each statistic is a sum over subjects of weighted residuals. ``directions`` has, for each, the
    gradient of its expected value in the parameters, which allows for their being estimated.
    """

    def __init__(self, equation: LinearizedScore, prepared: PreparedPanel) -> None:
        centered, coef, usable = equation.centered, equation.coef, prepared.usable
        self._equation = equation
        self._recipe = prepared.shown.recipe
        self._model, self._visits = centered.model, usable.visits
        data, starts = self._model.data, self._model.data.subject_starts[:-1]
        chance = centered.chances(coef) * data.at_risk
        inflation = np.broadcast_to(equation.inflation, chance.shape)
        residuals = (data.onset - chance[data.pattern]) * inflation[data.pattern]
        self._residuals = residuals
        variances = chance * (1 - chance) * inflation
        totals = residuals.sum(axis=1)
        before = np.cumsum(totals) - totals
        lengths = np.diff(data.subject_starts)
        before -= np.repeat(before[starts], lengths)
        # Subjects who differ have residuals that correlate with their own earlier ones.
        others = np.repeat(np.add.reduceat(totals, starts), lengths) - totals
        times = next_trend(self._visits, self._recipe, self._visits.times.values[usable.rows])
        gaps = _standardized(np.log(self._visits.gaps[usable.rows]))

        weights = np.column_stack([before, times, gaps])
        rows = np.arange(len(totals))
        by_pattern = sparse.coo_array((np.ones(len(rows)), (data.pattern, rows)))
        slopes = by_pattern @ np.column_stack([others, times, gaps])
        directions = [
            centered.logit_gradient(coef, variances * slope[:, None]) for slope in slopes.T
        ]
        shares = [weights * totals[:, None]]
        if self._model.terms.predictors.shared_baseline:
            directions.append(centered.logit_gradient_by_site(coef, variances * data.counts[1]))
            shares.append(residuals)
        self._shares: Floats = np.add.reduceat(np.hstack(shares), starts)
        self.directions = np.column_stack(directions)

    def read(self, explained: Floats) -> tuple[list[NetfieldWarning], bool]:
        """Return the warnings, and whether the gaps contradict a constant hazard.

        ``explained`` is each subject's influence on the estimates, along ``directions``.
        """
        shares = self._shares - explained
        # What the parameters explain entirely, as a covariate does its own, leaves only rounding.
        shares *= np.sum(shares**2, axis=0) > 1e-4 * np.sum(self._shares**2, axis=0)
        speed, trend, gaps = standard_scores(shares.sum(axis=0), shares)[:3].tolist()
        options = adding_time(self._visits, self._recipe)
        is_curve = reads_time(self._visits, self._recipe)
        trending = _trend(trend, self._visits.time_name, is_curve, options) if options else []
        # Unequal sites or subjects leave the slow at risk late, as if the risk were falling.
        found = _unequal_rates(shares[:, 3:]) or trending * (abs(trend) > speed) * (
            trend > 0 or is_curve
        )
        if (pvalue := special.ndtr(-speed)) < _SPEED_LEVEL:
            found.append(_differing_subjects(SPEED, pvalue, "frailty=True"))
        if not found and (pvalue := self._pattern_pvalue()) < _PATTERN_LEVEL:
            found.append(_differing_subjects(PATTERN, pvalue, "subtypes=2"))
        found = found or trending
        pvalue = 2 * special.ndtr(-abs(gaps))
        return found, self._model.lengths is not None and bool(pvalue < _GAP_LEVEL)

    def _pattern_pvalue(self) -> float:
        """Test whether any two sites' residuals go together across a subject's different visits.

        One test takes all pairs. One aims at the pattern that the effects suggest. The third asks
        whether sites with negative effects exclude each other at the first visit already.
        What the parameters explain is taken out by regression, which needs twice as many subjects.
        In a very large panel the first few thousand subjects stand for all.
        """
        influences = next(self._equation.influences())
        if len(influences) < 2 * influences.shape[1] or not self._model.terms.n_effects:
            return 1.0
        starts = self._model.data.subject_starts[: len(influences) + 1]
        residuals = self._residuals[: starts[-1]]
        others = (
            np.repeat(np.add.reduceat(residuals, starts[:-1]), np.diff(starts), axis=0) - residuals
        )
        products = [
            np.add.reduceat(residuals[:, [site]] * others[:, site + 1 :], starts[:-1])
            for site in range(residuals.shape[1])
        ]
        eta = self._model.terms.matrices(self._equation.coef)[1]
        pattern = suspect_pattern(eta)
        weights = np.outer(pattern, pattern)[np.triu_indices(len(pattern), 1)]
        every = np.hstack(products)
        overall, aimed = unexplained([every, every @ weights[:, None]], influences)
        first = ~self._model.data.at_risk[self._model.data.pattern[starts[:-1]]]
        return 3 * min(
            joint_pvalue(*overall), joint_pvalue(*aimed, True), _apart_pvalue(first, eta)
        )


def _apart_pvalue(first: Mask, eta: Floats) -> float:
    """The variance is that of independent sites: rare ones may never be seen together."""
    covariance, weights = np.cov(first.T, bias=True), np.triu(eta.clip(max=0.0))
    if np.sum(eta.clip(min=0.0) * covariance) <= 0:  # all exclude each other, as at a first onset
        return 1.0
    variance = covariance.diagonal() @ weights**2 @ covariance.diagonal() / len(first)
    return float(special.ndtr(-np.sum(weights * covariance) / np.sqrt(variance + 1e-100)))


def subjects_differ(warnings: Iterable[NetfieldWarning]) -> bool:
    """Tell whether a fit's warnings include that finding. A saved fit keeps only their text."""
    openings = tuple(finding.partition("{p}")[0] for finding in (SPEED, PATTERN))
    return any(str(warning).startswith(openings) for warning in warnings)


def _differing_subjects(finding: str, pvalue: float, setting: str) -> NetfieldWarning:
    remedy = f"Fit HiddenMarkovNetwork({setting}), or add covariates that tell them apart."
    return MisfitWarning(f"{with_pvalue(finding, pvalue)} {remedy}")


def _standardized(values: Floats) -> Floats:
    centered = values - values.mean()
    reach = np.abs(centered).max()
    return centered / reach if reach > 1e-9 * max(np.abs(values).max(), 1e-300) else 0 * values


def _unequal_rates(shares: Floats) -> list[NetfieldWarning]:
    if not shares.any():
        return []
    axes, spreads, _ = np.linalg.svd(shares, full_matrices=False)
    # The sites' residuals sum to the intercept's score, which takes one degree of freedom.
    freedom = min(int(np.sum(spreads > 1e-6 * spreads[0])), shares.shape[1] - 1)
    pvalue = special.chdtrc(freedom, np.sum(axes[:, :freedom].sum(axis=0) ** 2))
    message = (
        f"The sites turn at different rates (score test, p = {pvalue:.1g}). With one intercept "
        f"for all, that passes for a network, {_FALSE}."
    )
    remedy = Remedy({"baselines": "site"})
    return [with_remedy(MisfitWarning(message), remedy)] if pvalue < _RATES_LEVEL else []


def _trend(
    score: float, time: Any, is_curve: bool, options: list[dict[str, Any]]
) -> list[NetfieldWarning]:
    pvalue = 2 * special.ndtr(-abs(score))
    course = "curves" if is_curve else "rises" if score > 0 else "falls"
    alike = " Subjects who differ in speed look the same: see HiddenMarkovNetwork(frailty=True)."
    message = (
        f"The risk of an onset {course} with {str(time)!r}, beyond what the model explains "
        f"(score test, p = {pvalue:.1g}). That passes for spread, {_FALSE}."
        f"{alike * (course == 'falls')}"
    )
    return [with_remedy(MisfitWarning(message), Remedy(*options))] if pvalue < _TREND_LEVEL else []
