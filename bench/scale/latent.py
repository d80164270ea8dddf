"""How the latent network model grows with the graph, up to ten million edges."""

import warnings

import numpy as np

import netfield as nf
from bench.memory import capacity, growth

PROCESS = nf.designs.latent_network(0.1)
MODEL = nf.LatentNetworkLogit(covariates="x1 + x2")


def simulate(n_nodes):
    return lambda: PROCESS.simulate(nf.designs.latent_graph("I", n_nodes, rng=0), rng=1)


def fit(n_nodes):
    graph = simulate(n_nodes)()
    return lambda: MODEL.fit(graph)


def score_test(n_nodes):
    graph = simulate(n_nodes)()
    return lambda: MODEL.test(graph, rng=0)


def same_time(n_nodes):
    graph = simulate(n_nodes)()
    return lambda: nf.LatticeAutologistic(covariates="x1 + x2").fit(graph)


def from_tables_to_fit(n_nodes, n_edges):
    warnings.simplefilter("ignore", nf.DataWarning)  # a few random pairs are loops or repeats
    rng = np.random.default_rng(0)
    ids = 7 * rng.permutation(n_nodes)
    nodes = {"id": ids, "x1": rng.integers(0, 2, n_nodes), "x2": rng.uniform(-1, 1, n_nodes)}
    edges = {"source": rng.choice(ids, n_edges), "target": rng.choice(ids, n_edges)}

    def work():
        graph = PROCESS.simulate(nf.Graph.from_tables(nodes, edges, node="id", outcome=None), rng=1)
        test, result = MODEL.test(graph, rng=0), MODEL.fit(graph)
        recovered = result.wald_test(list(result.params.index), PROCESS.params).pvalue > 1e-3
        if not (test.pvalue < 0.01 and result.converged and recovered):
            raise RuntimeError(f"The fit missed the truth:\n{result.summary()}")

    return work


def tables():
    yield growth("Latent network, simulation, by nodes", simulate, 20_000)
    yield growth("Latent network, fit, by nodes", fit, 20_000)
    yield growth("Latent network, test, by nodes", score_test, 20_000)
    yield growth("The lattice model on the same graph, by nodes", same_time, 20_000)
    yield capacity(
        "Latent network, a million nodes and ten million edges: tables, test and fit",
        from_tables_to_fit,
        1_000_000,
        10_000_000,
    )
