"""Rules that choose a penalty along a path, for any penalized model."""

from collections.abc import Sequence

import numpy as np

from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import BoundaryWarning, DataError, NetfieldWarning
from netfield.runtime.settings import number, one_of


def check_penalty(penalty: object, rules: Sequence[str]) -> None:
    """Raise ValueError unless the setting is a nonnegative number, "auto" or one of the rules."""
    if isinstance(penalty, str):
        one_of(penalty, "penalty, if not a number,", ("auto", *rules))
    else:
        number(penalty, "penalty", low=0.0)


def subject_folds(n_subjects: int, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal whole subjects into folds of nearly equal size; return each subject's fold."""
    if n_subjects < n_folds:
        raise DataError(
            f"Cross-validation by subject needs a subject in each of its {n_folds} folds, and "
            f"there are {n_subjects}. Lower folds=, or use penalty='bic' or a number."
        )
    return rng.permutation(n_subjects) % n_folds


def cross_validation_curve(losses: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return mean held-out loss and its standard error from (folds, penalties) summed losses."""
    used = sizes > 0
    share = sizes[used] / sizes.sum()
    by_fold = losses[used] / sizes[used, None]
    mean = share @ by_fold
    return mean, np.sqrt(share @ (by_fold - mean) ** 2 / max(used.sum() - 1, 1))


def best_index(criterion: Floats, error: Floats | None = None) -> int:
    """Return the minimum's place on a falling path; given standard errors, apply the 1-SE rule."""
    best = int(np.argmin(criterion))
    return best if error is None else int(np.argmax(criterion <= criterion[best] + error[best]))


def path_end_warnings(index: int, penalties: Floats, rule: str) -> list[NetfieldWarning]:
    """Warn when a rule chose an end of a falling path."""
    if 0 < index < len(penalties) - 1:
        return []
    end, meaning = (
        ("largest", "it finds no support for any edge")
        if index == 0
        else ("smallest", "a smaller one may be better; pass it as penalty=")
    )
    chosen = f"{rule!r} chose the {end} penalty on the path ({penalties[index]:.3g})"
    return [BoundaryWarning(f"{chosen}: {meaning}.")]
