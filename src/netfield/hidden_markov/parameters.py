"""The order and names of the hidden Markov network's parameters, and their values as arrays."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from netfield.formulas.recipe import Recipe
from netfield.onsets.stacked import ParameterIndex
from netfield.onsets.terms import NetworkTerms, Timescale, distinct_names
from netfield.runtime.arrays import Floats, Ints

RATE_NAMES = ("false_positive", "false_negative")


@dataclass(frozen=True, eq=False)
class Specification(NetworkTerms):
    """Baselines and covariates; the frailty's SD, if any; the effects; the two error rates."""

    initial_recipe: Recipe
    rates_by_site: tuple[bool, bool]
    frailty: bool = False
    continuous: bool = False
    step: float | None = None  # in continuous time, the typical gap
    timescale: Timescale = field(default_factory=Timescale)

    @property
    def n_free(self) -> int:
        """The number of parameters before the effects, which the lasso never penalizes."""
        return self.predictors.size + self.frailty

    @cached_property
    def layout(self) -> ParameterIndex:
        """The features are 1, the covariates, the frailty if any, and every site's state."""
        n, size = len(self.sites), self.n_free + len(self.source)
        frailty = np.full((int(self.frailty), n), self.predictors.size)
        effects = np.full((n, n), -1)
        effects[self.source, self.target] = np.arange(self.n_free, size)
        return ParameterIndex(
            np.vstack([self.predictors.index, frailty, effects]).astype(np.int32), size
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        names = [f"baseline[{site}]" for site in self.sites]
        names += [
            *self.predictors.names,
            *["frailty_sd"] * self.frailty,
            *self.pair_names("effect", "->"),
        ]
        for rate, by_site in zip(RATE_NAMES, self.rates_by_site, strict=True):
            names += [f"{rate}[{site}]" for site in self.sites] if by_site else [rate]
        return distinct_names(names)

    @cached_property
    def rate_index(self) -> Ints:
        """(2, sites): which of the named error rates each site has."""
        first, second = (np.arange(len(self.sites)) * by_site for by_site in self.rates_by_site)
        return np.array([first, second + first.max() + 1])


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Parameter values, as (features, sites) tables whose first rows go with the covariates.

    With ``frailty``, the next row of each table goes with a subject's standard normal effect.
    ``transition`` ends with a row for each source.
    """

    transition: Floats
    initial: Floats
    rates: Floats  # (2, sites)
    frailty: bool = False

    @property
    def effect(self) -> Floats:
        return self.transition[-self.transition.shape[1] :]

    @property
    def frailty_sd(self) -> float:
        return float(self.transition[-self.transition.shape[1] - 1, 0]) if self.frailty else 0.0

    @property
    def loadings(self) -> tuple[float, float] | None:
        """The frailty's coefficients: in an onset's predictor, and at the start."""
        return (self.frailty_sd, float(self.initial[-1, 0])) if self.frailty else None

    def base_predictor(self, covariates: Floats) -> Floats:
        """Return each site's predictor of an onset with the frailty and the other sites at 0."""
        return covariates @ self.transition[: covariates.shape[-1]]

    def initial_logit(self, covariates: Floats) -> Floats:
        return covariates @ self.initial[: covariates.shape[-1]]


def bounded_logit(probability: Floats) -> Floats:
    """Return the log odds, with 0 and 1 at values that are finite and act the same."""
    return np.clip(special.logit(probability), -200.0, 200.0)
