"""The pseudo-likelihood as a function of the centering, and its derivatives through kappa."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy import special

from netfield.autologistic.gaps import logit_over_gap
from netfield.autologistic.terms import AutologisticTerms
from netfield.autologistic.transitions import UsableTransitions
from netfield.kernels import dense
from netfield.kernels.lasso.logistic_loss import TargetLoss
from netfield.onsets.stacked import ParameterIndex, StackedRegression, Transitions, distinct_rows
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import Run, raise_if_cancelled

# These set how the work is cut up, and affect the results by rounding at most.
_WORTH_THREADS = 5e7  # multiplications in a round: some milliseconds, which repays starting threads
_SHARED_ROWS = 4000  # patterns that repay a thread of their own
_CACHED_CELLS = 2**18  # 2 MB, for a piece of work that should stay in cache
_HELD_CELLS = 2**25  # 256 MB, for the sites' parts of a derivative before they are summed


@dataclass(frozen=True, eq=False)
class PseudoLikelihood:
    """Model (1) of Shin et al. (2019), or (8) if lagged, with a kappa for each site.

    Transitions with the same states, covariates and gap share a *pattern*, and the arrays have a
    row for each pattern. Each site has a feature ``member * (state - kappa)`` for each kind of
    eta, where ``member`` says whether its previous state puts it in that kind's sum. ``lengths``
    are the gaps in units of the typical one.
    ``n_jobs`` threads share the matrix work.
    """

    terms: AutologisticTerms
    layout: ParameterIndex
    data: Transitions
    covariates: Floats
    lengths: Floats | None
    state: Mask  # (patterns, sites)
    member: Mask  # (patterns, kinds, sites)
    n_jobs: int = 1

    @classmethod
    def of(
        cls,
        terms: AutologisticTerms,
        usable: UsableTransitions,
        covariates: Floats,
        lengths: Floats | None,
    ) -> Self:
        before, after = usable.previous, usable.current
        states = before if terms.lagged else np.hstack([before, after])
        numbers = covariates if lengths is None else np.column_stack([covariates, lengths])
        pattern, example = distinct_rows(states, numbers[:, 1:])
        if numbers.shape[1] == 1:
            pattern, example = _sorted_if_faster(states, pattern, example)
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

    def on_threads(self, n_jobs: int) -> Self:
        """Return the model with that many threads, if it is large enough to repay them."""
        work = self.state.size * len(self.layout.index) ** 2 + self.layout.size**3
        return replace(self, n_jobs=n_jobs if work > _WORTH_THREADS else 1)

    def map_patterns(self, work: Callable[[slice], Floats]) -> list[Floats]:
        """Apply ``work`` to runs of patterns, which are the same for any number of threads."""
        rows = len(self.state)
        if not (pairs := rows // (2 * _SHARED_ROWS)):
            return [work(slice(0, rows))]
        parts = dense.blocks(rows, size=math.ceil(rows / (2 * pairs)))
        return Run(n_jobs=self.n_jobs).map(work, parts, "Patterns")

    def without(self, held: Mask) -> Self:
        """Return the model in which these parameters multiply nothing."""
        index = np.where(held[self.layout.index], np.int32(-1), self.layout.index)
        return replace(self, layout=ParameterIndex(index, self.layout.size))

    def features(self, kappa: Floats) -> Floats:
        rows, split = self.covariates.shape
        features = np.empty((rows, len(self.layout.index)))
        features[:, :split] = self.covariates

        def fill(some: slice) -> None:
            # NumPy is slow to cast while it broadcasts over short rows.
            centered, state = self.member[some].astype(float), self.state[some].astype(float)
            state -= kappa if len(kappa) == 1 else kappa[some]
            centered *= state[:, None]
            features[some, split:] = centered.reshape(len(state), -1)

        parts = dense.blocks(rows, size=_CACHED_CELLS // features.shape[1] + 1)
        dense.each(fill, parts, self.n_jobs)
        return features

    def centered(self, coef: Floats) -> "CenteredRegression":
        """Take kappa from the predictors' parameters, with which ``coef`` starts."""
        table = coef[self.terms.predictors.index]
        logit = table if len(table) == 1 else self.covariates @ table
        offset, stretch = None, np.ones(1)
        if self.lengths is not None:
            whole, stretch = logit_over_gap(logit, self.lengths)
            logit, offset = whole, whole - logit
        kappa = special.expit(logit)
        slope = kappa * (1 - kappa) * stretch
        return CenteredRegression(self, self.features(kappa), offset, slope, stretch - 1)


