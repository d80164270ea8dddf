"""The pseudo-likelihood as a function of the centering, and its derivatives through kappa."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.autologistic.gaps import stretched
from netfield.autologistic.terms import Terms
from netfield.autologistic.transitions import Usable
from netfield.kernels.lasso.logistic_loss import TargetLoss
from netfield.onsets.stacked import Layout, Regression, Transitions, distinct_rows
from netfield.runtime import dense
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import Run, raise_if_cancelled

_WORTH_THREADS = 5e7  # multiplications in a round
_HELD_CELLS = 2**25  # of the sites' parts of a derivative, before they are summed


@dataclass(frozen=True, eq=False)
class PseudoLikelihood:
    """Model (1) of Shin et al. (2019), or (8) if lagged, with a kappa for each site.

    The arrays have a row for each pattern of transitions. Each site has a feature for each kind
    of eta: ``member * (state - kappa)``. ``lengths`` are the gaps in units of the typical one.
    ``n_jobs`` threads share the matrix work.
    """

    terms: Terms
    layout: Layout
    data: Transitions
    covariates: Floats
    lengths: Floats | None
    state: Mask  # (patterns, sites)
    member: Mask  # (patterns, kinds, sites)
    n_jobs: int = 1

    @classmethod
    def of(cls, terms: Terms, usable: Usable, covariates: Floats, lengths: Floats | None) -> Self:
        before, after = usable.previous, usable.current
        states = before if terms.lagged else np.hstack([before, after])
        numbers = covariates if lengths is None else np.column_stack([covariates, lengths])
        pattern, example = distinct_rows(states, numbers[:, 1:])
        data = Transitions(usable.subject, pattern, ~before[example], after & ~before)
        before, after = before[example], after[example]
        member = [np.ones_like(before)] if terms.lagged else [~before, before]
        return cls(
            terms,
            terms.layout,
            data,
            covariates[example],
            None if lengths is None else lengths[example, None],
            before if terms.lagged else after,
            np.stack(member, axis=1),
        )

    @property
    def cells(self) -> int:
        """The size of the largest arrays."""
        return max(self.data.onset.size, self.layout.index.size)

    def on_threads(self, n_jobs: int) -> Self:
        """Return the model with that many threads, if it is large enough to repay them."""
        work = self.state.size * len(self.layout.index) ** 2 + self.layout.size**3
        return replace(self, n_jobs=n_jobs if work > _WORTH_THREADS else 1)

    def without(self, held: Mask) -> Self:
        """Return the model in which these parameters multiply nothing."""
        index = np.where(held[self.layout.index], np.int32(-1), self.layout.index)
        return replace(self, layout=Layout(index, self.layout.size))

    def features(self, kappa: Floats) -> Floats:
        rows, split = self.covariates.shape
        features = np.empty((rows, len(self.layout.index)))
        features[:, :split] = self.covariates
        centered = features[:, split:].reshape(self.member.shape)  # a view
        np.multiply(self.member, (self.state - kappa)[:, None], out=centered)
        return features

    def centered(self, coef: Floats) -> "Centered":
        """Take kappa from the predictors' parameters, with which ``coef`` starts."""
        table = coef[self.terms.predictors.index]
        logit = table if len(table) == 1 else self.covariates @ table
        offset, stretch = None, np.ones(1)
        if self.lengths is not None:
            whole, stretch = stretched(logit, self.lengths)
            logit, offset = whole, whole - logit
        kappa = special.expit(logit)
        shape = self.state.shape
        slope = np.broadcast_to(kappa * (1 - kappa) * stretch, shape)
        return Centered(
            self, self.features(kappa), offset, slope, np.broadcast_to(stretch - 1, shape)
        )


