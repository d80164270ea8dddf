"""The settings that answer a doubt about a lattice fit, as far as its data can bear them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from netfield.containers.field.covariates import select
from netfield.containers.field.maps import Maps
from netfield.formulas.editing import quoted
from netfield.inference.advice import AddTerms, Remedy
from netfield.lattice.cells import Cells, Missing, classify, require_variation
from netfield.lattice.regressors import MAX_COEFFICIENTS, CovariateEncoding, filled
from netfield.lattice.structure import Structure
from netfield.networks.collinearity import extends
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.errors import DataError
from netfield.tables.columns.column import fold

# Each lag costs a map. A longer memory is more likely a lasting difference between the sites.
MOST_LAGS = 3


@dataclass(frozen=True, eq=False)
class Remedies:
    """Offers a setting only if the model could be fitted with it to these maps."""

    maps: Maps
    structure: Structure
    encoding: CovariateEncoding
    missing: Missing
    has_surface: bool

    @cached_property
    def _cells(self) -> Cells:
        return classify(self.maps.states, [self.structure], self.missing)

    @cached_property
    def _columns(self) -> Floats:
        """The covariates in use, as (columns, modelled maps, sorted sites)."""
        columns = self.encoding.columns(self.maps, self.structure.memory, len(self.maps.times))
        return np.broadcast_to(filled(columns), (len(columns), *self._cells.term.shape))

    def _varying_only_in_time(self) -> list[Any]:
        every = self.maps.variables(self.structure.memory, len(self.maps.times))
        used = select(every, self.encoding.recipe.variables)
        seen = self.maps.sites.from_sorted(self._cells.seen)
        same_map = np.diff(np.nonzero(seen)[0]) == 0

        def is_level(values: Any) -> bool:
            return bool(np.all((values[1:] == values[:-1])[same_map]))

        return [name for name, values in used.items() if is_level(np.asarray(values.at(seen)))]

    def _add(self, *terms: str, replacing: tuple[Any, ...] = ()) -> dict[str, AddTerms]:
        return {"covariates": AddTerms(terms, self.encoding.recipe.variables, replacing)}

    def intercept_for_each_map(self) -> Remedy:
        """``C(time)``, in place of the terms that vary only in time, which it would repeat."""
        fitted, uniform = _fitted_and_uniform(self._cells)
        names, variables = self.maps.time_names(), set(map(fold, self.encoding.recipe.variables))
        if len(fitted) < 2 or not names:
            return Remedy()
        time = next((name for name in names if fold(name) in variables), names[-1])
        if len(uniform):
            cause = f"no site differs at {self.maps.times[self.structure.memory + uniform[0]]}"
        elif len(fitted) + len(self.encoding.recipe.names) > MAX_COEFFICIENTS:
            cause = "they are too many"
        else:
            replacing = tuple(self._varying_only_in_time())
            return Remedy(self._add(f"C({quoted(time)})", replacing=replacing))
        return Remedy(
            otherwise=f"The maps cannot each have an intercept, since {cause}. A curve in time, or "
            "a covariate that puts the times in groups, may serve."
        )

    def log_gap(self) -> Remedy:
        """``log(gap)``, or else an intercept for each map, which allows for any gap."""
        fitted, moments = _fitted_and_uniform(self._cells)[0], self.maps.moments()
        if moments is not None and not select(self.maps.columns(), ["gap"]):
            gaps = np.diff(moments)[self.structure.memory - 1 :]
            if extends(self._columns.mean(axis=2).T[fitted], np.log(gaps[fitted, None])):
                return Remedy(self._add("log(gap)"))
        return self.intercept_for_each_map()

    def spatial_trend(self) -> Remedy:
        """An intercept for each plot, then a plane in the coordinates, and then a surface."""
        sites, cells, options = self.maps.sites, self._cells, list[Mapping[str, Any]]()
        fitted = cells.term.any(axis=0)
        in_use = self._columns.mean(axis=1).T[fitted]
        plots = sites.to_sorted(sites.plots)
        if sites.plot_labels is not None and len(sites.plot_labels) < MAX_COEFFICIENTS // 2:
            terms = np.bincount(plots, cells.term.sum(axis=0))
            ones = np.bincount(plots, (cells.term & cells.lagged(0)).sum(axis=0))
            indicators = plots[fitted, None] == np.arange(1, len(terms))
            if np.all((ones > 0) & (ones < terms)) and extends(in_use, indicators):
                options.append(self._add(f"C({quoted(sites.names[2])})"))
        axes = []
        for name, given in sites.axes.items():
            values = sites.to_sorted(given)
            if extends(in_use, values[fitted, None]):
                in_use = np.column_stack([in_use, values[fitted]])
                axes.append(quoted(name))
        if axes and not self.has_surface:
            options.append(self._add(*axes))
        if sites.located:
            options.append({"surface": True})
        wider = "A wider neighborhood, which search can choose, or a measured gradient may help."
        shared = "A covariate for the community, or for a trait that contacts share, may help."
        return Remedy(*options, otherwise=wider if sites.located else shared)

    def past_neighbors(self, neighbors: Any) -> Remedy:
        """The model's ``neighbors`` as past neighbors too, if it has none."""
        otherwise = "search compares past neighborhoods."
        richer = replace(self.structure, past_neighbors=self.structure.neighbors)
        if (
            self.structure.past_neighbors is None
            and neighbors is not None
            and self._can_fit(richer)
        ):
            return Remedy({"past_neighbors": neighbors}, otherwise=otherwise)
        return Remedy(otherwise=otherwise)

    def another_lag(self) -> Remedy:
        """One more of a site's own earlier states, up to `MOST_LAGS`."""
        lags, otherwise = self.structure.lags + 1, "Covariates of the sites may account for it."
        if lags <= MOST_LAGS and self._can_fit(replace(self.structure, lags=lags)):
            return Remedy({"lags": lags}, otherwise=otherwise)
        return Remedy(otherwise=otherwise)

    def _can_fit(self, richer: Structure) -> bool:
        """Tell whether enough is left of the cells and maps once a model looks further back."""
        if richer.memory >= len(self.maps.times):
            return False
        cells = classify(self.maps.states, [richer], self.missing)
        try:
            require_variation(cells, richer.lags, self.missing)
        except DataError:
            return False
        fitted, uniform = _fitted_and_uniform(cells)
        if self.encoding.times is not None:  # each map has an intercept
            return len(fitted) > 1 and not len(uniform)
        by_map = self._columns[:, richer.memory - self.structure.memory :][:, fitted]
        only_in_time = by_map[np.ptp(by_map, axis=2).max(axis=1) == 0, :, 0].T
        return only_in_time.shape[1] == 1 or extends(only_in_time[:, :1], only_in_time[:, 1:])


def _fitted_and_uniform(cells: Cells) -> tuple[Ints, Ints]:
    """Return the modelled maps that have fitted cells, and those whose cells are all alike."""
    terms, ones = cells.term.sum(axis=1), (cells.term & cells.lagged(0)).sum(axis=1)
    return np.flatnonzero(terms), np.flatnonzero((terms > 0) & ((ones == 0) | (ones == terms)))
