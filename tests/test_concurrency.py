"""Ctrl-C stops long calls promptly, and threads and forks give the results of serial fits.

Run as a script, this file is the child process that is interrupted, or that forks.
"""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import netfield as nf
from oracles.tables import MODELS, case, numbers

# Some of the small tables hold no edge, and cross-validation says so.
pytestmark = pytest.mark.filterwarnings("ignore::netfield.BoundaryWarning")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")

# Seconds of the child's CPU time, which a busy machine does not stretch.
INTERRUPT_AFTER = 0.4


def ring(sites):
    return sparse.diags_array([1.0] * 4, offsets=[1, -1, sites - 1, 1 - sites], shape=(sites,) * 2)


def lasso(rng):
    return partial(nf.kernels.lasso_path, rng.normal(size=(1500, 1500)), rng.random(1500) < 0.5)


def glasso(rng):
    covariance = np.cov(rng.normal(size=(700, 30)))
    return partial(nf.kernels.glasso_path, covariance, [1e-2, 1e-3, 1e-4])


def gibbs(rng):
    return partial(nf.kernels.gibbs, np.zeros(999), ring(999), 0.5, np.zeros(999), sweeps=10**8)


def perfect_sample(rng):
    field = np.full(9999, -40.0)  # all 0 and all 1 are equally likely, and never meet
    return partial(nf.kernels.perfect_sample, field, ring(9999), 40.0, max_sweeps=2**24)


def block_model(rng):
    return partial(nf.kernels.block_model, [10**6], [[4e-5]])


def panel_fit(model, n_jobs, rng):
    panel = nf.Panel(np.maximum.accumulate(rng.random((600, 6, 40)) < 0.1, axis=1))
    return partial(getattr(nf, model)(folds=100).fit, panel, n_jobs=n_jobs)


def lattice_bootstrap(n_jobs, rng):
    fit = case("lattice").fit()
    return partial(fit.bootstrap, 4, sampler="gibbs", sweeps=10**8, n_jobs=n_jobs)


def latent_test(n_jobs, rng):
    example = case("latent")
    graph, model = example.read(*example.tables), nf.LatentNetworkLogit(covariates="x + arm")
    model.test(graph, draws=19)  # an interrupted import would raise ImportError
    return partial(model.test, graph, draws=10**6, n_jobs=n_jobs)


def longitudinal_fit(n_jobs, rng):
    data = nf.Longitudinal(rng.normal(size=(60, 500)), *np.divmod(np.arange(60), 6))
    return partial(nf.LongitudinalGlasso(penalty="cv", min_ratio=1e-3).fit, data, n_jobs=n_jobs)


LONG_CALLS = {
    call.__name__: call for call in (lasso, glasso, gibbs, perfect_sample, block_model)
} | {
    f"{name} on {n_jobs}": partial(call, n_jobs)
    for name, call in {
        "autologistic": partial(panel_fit, "AutologisticNetwork"),
        "hidden_markov": partial(panel_fit, "HiddenMarkovNetwork"),
        "lattice": lattice_bootstrap,
        "latent": latent_test,
        "longitudinal": longitudinal_fit,
    }.items()
    for n_jobs in (1, 2)
}


def pool_threads():
    return [t for t in threading.enumerate() if t.name.startswith("ThreadPool") and t.is_alive()]


def delay_of_interrupt(call):
    """Return the CPU time from Ctrl-C until the call and its threads stop; None if it ended."""
    due, ended = time.process_time() + INTERRUPT_AFTER, threading.Event()

    def press_ctrl_c():
        while not ended.wait(0.01):
            if time.process_time() > due:
                return os.kill(os.getpid(), signal.SIGINT)

    finger = threading.Thread(target=press_ctrl_c)
    finger.start()
    try:
        call()
    except KeyboardInterrupt:
        for thread in pool_threads():  # a pool cannot join one that it was starting at that moment
            thread.join(5)
        return time.process_time() - due
    finally:
        ended.set()
        finger.join()
        assert not pool_threads()


def interrupt_each_call():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    for name, prepare in LONG_CALLS.items():
        delay = delay_of_interrupt(prepare(np.random.default_rng(0)))
        print(json.dumps([name, delay]), flush=True)


def fit_numbers(name, n_jobs=1):
    settings = {"penalty": "cv"} if name in ("autologistic", "glasso") else {}
    return numbers(case(name).fit(n_jobs=n_jobs, **settings))


def fork_after_threads():
    fit_on_threads = partial(fit_numbers, n_jobs=2)
    for name in MODELS:
        fit_on_threads(name)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for name, found in zip(MODELS, pool.map(fit_on_threads, MODELS), strict=True):
            print(json.dumps([name, found.tolist()]))


def run_child(function):
    """Return what the child reported before it ended or hung, and its errors."""
    path = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, __file__, function.__name__]
    try:
        child = subprocess.run(
            command, capture_output=True, timeout=300, env=os.environ | {"PYTHONPATH": path}
        )
    except subprocess.TimeoutExpired as hung:
        child = hung
    return dict(map(json.loads, (child.stdout or b"").splitlines())), (child.stderr or b"").decode()


@pytest.fixture(scope="module")
def delays():
    return run_child(interrupt_each_call)


@pytest.fixture(scope="module")
def serial():
    return {name: fit_numbers(name) for name in MODELS}


@posix_only
@pytest.mark.parametrize("name", LONG_CALLS)
def test_ctrl_c_stops_a_long_call_within_a_second(name, delays):
    reported, errors = delays
    assert name in reported, f"the child hung or failed first:\n{errors}"
    assert reported[name] is not None, "the call ended by itself; give it more work"
    assert reported[name] < 1


def test_fits_from_threads_equal_serial_ones(serial):
    names = [name for name in MODELS for _ in range(2 if name == "hidden_markov" else 4)]
    with ThreadPoolExecutor(6) as pool:
        for name, found in zip(names, pool.map(fit_numbers, names), strict=True):
            assert_array_equal(found, serial[name], name)


@posix_only
def test_fits_after_a_fork_equal_serial_ones(serial):
    reported, errors = run_child(fork_after_threads)
    assert list(reported) == MODELS, errors
    for name, found in reported.items():
        assert_array_equal(found, serial[name], name)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
