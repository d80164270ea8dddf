"""Repeats or thins the subjects of a data set, to make a design of another size."""

from dataclasses import replace

import numpy as np
import pandas as pd

from netfield.containers.container import holding, record_of
from netfield.containers.kinds import BySubject, Data
from netfield.containers.longitudinal.longitudinal import MAX_CELLS, Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import (
    positions_within,
    require_panel_size,
    starts_of,
    times_at,
)
from netfield.runtime.arrays import Ints
from netfield.runtime.errors import SizeLimitError
from netfield.runtime.settings import count


def resampled(data: Data, n_subjects: int, rng: np.random.Generator) -> BySubject:
    """Take every subject equally often, give or take one, so that arms keep their shares.

    A subject's copies share its name, which a formula may read, until they are ``renumbered``.
    """
    if not isinstance(data, BySubject):
        raise ValueError(
            f"A {type(data).__name__} has no independent subjects to resample, so leave out "
            "n_subjects. For another size, pass data of that size."
        )
    each, rest = divmod(count(n_subjects, "n_subjects"), len(data.subjects))
    copies = each + (rng.permutation(len(data.subjects)) < rest)
    if isinstance(data, Longitudinal):
        return holding(Longitudinal, _repeated(record_of(data), copies))
    visits = record_of(data)
    require_panel_size(int(copies @ visits.lengths), len(visits.sites), "Lower n_subjects=.")
    return holding(Panel, visits.take(np.repeat(np.arange(len(copies)), copies)))


def renumbered(data: BySubject) -> BySubject:
    numbers = pd.RangeIndex(len(data.subjects))
    return holding(type(data), replace(data._record, subjects=numbers))


def _repeated(data: Measurements, copies: Ints) -> Measurements:
    sizes = np.bincount(data.codes)
    if int(copies @ sizes) * data.values.shape[1] > MAX_CELLS:
        raise SizeLimitError(f"A simulation is limited to {MAX_CELLS:,} values. Lower n_subjects=.")
    subjects, covariates = np.repeat(np.arange(len(copies)), copies), data.covariates
    codes = np.repeat(np.arange(len(subjects)), sizes[subjects])
    rows = starts_of(sizes)[subjects[codes]] + positions_within(sizes[subjects])
    return replace(
        data,
        values=data.values[rows],
        subjects=data.subjects.take(subjects),
        codes=codes,
        clock=times_at(data.clock, data.clock.codes[rows]),
        covariates=None if covariates is None else covariates.take(rows).reset_index(drop=True),
        censored=None if data.censored is None else data.censored[rows],
        parts=tuple(each.take(rows) for each in data.parts),
    )
