"""The law of each sample given its subject's earlier ones.

Each variable is forecast from its own past, and the errors are correlated as the network says.
That is exact where no earlier cell is hidden. With lasting levels it is approximate after a
subject's first sample: the errors then hold a little of the levels, whose correlation may differ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from netfield.containers.longitudinal.measurements import Measurements
from netfield.kernels import dense
from netfield.kernels.precision.series import PseudoObservations
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.law import LongitudinalLaw
from netfield.runtime.arrays import Floats, Mask
from netfield.runtime.errors import DataError
from netfield.runtime.run import raise_if_cancelled

_LOG_RATES = np.linspace(-10.0, 3.0, 131)  # a rate over its mean; misses 0.005% of the prior
_BLOCK = 2_000_000  # forecasts at a time, to bound the memory
_LOG_TWO_PI = np.log(2 * np.pi)


def predictions(law: LongitudinalLaw, data: Measurements) -> Floats:
    """Return the (samples, variables) means."""
    return np.vstack([block.means() for block in _forecasts(law, data)])


def log_scores(law: LongitudinalLaw, data: Measurements) -> Floats:
    """Return each sample's log density, spread evenly over its cells that are not missing."""
    densities = np.concatenate([block.log_densities() for block in _forecasts(law, data)])
    cells = ~np.isnan(data.values)
    return np.where(cells, (densities / np.maximum(cells.sum(axis=1), 1))[:, None], np.nan)


class _ErrorCorrelation:
    """The correlation of a sample's errors, and its conditioning on the known cells."""

    def __init__(self, covariance: Floats) -> None:
        self.sd = np.sqrt(covariance.diagonal())
        self.correlation: Floats = covariance / np.outer(self.sd, self.sd)
        root = dense.cholesky(self.correlation.copy())
        self.log_det = float(2 * np.log(root.diagonal()).sum())
        self.precision = dense.inverse_from_factor(root)

    def given(self, known: Mask, errors: Floats) -> tuple[Floats, float, Floats, Floats]:
        """Condition on the errors of the known cells, through the smaller of the two blocks.

        Return those errors times their precision, the log determinant of their correlation, and
        the hidden cells' means and variances.
        """
        seen, hidden = np.flatnonzero(known), np.flatnonzero(~known)
        if len(seen) <= len(hidden):
            block, across = (self.correlation[seen[:, None], each] for each in (seen, hidden))
            inverse = np.linalg.inv(block)
            solved, variances = errors @ inverse, 1 - np.sum(across * (inverse @ across), axis=0)
            return solved, np.linalg.slogdet(block)[1], solved @ across, variances
        block = self.precision[hidden[:, None], hidden]
        inverse = np.asarray(np.linalg.inv(block), np.float64)
        filled = np.zeros((*errors.shape[:-1], len(known)))
        filled[..., seen] = errors
        filled[..., hidden] = means = -filled @ self.precision[hidden].T @ inverse
        log_det = self.log_det + np.linalg.slogdet(block)[1]
        return (filled @ self.precision)[..., seen], log_det, means, inverse.diagonal()


