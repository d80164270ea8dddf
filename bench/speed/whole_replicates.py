"""Whole replicates of each model, at the paper's size and at a small one."""

import warnings

import numpy as np

import netfield as nf
from bench.harness import throughput
from netfield import designs
from netfield.neighbors import cross


def replicates(work, model, simulate, required, aim):
    return throughput(
        work, lambda rng: model.fit(simulate(rng), rng=rng), required=required, aim=aim
    )


def panel_rows():
    model, process = nf.AutologisticNetwork(), designs.autologistic()
    for n in (500, 50):
        work = f"Autologistic network: {n} subjects, 8 sites"
        yield replicates(work, model, lambda rng, n=n: process.simulate(n, rng=rng), 2, 5)
    model, muscles = nf.HiddenMarkovNetwork(), designs.hidden_markov()
    chain = nf.HiddenMarkovProcess(-2.5, 1.5 * np.eye(4, k=1), 0.05, 0.05, 0.15)
    work = "Hidden Markov network: 100 subjects, 4 sites"
    yield replicates(work, model, lambda rng: chain.simulate(100, 7, rng=rng), 5, 25)
    work = "Hidden Markov network: 926 subjects, 16 sites"
    yield replicates(work, model, lambda rng: muscles.simulate(926, 7, rng=rng), 1, 2)


def lattice_rows():
    model, process = nf.LatticeAutologistic(neighbors=cross(1, 2)), designs.lattice()
    work = "Lattice: 16 maps of 20 x 20 sites"
    yield replicates(work, model, lambda rng: process.simulate(rng=rng), 2, 5)
    coords, around = np.argwhere(np.ones((8, 8))), cross(1, 1)
    small = nf.LatticeProcess(coords, neighbors=around, beta=[-1.4], spatial=0.5, temporal=0.5)
    model, work = nf.LatticeAutologistic(neighbors=around), "Lattice: 6 maps of 8 x 8 sites"
    yield replicates(work, model, lambda rng: small.simulate(6, rng=rng), 2, 5)


def latent_rows():
    model, process = nf.LatentNetworkLogit(covariates="x1 + x2"), designs.latent_network()

    def graph(rng):
        return process.simulate(designs.latent_graph(rng=rng), rng=rng)

    yield replicates("Latent network: 2,000 nodes", model, graph, 2, 5)
    yield throughput("Latent network: 2,000 nodes, the test", lambda r: model.test(graph(r), rng=r))


def longitudinal_rows():
    for p, required, aim in ((80, 1.5, 3), (10, 2, 8)):
        process = designs.longitudinal_glasso(n_variables=p)

        def series(rng, process=process):
            return process.simulate(times=designs.longitudinal_times(rng=rng), rng=rng)

        work = f"Longitudinal glasso: 10 subjects, {p} variables"
        yield replicates(work, nf.LongitudinalGlasso(), series, required, aim)


def tables():
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    for rows in (panel_rows, lattice_rows, latent_rows, longitudinal_rows):
        yield from rows()
