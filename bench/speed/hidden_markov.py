"""The hidden Markov network and Viterbi decoding."""

import warnings

import numpy as np

import netfield as nf
from bench import lasso_peers
from bench.harness import agree, compare, near_limit, no_worse, two_jobs


def visit_times(n_subjects, n_visits):
    return np.random.default_rng(0).gamma(2.0, 0.5, (n_subjects, n_visits)).cumsum(axis=1)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def clocks_row(stepped, panel):
    """The price of continuous time. Its gaps vary about the step, so less is known of an onset."""
    process = nf.HiddenMarkovProcess(stepped.baseline, stepped.effect, 0.1, 0.1, time="continuous")
    irregular, model = (
        process.simulate(926, times=visit_times(926, 7), rng=0),
        nf.HiddenMarkovNetwork(),
    )
    return compare(
        "Hidden Markov network in continuous time, 926 subjects, 16 sites, against steps",
        lambda: model.fit(irregular, rng=0).process.effect,
        {"on a grid": lambda: model.fit(panel, rng=0).process.effect},
        check=no_worse("RMSE of the effects", lambda found: rms(found - stepped.effect), 0.02),
        required=0.5,
    )


def viterbi_row(panel):
    observed = np.ascontiguousarray(panel.states.transpose(0, 2, 1).reshape(-1, 7))
    symbols, lengths = observed.astype(int).reshape(-1, 1), np.full(len(observed), 7)
    hazard = np.full(observed.shape, 0.13)  # hmmlearn takes one transition matrix for all
    hazard[:, 0] = 0.3

    def hmmlearn_paths():
        from hmmlearn.hmm import CategoricalHMM

        peer = CategoricalHMM(2, n_features=2)
        peer.startprob_, peer.transmat_ = [0.7, 0.3], [[0.87, 0.13], [0, 1]]
        peer.emissionprob_ = [[0.9, 0.1], [0.12, 0.88]]
        return peer.predict(symbols, lengths).reshape(observed.shape)

    return compare(
        "`kernels.viterbi`, 14,816 chains of 7",
        lambda: nf.kernels.viterbi(observed, hazard, 0.1, 0.12),
        {"hmmlearn": hmmlearn_paths},
        check=agree(),
        required=50,
        aim=300,
    )


def limit_rows(process, panel):
    """An exponential counts as 25 operations, or 14 to eight digits."""
    # Imported here, since this module must load on an earlier release too.
    from netfield.kernels.onsets.histories import Histories, HistoryLoss, Prior, Schedule
    from netfield.kernels.onsets.posterior import Draw, OnsetPosterior

    states, rng = panel.states.astype(np.int8), np.random.default_rng(0)
    subjects, visits, sites = states.shape
    starts, logit = np.arange(subjects + 1) * visits, np.full((subjects * visits, sites), -2.5)
    effect, rates = process.effect + 0.01 * (1 - np.eye(sites)), np.full((2, sites), 0.1)
    index = np.arange((sites + 1) * sites, dtype=np.int32).reshape(-1, sites)
    for clock, continuous in (("steps", False), ("continuous time", True)):
        law = OnsetPosterior(starts, states.reshape(-1, sites), logit, effect, rates, continuous)
        draw = law.sample(Draw.of(np.zeros((subjects, sites))), 20, rng)
        pieces = logit.shape[0] + continuous * np.sum((draw.onsets > 0) & (draw.onsets < visits))
        each = 3 * sites + 55 if continuous else 16 * (sites - 1)
        yield near_limit(
            f"Onset sampler, {clock}, 16 sweeps",
            lambda law=law, draw=draw: law.sample(draw, 16, rng),
            flops=16 * pieces * sites * each,
            counted=f"{each} operations for a site in each piece of follow-up",
        )
    ones = np.ones(len(logit))
    schedule = Schedule(starts, ones[:, None], ones, index, True)
    known = Histories.known(np.arange(subjects), draw.onsets, np.empty((subjects, 0)))
    loss = HistoryLoss(schedule, known, Prior(*np.zeros((2, index.size))))
    yield near_limit(
        "Gradient of the loss of known onsets",
        lambda: loss.gradient(np.zeros(index.size)),
        flops=45 * pieces * sites,
        counted="45 operations for a site in each piece of follow-up",
    )
    observed = np.ascontiguousarray(panel.states.transpose(0, 2, 1).reshape(-1, visits))
    observed = np.tile(observed, (50, 1))
    hazard = np.full(observed.shape, 0.13)
    yield near_limit(
        "Viterbi decoding, 740,800 chains of 7",
        lambda: nf.kernels.viterbi(observed, hazard, 0.1, 0.12),
        moved=17 * observed.size,
        counted="each input read once, and the paths written",
    )


def tables():
    warnings.simplefilter("ignore", nf.ConvergenceWarning)  # Viterbi training often ends in a cycle
    process = nf.designs.hidden_markov()
    panel = process.simulate(926, 7, rng=0)
    X, y, folds = lasso_peers.stacked(process.simulate(926, 7, rng=0, hidden=True), 0.5, True)
    default, paper = nf.HiddenMarkovNetwork(), nf.HiddenMarkovNetwork(method="paper")
    for work, model, required, aim in (
        ('`method="paper"` fit with CV', paper, 14, 30),
        ("stochastic EM with CV and intervals", default, 8, 25),
    ):
        yield compare(
            f"Hidden Markov network, 926 subjects, 16 sites: {work}, against one `cv.glmnet`",
            lambda model=model: model.fit(panel, rng=0).conf_int(),
            {"glmnet": lasso_peers.cv_glmnet(X, y, folds)},
            check=lasso_peers.solver_as_accurate(X, y),
            required=required,
            aim=aim,
        )
    yield clocks_row(process, panel)
    yield viterbi_row(panel)
    yield two_jobs(
        "Hidden Markov network, 926 subjects", lambda n_jobs: default.fit(panel, 0, n_jobs).params
    )
    yield from limit_rows(process, panel)
