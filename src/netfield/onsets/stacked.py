"""The logistic regression that a network model stacks up from transitions, equal rows merged."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from netfield.formulas.design import Design
from netfield.inference.logistic import fit_logistic
from netfield.kernels.lasso.logistic_loss import TargetLoss
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import (
    DataError,
    IdentificationWarning,
    NetfieldWarning,
    SizeLimitError,
)

MAX_PARAMETERS = 10_000  # their covariance matrix then takes 0.8 GB
MAX_SITES = 10_000  # as does a matrix of their pairs


def require_parameter_count(size: int) -> None:
    if size > MAX_PARAMETERS:
        raise SizeLimitError(
            f"The model would have {size:,} parameters for pairs and sites, and the limit is "
            f"{MAX_PARAMETERS:,}. Use fewer sites, or restrict the candidate pairs with network=."
        )


def require_site_count(sites: int) -> None:
    """Refuse sites too many for a matrix of their pairs, however few ``network=`` allows."""
    if sites > MAX_SITES:
        raise SizeLimitError(f"A network has at most {MAX_SITES:,} sites; the panel has {sites:,}.")


def refuse_fold(kind: str) -> NoReturn:
    raise DataError(
        f"Every {kind} falls in one cross-validation fold, which leaves none to train on. Use "
        "penalty='bic' or a number, or more subjects."
    )


def few_onsets_warnings(onsets: int, size: int) -> list[NetfieldWarning]:
    """Warn under five events a parameter, a usual rule of thumb for logistic regression."""
    if onsets >= 5 * size:
        return []
    return [
        IdentificationWarning(
            f"There are only {onsets / size:.1f} onsets for each of the {size} parameters. With so "
            "few, corrected estimates run too large and intervals cover too rarely. Rely on "
            "fit.penalized, or allow fewer candidate pairs."
        )
    ]


def independence_fit(design: Design, before: Mask, onset: Mask) -> Floats:
    """Return beta with no effects between sites; refuse covariates that separate the onsets."""
    at_risk, onsets = np.sum(~before, axis=1).astype(float), onset.sum(axis=1)
    if len(design.names) == 1:
        return np.atleast_1d(special.logit(onsets.sum() / at_risk.sum()))
    fit = fit_logistic(
        design.matrix, onsets / np.maximum(at_risk, 1), design.names, weights=at_risk
    )
    if fit.separated:
        raise DataError(str(fit.warnings[0]))
    return fit.coef


def distinct_rows(states: Mask, numbers: Floats) -> tuple[Ints, Ints]:
    """Return each row's pattern of states and numbers, and one row that has each pattern."""
    packed = np.zeros((len(states), -(-states.shape[1] // 32) * 4), dtype=np.uint8)
    packed[:, : -(-states.shape[1] // 8)] = np.packbits(states, axis=1)
    pattern = np.zeros(len(states), dtype=np.int64)
    for part in [*packed.view(np.uint32).T, *(pd.factorize(column)[0] for column in numbers.T)]:
        pattern = pd.factorize(pattern << 32 | part)[0].astype(np.int64, copy=False)
    example = np.empty(pattern.max() + 1, dtype=np.intp)
    example[pattern] = np.arange(len(pattern))
    return pattern, example


@dataclass(frozen=True, eq=False)
class ParameterIndex:
    """``index[feature, target]`` is the parameter that multiplies the feature, or -1."""

    index: Ints
    size: int

    def table(self, coef: Floats) -> Floats:
        """Return the coefficients as (features, targets)."""
        return np.append(coef, 0.0)[self.index]

    def collect(self, table: Floats) -> Floats:
        """Sum a (features, targets) array by parameter."""
        return np.bincount(self.index.ravel() + 1, table.ravel(), self.size + 1)[1:].astype(float)

    def loss(
        self,
        features: Floats,
        successes: NDArray[Any],
        trials: NDArray[Any],
        offset: Floats | None = None,
    ) -> TargetLoss:
        return TargetLoss(features, self.index, self.size, successes, trials, offset)


@dataclass(frozen=True, eq=False)
class Transitions:
    """Transitions in order of subject. Those of one ``pattern`` share features and risk set."""

    subject: Ints
    pattern: Ints
    at_risk: Mask  # (patterns, targets)
    onset: Mask  # (transitions, targets)

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """The successes and trials of each pattern and target."""
        return self._count(self.pattern, np.arange(len(self.at_risk)))

    @cached_property
    def subject_starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.subject, prepend=-1, append=-1))

    @property
    def n_subjects(self) -> int:
        return len(self.subject_starts) - 1

    def _count(self, group: Ints, patterns: Ints) -> tuple[Floats, Floats]:
        """Count by group, where group g holds transitions of ``patterns[g]`` only."""
        shape = (len(patterns), self.onset.shape[1])
        rows, targets = np.divmod(np.flatnonzero(self.onset), shape[1])
        successes = np.bincount(group[rows] * shape[1] + targets, minlength=shape[0] * shape[1])
        sizes = np.bincount(group, minlength=shape[0]).astype(float)
        return successes.reshape(shape).astype(float), self.at_risk[patterns] * sizes[:, None]

    def held_out(self, fold_of_subject: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield the patterns that occur in each fold, and their successes and trials there."""
        fold = np.repeat(fold_of_subject, np.diff(self.subject_starts))
        keys, group = np.unique(fold * len(self.at_risk) + self.pattern, return_inverse=True)
        owner, patterns = np.divmod(keys, len(self.at_risk))
        cuts = np.flatnonzero(np.diff(owner)) + 1
        parts = (np.split(part, cuts) for part in (patterns, *self._count(group, patterns)))
        yield from zip(*parts, strict=True)


@dataclass(frozen=True, eq=False)
class StackedRegression:
    """Transitions with the features, and any (patterns, targets) offset, of their patterns.

    Each target gains ``pseudo_count`` onsets and as many non-onsets, spread over its trials. That
    keeps a parameter finite where it is not penalized and the data, or a fold's, separate it.
    """

    data: Transitions
    layout: ParameterIndex
    features: Floats
    offset: Floats | None = None
    pseudo_count: float = 0.0

    @property
    def n_subjects(self) -> int:
        return self.data.n_subjects

    def _training_loss(self, successes: Floats, trials: Floats) -> TargetLoss:
        if self.pseudo_count:
            share = self.pseudo_count / np.maximum(np.ones(len(trials)) @ trials, 1.0)
            successes = successes * (1 - 2 * share) + trials * share
        return self.layout.loss(self.features, successes, trials, self.offset)

    def loss(self) -> TargetLoss:
        return self._training_loss(*self.data.counts)

    def split(self, fold_of_subject: Ints) -> Iterator[tuple[TargetLoss, TargetLoss]]:
        for patterns, held_successes, held_trials in self.data.held_out(fold_of_subject):
            successes, trials = (total.copy() for total in self.data.counts)
            successes[patterns] -= held_successes
            trials[patterns] -= held_trials
            if not 0 < successes.sum() < trials.sum():
                refuse_fold("quiet site" if successes.any() else "onset")
            offset = None if self.offset is None else self.offset[patterns]
            test = self.layout.loss(self.features[patterns], held_successes, held_trials, offset)
            yield self._training_loss(successes, trials), test
