"""Each subject's exact log-likelihood and scores, with its subtype and frailty summed out."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from netfield.hidden_markov.chains import Chains
from netfield.hidden_markov.parameters import Coefficients, Specification
from netfield.kernels.onsets.joint_states import Evaluation, MixedLikelihood, Records
from netfield.runtime.arrays import Floats, Ints, Mask

# Adaptive Gauss-Hermite quadrature (Naylor and Smith 1982). Seven nodes is the usual choice for a
# random intercept.
HERMITE_NODES = 7
_BLOCK = 2**19  # chains times joint states in one task: some tenths of a second at 12 sites
_MOST_SUBJECTS = 4096  # in one task, which bounds its array of scores

_hermite_rule = cache(special.roots_hermitenorm)


class Mixture(NamedTuple):
    """(subjects, subtypes, nodes) values of the standard frailty, and their log weights."""

    frailty: Floats
    log_weight: Floats

    @classmethod
    def around(cls, spec: Specification, center: Floats, spread: Floats) -> "Mixture":
        """Put the nodes where (subjects, subtypes, 1) normal laws of the frailty have mass."""
        nodes, weights = _hermite_rule(HERMITE_NODES if spec.frailty else 1)
        frailty = center + spread * nodes
        log_weight = np.log(spread * weights / weights.sum()) + (nodes**2 - frailty**2) / 2
        return cls(frailty, log_weight)

    @classmethod
    def prior(cls, spec: Specification, subjects: int) -> "Mixture":
        shape = subjects, spec.subtypes, 1
        return cls.around(spec, np.zeros(shape), np.ones(shape))

    def hidden(self, spec: Specification) -> Floats:
        """Return the hidden features of each node, along a new last axis."""
        subtype = np.zeros(self.frailty.shape, np.intp) + np.arange(spec.subtypes)[:, None]
        return spec.hidden(self.frailty, subtype)


def _first_twins(records: Records) -> Ints:
    """Return for each subject the first one with the same data. On a grid, many have a twin."""
    rows = np.column_stack([records.observed, records.exposure, records.covariates])
    own = np.column_stack([records.first, records.died])
    first: dict[bytes, int] = {}
    spans = enumerate(pairwise(records.starts.tolist()))
    return np.array(
        [first.setdefault(rows[a:b].tobytes() + own[i].tobytes(), i) for i, (a, b) in spans]
    )


def blocks_of(chains: Chains, size: int, wanted: Mask | None = None) -> Iterator[Ints]:
    """Yield the subjects in blocks, sorted so that those which advance together cost alike."""
    starts = chains.visits.starts[:-1]
    longest_move = np.maximum.reduceat(
        chains.records.exposure * (chains.visits.position > 0), starts
    )
    order = np.lexsort([-longest_move, -chains.visits.lengths])
    order = order if wanted is None else order[wanted[order]]
    for first in range(0, len(order), size):
        yield order[first : first + size]


class ExactLikelihood:
    """Call it with the parameters' values. The result does not depend on the number of threads."""

    def __init__(self, chains: Chains, spec: Specification, mixture: Mixture | None = None) -> None:
        self._chains, self._spec = chains, spec
        self._use(mixture or Mixture.prior(spec, len(chains.first)))
        states = self.mixture.frailty[0].size * 2 ** len(spec.sites)
        size, self._twins = (
            min(max(_BLOCK // states, 32), _MOST_SUBJECTS),
            _first_twins(chains.records),
        )
        self._blocks = list(blocks_of(chains, size, self._twins == np.arange(len(self._twins))))

    def _use(self, mixture: Mixture) -> None:
        nodes = mixture.hidden(self._spec), mixture.log_weight, self._spec.parts.shares.start
        self.mixture, self._compiled = mixture, MixedLikelihood(self._chains.records, *nodes)

    def __call__(self, values: Floats, n_jobs: int = 1) -> Evaluation:
        found = self._compiled(Coefficients(self._spec, values).tables, self._blocks, n_jobs)
        return Evaluation(*(each.take(self._twins, axis=0) for each in found))

    def adapt(self, evaluation: Evaluation) -> None:
        """Move each subject's nodes to the posterior mean and SD of its frailty."""
        frailty = self.mixture.frailty
        weights = evaluation.weights / evaluation.weights.sum(axis=2, keepdims=True)
        center = np.sum(weights * frailty, axis=2, keepdims=True)
        spread = np.sqrt(np.sum(weights * (frailty - center) ** 2, axis=2, keepdims=True))
        # Nodes that are too far apart see a single point, so they close in by a third at most.
        least = np.diff(frailty, axis=2).min(axis=2, keepdims=True) / 3
        self._use(Mixture.around(self._spec, center, np.clip(spread, least, 1.5)))
