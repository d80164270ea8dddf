"""Turns abundances into log-ratios."""

from typing import Literal

import numpy as np
import pandas as pd

from netfield.containers.container import holding, record_of
from netfield.containers.longitudinal.longitudinal import Longitudinal
from netfield.containers.longitudinal.measurements import Measurements
from netfield.containers.longitudinal.parts import POOL, Parts
from netfield.runtime.arrays import Floats
from netfield.runtime.errors import DataError, listing
from netfield.runtime.settings import number, one_of
from netfield.tables.columns.column import as_column
from netfield.tables.columns.identifiers import positions
from netfield.tables.inputs import Label
from netfield.tables.totals import total_column

_BELOW_LEAST = 0.7  # a Poisson count with this mean is zero half of the time


def log_ratio(
    data: Longitudinal,
    min_prevalence: float = 0.1,
    *,
    reference: Label = None,
    kind: Literal["alr", "clr"] = "alr",
) -> Longitudinal:
    """Pool the rare taxa, replace zeros and take log-ratios, as Zhou et al. (2024) do.

    The rare taxa are summed into one part, named "rare taxa". In every part, the reference
    included, a zero becomes a tenth of that part's least positive abundance. The result
    remembers the parts and their zeros, so that a fit's network does not depend on the reference.
    For several tables, such as bacteria and fungi, take each one's ratios and ``join`` them.

    Parameters
    ----------
    data : Longitudinal
        Counts or relative abundances.
    min_prevalence : float
        A taxon is rare if it is present in less than this share of the samples.
    reference : optional
        The taxon to divide by. By default it is the pool. Where nothing is rare, it is the most
        prevalent taxon, and among equals the one whose log share varies least.
    kind : {"alr", "clr"}
        Additive log-ratios divide by the reference, which then leaves the variables. Centered ones
        divide by the geometric mean of all parts, and keep every part as a variable.

    Returns
    -------
    Longitudinal
        Its ``reference`` names the denominator.

    Raises
    ------
    DataError
        If an abundance is negative, missing or censored, or a sample holds only zeros.
    """
    if not isinstance(data, Longitudinal):
        raise TypeError(
            f"log_ratio takes a netfield.Longitudinal, not a {type(data).__name__}. Make one with "
            "Longitudinal.from_wide or microbiome.read_counts."
        )
    one_of(kind, "kind", ("alr", "clr"))
    if kind == "clr" and reference is not None:
        raise ValueError("Centered log-ratios have no reference; leave it out, or use kind='alr'.")
    _require_abundances(record_of(data))
    counts, taxa = data.values, data.variables
    prevalence = (counts > 0).mean(axis=0)
    kept = (prevalence >= number(min_prevalence, "min_prevalence", 0.0, 1.0)) & (prevalence > 0)
    if reference is not None:
        place = positions(as_column([reference], "reference"), taxa, "the taxa")[0]
        reference, kept[place] = taxa[place], True
        if not prevalence[place]:
            raise DataError(
                f"The reference {reference!r} is absent from every sample. Pick another."
            )
    parts, names = counts[:, kept], taxa[kept].tolist()
    if (pool := counts[:, ~kept].sum(axis=1)).any():
        if POOL in names:
            raise DataError(f"A taxon is named {POOL!r}, as the pool would be. Rename it.")
        parts, names = np.column_stack([parts, pool]), [*names, POOL]
        reference = POOL if reference is None else reference
    if len(names) < 2:
        raise DataError(
            f"A ratio needs two parts, and min_prevalence={min_prevalence:g} leaves one. Lower it."
        )

    least = parts.min(axis=0, where=parts > 0, initial=np.inf)
    logs = np.log(np.where(parts > 0, parts, least / 10))
    place = None
    if kind == "alr":
        place = _steadiest(parts, logs) if reference is None else names.index(reference)
    found = Parts(pd.Index(names), place, logs, parts == 0, _detection_limits(counts))
    return holding(Longitudinal, record_of(data).with_parts(found))


def _detection_limits(counts: Floats) -> Floats:
    """Return for each sample the log abundance below which a part is recorded as zero."""
    least = counts.min(axis=1, where=counts > 0, initial=np.inf)
    if np.all(counts == np.round(counts)):  # one read means the same in every sample
        least[:] = least.min()
    return np.asarray(np.log(_BELOW_LEAST * least))


def _require_abundances(data: Measurements) -> None:
    unknown = np.isnan(data.values) | data.censored_cells
    if unknown.any():
        row, j = np.argwhere(unknown)[0]
        raise DataError(
            f"Taxon {data.variables[j]!r} is missing or censored in {data.name_sample(row)}. "
            "Write 0 for a taxon that was not detected, and drop a sample that was not measured."
        )
    for row, j in np.argwhere(data.values < 0)[:1]:
        raise DataError(
            f"Taxon {data.variables[j]!r} is {data.values[row, j]:g} in {data.name_sample(row)}. "
            "log_ratio takes counts or shares; data that are transformed already need no more."
        )
    if len(empty := np.flatnonzero(~data.values.any(axis=1))):
        raise DataError(
            f"Every taxon is zero in {listing(map(data.name_sample, empty), 5)}, so there is no "
            "ratio to take. Drop such samples."
        )
    if (total := total_column(data.values, data.variables.tolist())) is not None:
        raise DataError(
            f"{total!r} is a total of other taxa, whose reads a log-ratio would count twice. Leave "
            "it out of the variables."
        )


def _steadiest(parts: Floats, logs: Floats) -> int:
    spread = (logs - np.log(parts.sum(axis=1, keepdims=True))).var(axis=0)
    return int(np.lexsort((spread, (parts == 0).sum(axis=0)))[0])
