"""One data set from the paper's design, and its fit."""

import pytest

import netfield as nf


@pytest.fixture(scope="session")
def graph():
    return nf.designs.latent_network(0.3).simulate(nf.designs.latent_graph("II", 900, 0), rng=1)


@pytest.fixture(scope="session")
def model():
    return nf.LatentNetworkLogit(covariates="x1 + x2")


@pytest.fixture(scope="session")
def fit(model, graph):
    return model.fit(graph)
