"""The loss of hidden onsets taken as known, under either clock, and the lasso solved on it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from netfield.kernels._core import histories as _histories
from netfield.kernels.lasso.logistic_loss import LogisticLoss
from netfield.runtime.arrays import Floats, Ints

# By subject and parameter. Single precision halves their cost, and errs far less than sampling.
Scores: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal laws of the parameters."""

    center: Floats
    precision: Floats

    def log_density(self, values: Floats) -> float:
        """Up to a constant."""
        return float(-self.precision @ (values - self.center) ** 2 / 2)

    def slope(self, values: Floats) -> Floats:
        """Return the gradient of the log density."""
        return self.precision * (self.center - values)


class Histories(NamedTuple):
    """A row of ``onsets`` for each listed subject, which counts once at each of its nodes.

    History h has the nodes ``starts[h]:starts[h + 1]``: weighted rows of ``hidden`` values.
    """

    subjects: Ints
    onsets: Floats
    starts: Ints
    hidden: Floats
    weight: Floats

    @classmethod
    def known(cls, subjects: Ints, onsets: Floats, hidden: Floats) -> "Histories":
        """Return histories with one node each."""
        return cls(subjects, onsets, np.arange(len(subjects) + 1), hidden, np.ones(len(subjects)))


@dataclass(frozen=True, eq=False)
class Schedule:
    """The visits at which onsets may happen. Subject i has the rows ``starts[i]:starts[i + 1]``.

    The predictor of site j is ``sum_f features[f] * coef[index[f, j]]``, where the features are a
    row's ``covariates`` and then every site's state; an index of -1 leaves one out. A node's hidden
    values multiply the last covariates. A first row counts only ``with_first``, and the sites
    before ``first_target`` are only sources.
    """

    starts: Ints
    covariates: Floats
    exposure: Floats  # the length of the gap that a row ends; 1 for a step, and for a first row
    index: Ints
    continuous: bool
    with_first: bool = False
    first_target: int = 0

    def problem(self, histories: Histories, prior: Prior) -> "_histories.HistoryProblem":
        """Return the loss of the histories, less the log prior."""
        design = self.starts, self.covariates, self.first_target, self.exposure, self.index
        return _histories.HistoryProblem(
            *design, self.continuous, self.with_first, *histories, prior.center, prior.precision
        )

    def time_at_risk(self, histories: Histories) -> Floats:
        """Return the steps or the exposure, after the first visit, until each target's onset."""
        subjects, onsets = histories.subjects, histories.onsets[:, self.first_target :]
        elapsed, first = np.cumsum(self.exposure), self.starts[subjects, None]
        until = np.minimum(first + onsets, self.starts[subjects + 1, None] - 1)
        closing = np.ceil(until).astype(np.intp)
        return np.asarray(
            elapsed[closing] - (closing - until) * self.exposure[closing] - elapsed[first]
        )


class HistoryLoss(LogisticLoss):
    """The prior enters the lasso and the derivatives, but not ``values``."""

    def __init__(self, schedule: Schedule, histories: Histories, prior: Prior) -> None:
        problem = schedule.problem(histories, prior)
        super().__init__(problem, len(prior.center), schedule.time_at_risk(histories))


class HistoryScores:
    """The derivatives of each history's log-likelihood, averaged over its nodes."""

    def __init__(self, schedule: Schedule, histories: Histories, coef: Floats) -> None:
        self._problem = schedule.problem(histories, Prior(coef, np.zeros(len(coef))))
        self._coef = coef

    def add_scores(self, total: Scores, by_node: bool = False) -> None:
        """Add to a row for each history; or for each node, times its weight."""
        self._problem.add_scores(self._coef, by_node, total)

    def add_information(self, total: Floats) -> None:
        self._problem.add_information(self._coef, total)

    def traces(self, matrix: Floats) -> Floats:
        """Return the trace of a symmetric matrix times each history's information."""
        return self._problem.traces(self._coef, matrix)
