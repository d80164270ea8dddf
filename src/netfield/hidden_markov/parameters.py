"""The one description of the hidden Markov network: its parameters' order, names and values."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.formulas.recipe import Recipe
from netfield.kernels.onsets.joint_states import Tables
from netfield.kernels.onsets.posterior import SubjectEffects
from netfield.onsets.stacked import ParameterIndex
from netfield.onsets.terms import NetworkTerms, Timescale, distinct_names
from netfield.runtime.arrays import Floats, Ints

RATE_NAMES = ("false_positive", "false_negative")


class Parts(NamedTuple):
    """Where each kind of parameter lies. All but the last are in ``params``."""

    onsets: slice  # baselines, covariates, the frailty's SD, the subtypes' shifts, and the effects
    rates: slice  # the log odds of the errors
    recovery: slice  # a log rate, or log odds, for each site
    death: slice  # in its log hazard: the covariates' coefficients, and then the sites'
    shares: slice  # the log of each later subtype's share over the first's
    initial: slice  # in the log odds of starting at 1


@dataclass(frozen=True, eq=False)
class Specification(NetworkTerms):
    """Which parameters the model has.

    Onsets and first states are regressions with a column for each site. Their features are the
    covariates, then what is *hidden* about the subject, then the other sites' states. The hidden
    features are a standard normal frailty, and contrasts between subtypes that sum to zero.

    With a ``first_order``, a site's first state depends on those of the sites that rank before it.
    """

    initial_recipe: Recipe
    rates_by_site: tuple[bool, bool]
    continuous: bool = False
    step: float | None = None  # in continuous time, the typical gap
    timescale: Timescale = field(default_factory=Timescale)
    frailty: bool = False
    subtypes: int = 1
    recovery: bool = False
    death: bool = False
    shared_initial: bool = False  # one chance of starting at 1, for all sites
    first_order: Ints | None = None

    @property
    def n_hidden(self) -> int:
        return self.frailty + self.subtypes - 1

    @property
    def n_free(self) -> int:
        """The number of parameters before the effects, which the lasso never penalizes."""
        return self.layout.size - len(self.source)

    @property
    def effects(self) -> slice:
        return slice(self.n_free, self.layout.size)

    @cached_property
    def layout(self) -> ParameterIndex:
        """The regression of the onsets."""
        return self._regression(self.predictors.index, (self.source, self.target))

    @cached_property
    def initial_layout(self) -> ParameterIndex:
        """The regression of the first states, numbered from the start of its own part."""
        shape = len(self.initial_recipe.names), len(self.sites)
        index = np.arange(shape[0] * shape[1]).reshape(shape) * (not self.shared_initial)
        order = self.first_order
        return self._regression(
            index, None if order is None else np.nonzero(order[:, None] < order)
        )

    def _regression(self, covariates: Ints, pairs: tuple[Ints, ...] | None) -> ParameterIndex:
        n, size = len(self.sites), int(covariates.max()) + 1
        frailty = np.full((int(self.frailty), n), size)
        shifts = size + self.frailty + np.arange((self.subtypes - 1) * n).reshape(-1, n)
        size += self.frailty + shifts.size
        sources = np.full((0 if pairs is None else n, n), -1, dtype=np.int32)
        if pairs is not None:
            sources[pairs] = size + np.arange(len(pairs[0]))
            size += len(pairs[0])
        return ParameterIndex(
            np.vstack([covariates, frailty, shifts, sources], dtype=np.int32), size
        )

    @cached_property
    def rate_index(self) -> Ints:
        """(2, sites): which of the named error rates each site has."""
        first, second = (np.arange(len(self.sites)) * by_site for by_site in self.rates_by_site)
        return np.array([first, second + first.max() + 1])

    @cached_property
    def parts(self) -> Parts:
        n = len(self.sites)
        sizes = (
            self.layout.size,
            int(self.rate_index.max()) + 1,
            n * self.recovery,
            (len(self.recipe.names) + n) * self.death,
            self.subtypes - 1,
            self.initial_layout.size,
        )
        return Parts(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))))

    @property
    def size(self) -> int:
        return int(self.parts.initial.stop)

    @cached_property
    def initial_index(self) -> Ints:
        """The first states' regression among all the parameters, always with rows for the sites."""
        index, n = self.initial_layout.index, len(self.sites)
        placed = np.where(index < 0, index, index + self.parts.initial.start)
        return np.vstack([placed, np.full((n * (self.first_order is None), n), -1)], dtype=np.int32)

    @cached_property
    def hidden_index(self) -> Ints:
        """(2, hidden features, sites): their parameters at the first visit, and later."""
        rows = slice(-len(self.sites) - self.n_hidden, -len(self.sites))
        return np.array([self.initial_index[rows], self.layout.index[rows]])

    @property
    def loadings(self) -> Ints:
        """Where any frailty's two coefficients lie: at the first visit, and later."""
        return self.hidden_index[:, : int(self.frailty), 0].ravel()

    @cached_property
    def cell_index(self) -> Ints:
        """The parameter in each cell of the exact kernel's tables, or -1."""
        n, parts = len(self.sites), self.parts
        death = np.r_[parts.death] if self.death else np.full(len(self.recipe.names) + n, -1)
        recovery = np.r_[parts.recovery] if self.recovery else np.full(n, -1)
        errors = parts.rates.start + self.rate_index
        tables = self.layout.index, self.initial_index, death, recovery, errors
        return np.concatenate([table.ravel() for table in tables], dtype=np.int32)

    @cached_property
    def contrasts(self) -> Floats:
        """(subtypes, subtypes - 1): the first subtype's shift is minus the sum of the others'."""
        return np.vstack([-np.ones(self.subtypes - 1), np.eye(self.subtypes - 1)])

    def hidden(self, frailty: Floats, subtype: Ints) -> Floats:
        """Return the hidden features, along a new last axis."""
        own = frailty[..., None][..., : int(self.frailty)]
        return np.concatenate([own, self.contrasts[subtype]], axis=-1)

    @cached_property
    def names(self) -> tuple[str, ...]:
        sites, later_subtypes = self.sites.tolist(), range(2, self.subtypes + 1)
        names = [f"baseline[{site}]" for site in sites]
        names += [*self.predictors.names, *["frailty_sd"] * self.frailty]
        names += [f"subtype[{subtype},{site}]" for subtype in later_subtypes for site in sites]
        names += self.pair_names("effect", "->")
        for rate, by_site in zip(RATE_NAMES, self.rates_by_site, strict=True):
            names += [f"{rate}[{site}]" for site in sites] if by_site else [rate]
        names += [f"recovery[{site}]" for site in sites] * self.recovery
        names += [f"death[{name}]" for name in (*self.recipe.names, *sites)] * self.death
        return distinct_names(names + [f"subtype_share[{subtype}]" for subtype in later_subtypes])


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The ``values`` of all the parameters, on the scales of ``Parts``, and views of them."""

    spec: Specification
    values: Floats

    @property
    def reported(self) -> Floats:
        """The values that go with ``spec.names``, in which rates and shares are proportions."""
        parts, values = self.spec.parts, self.values[: len(self.spec.names)].copy()
        values[parts.rates.start + self.spec.rate_index] = self.rates
        values[parts.shares] = np.exp(self.log_shares[1:])
        return values

    @property
    def onsets(self) -> Floats:
        """(features, sites)"""
        return self.spec.layout.table(self.values[self.spec.parts.onsets])

    @property
    def initial(self) -> Floats:
        """(features, sites)"""
        return self.spec.initial_layout.table(self.values[self.spec.parts.initial])

    @property
    def effect(self) -> Floats:
        return self.onsets[-len(self.spec.sites) :]

    @property
    def pairs(self) -> Floats | None:
        """[source, target] among the first states."""
        return None if self.spec.first_order is None else self.initial[-len(self.spec.sites) :]

    @property
    def rates(self) -> Floats:
        """(2, sites). The rounding undoes that of the log odds, for a rate that was given."""
        rates = special.expit(self.values[self.spec.parts.rates]).round(15)
        return np.asarray(rates[self.spec.rate_index])

    @property
    def recovery(self) -> Floats:
        return self.values[self.spec.parts.recovery]

    @property
    def death_effect(self) -> Floats:
        """Of each site at 1."""
        return self.values[self.spec.parts.death][-len(self.spec.sites) :]

    @property
    def log_shares(self) -> Floats:
        logits = np.append(0.0, self.values[self.spec.parts.shares])
        return np.asarray(logits - np.logaddexp.reduce(logits))

    @property
    def frailty_sd(self) -> float:
        return float(self.values[self.spec.loadings[1]]) if self.spec.frailty else 0.0

    @property
    def subject_effects(self) -> SubjectEffects | None:
        spec = self.spec
        if not spec.n_hidden:
            return None
        shifts = spec.contrasts @ self.values[spec.hidden_index[:, int(spec.frailty) :]]
        return SubjectEffects(self.log_shares, shifts.swapaxes(0, 1), self.values[spec.loadings])

    @property
    def tables(self) -> Tables:
        return Tables(self.values, self.spec.cell_index, self.spec.recovery, self.spec.death)

    def move_predictors(self, covariates: Floats, exposure: Floats) -> Floats:
        """Return each site's predictor of an onset in some moves, and then any of death.

        The sites and what is hidden are at 0. A hazard is taken over the move's ``exposure``.
        """
        k, log_exposure = covariates.shape[-1], np.log(exposure)[..., None]
        sites: Floats = covariates @ self.onsets[:k] + self.spec.continuous * log_exposure
        if not self.spec.death:
            return sites
        death = covariates @ self.values[self.spec.parts.death][:k, None] + log_exposure
        return np.concatenate([sites, death], axis=-1)

    def first_predictors(self, covariates: Floats) -> Floats:
        return covariates @ self.initial[: covariates.shape[-1]]


def bounded_logit(probability: Floats) -> Floats:
    """Return the log odds, with 0 and 1 at values that are finite and act the same."""
    return np.clip(special.logit(probability), -200.0, 200.0)
