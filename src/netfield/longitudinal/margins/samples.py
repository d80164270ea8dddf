"""The data of a fit, checked and made free of units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import NodeLayout
from netfield.formulas.design import Covariates, Design, build_design, intercept_only
from netfield.kernels.precision.series import PseudoObservations, SerialLaw
from netfield.kernels.precision.solver import check_size
from netfield.kernels.precision.whitening import SampleSchedule
from netfield.longitudinal.margins.node_values import NodeValues
from netfield.longitudinal.margins.shares import Shares
from netfield.longitudinal.margins.working_mean import WorkingMean
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import DataError, listing
from netfield.runtime.scans import reduce_runs


class PseudoNoise(NamedTuple):
    """How the pseudo-observations of missing and censored cells enter a likelihood."""

    noise: Floats  # (samples, variables), in variances of the variable
    counts: Floats  # (subjects, variables) of observations
    # 1 for a variable with censored cells, else 0: a prior observation of variance 1, which keeps
    # a few known values from deciding its variance.
    extra_observations: Floats
    # For a working mean: its next coefficients, and each cell's mean given all that is known.
    mean: Floats | None
    expected: Floats | None


@dataclass(frozen=True, eq=False)
class Samples:
    """Standardized values and mean design, on a clock whose unit is the median gap."""

    columns: Floats  # (samples, n_means + variables): the mean's design, then the values
    n_means: int
    center: Floats
    scale: Floats
    schedule: SampleSchedule
    log_unit: float  # log tau on this clock, minus log tau on the data's
    nodes: NodeLayout
    cells: PseudoObservations | None = None  # as recorded, if any is hidden
    pseudo: PseudoNoise | None = None  # if the values are pseudo-observations
    working_mean: WorkingMean | None = None  # if the mean has too many terms for an exact one

    @property
    def design(self) -> Floats:
        return self.columns[:, : self.n_means]

    @property
    def values(self) -> Floats:
        return self.columns[:, self.n_means :]

    @cached_property
    def packed_values(self) -> Floats:
        """The values in contiguous memory, so that a kernel need not copy them at each call."""
        return np.ascontiguousarray(self.values)

    @property
    def noise(self) -> Floats | None:
        return None if self.pseudo is None else self.pseudo.noise

    @property
    def counts(self) -> Floats:
        """(subjects, variables or 1) of observations."""
        if self.pseudo is None:
            return self.schedule.sizes[:, None].astype(float)
        return self.pseudo.counts

    @property
    def extra_observations(self) -> Floats | float:
        return 0.0 if self.pseudo is None else self.pseudo.extra_observations

    @cached_property
    def freedom(self) -> Floats:
        """Each variable's degrees of freedom, once its mean is estimated."""
        counts = self.counts.sum(axis=0)
        # Many terms are spent on hidden cells too, so a rare taxon does not pay for all of them.
        spent = self.n_means * (counts / len(self.columns) if self.working_mean else 1)
        return np.asarray(np.maximum(counts - spent, 1.0) + self.extra_observations)

    @cached_property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self.schedule.sizes)), self.schedule.sizes)

    @cached_property
    def natural_bounds(self) -> tuple[float, float]:
        """Return log rates past which samples are as good as identical, or independent.

        Their correlation is then 0.9999 over the longest series, or exp(-30) over the least gap.
        """
        schedule = self.schedule
        if schedule.power == 0:
            return float(np.log(1e-6)), float(np.log(30.0))
        span = np.max(schedule.times[schedule.starts[1:] - 1])
        gaps = _gaps(schedule.times, self.subject)
        low, high = 1e-4 / span**schedule.power, 30.0 / gaps[gaps > 0].min() ** schedule.power
        return float(np.log(low)), float(np.log(high))

    def residuals(self, mean: Floats) -> Floats:
        result = np.dot(self.design, -mean)
        result += self.values
        return np.asarray(result)

    def of_variables(self, which: Ints) -> "Samples":
        """Return a shell for some variables; ``with_pseudo_observations`` gives it their values."""
        return replace(self, center=self.center[which], scale=self.scale[which])

    def filled(self, values: Floats) -> "Samples":
        """Return complete samples with these values."""
        return replace(self, columns=np.hstack([self.design, values]), cells=None, pseudo=None)

    def with_pseudo_observations(
        self, cells: PseudoObservations, sd: Floats, mean: Floats | None
    ) -> "Samples":
        """Return the samples whose values are the cells' pseudo-observations."""
        counts = reduce_runs(np.add, cells.weights(), self.schedule.starts[:-1])
        extra = np.where(np.isnan(cells.limits).all(axis=0), 0.0, 1.0)
        expected = None if mean is None else cells.expected()
        pseudo = PseudoNoise(cells.noise / sd**2, counts, extra, mean, expected)
        return replace(self.filled(cells.values), pseudo=pseudo)

    def standard_columns(self, mean: Floats, log_sd: Floats, error_root: Floats) -> Floats:
        """Return standardized residuals, and then a further column for each term of the mean.

        The whitened squares of those add the error of the estimated mean to a deviance, as REML
        does. ``error_root`` is ``Whitened.mean_error_root``.
        """
        p = len(log_sd)
        result = np.dot(self.design, np.hstack([-mean, np.sqrt(p) * error_root]))
        result[:, :p] += self.values
        result[:, :p] *= np.exp(-log_sd)
        return np.asarray(result)

    def deviance(self, columns: Floats, rates: Floats, shares: Shares) -> Floats:
        """Return each subject's deviance of such columns, at each row of (points, subjects)."""
        schedule, p, (nugget, level) = self.schedule, len(self.scale), map(float, shares)
        if self.pseudo is None:
            return schedule.deviance(columns, rates, nugget, p, level)
        result = schedule.deviance(columns[:, p:], rates, nugget, 0, level)
        residuals = np.ascontiguousarray(columns[:, :p])
        for total, row in zip(result, rates, strict=True):
            series = SerialLaw(schedule, row, np.ones(p), np.full(p, nugget), level)
            white, log_det = series.whiten(residuals, self.noise)
            squares = np.einsum("ij,ij->i", white, white)
            total += reduce_runs(np.add, squares, schedule.starts[:-1]) + log_det.sum(axis=1)
        return result


