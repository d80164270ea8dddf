"""What describes either panel model: its predictors, its candidate pairs, and its scale of time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from netfield.containers.panel.visits import Visits
from netfield.formulas.recipe import Recipe
from netfield.onsets.predictors import Predictors
from netfield.runtime.arrays import Ints
from netfield.tables.arrays import require_distinct
from netfield.tables.columns.column import fold
from netfield.tables.columns.fitted_times import FittedTimes


@dataclass(frozen=True, eq=False, kw_only=True)
class Timescale(FittedTimes):
    """What a fitted panel's times meant, and which of its covariates a forecast moves on."""

    copies: tuple[str, ...] = ()  # folded names of the covariates that were the time over again
    held: tuple[str, ...] = ()  # and of the others, of which one may bear the time's name

    @classmethod
    def learn(cls, visits: Visits, variables: Iterable[Any], **more: Any) -> Self:
        """``variables`` are what the formulas read."""
        read = set(map(fold, variables))
        names = [name for name in visits.covariates if fold(name) in read]
        copies = copies_of_time(visits, names)
        return cls.of(
            visits.times,
            visits.subject,
            visits.time_name,
            read,
            copies=tuple(map(fold, copies)),
            held=tuple(fold(name) for name in names if name not in copies),
            **more,
        )

    def read(self, visits: Visits) -> Visits:
        times = self.translate(visits.times, visits.subject, visits.time_name)
        return visits if times is visits.times else replace(visits, times=times)


def copies_of_time(visits: Visits, names: Iterable[Any]) -> list[Any]:
    """Return the covariates that equal the time at every visit, of more times than 0 and 1."""
    times = visits.times.values
    equal = [name for name in names if np.array_equal(visits.covariates[name], times)]
    return equal if equal and len(np.unique(times)) > 2 else []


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
