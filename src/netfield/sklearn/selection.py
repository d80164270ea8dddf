"""How the cross-validated estimators lay out their penalties, and choose among them."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from netfield.kernels import checks
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run
from netfield.runtime.settings import LIMITS, count, number


def falling_alphas(alphas: ArrayLike, eps: float, largest: Callable[[], float]) -> Floats:
    """Return the given penalties; or so many, from the largest that matters to ``eps`` of it."""
    if np.ndim(alphas):
        given = checks.floats(alphas, "alphas", (None,), low=0.0)
        count(len(given), "The number of alphas", most=LIMITS["n_penalties"])
        return -np.sort(-given)
    size = count(alphas, "alphas, if not a list,", most=LIMITS["n_penalties"])
    return max(largest(), 1e-12) * np.geomspace(1.0, number(eps, "eps", 1e-100, 1.0), size)


def cross_validate(
    alphas: Floats,
    score: Callable[[Ints, Ints], Floats],
    splits: Iterable[tuple[Ints, Ints]],
    n_jobs: int | None,
) -> tuple[float, dict[str, Floats]]:
    """Return the largest penalty with the best mean score, and the table of the scores."""
    run = Run(n_jobs=1 if n_jobs is None else n_jobs)
    scores = np.array(run.map(lambda split: score(*split), splits, "Folds"))
    count(len(scores), "The number of splits in cv")
    means = scores.mean(axis=0)
    table = {f"split{k}_test_score": row for k, row in enumerate(scores)}
    table |= {"alphas": alphas, "mean_test_score": means, "std_test_score": scores.std(axis=0)}
    return float(alphas[means.argmax()]), table
