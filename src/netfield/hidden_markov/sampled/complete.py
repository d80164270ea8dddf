"""The likelihood that the model would have if the onsets, subtypes and frailties were known.

It is then a product of separate parts: regressions of the onsets, of the first states and of death,
binomial counts of the errors, and multinomial counts of the subtypes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.kernels.lasso.logistic_loss import Shrinkage
from netfield.kernels.onsets.histories import (
    Histories,
    HistoryLoss,
    HistoryScores,
    Prior,
    Schedule,
    Scores,
)
from netfield.kernels.onsets.posterior import Draw, OnsetPosterior
from netfield.runtime.arrays import Floats, Ints

# Each estimate gets this much of an event of either kind. Otherwise one draw without an onset, or
# without an error, would set a rate to zero, from which no later draw could return.
PSEUDO_COUNT = 0.1
RIDGE = 0.01  # does the same in a regression: the precision of a prior with SD 10


@dataclass(frozen=True, eq=False)
class CompleteLikelihood:
    chains: Chains
    spec: Specification

    def posterior(self, values: Floats) -> OnsetPosterior:
        return self.chains.posterior(Coefficients(self.spec, values))

    @cached_property
    def onsets(self) -> Schedule:
        records = self.chains.records
        covariates = np.pad(
            records.covariates, [(0, 0), (0, self.spec.n_hidden)], constant_values=1
        )
        exposure = records.exposure if records.continuous else np.ones(len(covariates))
        return Schedule(
            records.starts, covariates, exposure, self.spec.layout.index, records.continuous
        )

    @cached_property
    def first_states(self) -> Schedule:
        """One row for each subject, in which any paired states count as hidden features."""
        spec, first, n = self.spec, self.chains.first, len(self.spec.sites)
        features = len(spec.initial_layout.index)
        covariates = np.pad(first, [(0, 0), (0, features - first.shape[1])], constant_values=1)
        index = np.vstack([spec.initial_index[:features], np.full((n, n), -1)])
        return Schedule(
            np.arange(len(first) + 1), covariates, np.ones(len(first)), index, False, True
        )

    @cached_property
    def deaths(self) -> Schedule:
        """Death is one more site, and the only target. It has a hazard under either clock."""
        records, n, parameters = (
            self.chains.records,
            len(self.spec.sites),
            np.r_[self.spec.parts.death],
        )
        index = np.full((len(parameters) + 1, n + 1), -1)
        index[:-1, -1] = parameters
        return Schedule(records.starts, records.covariates, records.exposure, index, True, False, n)

    def known_histories(self, draws: Sequence[Draw], subjects: Ints) -> Histories:
        """Return some subjects' onsets in each draw, with their drawn frailty and subtype."""
        onsets = np.concatenate([draw.onsets[subjects] for draw in draws])
        hidden = [self.spec.hidden(draw.frailty, draw.subtype)[subjects] for draw in draws]
        return Histories.known(np.tile(subjects, len(draws)), onsets, np.concatenate(hidden))

    def regressions(self, draw: Draw) -> list[tuple[Schedule, Histories]]:
        """Return the parts of the onsets and first states, over the nodes; then of any deaths."""
        nodes, subjects = draw.nodes, np.arange(len(draw.onsets))
        hidden = self.spec.hidden(nodes.frailty, nodes.subtype)
        later = first = Histories(subjects, draw.onsets, nodes.starts, hidden, nodes.weight)
        if self.spec.first_order is not None:
            at_one = np.repeat(draw.onsets == 0, np.diff(nodes.starts), axis=0)
            first = later._replace(hidden=np.hstack([hidden, at_one]))
        parts = [(self.onsets, later), (self.first_states, first)]
        if self.spec.death:
            onsets = np.column_stack([draw.onsets, self.chains.visits.lengths - self.chains.died])
            parts.append(
                (self.deaths, Histories.known(subjects, onsets, np.empty((len(onsets), 0))))
            )
        return parts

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
        """Set all but the onsets' parameters to their estimates."""
        spec, parts = self.spec, self.spec.parts
        wrong, chances = (counts.sum(axis=0) for counts in self.error_counts(draw.onsets))
        values[parts.rates] = special.logit(
            (wrong + pseudo_count) / (chances + 2 * pseudo_count + 1e-12)
        )
        members = np.bincount(draw.subtype, minlength=spec.subtypes) + 1.0
        values[parts.shares] = np.log(members[1:] / members[0])

        paired = [draw.onsets == 0] * (spec.first_order is not None)
        features = np.hstack([self.chains.first, spec.hidden(draw.frailty, draw.subtype), *paired])
        share = PSEUDO_COUNT / len(features)
        at_one = (draw.onsets == 0) * (1 - 2 * share) + share
        loss = spec.initial_layout.loss(features, at_one, np.ones(at_one.shape))
        values[parts.initial] = loss.solve(
            0.0, _unpenalized(loss.size), values[parts.initial], 1e-7
        )[0]

        if spec.death:
            schedule, histories = self.regressions(draw)[-1]
            schedule = replace(schedule, index=np.maximum(schedule.index - parts.death.start, -1))
            last = values[parts.death].copy()
            ridge = Prior(last * (np.arange(len(last)) == 0), np.full(len(last), RIDGE))
            deaths = HistoryLoss(schedule, histories, ridge)
            values[parts.death] = deaths.solve(0.0, _unpenalized(len(last)), last, 1e-7)[0]


