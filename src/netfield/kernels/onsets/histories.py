"""The loss of hidden onsets taken as known, under either clock, and the lasso solved on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core import histories as _histories
from netfield.kernels.lasso.logistic_loss import LogisticLoss
from netfield.kernels.onsets.posterior import Draw, Quadrature
from netfield.runtime.arrays import Floats, Ints

# By subject and parameter. Single precision halves their cost, and errs far less than sampling.
Scores: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal laws of the parameters."""

    center: Floats
    precision: Floats

    def slope(self, values: Floats) -> Floats:
        """Return the gradient of the log density."""
        return self.precision * (self.center - values)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The visits at which onsets may happen. Subject i has the rows ``starts[i]:starts[i + 1]``.

    The predictor of site j is ``sum_f features[f] * coef[index[f, j]]``, where the features are a
    row's ``covariates`` and then every site's state; an index of -1 leaves one out. The frailty
    multiplies the last ``n_frail`` covariates. A first row counts only ``with_first``.
    """

    starts: Ints
    covariates: Floats
    n_frail: int
    exposure: Floats  # the length of the gap that a row ends; 1 for a step, and for a first row
    index: Ints
    continuous: bool
    with_first: bool

    def problem(
        self, subjects: Ints, onsets: Floats, nodes: Quadrature, prior: Prior
    ) -> "_histories.HistoryProblem":
        """Return the loss of a row of onsets for each listed subject, less the log prior."""
        design = self.starts, self.covariates, self.n_frail, self.exposure, self.index
        histories = subjects, onsets, nodes.starts, nodes.value, nodes.weight
        return _histories.HistoryProblem(
            *design, self.continuous, self.with_first, *histories, prior.center, prior.precision
        )

    def time_at_risk(self, subjects: Ints, onsets: Floats) -> Floats:
        """Return the steps or the exposure, after the first visit, until each onset."""
        elapsed, first = np.cumsum(self.exposure), self.starts[subjects, None]
        until = np.minimum(first + onsets, self.starts[subjects + 1, None] - 1)
        closing = np.ceil(until).astype(np.intp)
        return np.asarray(
            elapsed[closing] - (closing - until) * self.exposure[closing] - elapsed[first]
        )


class HistoryLoss(LogisticLoss):
    """The loss of some subjects' draws together, each with the frailty that was drawn.

    The prior enters the lasso and the derivatives, but not ``values``.
    """

    def __init__(
        self, schedule: Schedule, draws: Sequence[Draw], prior: Prior, subjects: Ints | None = None
    ) -> None:
        kept = np.arange(len(draws[0].onsets)) if subjects is None else subjects
        onsets = np.concatenate([draw.onsets[kept] for draw in draws])
        nodes = Quadrature.at(np.concatenate([draw.frailty[kept] for draw in draws]))
        listed, pooled = (
            np.tile(kept, len(draws)),
            Prior(prior.center, prior.precision * len(draws)),
        )
        problem = schedule.problem(listed, onsets, nodes, pooled)
        super().__init__(problem, len(prior.center), schedule.time_at_risk(listed, onsets))


class HistoryScores:
    """The derivatives of one draw's log-likelihood, averaged over the nodes of its frailties."""

    def __init__(self, schedule: Schedule, draw: Draw, coef: Floats) -> None:
        flat = Prior(coef, np.zeros(len(coef)))
        subjects = np.arange(len(draw.onsets)) % (len(schedule.starts) - 1)  # of a joined draw too
        self._problem = schedule.problem(subjects, draw.onsets, draw.nodes, flat)
        self._coef = coef

    def by_subject(self) -> tuple[Scores, Floats]:
        """Return the (subjects, parameters) scores, and the variance of each count of onsets."""
        return self._problem.scores(self._coef, False)

    def by_node(self) -> Scores:
        """Return the (nodes, parameters) scores, each times its node's weight."""
        return self._problem.scores(self._coef, True)[0]

    def add_information(self, total: Floats) -> None:
        self._problem.add_information(self._coef, total)

    def traces(self, matrix: Floats) -> Floats:
        """Return the trace of a symmetric matrix times each subject's information."""
        return self._problem.traces(self._coef, matrix)
