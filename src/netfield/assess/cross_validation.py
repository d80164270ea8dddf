"""Scores models on data that they were not fitted to."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from netfield.assess.folds import Folds, deal
from netfield.assess.rare import units_to_keep
from netfield.containers.container import cells_of
from netfield.containers.kinds import BySubject, Data
from netfield.containers.missing import CARRIED
from netfield.formulas.terms import MissingCovariateError
from netfield.inference.model import Model
from netfield.inference.refits import Refitter
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    NetfieldWarning,
    listing,
)
from netfield.runtime.rng import Rng
from netfield.runtime.run import Run, attend
from netfield.runtime.settings import count

NO_NETWORK = "no network"

_Held = tuple[Floats, tuple[NetfieldWarning, ...]]


def cross_validate(
    models: Model[Any, Any] | Mapping[str, Model[Any, Any]],
    data: Data,
    folds: int = 5,
    rng: Rng = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Ask whether the network helps to predict, and which model predicts better.

    Each fold holds out whole subjects; of a single series, blocks of time; of a field, whole maps,
    or blocks of sites where the maps are too few or have intercepts of their own; of a graph,
    outcomes. All models get the same folds, and are scored on the cells that all of them predict. A
    unit that no fit to the others could predict, as one alone in its category, stays in every fit,
    with a warning.

    Parameters
    ----------
    models : model, or mapping of models by name
        "no network" is the first of them, with the same covariates and no edges.
    data : Panel, Field, Graph or Longitudinal
    folds : int
    rng : int or numpy.random.Generator, optional
        Seeds the folds and the fits.
    n_jobs : int
        Threads to use; -1 for every core. The result does not depend on it.
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook once the work proves slow.

    Returns
    -------
    DataFrame
        A row for each model, and one for "no network". ``score`` is the held-out `Fit.score`, and
        ``gain`` its excess over "no network". ``se`` and ``gain_se`` come from the variation
        between the units that were held out; the latter is paired. Higher is better.

    Raises
    ------
    ValueError
        If the models' scores are on different scales, as when only one censors zeros.
    """
    named = dict(models) if isinstance(models, Mapping) else {type(models).__name__: models}
    if not named or NO_NETWORK in named:
        raise ValueError(f"models must hold at least one model, and none named {NO_NETWORK!r}.")
    run, folds = Run(rng, n_jobs, progress), count(folds, "folds", least=2)

    def hold_out_each() -> tuple[Folds, dict[str, list[_Held]]]:
        refitters = {name: Refitter(model, data) for name, model in named.items()}
        _require_one_scale({name: each.scale_of_scores for name, each in refitters.items()})
        refitters[NO_NETWORK] = next(iter(refitters.values()))
        dealt, seeds = deal(data, folds, run.rng), run.rng.integers(2**63, size=folds).tolist()

        def held_out(task: tuple[str, int]) -> _Held | DataError:
            name, fold = task
            try:
                return refitters[name].held_out(dealt.held(fold), seeds[fold], name != NO_NETWORK)
            except MissingCovariateError:
                raise
            except DataError as error:
                return DataError(f"In fold {fold + 1} of {name!r}: {error}")

        done: dict[tuple[str, int], _Held] = {}
        retries = [units_to_keep(list(named.values()), data, dealt, k) for k in range(folds)]
        pending = list(range(folds))
        while pending:
            tasks, errors = [(n, k) for n in refitters for k in pending], dict[int, DataError]()
            for task, outcome in zip(tasks, run.map(held_out, tasks, "Folds"), strict=True):
                if isinstance(outcome, DataError):
                    errors.setdefault(task[1], outcome)
                else:
                    done[task] = outcome
            for fold, error in errors.items():
                dealt = _holding_fewer(dealt, fold, retries[fold], error)
            pending = list(errors)
        return dealt, {name: [done[name, k] for k in range(folds)] for name in refitters}

    dealt, results = attend(hold_out_each, cells_of(data))
    scores = np.array([dealt.gather([part for part, _ in each]) for each in results.values()])
    scored = ~np.isnan(scores).any(axis=0)
    if len(np.unique(dealt.unit[scored])) < 2:
        raise DataError("Too few held-out cells can be predicted to compare the models on them.")
    for name, each in results.items():
        for doubt in _pooled_warnings(name, [doubts for _, doubts in each]):
            warnings.warn(doubt, stacklevel=2)
    if len(kept := np.flatnonzero(dealt.fold_of_unit < 0)):
        names = (
            f" ({listing(map(repr, data.subjects[kept].tolist()))})"
            if isinstance(data, BySubject) and dealt.by_subject
            else ""
        )
        message = (
            f"Not scored: {len(kept)} of {len(dealt.fold_of_unit)} {dealt.noun}{names}. Each has a "
            "rare category, or ends the range of a covariate, so that a fit without it could not "
            "be made or could not predict it. Those stayed in every fit."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    cells, unit = scores[:, scored], dealt.unit[scored]
    rows = [(*_mean(row, unit), *_mean(row - cells[-1], unit)) for row in cells]
    index = pd.Index(list(results), name="model")
    return pd.DataFrame(rows, index, ["score", "se", "gain", "gain_se"])


def _holding_fewer(dealt: Folds, fold: int, retries: Iterator[Ints], error: DataError) -> Folds:
    """Keep more of a failed fold's units in its fit; raise its error if that cannot help."""
    for units in retries:
        if np.any(dealt.fold_of_unit[units] == fold):
            if np.any((fewer := dealt.keeping(units)).fold_of_unit == fold):
                return fewer
            break
    raise error


def _require_one_scale(scales: dict[str, str]) -> None:
    if len(set(scales.values())) > 1:
        each = "; ".join(f"{name!r} scores {scale}" for name, scale in scales.items())
        raise ValueError(
            f"These models' scores are on different scales, so they cannot be ranked: {each}. Give "
            "them the same compositional= and zeros=."
        )


def _mean(scores: Floats, unit: Ints) -> tuple[float, float]:
    """Return the mean of the cells, and its standard error with the units as clusters."""
    mean, units = float(scores.mean()), np.count_nonzero(np.bincount(unit))
    totals = np.bincount(unit, scores - mean)
    return mean, float(np.sqrt(totals @ totals * units / (units - 1)) / len(scores))


def _pooled_warnings(
    name: str, by_fold: list[tuple[NetfieldWarning, ...]]
) -> list[NetfieldWarning]:
    """Return one warning for the folds that did not converge, and one if values were carried.

    The other doubts concern a fit's intervals and assumptions, on which a held-out score does not
    rest.
    """
    failed = [[w for w in doubts if isinstance(w, ConvergenceWarning)] for doubts in by_fold]
    firsts = [doubts[0] for doubts in failed if doubts]
    pooled = [w for doubts in by_fold for w in doubts if CARRIED in str(w)][:1]
    if firsts:
        message = f"{name!r} did not converge in {len(firsts)} of {len(by_fold)} folds. {firsts[0]}"
        pooled.append(ConvergenceWarning(message))
    return pooled