def _gaps(times: Floats, subject: Ints) -> Floats:
    return np.asarray(np.diff(times)[np.diff(subject) == 0])


def mean_design(data: Measurements, covariates: Covariates) -> Design:
    """Return the design of the mean, with a row for each sample."""
    if covariates is None:
        return intercept_only(len(data.values))
    return build_design(covariates, data.covariate_frame())


def rate_design(data: Measurements, covariates: Covariates) -> Design:
    """Return the design of the log mean rate, with a row for each subject."""
    if covariates is None:
        return intercept_only(len(data.subjects))
    frame = data.covariate_frame()
    firsts = data.starts[:-1]
    by_sample = build_design(covariates, frame)
    changes = by_sample.matrix != by_sample.matrix[firsts][data.codes]
    for row, j in np.argwhere(changes)[:1]:
        raise DataError(
            f"Rate covariate {by_sample.names[j]!r} changes within a subject "
            f"({data.name_sample(row)}), and a subject has one rate. Use one value a subject, "
            "such as the first or the mean."
        )
    return build_design(covariates, frame.take(firsts))


def _clock(data: Measurements, power: int, nugget: bool) -> tuple[SampleSchedule, float]:
    """Return the schedule in median gaps since each subject's first sample, and that gap."""
    starts = data.starts
    gaps = _gaps(data.times, data.codes)
    if not (len(gaps) if power == 0 else np.any(gaps > 0)):
        raise DataError(
            "No subject has samples at two times, so there is no rate to estimate. Check subject= "
            "and time=; for independent samples, use netfield.kernels.glasso."
        )
    if power > 0 and not nugget and not gaps.all():
        rows = data.repeats
        raise DataError(
            f"{len(rows)} samples repeat a time of their subject "
            f"({listing(dict.fromkeys(map(data.name_sample, rows)), 5)}), which makes their "
            'correlation singular. Average them with duplicates="mean" when reading the data, or '
            "fit them as they are with nugget=True or power=0."
        )
    unit = float(np.median(gaps[gaps > 0])) if power > 0 else 1.0
    elapsed = data.times - data.times[starts[:-1]][data.codes]
    return SampleSchedule(elapsed / unit, starts, power), unit


