"""The visits and the end of follow-up that a subject would have had, if it had not died."""

from dataclasses import replace

import numpy as np

from netfield.containers.panel.visits import Visits, times_at
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.tables.columns.column import as_column
from netfield.tables.columns.dates import from_days
from netfield.tables.columns.times import Times, to_times


def as_if_alive(visits: Visits, rng: np.random.Generator) -> Visits:
    """Give each dead subject the later visits, holes and end of one who was followed longer.

    Both are timed from their own first visits. The subject keeps its last covariates.
    """
    if visits.ends is None or visits.died is None or not visits.died.any():
        return visits
    end, entry = visits.ends.time, visits.times.values[visits.starts[:-1]]
    donor = _donors(end - entry, visits.died, rng)
    lent, shift = visits.take(donor), entry - entry[donor]
    moved = lent.times.values + shift[lent.subject]
    is_later = moved > (end + 1e-12 * np.abs(end))[lent.subject]
    owner = lent.subject[is_later]
    places = visits.starts[owner + 1]
    rows = np.insert(np.arange(len(visits.states)), places, places - 1)
    if shift.any():
        times = _read_as(np.insert(visits.times.values, places, moved[is_later]), visits.times)
    else:
        codes = np.insert(visits.times.codes, places, lent.times.codes[is_later])
        times = times_at(visits.times, codes)
    lengths = visits.lengths + np.bincount(owner, minlength=len(end))
    last = times.values[np.cumsum(lengths) - 1]
    return replace(
        visits,
        states=np.insert(visits.states, places, lent.states[is_later], axis=0),
        lengths=lengths,
        times=times,
        covariates={name: values[rows] for name, values in visits.covariates.items()},
        ends=visits.ends._replace(time=np.maximum(end[donor] + shift, last)),
    )


def _donors(followed: Floats, died: Mask, rng: np.random.Generator) -> Ints:
    """Pick anyone who was followed longer, and pick again from there if that one died too.

    This is Efron's redistribution to the right, which draws from the Kaplan-Meier law of the
    planned follow-up. A plain pick among survivors would favor short plans, which more survive.
    """
    order, last = np.lexsort((~died, followed)), len(died) - 1
    rank = np.argsort(order)
    while (goes_on := died[order[rank]] & (rank < last)).any():
        rank[goes_on] = rng.integers(rank[goes_on] + 1, last + 1)
    return np.asarray(order[rank])


def _read_as(values: Floats, known: Times) -> Times:
    dates = known.kind == "date"
    cells = from_days(values) if dates else values
    return to_times(as_column(cells, "times"))