@dataclass(frozen=True, eq=False)
class _Forecasts:
    """Some subjects' forecasts, as (rates, samples, nodes) for each rate that they may have."""

    law: LongitudinalLaw
    joint: _ErrorCorrelation
    first_joint: _ErrorCorrelation  # of a subject's first sample
    schedule: SampleSchedule
    values: Floats
    censored: Mask
    mean: Floats
    sd: Floats

    def means(self) -> Floats:
        mean = self.mean[0]
        if self.law.by_subject:
            weights = np.exp(self._log_weights(self._densities()))
            mean = np.einsum("gi,gij->ij", weights, self.mean)
        return self.law.nodes.express(mean)

    def log_densities(self) -> Floats:
        densities = self._densities()
        if not self.law.by_subject:
            return np.asarray(densities[0])
        return np.asarray(special.logsumexp(self._log_weights(densities) + densities, axis=0))

    def _log_weights(self, densities: Floats) -> Floats:
        """Return for each sample the log posterior of its subject's rate, given earlier samples."""
        weights = np.tile((_LOG_RATES - np.exp(_LOG_RATES))[:, None], densities.shape[1])
        for first, end in pairwise(self.schedule.starts):
            weights[:, first + 1 : end] += np.cumsum(densities[:, first : end - 1], axis=1)
        return np.asarray(weights - special.logsumexp(weights, axis=0))

    def _densities(self) -> Floats:
        known = ~(self.censored | np.isnan(self.values))
        errors, result = (self.values - self.mean) / self.sd, np.zeros(self.mean.shape[:2])
        is_first = np.zeros(len(known), bool)
        is_first[self.schedule.starts[:-1]] = self.first_joint is not self.joint
        patterns: dict[tuple[bytes, bool], list[int]] = {}
        for row, pattern in enumerate(known):
            patterns.setdefault((pattern.tobytes(), is_first[row]), []).append(row)
        for (_, first), rows in patterns.items():
            raise_if_cancelled()
            joint = self.first_joint if first else self.joint
            result[:, rows] = self._density(
                joint, known[rows[0]], errors[:, rows], self.sd[:, rows], self.censored[rows]
            )
        return result

    def _density(
        self, joint: _ErrorCorrelation, known: Mask, errors: Floats, sd: Floats, censored: Mask
    ) -> Floats:
        """Return the known cells' log density, plus each censored one's log chance given them."""
        totals = self.law.nodes.totals
        shifts = totals.T[totals[known].any(axis=0), None, None] / sd  # of the errors, by a total
        columns = np.concatenate([errors[None], shifts])[..., known]
        solved, log_det, means, variances = joint.given(known, columns)
        products = np.einsum("agij,bgij->giab", columns, solved)
        deviance = products[..., 0, 0] + np.sum(2 * np.log(sd[..., known]) + _LOG_TWO_PI, axis=-1)
        mean = means[0]
        if len(shifts):  # integrate the totals out
            information, across = products[..., 1:, 1:], products[..., 1:, 0]
            inverse = np.linalg.inv(information)
            total = np.einsum("giab,gib->gia", inverse, across)
            deviance += np.linalg.slogdet(information / (2 * np.pi))[1] - np.sum(total * across, -1)
            loading = shifts[..., ~known] - means[1:]
            mean = mean + np.einsum("gia,agij->gij", total, loading)
            variances = variances + np.einsum("agij,giab,bgij->gij", loading, inverse, loading)
        below = special.log_ndtr((errors[..., ~known] - mean) / np.sqrt(variances))
        return np.asarray(
            np.sum(below, axis=-1, where=censored[:, ~known]) - (deviance + log_det) / 2
        )


def _forecasts(law: LongitudinalLaw, data: Measurements) -> Iterator[_Forecasts]:
    data = law.on_clock(data)
    (observed, law), frame = law.aligned(data), data.covariate_frame()
    repeats = data.repeats
    if len(repeats) and law.power == 1 and not law.nuggets.all():
        raise DataError(
            f"Two samples have {data.name_sample(repeats[0])}, which a fit without a nugget rules "
            'out. Average them with duplicates="mean" when reading the data.'
        )
    starts, joint = data.starts, _ErrorCorrelation(law.covariance)
    levels = law.level_covariance
    first_joint = joint if levels is None else _ErrorCorrelation(law.covariance + levels)
    mean, rates = law.mean.predict(frame, len(frame)), law.mean_rates(frame, starts)
    residuals = observed.values - mean
    for members, _ in law.nodes.compositions:
        own_cells = residuals[:, members], observed.censored[:, members], first_joint.sd[members]
        residuals[:, members] -= _totals(*own_cells)
    factors = np.exp(_LOG_RATES) if law.by_subject else np.ones(1)
    block_of = starts[:-1] * len(factors) * len(joint.sd) // _BLOCK
    for subjects in np.split(np.arange(len(rates)), np.flatnonzero(np.diff(block_of)) + 1):
        own = starts[subjects[0] : subjects[-1] + 2]
        rows = slice(own[0], own[-1])
        schedule = SampleSchedule(data.times[rows], own - own[0], law.power)
        cells = PseudoObservations.of(residuals[rows], observed.censored[rows], joint.sd)
        zero = np.zeros_like(cells.values)
        laws = (law.series(schedule, factor * rates[subjects], law.level) for factor in factors)
        ahead = [series.match(cells, zero, joint.sd, causal=True) for series in laws]
        yield _Forecasts(
            law,
            joint,
            first_joint,
            schedule,
            mean[rows] + residuals[rows],
            observed.censored[rows],
            mean[rows] + np.array([each.mean for each in ahead]),
            np.sqrt([each.variance for each in ahead]),
        )


def _totals(residuals: Floats, censored: Mask, sd: Floats) -> Floats:
    """Return each sample's most likely total, from that sample alone and independent parts."""
    missing = np.isnan(residuals)
    total, residuals = np.zeros((len(residuals), 1)), np.nan_to_num(residuals)
    for _ in range(12 if censored.any() else 1):  # Newton's steps; one is exact without limits
        slope, bend = (residuals - total) / sd, 1.0 - missing
        z = slope[censored]
        hazard = np.exp(-(z**2 + _LOG_TWO_PI) / 2 - special.log_ndtr(z))
        slope[censored], bend[censored], slope[missing] = -hazard, hazard * (hazard + z), 0.0
        information = np.sum(bend / sd**2, axis=1, keepdims=True)
        total += np.sum(slope / sd, axis=1, keepdims=True) / np.maximum(information, 1e-12)
    return total
