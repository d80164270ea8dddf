"""The settings of the two lasso-penalized network models, and their choice of the penalty."""

import itertools
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from netfield.containers.panel.panel import Panel
from netfield.formulas.design import Covariates
from netfield.inference.fit import Fit
from netfield.inference.model import Model
from netfield.inference.path import PenaltyPath
from netfield.inference.penalty import (
    best_index,
    check_penalty,
    cross_validation_curve,
    path_end_warnings,
    subject_folds,
)
from netfield.kernels.lasso.logistic_loss import (
    PATH_TOLERANCE,
    LogisticLoss,
    Shrinkage,
    Walk,
    penalty_grid,
)
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import ConvergenceWarning, NetfieldWarning
from netfield.runtime.run import Run
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import Pairs

_Fit = TypeVar("_Fit", bound=Fit)

# The path is walked in stretches. It ends once the criterion's minimum is well behind, because the
# smallest penalties cost the most. The information criteria are bumpy, so they get more time.
# Only the published methods walk their last stretch to its end.
_STRETCH = 10
_PATIENCE = {"cv": 10, "cv-1se": 10, "gcv": 20, "bic": 20, "ebic": 20}
_FOLD_GAIN = 1e-3  # in log-likelihood: a fold only ranks penalties, so such a step may be its last
_KEPT_SOLVERS = 21  # each holds a Gram matrix, so further folds start afresh each time


class Problem(Protocol):
    """Data whose loss the lasso can minimize, whole or with some subjects held out."""

    @property
    def n_subjects(self) -> int: ...

    def loss(self) -> LogisticLoss: ...

    def split(self, fold_of_subject: Ints, /) -> Iterable[tuple[LogisticLoss, LogisticLoss]]:
        """Return each fold's training and test loss."""


@dataclass(frozen=True, eq=False)
class Choice(PenaltyPath):
    """A path, with the lasso's estimate at the chosen penalty."""

    coef: Floats
    warnings: tuple[NetfieldWarning, ...] = ()


@dataclass(eq=False)
class _Walker:
    """Goes down the path on training data, scoring each solution on test data."""

    train: LogisticLoss
    test: LogisticLoss
    shrinkage: Shrinkage
    coef: Floats
    tolerance: float
    keeps_solver: bool
    converged: bool = True
    path: list[Floats] = field(default_factory=list)  # the parts of the last stretch
    losses: list[float] = field(default_factory=list)  # over all so far
    _solved: int = 0
    _solver: Walk | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def advance(self, penalties: Floats, most: int) -> None:
        """Solve for at most so many more of these, and score the stretch once it is whole."""
        with self._lock:
            left = penalties[self._solved :]
            if not len(left):
                return
            if self._solved == len(self.losses):
                self.path = []
            solver = self._solver or self.train.walk(self.shrinkage, self.coef, self.tolerance)
            path, converged = solver(left[:most])
            self.coef, self._solver = path[-1], solver if self.keeps_solver else None
            self.path.append(path)
            self._solved += len(path)
            self.converged &= bool(converged.all())
            if self._solved == len(penalties):
                self.losses.extend(self.test.values(np.vstack(self.path)).tolist())


