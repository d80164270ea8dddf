"""What both panel models predict, score and check, so that their results compare."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from netfield.containers.container import record_of
from netfield.containers.panel.panel import Panel
from netfield.containers.panel.visits import UNKNOWN, Visits
from netfield.inference.check import Diagnostics, Statistic
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.scans import accumulate

_PERIODS = 4


def labelled_risks(visits: Visits, risk: Floats) -> pd.DataFrame:
    """Label (visits, sites) chances of a recorded 1. A subject's first visit is not predicted."""
    labels = [visits.subjects.take(visits.subject), visits.times.labels.take(visits.times.codes)]
    index = pd.MultiIndex.from_arrays(labels, names=["subject", visits.time_name])
    later = visits.position[:, None] > 0
    return pd.DataFrame(np.where(later, risk, np.nan), index, visits.sites.copy())


def log_scores(visits: Visits, risk: Floats) -> Floats:
    """Return the log chance of each cell that is observed after a first visit; NaN elsewhere."""
    scored = (visits.states != UNKNOWN) & (visits.position[:, None] > 0)
    chance = np.where(visits.states == 1, risk, 1 - risk)
    return np.where(scored, np.log(np.maximum(chance, 1e-300)), np.nan)


class Advice(NamedTuple):
    """What a failure of each statistic suggests for one model."""

    prevalence: str
    reversals: str
    runs: str
    spread: str


def _periods(visits: Visits) -> tuple[Ints, list[str]]:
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


def panel_diagnostics(
    visits: Visits, advice: Advice, stepwise: Floats | None = None
) -> Diagnostics:
    """Return the statistics of a panel, and of draws with the same missing cells.

    A statistic sets each visit against those before it. Given ``stepwise``, the number of onsets
    expected at each visit, a draw's visits each follow the observed history and not one another.
    """
    n_rows, n_sites = visits.states.shape
    seen, later = visits.states != UNKNOWN, visits.position > 0
    period, spans = _periods(visits)
    rows = np.flatnonzero(later)
    in_period = sparse.csr_array((np.ones(len(rows)), (period[rows], rows)), (len(spans), n_rows))
    sizes = np.maximum(in_period @ seen, 1).T.ravel()
    # The cell at which a site was last seen; the extra one at the end stands for none.
    last = np.where(seen, np.arange(n_rows)[:, None], -1)
    accumulate(np.maximum, last, last)
    last = np.vstack([np.full(n_sites, -1), last[:-1]])
    found = last >= visits.starts[visits.subject][:, None]
    back = np.append(np.where(found, last * n_sites + np.arange(n_sites), -1), -1)
    first_rows = visits.starts[visits.subject]

    def onsets(states: NDArray[np.int8], fresh: NDArray[np.bool_]) -> Floats:
        return np.asarray(((states == 1) & fresh) @ np.ones(n_sites))

    def history(past: Visits) -> tuple[NDArray[np.bool_], ...]:
        """Mark the cells that follow a 1, that follow a 1 and a 0, and that no 1 precedes."""
        before = np.append(past.states, np.int8(UNKNOWN))[back]
        lapsed = ((before == 0) & (before[back] == 1))[:-1].reshape(n_rows, n_sites)
        fresh = ~np.roll(past.known_since(1), 1, axis=0) & later[:, None]
        return before[:-1].reshape(n_rows, n_sites) == 1, lapsed, fresh

    observed = history(visits)
    counted = onsets(visits.states, observed[2])
    expected = later * (counted.sum() / max(len(rows), 1) if stepwise is None else stepwise)

    def measure(panel: Panel) -> list[Floats]:
        drawn = record_of(panel)
        after_one, lapsed, fresh = history(drawn) if stepwise is None else observed
        zero = drawn.states == 0
        excess = onsets(drawn.states, fresh) - expected
        past = excess if stepwise is None else counted - expected
        lead = np.cumsum(past) - past
        # On its own history, this is the square of each subject's total excess.
        squares = excess @ (excess + 2 * (lead - lead[first_rows]))
        return [
            (in_period @ (drawn.states == 1)).T.ravel() / sizes,
            np.ones(n_rows) @ (zero & after_one),
            np.array([np.count_nonzero(zero & lapsed)], dtype=float),
            np.array([squares / len(visits.lengths)]),
        ]

    sites = visits.sites.tolist()
    levels = [f"{site}, time {span}" for site in sites for span in spans]
    statistics = [
        Statistic(
            "prevalence by time since entry",
            levels,
            "edges",
            advice.prevalence,
            resolution=1 / sizes,
        ),
        Statistic("reversals", sites, "edges", advice.reversals, resolution=1.0),
        Statistic("runs of 1, 0, 0", ["all"], "edges", advice.runs, resolution=1.0),
        Statistic("spread of onsets between subjects", ["all"], "edges", advice.spread),
    ]
    return Diagnostics(statistics, measure)