def _unpenalized(size: int) -> Shrinkage:
    return Shrinkage(np.zeros(size), np.full(size, -np.inf))


class Derivatives:
    """Those of one draw's log-likelihood, averaged over the nodes of its frailties and subtypes."""

    def __init__(self, model: CompleteLikelihood, values: Floats, draw: Draw) -> None:
        parts, self._nodes = model.spec.parts, draw.nodes
        self._rates, self._shares = np.r_[parts.rates], parts.shares
        self._regressions = [HistoryScores(*part, values) for part in model.regressions(draw)]
        self.scores: Scores = np.zeros((len(draw.onsets), len(values)), dtype=np.float32)
        for regression in self._regressions:
            regression.add_scores(self.scores)

        wrong, chances = model.error_counts(draw.onsets)
        rate = special.expit(values[parts.rates])
        self.scores[:, parts.rates] = wrong - chances * rate
        self._rate_information = chances * rate * (1 - rate)

        share = np.exp(Coefficients(model.spec, values).log_shares[1:])
        self._share_scores = (draw.nodes.subtype[:, None] == np.arange(1, len(share) + 1)) - share
        self._share_information = np.diag(share) - np.outer(share, share)
        if len(share):
            self.scores[:, parts.shares] = draw.nodes.means(self._share_scores)
        self._same_at_every_node = np.r_[parts.rates, parts.death]

    def add_information(self, total: Floats) -> None:
        for regression in self._regressions:
            regression.add_information(total)
        total[self._rates, self._rates] += self._rate_information.sum(axis=0)
        total[self._shares, self._shares] += len(self.scores) * self._share_information

    def node_deviations(self) -> Scores:
        """Return rows whose outer products sum to the scores' variance over the nodes."""
        weight = self._nodes.weight.astype(np.float32)[:, None]
        rows: Scores = np.repeat(self.scores, np.diff(self._nodes.starts), axis=0)
        rows *= -weight
        for regression in self._regressions[:2]:
            regression.add_scores(rows, by_node=True)
        rows[:, self._shares] += weight * self._share_scores
        rows[:, self._same_at_every_node] = 0.0
        return np.divide(rows, np.sqrt(weight), out=rows)

    def traces(self, matrix: Floats) -> Floats:
        """Return the trace of a symmetric matrix times each subject's information."""
        total = self._rate_information @ matrix.diagonal()[self._rates]
        total += np.sum(self._share_information * matrix[self._shares, self._shares])
        return np.asarray(total + sum(each.traces(matrix) for each in self._regressions))