def prepare(
    data: Measurements, observed: NodeValues, design: Design, power: int, nugget: bool
) -> Samples:
    """Standardize the data, or raise an error that names why the model cannot be fitted."""
    values, basis, nodes = observed.values, design.standardized().matrix, observed.nodes
    (n, p), q = values.shape, basis.shape[1]
    check_size(p)
    if len(data.variables) < 2:
        raise DataError("A network needs at least two variables, and the data have one.")
    schedule, unit = _clock(data, power, nugget)
    if n < q + 2:
        raise DataError(
            f"The mean takes {q} coefficients a variable, which with a variance and a rate needs "
            f"{q + 2} samples; there are {n}. Use fewer covariates, or more samples."
        )
    _require_range(observed, q)
    present = ~np.isnan(values)
    counts = np.count_nonzero(present, axis=0)
    center = values.sum(axis=0, where=present) / counts
    standard = values - center
    centered = standard if present.all() else np.where(present, standard, 0.0)
    _require_variation(observed, centered, basis, schedule.starts[:-1])
    scale = np.sqrt(np.einsum("ij,ij->j", centered, centered) / counts)
    for members, _ in nodes.compositions:
        scale[members] = 1.0  # log abundances share one scale, on which a total moves them alike
    standard /= scale
    cells = None if observed.known.all() else PseudoObservations.of(standard, observed.censored)
    columns = np.hstack([basis, standard if cells is None else cells.values])
    return Samples(columns, q, center, scale, schedule, power * np.log(unit), nodes, cells)


def _refuse(observed: NodeValues, bad: Mask, why: str) -> None:
    if bad.any():
        raise DataError(f"Variable {listing(map(repr, observed.nodes.names[bad].tolist()))} {why}")


def _require_range(observed: NodeValues, terms: int) -> None:
    """Refuse variables with too few values, or values that cannot be standardized."""
    values = observed.values
    # A taxon may be zero in every sample of a group or a fold.
    is_part = observed.nodes.totals.any(axis=1)
    usable = np.where(is_part, ~np.isnan(values), observed.known)
    _refuse(
        observed,
        np.count_nonzero(usable, axis=0) < terms + 2,
        f"has fewer than {terms + 2} values that are neither missing nor censored. Leave it out.",
    )
    highest, lowest = np.fmax.reduce(values), np.fmin.reduce(values)
    size = np.maximum(highest, -lowest)
    _refuse(
        observed, highest - lowest <= 1e-14 * size, "is constant, so it has no edges. Leave it out."
    )
    _refuse(
        observed,
        (size > 1e70) | (size < 1e-60),
        "has values too extreme to square. Change its unit.",
    )


def _require_variation(observed: NodeValues, centered: Floats, basis: Floats, starts: Ints) -> None:
    """Refuse variables that the covariates explain, or the subjects that begin at ``starts``."""
    left = np.dot(basis, basis.T @ centered / -len(basis))
    left += centered
    _refuse(
        observed,
        np.einsum("ij,ij->j", left, left) < 1e-14 * np.einsum("ij,ij->j", centered, centered),
        "is explained wholly by the covariates. Leave one of them out.",
    )
    if len(starts) > 1:
        # A variable that ever rises from one sample to the next varies; only the rest are scanned.
        steps = np.delete(observed.values[1:] > observed.values[:-1], starts[1:] - 1, axis=0)
        flat = np.asarray(~steps.any(axis=0))
        values = observed.values[:, flat]
        flat[flat] = ~np.any(
            reduce_runs(np.fmax, values, starts) > reduce_runs(np.fmin, values, starts), axis=0
        )
        _refuse(
            observed,
            flat,
            "never changes within a subject, so it describes subjects rather than samples. Leave "
            "it out of variables=; it can be a covariate.",
        )
