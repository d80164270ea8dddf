"""What describes either panel model: its predictors, its candidate pairs, and its scale of time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from netfield.containers.panel.time_grid import ranked_as
from netfield.containers.panel.visits import Visits
from netfield.formulas.recipe import Recipe
from netfield.onsets.predictors import Predictors
from netfield.runtime.arrays import Ints
from netfield.tables.arrays import require_distinct


@dataclass(frozen=True, eq=False, kw_only=True)
class Timescale:
    """What the fitted times meant, so that those of another panel mean the same."""

    ranks: bool = False  # labels count 0, 1, ..., whatever time they state
    labels: "pd.Index[Any] | None" = None  # of the fitted times, where their ranks were used
    numbers_are_ranks: bool = False  # as the times of a simulation from such a fit are

    def read(self, visits: Visits) -> Visits:
        if self.ranks:
            visits = replace(visits, times=visits.times.ranked())
        is_ranked = self.numbers_are_ranks and visits.times.kind not in ("label", "measured")
        return visits if self.labels is None or is_ranked else ranked_as(visits, self.labels)


@dataclass(frozen=True, eq=False)
class NetworkTerms:
    """The parameters of each site, and the two ends of each candidate pair."""

    predictors: Predictors
    source: Ints
    target: Ints

    @property
    def sites(self) -> "pd.Index[Any]":
        return self.predictors.sites

    @property
    def recipe(self) -> Recipe:
        return self.predictors.recipe

    def pair_names(self, kind: str, link: str) -> list[str]:
        sites, ends = self.sites.tolist(), zip(self.source, self.target, strict=True)
        return [f"{kind}[{sites[source]}{link}{sites[target]}]" for source, target in ends]


def distinct_names(names: Iterable[str]) -> tuple[str, ...]:
    listed = tuple(names)
    require_distinct(listed, "parameters", "Rename the site or covariate behind it.")
    return listed
