"""Takes off what all subjects share in time: a smooth course, and the effects of single days.

Variables that follow the same course would otherwise seem to be linked.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.longitudinal.hidden.completed_data import CompletedData
from netfield.longitudinal.margins.samples import Samples
from netfield.runtime.arrays import Floats

# The broken line in time gets a piece for so many samples, so it costs few degrees of freedom.
_SAMPLES_A_PIECE, _MOST_PIECES = 80, 6
_LEVEL = 0.001  # of the test for days; strict, since their means cost many degrees of freedom


class Detrended(NamedTuple):
    data: CompletedData
    days: int  # whose means were taken off


def detrended(completed: CompletedData, times: Floats) -> Detrended:
    """Always allow for a smooth course, and for the days if they have effects."""
    completed = replace(completed, samples=_with_broken_lines(completed.samples, times))
    samples = completed.samples
    _, day, sizes = np.unique(times, return_inverse=True, return_counts=True)
    is_repeat = np.append(False, (np.diff(times) == 0) & (np.diff(samples.subject) == 0))
    is_shared = np.bincount(day, ~is_repeat) > 1
    days, spare = int(is_shared.sum()), completed.shape[0] - samples.n_means
    if not 1 < days < spare - 3:
        return Detrended(completed, 0)
    order, starts = np.argsort(day, kind="stable"), np.cumsum(sizes) - sizes

    def by_day(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(values[order], starts))

    rows = np.zeros(samples.values.shape)
    rows[completed.rows] = completed.less_causes(completed.innovations)
    rows[is_repeat | ~is_shared[day]] = 0.0
    rows /= np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    squares = rows**2
    sums, squares, fourths = (by_day(each)[is_shared] for each in (rows, squares, squares**2))
    if not _have_effects(sums, squares, fourths, sizes[is_shared, None].astype(float)):
        return Detrended(completed, 0)

    residuals, others = samples.residuals(completed.mean), (sizes - 1)[day, None]
    centered = residuals - (by_day(residuals) / sizes[:, None])[day]
    centered *= np.sqrt(1 + 1 / np.maximum(others, 1))  # restores their variance
    values = samples.values + np.where(is_shared[day, None], centered - residuals, 0.0)
    return Detrended(replace(completed, samples=samples.filled(values)), days)


def _have_effects(sums: Floats, squares: Floats, fourths: Floats, sizes: Floats) -> bool:
    """Test the products of different subjects' rows on one day, from (days, variables) powers.

    A false edge takes two variables with strong effects, or many with weak ones.
    """
    products = (sums**2 - squares) / sizes
    days, p = products.shape
    errors = np.sqrt(2 * np.sum((squares**2 - fourths) / sizes**2, axis=0).clip(1e-300))
    second = np.sort(products.sum(axis=0) / errors)[-2]
    # With no effects, a z-score is about (chi-square on the days - days) / sqrt(2 days). Two large
    # ones are rarer than one, so Bonferroni's bound on the second largest errs on the safe side.
    of_two = p * special.chdtrc(days, max(days + second * np.sqrt(2 * days), 0.0))
    pooled = products.sum(axis=1)
    of_many = special.ndtr(-pooled.sum() / max(float(np.linalg.norm(pooled)), 1e-300))
    return bool(min(of_two, of_many) < _LEVEL)


def _with_broken_lines(samples: Samples, times: Floats) -> Samples:
    """Add to the mean's design a broken line in the time, and one in the number of the visit."""
    n, design = len(times), samples.design
    visits = np.arange(n) - samples.schedule.starts[samples.subject]
    pieces = min(n // _SAMPLES_A_PIECE, _MOST_PIECES)
    if not pieces:
        return samples
    # Subjects change fastest at the start, as after a birth or a treatment, so the knots crowd
    # there. A single series has seasons instead.
    is_single = len(samples.schedule.sizes) == 1
    shares = (np.arange(pieces) / pieces) ** (1 if is_single else 2)
    clocks = (times, visits) if pieces > 2 and not is_single else (times,)
    lines = np.hstack([np.maximum(x[:, None] - np.quantile(x, shares), 0.0) for x in clocks])
    lines /= np.maximum(np.linalg.norm(lines, axis=0), 1e-300)
    axes, sizes, _ = np.linalg.svd(lines - design @ (design.T @ lines / n), full_matrices=False)
    design = np.hstack([design, axes[:, sizes > 1e-6] * np.sqrt(n)])
    return replace(
        samples,
        columns=np.hstack([design, samples.values]),
        n_means=design.shape[1],
        working_mean=samples.working_mean and replace(samples.working_mean, design=design),
    )
