"""The forward and backward algorithm over all joint states, on arrays that are checked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netfield.kernels._core import exact as _exact
from netfield.kernels.lasso.logistic_loss import LogisticLoss
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import Run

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
    """The results for some chains, with the rows of each in turn."""

    evidence: Floats  # given the past: log P(alive), and log P(the row's records | alive)
    predicted: Floats  # the law of the joint state given the earlier records, if alive
    smoothed: Floats  # the same, given all the records


def forward_backward(
    records: Records,
    tables: Tables,
    subjects: Ints,
    hidden: Floats,
    *,
    predicted: bool = False,
    smoothed: bool = False,
) -> Pass:
    """Run a chain for each listed subject, with that row of ``hidden`` as further covariates.

    Bit j of a joint state is site j. It is fastest with the subjects sorted by length.
    """
    model = np.append(tables.values, 0.0)[tables.cell_index], tables.recovers, tables.dies
    return Pass(*_exact.Records(*records).laws(subjects, hidden, *model, predicted, smoothed))


class Evaluation(NamedTuple):
    """By subject. ``weights`` is the posterior law over the subtypes and the frailty's nodes."""

    log_likelihood: Floats
    scores: Floats
    weights: Floats


class MixedLikelihood:
    """The likelihood with what is hidden about each subject summed out.

    ``log_weight`` is (subjects, subtypes, nodes), and ``hidden`` has those nodes' features. The
    later subtypes' log shares over the first's are the parameters from ``first_share`` on.
    """

    def __init__(
        self, records: Records, hidden: Floats, log_weight: Floats, first_share: int
    ) -> None:
        self._records = _exact.Records(*records)
        self._nodes = np.ascontiguousarray(hidden), np.ascontiguousarray(log_weight), first_share

    def __call__(self, tables: Tables, blocks: Sequence[Ints], n_jobs: int = 1) -> Evaluation:
        """Threads share out the ``blocks`` of subjects. The rows of any others stay unset."""
        shape = self._nodes[1].shape
        out = np.empty(shape[0]), np.empty((shape[0], len(tables.values))), np.empty(shape)
        arguments = (*self._nodes, *tables, *out)

        def fill(subjects: Ints) -> None:
            self._records.likelihood(subjects, *arguments)

        Run(n_jobs=n_jobs).map(fill, blocks, "")
        return Evaluation(*out)


def joint_states(sites: int) -> Mask:
    """Return the (2^sites, sites) states, in the order of the laws."""
    return np.asarray(np.arange(2**sites)[:, None] >> np.arange(sites) & 1, dtype=bool)


def quadratic_loss(
    center: Floats, value: float, slope: Floats, hessian: Floats, trials: Floats
) -> LogisticLoss:
    """Return a loss's second-order expansion, on which the lasso can be solved."""
    return LogisticLoss(_exact.QuadraticProblem(center, value, slope, hessian), len(center), trials)
