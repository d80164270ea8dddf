"""Each subject's exact log-likelihood and scores, with its subtype and frailty summed out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.kernels.onsets.joint_states import forward_backward
from netfield.runtime.arrays import Floats, Ints
from netfield.runtime.run import Run

# Adaptive Gauss-Hermite quadrature (Naylor and Smith 1982). Seven nodes is the usual choice for a
# random intercept.
HERMITE_NODES = 7
_BLOCK = 2**19  # chains times joint states in one task: some tenths of a second at 12 sites
_MOST_SUBJECTS = 4096  # in one task, which bounds its array of scores


class Mixture(NamedTuple):
    """(subjects, subtypes, nodes) values of the standard frailty, and their log weights."""

    frailty: Floats
    log_weight: Floats

    @classmethod
    def around(cls, spec: Specification, center: Floats, spread: Floats) -> "Mixture":
        """Put the nodes where (subjects, subtypes, 1) normal laws of the frailty have mass."""
        nodes, weights = special.roots_hermitenorm(HERMITE_NODES if spec.frailty else 1)
        frailty = center + spread * nodes
        log_weight = np.log(spread * weights / weights.sum()) + (nodes**2 - frailty**2) / 2
        return cls(frailty, log_weight)

    @classmethod
    def prior(cls, spec: Specification, subjects: int) -> "Mixture":
        shape = subjects, spec.subtypes, 1
        return cls.around(spec, np.zeros(shape), np.ones(shape))

    def hidden(self, spec: Specification, subjects: Ints) -> Floats:
        """Return the hidden features of each chain: by subtype, then node, then subject."""
        frailty = self.frailty[subjects].transpose(1, 2, 0)
        subtype = np.broadcast_to(np.arange(spec.subtypes)[:, None, None], frailty.shape)
        return spec.hidden(frailty.ravel(), subtype.ravel())


class Evaluation(NamedTuple):
    """By subject. ``weights`` is the posterior law over the mixture's subtypes and nodes."""

    log_likelihood: Floats
    scores: Floats
    weights: Floats


def blocks_of(chains: Chains, size: int) -> Iterator[Ints]:
    """Yield the subjects in blocks, sorted so that those which advance together cost alike."""
    starts = chains.visits.starts[:-1]
    longest_move = np.maximum.reduceat(
        chains.records.exposure * (chains.visits.position > 0), starts
    )
    order = np.lexsort([-longest_move, -chains.visits.lengths])
    for first in range(0, len(order), size):
        yield order[first : first + size]


class ExactLikelihood:
    """Call it with the parameters' values. The result does not depend on the number of threads."""

    def __init__(self, chains: Chains, spec: Specification, mixture: Mixture | None = None) -> None:
        self._chains, self._spec = chains, spec
        self.mixture = mixture or Mixture.prior(spec, len(chains.first))
        states = self.mixture.frailty[0].size * 2 ** len(spec.sites)
        self._blocks = list(blocks_of(chains, int(np.clip(_BLOCK // states, 32, _MOST_SUBJECTS))))
        self._unsorted = np.argsort(np.concatenate(self._blocks))
        self.passes = 0

    def __call__(self, values: Floats, n_jobs: int = 1) -> Evaluation:
        coefficients = Coefficients(self._spec, values)
        parts = Run(n_jobs=n_jobs).map(lambda some: self._of(some, coefficients), self._blocks, "")
        self.passes += 1
        return Evaluation(
            *(np.concatenate(each)[self._unsorted] for each in zip(*parts, strict=True))
        )

    def _of(self, subjects: Ints, coefficients: Coefficients) -> Evaluation:
        spec, nodes = self._spec, self.mixture.frailty.shape[1:]
        listed, hidden = np.tile(subjects, nodes[0] * nodes[1]), self.mixture.hidden(spec, subjects)
        found = forward_backward(
            self._chains.records, coefficients.tables, listed, hidden, scores=True
        )
        if not spec.n_hidden:
            return Evaluation(found.log_likelihood, found.scores, np.ones((len(subjects), 1, 1)))
        joint = found.log_likelihood.reshape(*nodes, -1).transpose(2, 0, 1)
        joint = joint + self.mixture.log_weight[subjects] + coefficients.log_shares[:, None]
        top = np.maximum(joint.max(axis=(1, 2), keepdims=True), -1e300)
        weights = np.exp(joint - top) + 1e-300
        total = weights.sum(axis=(1, 2), keepdims=True)
        weights /= total
        scores = np.einsum("icq,cqip->ip", weights, found.scores.reshape(*nodes, len(subjects), -1))
        scores[:, spec.parts.shares] = (weights.sum(axis=2) - np.exp(coefficients.log_shares))[
            :, 1:
        ]
        return Evaluation((top + np.log(total)).ravel(), scores, weights)

    def adapt(self, evaluation: Evaluation) -> None:
        """Move each subject's nodes to the posterior mean and SD of its frailty."""
        frailty = self.mixture.frailty
        weights = evaluation.weights / evaluation.weights.sum(axis=2, keepdims=True)
        center = np.sum(weights * frailty, axis=2, keepdims=True)
        spread = np.sqrt(np.sum(weights * (frailty - center) ** 2, axis=2, keepdims=True))
        # Nodes that are too far apart see a single point, so they close in by a third at most.
        least = np.diff(frailty, axis=2).min(axis=2, keepdims=True) / 3
        self.mixture = Mixture.around(self._spec, center, np.clip(spread, least, 1.5))
