import numpy as np
import pytest

import netfield as nf


@pytest.fixture(scope="session")
def chain():
    """The precision matrix of six variables in a row."""
    return np.eye(6) + 0.4 * (np.eye(6, k=1) + np.eye(6, k=-1))


@pytest.fixture(scope="session")
def draw(chain):
    def draw(n_subjects=12, visits=6, tau=0.3, covariates=None, rng=0, **settings):
        times = nf.designs.longitudinal_times(n_subjects, visits, rng)
        process = nf.LongitudinalProcess(chain, tau, **settings)
        return process.simulate(times=times, covariates=covariates, rng=rng + 1)

    return draw
