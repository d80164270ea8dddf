"""The settings of the two lasso-penalized network models, and their choice of the penalty."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, Literal, Protocol, TypeVar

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
    PathSolver,
    Shrinkage,
    penalty_grid,
)
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import ConvergenceWarning, NetfieldWarning
from netfield.runtime.run import Run
from netfield.runtime.settings import count, number, one_of
from netfield.tables.inputs import Pairs

_Fit = TypeVar("_Fit", bound=Fit)

# For each rule, how many penalties in a row must fail to improve on the best before the search
# ends. Ten span a factor of 2.5. An information criterion jumps as each edge enters, so it gets 20.
_PATIENCE = {"cv": 10, "cv-1se": 10, "gcv": 20, "bic": 20, "ebic": 20}
_BATCH = 10  # penalties solved between two looks at the criterion: the least patience
# A fold's solve ends with a step that gains less log-likelihood than this, which is far below the
# differences between penalties that the folds are there to rank.
_FOLD_GAIN = 1e-3
_KEPT_SOLVERS = 21  # the whole data and 20 folds; each holds a Gram matrix, so this bounds memory


class LassoData(Protocol):
    """Data whose loss the lasso can minimize, whole or with some subjects held out."""

    @property
    def n_subjects(self) -> int: ...

    def loss(self) -> LogisticLoss: ...

    def split(self, fold_of_subject: Ints, /) -> Iterable[tuple[LogisticLoss, LogisticLoss]]:
        """Return each fold's training and test loss."""


@dataclass(frozen=True, eq=False)
class ChosenLasso(PenaltyPath):
    """A path, with the lasso's estimate at the chosen penalty."""

    coef: Floats
    warnings: tuple[NetfieldWarning, ...] = ()


@dataclass(eq=False)
class _ScoredPath:
    """The lasso's path on training data, and the loss of each solution on test data.

    ``coef`` is the last solution, from which the next solve starts.
    """

    train: LogisticLoss
    test: LogisticLoss
    shrinkage: Shrinkage
    coef: Floats
    tolerance: float
    keeps_solver: bool
    converged: bool = True
    _solver: PathSolver | None = None

    def extend(self, penalties: Floats) -> tuple[Floats, Floats]:
        """Return the solutions at the next penalties, and their test losses."""
        solver = self._solver or self.train.path_solver(self.shrinkage, self.coef, self.tolerance)
        solutions, converged = solver(penalties)
        self.coef, self._solver = solutions[-1], solver if self.keeps_solver else None
        self.converged &= bool(converged.all())
        return solutions, self.test.values(solutions)


@dataclass(frozen=True, eq=False)
class _EarlyStopping:
    """Ends the search once the criterion's minimum is ``patience`` penalties behind.

    The smallest penalties cost the most, and are seldom chosen. With ``whole_batches``, as under
    ``method="paper"``, the last batch is not cut short.
    """

    grid: Floats
    patience: int
    whole_batches: bool

    def next_batch(self, criterion: Floats) -> Floats:
        """Return the penalties to solve next, given the criterion so far; none to stop."""
        solved = len(criterion)
        wanted = best_index(criterion) + self.patience + 1 - solved if solved else _BATCH
        size = _BATCH if self.whole_batches and wanted > 0 else min(max(wanted, 0), _BATCH)
        return self.grid[solved : solved + size]


@dataclass(frozen=True, eq=False, kw_only=True)
class LassoNetworkModel(Model[Panel, _Fit]):
    """The settings that the autologistic and the hidden Markov network share."""

    _container = Panel

    covariates: Covariates = None
    site_covariates: Covariates = None
    network: Pairs | None = None
    penalty: float | Literal["auto", "cv", "cv-1se", "gcv", "bic", "ebic"] = "auto"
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
        data: LassoData,
        shrinkage: Shrinkage,
        run: Run,
        auto: str = "cv",
        *,
        tolerance: float = PATH_TOLERANCE,
    ) -> ChosenLasso:
        """Solve the lasso at falling penalties, and take the best by the model's rule.

        ``auto`` is the rule that "auto" stands for. A penalty given as a number is the only one.
        """
        loss = data.loss()
        if not isinstance(self.penalty, str) or not shrinkage.factor.any():
            penalty = 0.0 if isinstance(self.penalty, str) else float(self.penalty)
            coef, _ = loss.solve(penalty, shrinkage, np.zeros(loss.size))
            columns = _describe(np.array([penalty]), coef[None], loss.values(coef[None]), shrinkage)
            return ChosenLasso(penalty, None, columns, coef)

        rule = auto if self.penalty == "auto" else self.penalty
        folds = []
        if rule.startswith("cv"):
            folds = list(data.split(subject_folds(data.n_subjects, self.folds, run.rng)))
        largest, start = loss.path_start(shrinkage)
        grid, published = penalty_grid(largest), self.method == "paper"
        in_folds = tolerance if published else max(tolerance, _FOLD_GAIN / loss.total)
        paths = [  # that of the whole data, then each fold's
            _ScoredPath(*pair, shrinkage, start, in_folds if k else tolerance, k < _KEPT_SOLVERS)
            for k, pair in enumerate([(loss, loss), *folds])
        ]
        held_out = np.array([test.total for _, test in folds])

        stopping, threads = _EarlyStopping(grid, _PATIENCE[rule], published), Run(n_jobs=run.n_jobs)
        coefs, losses = np.empty((0, loss.size)), np.empty((len(paths), 0))
        columns = {"criterion": np.empty(0)}
        with run.counter("Penalties", None) as advance:
            while len(batch := stopping.next_batch(columns["criterion"])):
                solutions, scores = zip(
                    *threads.map(methodcaller("extend", batch), paths, "Folds"), strict=True
                )
                coefs, losses = np.vstack([coefs, solutions[0]]), np.hstack([losses, scores])
                columns = _describe(grid[: len(coefs)], coefs, losses[0], shrinkage)
                if folds:
                    curve = cross_validation_curve(2 * losses[1:], held_out)
                    columns["criterion"], columns["se"] = curve
                else:
                    columns["criterion"] = self._information_criterion(
                        rule, coefs, losses[0], loss.total
                    )
                advance()

        best = best_index(columns["criterion"], columns["se"] if rule == "cv-1se" else None)
        warnings = path_end_warnings(best, grid, rule)
        if not all(path.converged for path in paths):
            warnings.append(ConvergenceWarning("The lasso did not converge all along its path."))
        return ChosenLasso(float(grid[best]), rule, columns, coefs[best], tuple(warnings))

    def _information_criterion(
        self, rule: str, path: Floats, losses: Floats, rows: float
    ) -> Floats:
        """Return GCV, BIC or EBIC along a path, with each nonzero coefficient a parameter."""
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
