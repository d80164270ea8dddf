"""Whole fits at the sizes that users bring, beside the last release and with a second job."""

import warnings
from functools import cache

import numpy as np

import netfield as nf
from bench.harness import NO_SLOWER, against_release, data_dir, no_worse, options, two_jobs
from bench.memory import capacity, longest_pause


def both_rows(work, analyze, check, required, aim):
    """``analyze(n_jobs)`` returns a few numbers that say how good its fit is."""
    yield against_release(work, lambda: analyze(1), check=check, required=required, aim=aim)
    yield two_jobs(work, analyze, required=1.6, warm_up=False)


def policy_rows():
    table = data_dir() / "policy_adoptions.csv"
    panel = nf.Panel.from_onsets(table, subject="policy", site="state", onset="year")

    def analyze(n_jobs):
        fit = nf.AutologisticNetwork().fit(panel, 0, n_jobs)
        return [fit.converged, np.count_nonzero(fit.penalized.params), fit.path["criterion"].min()]

    def check(results):
        ours, theirs = (np.asarray(each) for each in results.values())
        evidence = f"held-out deviance {ours[2]:.4f} against {theirs[2]:.4f}"
        return bool(ours[0] and ours[2] <= theirs[2] + 1e-4), evidence

    work = "Autologistic network, 728 policies in 50 states, with the cross-validated lasso"
    yield from both_rows(work, analyze, check, 1.5, 4)


def hidden_markov_rows(sites, subjects):
    site, effect = np.arange(sites), np.zeros((sites, sites))
    effect[site, site ^ 1], effect[site[2:], site[:-2]] = 1.5, 0.7
    panel = nf.HiddenMarkovProcess(-2.8, effect, 0.1, 0.1).simulate(subjects, 7, rng=0)

    def analyze(n_jobs):
        fit = nf.HiddenMarkovNetwork().fit(panel, 0, n_jobs)
        return np.sqrt(np.mean((fit.process.effect - effect) ** 2))

    work = f"Hidden Markov network, {sites} sites and {subjects:,} subjects"
    yield from both_rows(
        work, analyze, no_worse("RMSE of the effects", float, 0.002), NO_SLOWER, None
    )


def factor_series(variables, rng):
    values = rng.normal(size=(130, 10, 8)) @ rng.normal(0, 0.35, (8, variables))
    values += rng.normal(size=values.shape)
    for visit in range(1, 10):
        values[:, visit] = 0.6 * values[:, visit - 1] + 0.8 * values[:, visit]
    return nf.Longitudinal(values.reshape(1300, variables), *np.divmod(np.arange(1300), 10))


def fit_counts(taxa):
    """Sequence such log abundances to 20,000 reads, and keep even the rarest taxon."""
    logs, rng = factor_series(taxa, np.random.default_rng(0)), np.random.default_rng(1)
    weights = np.exp(1.5 * logs.values + rng.normal(0, 1.5, taxa))
    reads = rng.multinomial(20_000, weights / weights.sum(axis=1, keepdims=True))
    data = nf.microbiome.log_ratio(nf.Longitudinal(reads, logs.subject, logs.time), 0.0)
    return lambda: longest_pause(lambda: nf.LongitudinalGlasso().fit(data, progress=True))


def longitudinal_rows(variables):
    samples = cache(lambda: factor_series(variables, np.random.default_rng(0)))

    def analyze(n_jobs):
        fit = nf.LongitudinalGlasso().fit(samples(), 0, n_jobs)
        # Computed here, since reading ``path`` would solve the penalties that the fit skips.
        edges = np.count_nonzero(np.triu(fit.precision, 1))
        return (-2 * fit.loglik + edges * np.log(1300 * variables**0.5)) / (1300 * variables)

    work = f"Longitudinal glasso, 1,300 samples of {variables:,} variables with 8 common factors"
    yield from both_rows(work, analyze, no_worse("EBIC a value", float, 1e-6), NO_SLOWER, None)


def tables():
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    if data_dir():
        yield from policy_rows()
    yield from hidden_markov_rows(32, 2000)
    yield from hidden_markov_rows(50, 3000)
    yield from longitudinal_rows(1200)
    yield from longitudinal_rows(2000)
    if not options.serving:
        work = "Longitudinal glasso, 1,300 samples of counts of 3,772 taxa, 64% of them zero"
        yield capacity(work, fit_counts, 3772)