@dataclass(frozen=True, eq=False)
class CenteredRegression:
    """The logistic regression at one centering.

    The two slopes are those of each kappa, and of each offset, in its own site's predictor. They
    broadcast to (patterns, sites).
    """

    model: PseudoLikelihood
    features: Floats
    offset: Floats | None
    kappa_slope: Floats
    offset_slope: Floats

    def regression(self, pseudo_count: float = 0.0) -> StackedRegression:
        model = self.model
        return StackedRegression(model.data, model.layout, self.features, self.offset, pseudo_count)

    def loss(self, successes: Floats, trials: Floats) -> TargetLoss:
        return self.model.layout.loss(self.features, successes, trials, self.offset)

    def chances(self, coef: Floats) -> Floats:
        """Return each (pattern, site)'s probability of an onset, given the other sites."""
        table = self.model.layout.table(coef)

        def of_rows(rows: slice) -> Floats:
            logit = dense.product(self.features[rows], table)
            return special.expit(logit if self.offset is None else logit + self.offset[rows])

        return np.concatenate(self.model.map_patterns(of_rows))

    def score(self, residuals: Floats) -> Floats:
        """Return the gradient at this centering, given the cells' residuals."""
        return self._collected(lambda rows: dense.product(self.features[rows].T, residuals[rows]))

    def curvatures(self, variances: Floats) -> Floats:
        """Return the diagonal of the information, given the cells' variances."""
        return self._collected(
            lambda rows: dense.product(np.square(self.features[rows]).T, variances[rows])
        )

    def _collected(self, table: Callable[[slice], Floats]) -> Floats:
        return self.model.layout.collect(reduce(np.add, self.model.map_patterns(table)))

    @cached_property
    def _n_covariates(self) -> int:
        return len(self.model.terms.predictors.index)

    @cached_property
    def _feature_slopes(self) -> Floats:
        """(features, patterns): how fast each site's features fall with its predictor."""
        pull: Floats = np.multiply(
            self.model.member.transpose(1, 2, 0), self.kappa_slope.T, order="C"
        )
        return pull.reshape(-1, pull.shape[2])

    def logit_gradient(self, coef: Floats, weights: Floats) -> Floats:
        """Return the gradient of a weighted sum of the logits, with kappa following ``coef``."""
        model = self.model
        table = dense.product(self.features.T, weights)
        effects = model.layout.table(coef)[self._n_covariates :]
        through = dense.product(weights, effects.T).reshape(model.member.shape)
        response = self.offset_slope * weights
        response -= self.kappa_slope * np.einsum("vkj,vkj->vj", model.member, through)
        table[: self._n_covariates] += model.covariates.T @ response
        return model.layout.collect(table)

    def logit_gradient_by_site(self, coef: Floats, weights: Floats) -> Floats:
        """Return ``logit_gradient`` for each site alone, if all predictors are shared."""
        model = self.model
        effects = model.layout.table(coef)[self._n_covariates :]
        response = self.offset_slope - dense.product(self._feature_slopes.T, effects)
        table = dense.product(self.features.T, weights)
        table[: self._n_covariates] += model.covariates.T @ (response * weights)
        gradients = np.zeros((model.layout.size + 1, table.shape[1]))  # the last row takes index -1
        gradients[model.layout.index, np.arange(table.shape[1])] = table
        return gradients[:-1]

    def kappa_jacobian(self, coef: Floats, variances: Floats, residuals: Floats) -> Floats:
        """Return the score's (parameters, predictors) derivative through kappa and the offset.

        The score is the features times the residuals. A rise in kappa changes the residuals,
        through each target's logit, and lowers the features. The two terms are added in that order.
        """
        model, predictors = self.model, self.model.terms.predictors
        index = model.layout.index
        effects = model.layout.table(coef)[self._n_covariates :].reshape(
            *model.member.shape[1:], -1
        )
        by_site, sites = predictors.by_site, model.state.shape[1]
        shared = np.delete(np.arange(self._n_covariates), by_site)
        pull = self._feature_slopes.reshape(*effects.shape[:2], -1)
        covariates, weights = model.covariates.T.copy(), variances.T.copy()

        def of_targets(targets: slice) -> tuple[Ints, Ints, Floats]:
            raise_if_cancelled()
            linked = np.array(effects[..., targets].any(axis=(0, 2)))
            linked[targets] = True
            used, near = (
                _index_or_all(np.array((index[:, targets] >= 0).any(axis=1))),
                _index_or_all(linked),
            )
            # A rise in a site's kappa lowers a target's logit by their eta.
            fall = effects[:, near, targets].transpose(1, 2, 0) @ pull[:, near].transpose(1, 0, 2)
            if self.offset is not None:
                own = np.searchsorted(np.arange(sites)[near], np.arange(sites)[targets])
                fall[own, np.arange(len(own))] -= self.offset_slope[:, targets].T
            fall *= weights[targets]  # (sites near, targets, patterns)
            parts = [fall if column == 0 else fall * covariates[column] for column in by_site]
            if len(shared):
                parts.append(fall.sum(axis=0) * covariates[shared, None])
            features = self.features[:, used]
            block = np.vstack([part.reshape(-1, len(features)) @ features for part in parts])
            moved = np.append(predictors.index[by_site][:, near], predictors.index[shared, 0])
            return index[used, targets].T, moved, block.reshape(len(moved), fall.shape[1], -1)

        jacobian = np.zeros((model.layout.size + 1, predictors.size))  # the last row takes index -1
        groups = list(dense.blocks(sites, size=max(_CACHED_CELLS // pull.size, 1)))
        threads = Run(n_jobs=model.n_jobs)
        for some in dense.blocks(len(groups), size=max(_HELD_CELLS // jacobian.size, 2)):
            for moving, moved, block in threads.map(of_targets, groups[some], "Sites"):
                for place, parameters in enumerate(moving):
                    jacobian[parameters[:, None], moved] += block[:, place].T
        # The second term: kappa lowers the features that the residuals multiply.
        sources = np.tile(predictors.index, len(model.terms.kinds))
        for column, parameters in zip(model.covariates.T, sources, strict=True):
            change = dense.product(self._feature_slopes, residuals * column[:, None], model.n_jobs)
            np.subtract.at(jacobian, (index[self._n_covariates :], parameters[:, None]), change)
        return jacobian[:-1]


def _index_or_all(chosen: Mask) -> Mask | slice:
    """Return an index of the chosen entries, or of all if most are chosen, which spares a copy."""
    return slice(None) if 2 * np.count_nonzero(chosen) > len(chosen) else chosen


def _sorted_if_faster(states: Mask, pattern: Ints, example: Ints) -> tuple[Ints, Ints]:
    """Sort the patterns if successive ones then differ in fewer sites, as with few sites.

    The compiled loss works on the changes from one row to the next, so it then has less to do:
    a fit to 5,000 subjects of the paper's design takes about a fifth less time.
    """
    order = np.lexsort(np.packbits(states[example], axis=1).T[::-1])
    as_seen, as_sorted = (
        np.count_nonzero(np.diff(states[rows], axis=0)) for rows in (example, example[order])
    )
    if as_seen <= 1.5 * as_sorted:  # a new subject is cheap, since it starts from the first row
        return pattern, example
    return np.argsort(order)[pattern], example[order]