@dataclass(frozen=True, eq=False, kw_only=True)
class LassoNetworkModel(Model[Panel, _Fit]):
    """The settings that the autologistic and the hidden Markov network share."""

    _container = Panel

    covariates: Covariates = None
    site_covariates: Covariates = None
    network: Pairs | None = None
    penalty: float | str = "auto"
    nonnegative: bool = False
    folds: int = 10
    ebic_gamma: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_penalty(self.penalty, tuple(_PATIENCE))
        one_of(self.nonnegative, "nonnegative", (False, True))
        count(self.folds, "folds", least=2)
        number(self.ebic_gamma, "ebic_gamma", low=0.0)

    def _shrinkage(self, size: int, n_free: int) -> Shrinkage:
        """Penalize, and bound if asked, all parameters after the first ``n_free``."""
        edge = np.arange(size) >= n_free
        return Shrinkage(edge.astype(float), np.where(edge & self.nonnegative, 0.0, -np.inf))

    def _choose_penalty(
        self,
        problem: Problem,
        shrinkage: Shrinkage,
        run: Run,
        auto: str = "cv",
        *,
        tolerance: float = PATH_TOLERANCE,
        folds: Ints | None = None,
        head_start: Callable[[Choice], object] | None = None,
    ) -> Choice:
        """``auto`` is the rule that "auto" stands for; ``folds`` are drawn unless given.

        With a second job, ``head_start`` gets the likely choice while the last stretch confirms it.
        """
        loss = problem.loss()
        if not isinstance(self.penalty, str) or not shrinkage.factor.any():
            penalty = 0.0 if isinstance(self.penalty, str) else float(self.penalty)
            coef, _ = loss.solve(penalty, shrinkage, np.zeros(loss.size))
            columns = _describe(np.array([penalty]), coef[None], loss.values(coef[None]), shrinkage)
            return Choice(penalty, None, columns, coef)

        rule = auto if self.penalty == "auto" else self.penalty
        if rule.startswith("cv") and folds is None:
            folds = subject_folds(problem.n_subjects, self.folds, run.rng)
        top, parts = run.both(
            lambda: loss.path_start(shrinkage),
            lambda: [] if folds is None else list(problem.split(folds)),
        )
        largest, start = top
        grid, pairs = penalty_grid(largest), [(loss, loss), *parts]
        in_folds = tolerance if self.method == "paper" else max(tolerance, _FOLD_GAIN / loss.total)
        walkers = [
            _Walker(*pair, shrinkage, start, in_folds if k else tolerance, k < _KEPT_SOLVERS)
            for k, pair in enumerate(pairs)
        ]
        held_out = np.array([walker.test.total for walker in walkers[1:]])
        path, threads = np.empty((0, loss.size)), Run(n_jobs=run.n_jobs)
        # Short turns share out more evenly among threads. A solver that is kept cannot tell.
        turns = 2 if len(walkers) > _KEPT_SOLVERS else 5 if run.n_jobs > 1 else 1
        end, extra = _STRETCH, list[Callable[[], object]]()
        for _ in run.track(itertools.count(), "Penalties"):
            steps = [partial(each.advance, grid[:end], _STRETCH // turns) for each in walkers]
            tasks: list[Callable[[], object]] = [*extra, *turns * steps]
            threads.map(lambda task: task(), tasks, "Folds")
            path = np.vstack([path, *walkers[0].path])
            losses = np.array([walker.losses for walker in walkers])
            columns = _describe(grid[:end], path, losses[0], shrinkage)
            if rule.startswith("cv"):
                curve = cross_validation_curve(2 * losses[1:], held_out)
                columns["criterion"], columns["se"] = curve
            else:
                columns["criterion"] = self._information(rule, path, losses[0], loss.total)
            due = min(best_index(columns["criterion"]) + _PATIENCE[rule] + 1, len(grid)) - end
            best = best_index(columns["criterion"], columns["se"] if rule == "cv-1se" else None)
            choice = Choice(float(grid[best]), rule, columns, path[best])
            if due <= 0:
                break
            is_last = due < _STRETCH and run.n_jobs > 1
            extra = [partial(head_start, choice)] if head_start and is_last else []
            end += _STRETCH if self.method == "paper" else min(due, _STRETCH)
        warnings = path_end_warnings(best, grid, rule)
        if not all(walker.converged for walker in walkers):
            warnings.append(ConvergenceWarning("The lasso did not converge all along its path."))
        return replace(choice, warnings=tuple(warnings))

    def _information(self, rule: str, path: Floats, losses: Floats, rows: float) -> Floats:
        df = np.count_nonzero(path, axis=1)
        if rule == "gcv":
            return np.asarray(2 * losses / rows / np.maximum(1 - df / rows, 1e-12) ** 2)
        extension = 2 * self.ebic_gamma * np.log(path.shape[1]) if rule == "ebic" else 0.0
        return np.asarray(2 * losses + df * (np.log(rows) + extension))


def _describe(
    penalties: Floats, path: Floats, losses: Floats, shrinkage: Shrinkage
) -> dict[str, Any]:
    n_edges = np.count_nonzero(path[:, shrinkage.factor > 0], axis=1)
    return {"penalty": penalties, "n_edges": n_edges, "deviance": 2 * losses}
