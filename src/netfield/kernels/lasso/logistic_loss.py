"""Logistic losses over compiled designs, and the lasso solved on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netfield.kernels._core import lasso as _lasso
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import SizeLimitError

# A solve ends when a Newton step lowers the mean objective by less than this. The step is still
# taken, so the error that remains is far smaller.
PATH_TOLERANCE = 1e-8
FINE_TOLERANCE = 1e-15  # near the rounding of doubles, for an estimate that is reported

PathSolver = Callable[[Floats], tuple[Floats, Mask]]


@dataclass(frozen=True)
class Shrinkage:
    """What the lasso does to each parameter: its penalty factor and its lower bound."""

    factor: Floats
    lower: Floats


class LogisticLoss:
    """A summed negative log-likelihood. Penalties and tolerances refer to its mean per trial."""

    def __init__(self, problem: "_lasso._Problem", size: int, trials: Floats) -> None:
        self._problem = problem
        self.size = size
        self.total = float(trials.sum())

    def derivatives(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss, its gradient and its Hessian."""
        return self._problem.derivatives(coef, True)

    def values(self, coef: Floats) -> Floats:
        """Return the loss at each row of coefficients."""
        return self._problem.losses(coef)

    def gradient(self, coef: Floats) -> Floats:
        return self._problem.derivatives(coef, False)[1]

    def path_solver(
        self, shrinkage: Shrinkage, start: Floats, tolerance: float = PATH_TOLERANCE
    ) -> PathSolver:
        """Return a solver for one path, which starts each solve from the last solution.

        Given penalties, it returns a row of coefficients for each, and whether each converged.
        """
        solver = self._problem.walk(
            shrinkage.factor, shrinkage.lower, start, tolerance * self.total
        )

        def advance(penalties: Floats) -> tuple[Floats, Mask]:
            try:
                return solver(np.minimum(penalties, 1e100) * self.total)
            except ValueError as error:
                if "too many nonzero" not in str(error):
                    raise
                raise SizeLimitError(
                    f"The lasso holds at most {_lasso.max_working_set:,} nonzero coefficients; "
                    "use larger penalties."
                ) from None

        return advance

    def solve(
        self, penalty: float, shrinkage: Shrinkage, start: Floats, tolerance: float = FINE_TOLERANCE
    ) -> tuple[Floats, bool]:
        coef, converged = self.path_solver(shrinkage, start, tolerance)(np.array([penalty]))
        return coef[0], bool(converged[0])

    def path_start(self, shrinkage: Shrinkage) -> tuple[float, Floats]:
        """Return the least penalty that keeps every penalized parameter out, and the fit there."""
        coef, _ = self.solve(np.inf, shrinkage, np.zeros(self.size))
        slope = self.gradient(coef) / self.total
        pull = np.where(shrinkage.lower < 0, np.abs(slope), -slope)
        penalized = shrinkage.factor > 0
        largest = np.max(pull[penalized] / shrinkage.factor[penalized], initial=0.0)
        return max(float(largest) * (1 + 1e-7), 1e-12), coef  # the margin is for rounding


class TargetLoss(LogisticLoss):
    """Targets that share their features: logit[v, j] = sum_f features[v, f] coef[index[f, j]].

    An index of -1 leaves the feature out for that target. The counts are (rows, targets), as is
    any offset to the logits.
    """

    _problem: _lasso.TargetProblem

    def __init__(
        self,
        features: Floats,
        index: Ints,
        size: int,
        successes: Floats,
        trials: Floats,
        offset: Floats | None = None,
    ) -> None:
        problem = _lasso.TargetProblem(features, index, size, successes, trials, offset)
        super().__init__(problem, size, trials)

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """Return x' matrix x for the parameters' features x in each row and target with trials."""
        return self._problem.quadratic_forms(matrix)

    def group_scores(self, coef: Floats, starts: Ints) -> Floats:
        """Return the log-likelihood's gradient over each run of rows, starts[g]:starts[g + 1]."""
        scores = self._problem.group_gradients(coef, starts)
        return np.negative(scores, out=scores)


def penalty_grid(largest: float) -> Floats:
    """Return 100 penalties that fall evenly on the log scale, as glmnet's do."""
    return largest * np.logspace(0.0, -4.0, 100)
