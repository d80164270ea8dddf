"""The hidden Markov network and Viterbi decoding."""

import warnings

import numpy as np

import netfield as nf
from bench import lasso_peers
from bench.harness import agree, compare, throughput, two_jobs

_PAPER_BOUND = "the 11 lasso paths take 60% of the time, and are bound by arithmetic."
_DEFAULT_BOUND = (
    "the number of draws bounds it. The lasso and the Gibbs sweeps take a quarter each, and the "
    "scores and information of Louis's identity most of the rest."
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


def tables():
    warnings.simplefilter("ignore", nf.ConvergenceWarning)  # Viterbi training often ends in a cycle
    process = nf.designs.hidden_markov()
    panel = process.simulate(926, 7, rng=0)
    X, y, folds = lasso_peers.stacked(process.simulate(926, 7, rng=0, hidden=True), 0.5, True)
    default, paper = nf.HiddenMarkovNetwork(), nf.HiddenMarkovNetwork(method="paper")
    for work, model, required, aim, note in (
        ('`method="paper"` fit with CV', paper, 5, 20, _PAPER_BOUND),
        ("stochastic EM with CV and intervals", default, 1, 5, _DEFAULT_BOUND),
    ):
        yield compare(
            f"Hidden Markov network, 926 subjects, 16 sites: {work}, against one `cv.glmnet`",
            lambda model=model: model.fit(panel, rng=0).conf_int(),
            {"glmnet": lasso_peers.cv_glmnet(X, y, folds)},
            check=lasso_peers.solver_as_accurate(X, y),
            required=required,
            aim=aim,
            note=note,
        )
    yield viterbi_row(panel)
    yield two_jobs(
        "Hidden Markov network, 926 subjects", lambda n_jobs: default.fit(panel, 0, n_jobs).params
    )
    yield throughput(
        "Hidden Markov network, 926 subjects",
        lambda rng: default.fit(process.simulate(926, 7, rng=rng), rng=rng),
    )
