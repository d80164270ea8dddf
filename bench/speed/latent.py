"""The latent network model beside the published algorithms in NumPy; no package implements it."""

import warnings
from itertools import product

import numpy as np
from scipy.special import expit

import netfield as nf
from bench.harness import (
    agree,
    compare,
    near_limit,
    no_worse,
    options,
    two_jobs,
    wanted,
)
from tests.oracles import latent as printed

PROCESS = nf.designs.latent_network(0.1)
MODEL = nf.LatentNetworkLogit(covariates="x1 + x2")


def design(case="I", n_nodes=2000, rng=0, process=PROCESS):
    rng = np.random.default_rng(rng)
    return process.simulate(nf.designs.latent_graph(case, n_nodes, rng), rng=rng)


def normal_covariates(adjacency, size, delta):
    rng = np.random.default_rng(0)
    slopes = np.resize([-1, 1], size) / np.sqrt(size / 2)
    process = nf.LatentNetworkProcess([0.5, *slopes], delta, [0, *-slopes / 2])
    return process.simulate(adjacency, rng.normal(size=(adjacency.shape[0], size)), rng)


def arrays(graph):
    y, X, M = printed.arrays(graph, list(graph.covariates))
    X = np.asfortranarray(X)  # the faster layout for NumPy's products
    return y, X, M, X


def fit_row(work, graph, **targets):
    model, data = nf.LatentNetworkLogit(covariates=graph.covariates.columns), arrays(graph)

    def ours():
        fit = model.fit(graph)
        fit.conf_int()
        return fit.params.to_numpy()

    return compare(
        work,
        ours,
        {"the paper's EM in NumPy": lambda: printed.em(*data)[0]},
        check=no_worse("penalized loss", lambda theta: -printed.penalized_loglik(theta, *data)),
        **targets,
    )


def printed_test(y, X, M, Z, grid, draws=1000):
    """Equations (3.4) and (3.5), over the whole grid at once."""
    beta = printed.logistic(y, X)
    p, prior, pull = expit(X @ beta), expit(Z @ grid.T), M @ beta[1:]
    drift = X * (p * (1 - p) * pull)[:, None] - np.c_[0 * y, M] * (y - p)[:, None]
    projection = np.linalg.solve((X.T * p * (1 - p)) @ X, drift.T @ prior)
    terms = (y - p)[:, None] * (prior * pull[:, None] - X @ projection)
    terms /= np.linalg.norm(terms, axis=0)
    null = (np.random.default_rng(0).standard_normal((draws, len(y))) @ terms) ** 2
    return (terms.sum(axis=0) ** 2).max(), null.max(axis=1)


def score_test_row(work, graph, steps):
    grid, data = np.array(list(product(np.linspace(-3, 3, steps), repeat=3))), arrays(graph)
    return compare(
        work,
        lambda: MODEL.test(graph, rng=0, grid=grid).statistic,
        {"the paper's formulas in NumPy": lambda: printed_test(*data, grid)[0]},
        check=agree(1e-6),
        required=4,
        aim=15,
    )


def limit_rows(graph):
    """An exponential counts as 25 operations."""
    if options.serving:  # an earlier commit may lack these private kernels
        return
    from netfield.kernels.latent.nodes import LatentNodes, SusceptibilityGrid

    y, X, M, Z = arrays(graph)
    nodes, coef = LatentNodes(y, X.T, M.T, Z.T), np.full(8, 0.1)
    yield near_limit(
        "Latent likelihood with its Hessian, 2,000 nodes",
        lambda: nodes.likelihood(coef),
        flops=270 * len(y),
        counted="270 operations a node",
    )
    gammas = np.random.default_rng(0).normal(size=(256, 3))
    yield near_limit(
        "Sums over susceptible nodes for the score test, 256 points",
        lambda: SusceptibilityGrid(nodes.susceptibility, gammas).sums(nodes.own, slice(0, len(y))),
        flops=38 * len(gammas) * len(y),
        counted="38 operations for a node at each point",
    )


def tables():
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    graph = design()
    yield fit_row(
        "Latent network fit, 2,000 nodes, with intervals",
        graph,
        required=20,
        aim=100,
    )
    yield fit_row("The same, case II", design("II"))
    yield fit_row("The same, 500 nodes", design("II", 500, process=nf.designs.latent_network(0.3)))
    yield fit_row("The same, 10 covariates", normal_covariates(graph.adjacency, 10, 0.3))
    dense = nf.kernels.block_model([1500], [[0.5]], rng=0)
    yield fit_row(
        "The same, 1,500 nodes, half of all pairs joined", normal_covariates(dense, 2, 0.1)
    )

    paper, data = nf.LatentNetworkLogit(covariates="x1 + x2", method="paper"), arrays(graph)
    yield compare(
        'Latent network fit, `method="paper"`',
        lambda: paper.fit(graph).params,
        {"the paper's EM in NumPy": lambda: printed.em(*data)[0]},
        check=agree(1e-5),
        required=11,
        aim=30,
    )
    yield score_test_row("Score test, 2,000 nodes, 216 grid points", graph, 6)
    yield score_test_row("Score test, 2,000 nodes, 1,331 grid points", graph, 11)

    yield from limit_rows(graph)
    fitting, testing = "Latent network fit, 200,000 nodes", "Score test, 200,000 nodes"
    if wanted(fitting) or wanted(testing):
        large = design(n_nodes=200_000)
        yield two_jobs(fitting, lambda n_jobs: MODEL.fit(large, n_jobs=n_jobs).params)
        yield two_jobs(testing, lambda n_jobs: MODEL.test(large, rng=0, n_jobs=n_jobs).null)
