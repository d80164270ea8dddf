"""The next term in the time that a panel model's formula could gain: a line, and then a curve."""

from typing import Any

import numpy as np

from netfield.containers.panel.visits import Visits
from netfield.formulas.editing import quoted
from netfield.formulas.recipe import Recipe
from netfield.inference.advice import AddTerms, Remedy
from netfield.runtime.arrays import Floats
from netfield.tables.columns.column import fold


def reads_time(visits: Visits, recipe: Recipe) -> bool:
    return fold(visits.time_name) in map(fold, recipe.variables)


def adding_time(visits: Visits, recipe: Recipe) -> list[dict[str, AddTerms]]:
    """Return the option of the time as a covariate, or of its square beside a plain line in it."""
    term, time = quoted(visits.time_name), fold(visits.time_name)
    if reads_time(visits, recipe):
        is_line = [name for name in map(fold, recipe.names) if time in name] == [time]
        if not is_line or len(np.unique(visits.times.values[visits.position > 0])) < 3:
            return []
        term = f"I(center({term}) ** 2)"
    return [{"covariates": AddTerms([term], recipe.variables)}]


def in_time(visits: Visits, recipe: Recipe, *better: dict[str, Any]) -> Remedy:
    """Answer a check that finds the risk changing with time."""
    otherwise = "A spline in the time, or a trend for each site, may describe it."
    return Remedy(*better, *adding_time(visits, recipe), otherwise=otherwise)


def next_trend(visits: Visits, recipe: Recipe, times: Floats) -> Floats:
    """Return the values of that term at some times, centered and scaled."""
    reach = np.abs(times - times.mean()).max()
    if reach <= 1e-9 * np.abs(times).max():
        return 0 * times
    trend = ((times - times.mean()) / reach) ** (1 + reads_time(visits, recipe))
    return np.asarray((trend - trend.mean()) / max(trend.std(), 1e-6))
