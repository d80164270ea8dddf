"""The statistics by which both panel models are checked, and the data that they are set against.

Each visit is drawn afresh, given those observed before it. Whole histories drawn on the observed
visits would be wrong wherever follow-up depends on the states, as when it ends once every site is
1, or sooner for those who are worse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from netfield.containers.container import holding, record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.inference.advice import Remedy
from netfield.inference.check import Diagnostics, Statistic
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.scans import accumulate

# Working out a visit's law costs far more than drawing from it. So each gets a pool of draws once,
# whose own noise adds 1 part in this many to a statistic's variance.
POOL = 64
_PERIODS = 4


class Remedies(NamedTuple):
    """What answers a failure of each statistic, for one model."""

    prevalence: Remedy
    reversals: Remedy
    runs: Remedy
    spread: Remedy


def from_pool(pool: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Take one of each visit's draws from a (visits, POOL, sites) array."""
    return pool[np.arange(len(pool)), rng.integers(POOL, size=len(pool))]


def periods(visits: Visits) -> tuple[Ints, list[str]]:
    """Cut the later visits into periods of like size, by the time since the first; those get -1."""
    later = visits.position > 0
    elapsed = visits.times.values - visits.times.values[visits.starts[visits.subject]]
    period = np.full(len(later), -1)
    if not later.any():
        return period, []
    ends = np.quantile(elapsed[later], np.arange(1, _PERIODS + 1) / _PERIODS, method="lower")
    period[later] = np.searchsorted(np.unique(ends), elapsed[later])
    spans = (elapsed[period == each] for each in range(period.max() + 1))
    return period, ["-".join(dict.fromkeys([f"{s.min():.4g}", f"{s.max():.4g}"])) for s in spans]


def never_seen_at_one(visits: Visits) -> Mask:
    """Mark the later cells whose site no earlier visit recorded as 1."""
    return ~np.roll(visits.known_since(1), 1, axis=0) & (visits.position > 0)[:, None]


def earlier_records(visits: Visits) -> tuple[Ints, Mask]:
    """Return for each cell the row at which its site was last seen, and whether it ever was."""
    n_rows, n_sites = visits.states.shape
    last = np.where(visits.states != UNKNOWN, np.arange(n_rows)[:, None], -1)
    accumulate(np.maximum, last, last)
    last = np.vstack([np.full(n_sites, -1), last[:-1]])
    return last, last >= visits.starts[visits.subject][:, None]


def _last_records(visits: Visits) -> tuple[Mask, Mask]:
    """Mark the cells whose site was last seen at 1, and those last seen at 1 and then at 0."""
    (n_rows, n_sites), (last, found) = visits.states.shape, earlier_records(visits)
    # The cell at which a site was last seen; the extra one at the end stands for none.
    back = np.append(np.where(found, last * n_sites + np.arange(n_sites), -1), -1)
    before = np.append(visits.states, np.int8(UNKNOWN))[back]
    lapsed = (before == 0) & (before[back] == 1)
    return before[:-1].reshape(n_rows, n_sites) == 1, lapsed[:-1].reshape(n_rows, n_sites)


def panel_diagnostics(
    visits: Visits,
    draw_states: Callable[[np.random.Generator], NDArray[Any]],
    expected: Floats,
    remedies: Remedies,
) -> Diagnostics:
    """Return the statistics of a panel, and of draws with the same missing cells.

    ``expected`` is the number of sites that each visit should record at 1 for the first time.
    """
    n_rows, later = len(visits.states), visits.position > 0
    period, spans = periods(visits)
    rows = np.flatnonzero(later)
    in_period = sparse.csr_array((np.ones(len(rows)), (period[rows], rows)), (len(spans), n_rows))
    sizes = np.maximum(in_period @ (visits.states != UNKNOWN), 1).T.ravel()
    (after_one, lapsed), fresh = _last_records(visits), never_seen_at_one(visits)

    def excess_onsets(states: NDArray[np.int8]) -> Floats:
        return np.asarray(((states == 1) & fresh) @ np.ones(len(visits.sites)) - later * expected)

    observed = excess_onsets(visits.states)
    earlier = np.cumsum(observed) - observed
    earlier -= earlier[visits.starts[visits.subject]]

    def measure(panel: Panel) -> list[Floats]:
        states = record_of(panel).states
        zero, excess = states == 0, excess_onsets(states)
        # For the observed data, this sums the square of each subject's total excess.
        squares = excess @ (excess + 2 * earlier)
        return [
            (in_period @ (states == 1)).T.ravel() / sizes,
            np.ones(n_rows) @ (zero & after_one),
            np.array([np.count_nonzero(zero & lapsed)], dtype=float),
            np.array([squares / len(visits.lengths)]),
        ]

    sites = visits.sites.tolist()
    statistics = [
        Statistic(
            "prevalence by time since entry",
            [f"{site}, time {span}" for site in sites for span in spans],
            "edges",
            "The risk changes with time, or differs between sites, in a way that the model lacks.",
            remedies.prevalence,
            1 / sizes,
        ),
        Statistic(
            "reversals",
            sites,
            "edges",
            "A 1 is followed by a 0 more or less often than the model gives.",
            remedies.reversals,
            1.0,
        ),
        Statistic(
            "runs of 1, 0, 0",
            ["all"],
            "edges",
            "A site that is 0 again at successive visits has more likely recovered than been "
            "misread.",
            remedies.runs,
            1.0,
        ),
        Statistic(
            "spread of onsets between subjects",
            ["all"],
            "edges",
            "Subjects differ in speed more, or less, than the model gives, which can pass for a "
            "network.",
            remedies.spread,
        ),
    ]
    return Diagnostics(
        statistics, measure, lambda rng: holding(Panel, visits.observing(draw_states(rng)))
    )
