"""The likelihood that the model would have if the hidden onsets were known."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.histories import HistoryScores, Schedule, Scores
from netfield.kernels.onsets.posterior import Draw
from netfield.onsets.stacked import ParameterIndex
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.errors import NetfieldWarning

# Each estimate gets this much of an event of either kind. Otherwise one draw without an onset, or
# without an error, would set a rate to zero, from which no later draw could return.
PSEUDO_COUNT = 0.1


@dataclass(frozen=True, eq=False)
class CompleteLikelihood:
    """Its parameter vector holds the transition's, the error rates' logits, and the initial ones.

    ``fixed`` has the values that are not to be estimated, and NaN for the others.
    """

    chains: Chains
    spec: Specification
    initial_layout: ParameterIndex
    fixed: Floats

    @cached_property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the transition, rate and initial parameters lie."""
        rates, initial = self.spec.layout.size, len(self.spec.names)
        return slice(0, rates), slice(rates, initial), slice(initial, None)

    @cached_property
    def effects(self) -> slice:
        return slice(self.spec.n_free, self.spec.layout.size)

    @cached_property
    def intercepts(self) -> tuple[slice, slice]:
        """Where the baselines lie, and the initial model's intercepts."""
        first = self.parts[2].start
        return slice(len(self.spec.sites)), slice(
            first, first + self.initial_layout.index[0, -1] + 1
        )

    @cached_property
    def loadings(self) -> list[int]:
        """Where the frailty's coefficients lie: in an onset's predictor, and at the start."""
        return [self.spec.n_free - 1, len(self.fixed) - 1] if self.spec.frailty else []

    def coefficients(self, values: Floats) -> Coefficients:
        transition, rates, initial = (values[part] for part in self.parts)
        return Coefficients(
            self.spec.layout.table(transition),
            self.initial_layout.table(initial),
            special.expit(rates)[self.spec.rate_index],
            self.spec.frailty,
        )

    def _schedule(self, with_first: bool) -> Schedule:
        chains, index, n_frail = self.chains, self.spec.layout.index, int(self.spec.frailty)
        starts, k = chains.visits.starts, chains.covariates.shape[1]
        parts = [(chains.moves, chains.covariates, index[: k + n_frail])]
        if with_first:
            parts.append(
                (starts[:-1], chains.first, self.initial_layout.index + self.parts[2].start)
            )
        plain, frail = [], []
        for rows, covariates, places in parts:
            columns = np.zeros((starts[-1], len(places)))
            columns[rows] = np.column_stack([covariates, np.ones((len(rows), n_frail))])
            features = list(zip(columns.T, places, strict=True))
            plain += features[: covariates.shape[1]]
            frail += features[covariates.shape[1] :]
        exposure = np.ones(starts[-1])
        exposure[chains.moves] = 1.0 if chains.gaps is None else chains.gaps
        return Schedule(
            starts,
            np.column_stack([column for column, _ in plain + frail]),
            len(frail),
            exposure,
            np.vstack([*(places for _, places in plain + frail), index[k + n_frail :]]),
            chains.gaps is not None,
            with_first,
        )

    @cached_property
    def transitions(self) -> Schedule:
        """What the lasso fits: the moves alone, under the transition's parameters."""
        return self._schedule(with_first=False)

    @cached_property
    def whole(self) -> Schedule:
        return self._schedule(with_first=True)

    @cached_property
    def _rate_members(self) -> NDArray[np.float32]:
        """Marks which sum of ``error_counts`` each site's four counts belong to."""
        index, n_rates = self.spec.rate_index, self.spec.rate_index.max() + 1
        sums = np.concatenate([index, index + n_rates]).T.ravel()
        return np.asarray(sums[:, None] == np.arange(2 * n_rates), dtype=np.float32)

    def error_counts(self, onsets: Floats | Ints) -> tuple[Floats, Floats]:
        """Return each subject's errors, and chances of one, under each error rate."""
        counts = self.chains.errors(onsets).reshape(len(onsets), -1) @ self._rate_members
        wrong, chances = np.hsplit(counts.astype(float), 2)
        return wrong, chances

    def maximize_rest(self, values: Floats, draw: Draw, pseudo_count: float) -> None:
        """Set the error rates and the initial model to their estimates, unless they are fixed."""
        _, rates, initial = self.parts
        wrong, chances = (counts.sum(axis=0) for counts in self.error_counts(draw.onsets))
        values[rates] = special.logit((wrong + pseudo_count) / (chances + 2 * pseudo_count + 1e-12))
        features, size = self.chains.first, self.initial_layout.size
        if self.spec.frailty:
            features = np.column_stack([features, draw.frailty])
        share = PSEUDO_COUNT / len(features)
        at_one = (draw.onsets == 0) * (1 - 2 * share) + share
        loss = self.initial_layout.loss(features, at_one, np.ones(at_one.shape))
        free = Shrinkage(np.zeros(size), np.full(size, -np.inf))
        values[initial] = loss.solve(0.0, free, values[initial], 1e-7)[0]
        np.copyto(values, self.fixed, where=~np.isnan(self.fixed))


class Derivatives:
    """Those of one draw's log-likelihood, averaged over the nodes of its frailties."""

    def __init__(self, model: CompleteLikelihood, values: Floats, draw: Draw) -> None:
        self._onsets, self._nodes = HistoryScores(model.whole, draw, values), draw.nodes
        self._rates = np.arange(len(values))[model.parts[1]]
        wrong, chances = model.error_counts(draw.onsets)
        rate = special.expit(values[self._rates])
        self._rate_information = chances * rate * (1 - rate)
        # (subjects, parameters), and the variance of each subject's count of onsets
        self.scores, self.variance = self._onsets.by_subject()
        self.scores[:, model.parts[1]] = wrong - chances * rate

    def add_information(self, total: Floats) -> None:
        self._onsets.add_information(total)
        total[self._rates, self._rates] += self._rate_information.sum(axis=0)

    def frailty_deviations(self) -> Scores:
        """Return rows whose outer products sum to the scores' variance over the frailties."""
        rows, weight = self._onsets.by_node(), self._nodes.weight.astype(np.float32)[:, None]
        rows -= weight * np.repeat(self.scores, np.diff(self._nodes.starts), axis=0)
        rows[:, self._rates] = 0.0
        return np.divide(rows, np.sqrt(weight), out=rows)

    def traces(self, matrix: Floats) -> Floats:
        """Return the trace of a symmetric matrix times each subject's information."""
        return self._onsets.traces(matrix) + self._rate_information @ matrix.diagonal()[self._rates]


@dataclass(frozen=True, eq=False)
class Estimation:
    """What either method finds, in the order of the likelihood's parameters.

    ``extras`` are further reported parameters, which follow the others in ``covariance``.
    """

    penalized: Floats
    corrected: Floats
    covariance: Floats
    estimable: Mask
    vanished: Mask  # the estimated error rates that are zero
    facts: dict[str, object]
    failure: str | None
    onsets: Ints | None = None
    monte_carlo_covariance: Floats | None = None
    extras: Floats | None = None
    frailty: Floats | None = None  # each subject's posterior mean, in standard deviations
    warnings: Sequence[NetfieldWarning] = ()
