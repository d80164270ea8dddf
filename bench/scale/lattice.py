"""How the lattice model's time and memory grow with its sites and times."""

import numpy as np

import netfield as nf
from bench.memory import capacity, growth
from netfield.neighbors import cross

SETTINGS = {"neighbors": cross(1, 2), "past_neighbors": cross(1, 1)}


def replicate(n_sites, n_times=10, width=100):
    def simulate_and_fit():
        coords = np.argwhere(np.ones((n_sites // width, width)))
        process = nf.LatticeProcess(
            coords, beta=[-1.6], spatial=0.5, temporal=0.5, past_effect=0.2, **SETTINGS
        )
        return nf.LatticeAutologistic(**SETTINGS).fit(process.simulate(n_times, rng=0))

    return simulate_and_fit


def by_times(n_steps):
    return replicate(2500, n_steps + 1, 50)


def with_surface(n_sites):
    coords = np.argwhere(np.ones((n_sites // 100, 100)))
    place = np.sin(coords[:, 0] / 4) * np.cos(coords[:, 1] / 4)
    beta = {"Intercept": -1.6, "place": 0.7}
    process = nf.LatticeProcess(coords, neighbors=None, beta=beta, covariates={"place": place})
    field = process.simulate(6, rng=0)
    return lambda: nf.LatticeAutologistic(surface=True, **SETTINGS).fit(field)


def tables():
    yield growth("Lattice: fit with a surface, by sites", with_surface, 10_000)
    yield growth("Lattice: simulate and fit, by sites", replicate, 10_000)
    yield growth("Lattice: simulate and fit, by time steps", by_times, 16)
    work = "Lattice: simulate and fit 1,000 x 1,000 sites, 10 times"
    yield capacity(work, replicate, 1_000_000, 10, 1000)
