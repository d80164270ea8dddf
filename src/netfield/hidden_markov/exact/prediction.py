"""The exact law of the hidden states, given a subject's earlier records or all of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from netfield.containers.panel.visits import positions_within, starts_of
from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.exact.likelihood import blocks_of
from netfield.hidden_markov.parameters import Coefficients
from netfield.kernels.onsets.joint_states import Pass, forward_backward, joint_states
from netfield.runtime.arrays import Floats, Ints, Mask
from netfield.runtime.run import raise_if_cancelled

_CELLS = 2**22  # rows times joint states that are held at once: 32 MB
_REACH = 4.5  # of the grid of frailties, in standard deviations
_GIVEN_UP = -1e3  # stands for the log chance of a chain whose rates were too large to follow


class Smoothed(NamedTuple):
    """What all of a subject's records say."""

    posterior: Floats  # (rows, sites)
    subject_means: Floats  # of the standard frailty, and then each subtype's chance
    log_likelihood: float  # given the first visits


class _Block(NamedTuple):
    """Some subjects' pass. The arrays are (nodes, rows), of the log chance of the node and..."""

    subjects: Ints
    rows: Ints
    found: Pass
    before: Floats  # ...the earlier records, and being alive at the row
    through: Floats  # ...those and the row's own


@dataclass(frozen=True, eq=False)
class ExactPredictor:
    """A frailty lies on one grid for all subjects, so no later record can move a prediction."""

    chains: Chains
    coefficients: Coefficients

    def _nodes(self) -> tuple[Floats, Ints, Floats]:
        """Return the frailty, the subtype and the log weight of each node."""
        spec, frailty = self.coefficients.spec, np.zeros(1)
        if spec.frailty:
            # A posterior has about this SD once every site has turned, or turned twice.
            events = len(spec.sites) * (1 + spec.recovery)
            spacing = np.clip((1 + self.coefficients.frailty_sd**2 * events) ** -0.5, 0.1, 0.6)
            frailty = spacing * np.arange(-(_REACH // spacing), _REACH // spacing + 1)
        log_weight = -(frailty**2) / 2 - np.logaddexp.reduce(-(frailty**2) / 2)
        return (
            np.tile(frailty, spec.subtypes),
            np.repeat(np.arange(spec.subtypes), len(frailty)),
            np.add.outer(self.coefficients.log_shares, log_weight).ravel(),
        )

    def _blocks(self, smoothed: bool) -> Iterator[_Block]:
        visits, (frailty, subtype, log_weight) = self.chains.visits, self._nodes()
        hidden, nodes = self.coefficients.spec.hidden(frailty, subtype), len(frailty)
        cells = nodes * int(visits.lengths.max()) * 2 ** len(visits.sites)
        for subjects in blocks_of(self.chains, max(_CELLS // cells, 1)):
            raise_if_cancelled()
            found = forward_backward(
                self.chains.records,
                self.coefficients.tables,
                np.tile(subjects, nodes),
                np.repeat(hidden, len(subjects), axis=0),
                predicted=not smoothed,
                smoothed=smoothed,
            )
            lengths = visits.lengths[subjects]
            alive, recorded = np.maximum(found.evidence, _GIVEN_UP).T.reshape(2, nodes, -1)
            total = np.cumsum(alive + recorded, axis=1)
            opening = (total - alive - recorded)[:, starts_of(lengths)[:-1]]
            through = log_weight[:, None] + total - np.repeat(opening, lengths, axis=1)
            rows = np.repeat(visits.starts[subjects], lengths) + positions_within(lengths)
            yield _Block(subjects, rows, found, through - recorded, through)

    def smoothed(self) -> Smoothed:
        visits, spec, (frailty, subtype, _) = (
            self.chains.visits,
            self.coefficients.spec,
            self._nodes(),
        )
        by_node = np.column_stack([frailty, np.eye(spec.subtypes)[subtype]])
        posterior = np.empty(visits.states.shape)
        means, total = np.empty((len(visits.lengths), by_node.shape[1])), 0.0
        for subjects, rows, found, _, through in self._blocks(smoothed=True):
            lengths = visits.lengths[subjects]
            starts, evidence = starts_of(lengths), np.logaddexp.reduce(through)
            weights = np.exp(through - evidence)[:, starts[1:] - 1]
            laws = _mixed(np.repeat(weights, lengths, axis=1), found.smoothed)
            posterior[rows], means[subjects] = (
                laws @ joint_states(len(spec.sites)),
                weights.T @ by_node,
            )
            total += float(np.sum(evidence[starts[1:] - 1] - evidence[starts[:-1]]))
        return Smoothed(posterior, means, total)

    def posterior(self) -> Floats:
        return self.smoothed().posterior

    def _before_each_row(self, summarize: Callable[[Floats], Any]) -> tuple[NDArray[Any], Floats]:
        """Return a summary of each row's predicted law, and the log chance of all before it."""
        rows, summaries, evidence = [], [], []
        for block in self._blocks(smoothed=False):
            rows.append(block.rows)
            evidence.append(np.logaddexp.reduce([block.before, block.through], axis=1).T)
            weights = np.exp(block.before - evidence[-1][:, 0])
            summaries.append(summarize(_mixed(weights, block.found.predicted)))
        order = np.argsort(np.concatenate(rows))
        return np.concatenate(summaries)[order], np.concatenate(evidence)[order]

    def _chances(self, laws: Floats) -> Floats:
        return laws @ joint_states(len(self.chains.visits.sites))

    def predictions(self, rows: Ints) -> Floats:
        return self._before_each_row(self._chances)[0][rows]

    def pool(self, rows: Ints, size: int) -> Mask:
        def drawn(laws: Floats) -> Ints:
            # Evenly spaced quantiles, which stand for a law better than random ones. Each row's are
            # shifted along by the golden ratio, so that rare states get their turn.
            numbers = np.arange(len(laws))[:, None]
            quantiles = (np.arange(size) + (0.5 + numbers * 0.6180339887) % 1) / size
            running = np.cumsum(laws, axis=1)
            running = running / np.maximum(running[:, -1:], 1e-300) + numbers
            places = np.searchsorted(running.ravel(), quantiles + numbers) - numbers * laws.shape[1]
            return np.asarray(places.clip(0, laws.shape[1] - 1), dtype=np.int16)

        states = self._before_each_row(drawn)[0][rows]
        return np.asarray(joint_states(len(self.chains.visits.sites))[states])

    def forecast(self, covariates: Floats, exposure: Floats) -> tuple[Floats, Floats]:
        longer = ExactPredictor(self.chains.followed_by(covariates, exposure), self.coefficients)
        chances, evidence = longer._before_each_row(self._chances)
        ahead = longer.chains.visits.starts[1:, None] - np.arange(len(exposure), 0, -1)
        alive = np.exp(evidence[ahead, 0] - evidence[ahead[:, :1] - 1, 1])
        return chances[ahead], alive.clip(0.0, 1.0)


def _mixed(weights: Floats, laws: Floats) -> Floats:
    """Average the rows of each node's chains by (nodes, rows) weights."""
    return np.asarray(np.einsum("nr,nrs->rs", weights, laws.reshape(*weights.shape, -1)))
