"""The hidden Markov network by subjects and visits."""

import netfield as nf
from bench.memory import growth
from bench.speed.exact_likelihood import recovering
from bench.speed.hidden_markov import visit_times


def by_subjects(n_subjects):
    process = nf.designs.hidden_markov()
    return lambda: nf.HiddenMarkovNetwork().fit(process.simulate(n_subjects, 7, rng=0), rng=0)


def by_visits(n_visits):
    """Onsets are slowed in proportion, so that the added visits are at risk too."""
    effect = nf.designs.hidden_markov().effect
    process = nf.HiddenMarkovProcess(-2.8 - 2.3 * (n_visits > 7), effect, 0.1, 0.1)
    return lambda: nf.HiddenMarkovNetwork().fit(process.simulate(926, n_visits, rng=0), rng=0)


def with_frailty(n_subjects):
    design = nf.designs.hidden_markov()
    process = nf.HiddenMarkovProcess(
        design.baseline[:6], design.effect[:6, :6], 0.1, 0.1, time="continuous", frailty_sd=0.5
    )
    panel = process.simulate(n_subjects, times=visit_times(n_subjects, 7), rng=0)
    return lambda: nf.HiddenMarkovNetwork(frailty=True).fit(panel, rng=0).score()


def with_recovery(n_subjects):
    panel = recovering(4, n_subjects)[1]
    return lambda: nf.HiddenMarkovNetwork(recovery=True, initial="pairs").fit(panel, rng=0)


def tables():
    yield growth("Hidden Markov network with recovery, by subjects", with_recovery, 1000)
    yield growth("Hidden Markov network, by subjects", by_subjects, 926)
    yield growth("Hidden Markov network, by visits", by_visits, 7)
    work = "Hidden Markov network in continuous time, with a frailty and its score, by subjects"
    yield growth(work, with_frailty, 500)
