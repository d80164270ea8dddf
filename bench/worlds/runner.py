"""Runs a world: draw data, analyze them, follow the advice to its end, and score both results."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import netfield as nf

ALPHA = 0.05
DRAWS = 99  # of a check
SEED = 2026
MOST_ROUNDS = 12  # advice that goes on longer counts as an error


class Analysis(NamedTuple):
    """What a user has after one fit or test.

    ``findings`` has a row for each candidate effect: whether it is ``found``, its ``estimate``,
    ``lower`` and ``upper``, and its ``truth``. That is 0 for no effect, and NaN for an effect
    whose size the model cannot state. Rows with the same index are one edge.
    """

    findings: pd.DataFrame
    warnings: Sequence[Warning]
    advice: Mapping[str, Any]
    check: Callable[[], Any]


@dataclass(frozen=True)
class World:
    """A row of the study.

    ``data(rng)`` draws a container, ``model()`` makes the starting model, and
    ``analyze(model, data, truth, rng)`` returns an ``Analysis``. The share of replicates whose
    advice reaches a ``watched`` setting gets a column.
    """

    name: str
    description: str
    data: Callable
    model: Callable
    truth: Any
    analyze: Callable[..., Analysis]
    targets: Sequence
    replicates: int = 100
    watched: Sequence[str] = ()


def of_fit(fit, findings, rng):
    """Return a fit's analysis. Its check runs once, and only if it is asked for."""
    check = cache(lambda: fit.check(draws=DRAWS, rng=rng, progress=False))
    return Analysis(findings, fit.warnings, fit.advice, check)


def edge_findings(edges, truth):
    """Return the findings of an edge table, given the true effects as a [source, target] matrix."""
    source, target = edges["source"].to_numpy(int), edges["target"].to_numpy(int)
    table = edges[["estimate", "lower", "upper"]].assign(
        found=edges["fdr"] <= ALPHA, truth=truth[source, target]
    )
    return table.set_axis(source * len(truth) + target)


def effect_findings(fit, name, pvalue, truth):
    """Return the findings of a model that has one effect of neighbors."""
    row = {"estimate": fit.params[name], **fit.conf_int().loc[name]}
    return pd.DataFrame([row | {"found": pvalue <= ALPHA, "truth": truth}])


def study(world, replicates, n_jobs):
    """Return a row for each replicate. Its numbers depend on the seed and its index alone."""
    tasks = (delayed(_replicate)(world, index) for index in range(replicates))
    return pd.DataFrame(Parallel(n_jobs)(tasks))


def _replicate(world, index):
    rng, start, outcome = np.random.default_rng([SEED, index]), time.process_time(), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nf.NetfieldWarning)  # they are read from the result
        try:
            for measures in _measures(world, rng):
                outcome |= measures
        except Exception as error:  # what was measured before it still counts
            outcome["error"] = f"{type(error).__name__}: {error}"
    return outcome | {"CPU seconds": time.process_time() - start}


def _measures(world, rng):
    data, model = world.data(rng), world.model()
    analysis = world.analyze(model, data, world.truth, rng)
    yield _default_measures(analysis)
    reached = {}
    for _ in range(MOST_ROUNDS):
        advice = analysis.advice or analysis.check().advice
        reached |= advice
        yield {"Advised": bool(reached)}
        if not advice:
            break
        model = model.replace(**advice)
        analysis = world.analyze(model, data, world.truth, rng)
    else:
        raise RuntimeError(f"The advice did not end; it last gave {advice}.")
    yield {f"Reaches {setting}": setting in reached for setting in world.watched}
    yield {"advice": ", ".join(f"{name}={reached[name]!r}" for name in sorted(reached))}
    yield _final_measures(analysis.findings)


def _edges_found(findings):
    """Return whether each edge was found: those that are absent, and those that are real."""
    absent = findings["truth"] == 0
    return (findings["found"][rows].groupby(level=0).any() for rows in (absent, ~absent))


def _default_measures(analysis):
    false, real = (found.sum() for found in _edges_found(analysis.findings))
    warned = any(isinstance(each, nf.MisfitWarning) for each in analysis.warnings)
    unwarned = false > 0 and not warned
    return {
        "False": false,
        "False share": false / max(false + real, 1),
        "Any false": false > 0,
        "Unwarned": unwarned,
        "Silent": unwarned and not _doubts_the_edges(analysis.check()),
    }


def _doubts_the_edges(check):
    table = check.table
    return (~table["passed"] & (table["threatens"] == "edges")).any()


def _final_measures(findings):
    false, real = _edges_found(findings)
    truth, estimate = findings["truth"], findings["estimate"]
    covered = truth.between(findings["lower"], findings["upper"])  # not, without an interval
    absent, sized = truth == 0, truth.abs() > 0
    return {
        "False after": false.sum(),
        "Found": real.mean(),
        "Null mean": estimate[absent].mean(),
        "Null cover": covered[absent].mean(),
        "Ratio": (estimate / truth)[sized].mean(),
        "Cover": covered[sized].mean(),
    }
