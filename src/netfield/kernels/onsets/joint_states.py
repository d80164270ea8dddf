"""The forward and backward algorithm over all joint states, on arrays that are checked."""

from typing import NamedTuple

import numpy as np

from netfield.kernels._core import exact as _exact
from netfield.kernels.lasso.logistic_loss import LogisticLoss
from netfield.runtime.arrays import Floats, Ints, Mask

MAX_EXACT_SITES = _exact.max_sites
MAX_TOTAL_RATE = _exact.max_total_rate  # of one state in one gap; past it a chain is given up


class Records(NamedTuple):
    """Subject i has the rows ``starts[i]:starts[i + 1]``, each but the first at a move's end."""

    starts: Ints
    observed: Ints  # (rows, sites), negative where missing
    exposure: Floats  # by row: the time that was lived in its move
    died: Mask  # by subject: whether a death ends its last move
    covariates: Floats  # by row
    first: Floats  # by subject: the covariates of its first states
    continuous: bool


class Tables(NamedTuple):
    """The parameters, and which one stands in each cell of ``exact::Cells``; -1 for none."""

    values: Floats
    cell_index: Ints
    recovers: bool
    dies: bool


class Pass(NamedTuple):
    """The results for some chains. The last three have the rows of each chain in turn."""

    log_likelihood: Floats
    scores: Floats
    evidence: Floats  # given the past: log P(alive), and log P(the row's records | alive)
    predicted: Floats  # the law of the joint state given the earlier records, if alive
    smoothed: Floats  # the same, given all the records


def forward_backward(
    records: Records,
    tables: Tables,
    subjects: Ints,
    hidden: Floats,
    *,
    scores: bool = False,
    predicted: bool = False,
    smoothed: bool = False,
) -> Pass:
    """Run a chain for each listed subject, with that row of ``hidden`` as further covariates.

    Bit j of a joint state is site j. It is fastest with the subjects sorted by length.
    """
    cells = np.append(tables.values, 0.0)[tables.cell_index]
    model = cells, tables.recovers, tables.dies, tables.cell_index, len(tables.values) * scores
    return Pass(*_exact.forward_backward(*records, subjects, hidden, *model, predicted, smoothed))


def joint_states(sites: int) -> Mask:
    """Return the (2^sites, sites) states, in the order of the laws."""
    return np.asarray(np.arange(2**sites)[:, None] >> np.arange(sites) & 1, dtype=bool)


def quadratic_loss(
    center: Floats, value: float, slope: Floats, hessian: Floats, trials: Floats
) -> LogisticLoss:
    """Return a loss's second-order expansion, on which the lasso can be solved."""
    return LogisticLoss(_exact.QuadraticProblem(center, value, slope, hessian), len(center), trials)