@dataclass(frozen=True, eq=False)
class Centered:
    """The logistic regression at one centering.

    The two slopes are those of each kappa, and of each offset, in its own site's predictor.
    """

    model: PseudoLikelihood
    features: Floats
    offset: Floats | None
    kappa_slope: Floats
    offset_slope: Floats

    def regression(self, pseudo_count: float = 0.0) -> Regression:
        model = self.model
        return Regression(model.data, model.layout, self.features, self.offset, pseudo_count)

    def loss(self, successes: Floats, trials: Floats) -> TargetLoss:
        return self.model.layout.loss(self.features, successes, trials, self.offset)

    def chances(self, coef: Floats) -> Floats:
        """Return each (pattern, site)'s probability of an onset, given the other sites."""
        logit = dense.product(self.features, self.model.layout.table(coef))
        return special.expit(logit if self.offset is None else logit + self.offset)

    @cached_property
    def _split(self) -> int:
        return len(self.model.terms.predictors.index)

    @cached_property
    def _pull(self) -> Floats:
        """How fast each site's features fall with its predictor."""
        pull: Floats = self.model.member * self.kappa_slope[:, None]
        return pull.reshape(len(pull), -1)

    def pull_back(self, coef: Floats, weights: Floats) -> Floats:
        """Return the gradient of a weighted sum of the logits, with kappa following ``coef``."""
        model = self.model
        table = dense.product(self.features.T, weights)
        effects = model.layout.table(coef)[self._split :]
        through = dense.product(weights, effects.T).reshape(model.member.shape)
        response = self.offset_slope * weights
        response -= self.kappa_slope * np.einsum("vkj,vkj->vj", model.member, through)
        table[: self._split] += model.covariates.T @ response
        return model.layout.collect(table)

    def pull_back_by_site(self, coef: Floats, weights: Floats) -> Floats:
        """Return ``pull_back`` of each site's weights alone, if the sites share all predictors."""
        model = self.model
        effects = model.layout.table(coef)[self._split :]
        response = self.offset_slope - dense.product(self._pull, effects)
        table = dense.product(self.features.T, weights)
        table[: self._split] += model.covariates.T @ (response * weights)
        gradients = np.zeros((model.layout.size + 1, table.shape[1]))  # the last row takes index -1
        gradients[model.layout.index, np.arange(table.shape[1])] = table
        return gradients[:-1]

    def drift(self, coef: Floats, variances: Floats, residuals: Floats) -> Floats:
        """Return the score's (parameters, predictors) derivative through kappa and the offset."""
        model, predictors = self.model, self.model.terms.predictors
        index = model.layout.index
        effects = model.layout.table(coef)[self._split :].reshape(*model.member.shape[1:], -1)
        by_site = predictors.by_site
        shared = np.setdiff1d(np.arange(self._split), by_site, assume_unique=True)

        def of_target(target: int) -> tuple[Ints, Ints, Floats]:
            raise_if_cancelled()
            rows = np.flatnonzero(model.data.at_risk[:, target])
            used = np.flatnonzero(index[:, target] >= 0)
            if 2 * len(used) > len(index):
                used = np.arange(len(index))  # cheaper than leaving a few out
            near = np.union1d(np.flatnonzero(effects[..., target].any(axis=0)), target)
            # A rise in a site's kappa lowers the target's logit by their eta.
            eta0, eta1 = effects[0, near, target], effects[-1, near, target]
            fall = _cells(model.member[:, -1], rows, near) * (eta1 - eta0)
            fall += eta0
            fall *= _cells(self.kappa_slope, rows, near)
            fall[:, np.searchsorted(near, target)] -= self.offset_slope[rows, target]
            covariates = model.covariates[rows] * variances[rows, target, None]
            features = _cells(self.features, rows, used).T
            parts = [features @ (fall * covariates[:, [column]]) for column in by_site]
            if len(shared):
                parts.append(features @ (fall.sum(axis=1)[:, None] * covariates[:, shared]))
            moved = np.append(predictors.index[by_site][:, near], predictors.index[shared, 0])
            return index[used, target], moved, np.hstack(parts)

        drift = np.zeros((model.layout.size + 1, predictors.size))  # the last row takes index -1
        threads, sites = Run(n_jobs=model.n_jobs), model.state.shape[1]
        for some in dense.blocks(sites, size=max(_HELD_CELLS // drift.size, 2)):
            for moving, moved, block in threads.map(of_target, range(sites)[some], "Sites"):
                drift[moving[:, None], moved] += block
        # It lowers the features that the residuals multiply, too.
        sources = np.tile(predictors.index, len(model.terms.kinds))
        for column, parameters in zip(model.covariates.T, sources, strict=True):
            change = dense.product(self._pull.T, residuals * column[:, None], model.n_jobs)
            np.subtract.at(drift, (index[self._split :], parameters[:, None]), change)
        return drift[:-1]


def _cells(matrix: NDArray[Any], rows: Ints, columns: Ints) -> NDArray[Any]:
    """Return ``matrix[np.ix_(rows, columns)]``, faster where that is most of each row."""
    if 8 * len(columns) < matrix.shape[1]:
        return matrix[rows[:, None], columns]
    taken = matrix[rows]
    return taken if len(columns) == matrix.shape[1] else taken.take(columns, axis=1)
