"""The hidden Markov network by subjects and visits."""

import netfield as nf
from bench.memory import growth


def by_subjects(n_subjects):
    process = nf.designs.hidden_markov()
    return lambda: nf.HiddenMarkovNetwork().fit(process.simulate(n_subjects, 7, rng=0), rng=0)


def by_visits(n_visits):
    """Onsets are slowed in proportion, so that the added visits are at risk too."""
    effect = nf.designs.hidden_markov().effect
    process = nf.HiddenMarkovProcess(-2.8 - 2.3 * (n_visits > 7), effect, 0.1, 0.1)
    return lambda: nf.HiddenMarkovNetwork().fit(process.simulate(926, n_visits, rng=0), rng=0)


def tables():
    yield growth("Hidden Markov network, by subjects", by_subjects, 926)
    yield growth("Hidden Markov network, by visits", by_visits, 7)
