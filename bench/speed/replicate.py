"""What ``replicate`` itself costs, and what a second worker gains."""

import tempfile
import time
from pathlib import Path

import numpy as np
from joblib.externals.loky import get_reusable_executor

import netfield as nf
from bench.harness import OURS, race, two_jobs, wanted
from bench.report import Table, duration

_MOST_OVERHEAD = 0.2e-3


def overhead(work, result, stored=False, n=10_000):
    def run():
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "study.sqlite") if stored else None
            return nf.replicate(lambda rng: result, n, rng=0, store=store, progress=False).estimates

    if not wanted(work):
        return None
    seconds = race({OURS: run})[0][OURS] / n
    limit = None if stored else f"under {duration(_MOST_OVERHEAD)}"
    row = {"Work": work, "A replicate": duration(seconds), "Required": limit}
    failures = [f"the overhead is not {limit}"] if limit and seconds >= _MOST_OVERHEAD else []
    return Table("Overhead", [row], failures=failures)


def busy_study(n, n_jobs, cold=False):
    def busy(rng):  # local, so that it travels by value as a notebook's function does
        end = time.thread_time() + 0.01
        while time.thread_time() < end:
            pass
        return {"draw": rng.random()}

    if cold:
        get_reusable_executor().shutdown()
    return nf.replicate(busy, n, rng=0, n_jobs=n_jobs, progress=False).estimates


def tables():
    numbers = {"a": 1.0, "b": 2.0, "c": 3.0}
    process = nf.AutologisticProcess(beta=[-2.0], eta0=np.zeros((8, 8)), eta1=np.zeros((8, 8)))
    panel = process.simulate(n_subjects=500, n_visits=7, initial=0.25, rng=0)
    fit = nf.AutologisticNetwork(penalty=0).fit(panel)
    yield overhead("Returning three numbers", numbers)
    yield overhead(f"Returning a fit of {len(fit.params)} parameters", fit)
    yield overhead("Returning that fit, with a store", fit, stored=True)
    yield two_jobs(
        "500 replicates of 10 ms, workers running",
        lambda n_jobs: busy_study(500, n_jobs),
        required=1.7,
        aim=1.95,
    )
    yield two_jobs(
        "1,000 replicates of 10 ms, starting the workers too",
        lambda n_jobs: busy_study(1000, n_jobs, cold=True),
        note="a new worker imports NumPy, SciPy and joblib. Later studies reuse it.",
    )
