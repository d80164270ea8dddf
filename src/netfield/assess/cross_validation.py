"""Scores models on data that they were not fitted to."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from netfield.assess.folds import Folds, deal
from netfield.containers.container import cells_of
from netfield.containers.kinds import Data
from netfield.inference.model import Model
from netfield.inference.refits import Refitter
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import ConvergenceWarning, DataError, NetfieldWarning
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
    or blocks of sites where the maps are too few; of a graph, outcomes. All models get the same
    folds, and are scored on the cells that every one of them predicts.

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

        def held_out(task: tuple[str, int]) -> _Held:
            name, fold = task
            try:
                return refitters[name].held_out(dealt.held(fold), seeds[fold], name != NO_NETWORK)
            except DataError as error:
                raise DataError(f"In fold {fold + 1} of {name!r}: {error}") from None

        done = iter(run.map(held_out, [(n, k) for n in refitters for k in range(folds)], "Folds"))
        return dealt, {name: [next(done) for _ in range(folds)] for name in refitters}

    dealt, results = attend(hold_out_each, cells_of(data))
    scores = np.array([dealt.gather([part for part, _ in each]) for each in results.values()])
    scored = ~np.isnan(scores).any(axis=0)
    if len(np.unique(dealt.unit[scored])) < 2:
        raise DataError("Too few held-out cells can be predicted to compare the models on them.")
    for name, each in results.items():
        for doubt in _pooled_warnings(name, [doubts for _, doubts in each]):
            warnings.warn(doubt, stacklevel=2)
    cells, unit = scores[:, scored], dealt.unit[scored]
    rows = [(*_mean(row, unit), *_mean(row - cells[-1], unit)) for row in cells]
    index = pd.Index(list(results), name="model")
    return pd.DataFrame(rows, index, ["score", "se", "gain", "gain_se"])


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


def _pooled_warnings(name: str, by_fold: list[tuple[NetfieldWarning, ...]]) -> list[Warning]:
    """Return one warning for the folds that did not converge.

    The other doubts concern a fit's intervals and assumptions, on which a held-out score does not
    rest.
    """
    failed = [[w for w in doubts if isinstance(w, ConvergenceWarning)] for doubts in by_fold]
    firsts = [doubts[0] for doubts in failed if doubts]
    if not firsts:
        return []
    message = f"{name!r} did not converge in {len(firsts)} of {len(by_fold)} folds. {firsts[0]}"
    return [ConvergenceWarning(message)]
