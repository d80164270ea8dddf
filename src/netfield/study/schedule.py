"""Hands a study's tasks to joblib in batches, and yields outcomes as they come back."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any

import joblib

from netfield.study.outcome import Layout, Outcome
from netfield.study.worker import Job, Task

_BATCH_SECONDS = 0.25
_MOST_BATCHES_A_SECOND = 20  # from all workers together, so that a cluster cannot swamp the caller


class Batcher:
    """Sizes batches from the time that replicates have taken so far.

    joblib's own batching times the round trip, which the workers' start inflates, and keeps
    batches large to the end, which leaves workers idle.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._target = max(_BATCH_SECONDS, workers / _MOST_BATCHES_A_SECOND)
        self._finished = 0
        self._seconds = 1e-9

    def observe(self, seconds: float) -> None:
        self._seconds += seconds
        self._finished += 1

    def split(self, tasks: Sequence[Task]) -> Iterator[Sequence[Task]]:
        start = 0
        while start < len(tasks):
            timely = int(self._target * self._finished / self._seconds)
            fair_share = (len(tasks) - start) // (4 * self._workers)
            size = max(1, min(timely, fair_share, self._finished))
            yield tasks[start : start + size]
            start += size


def run_tasks(
    job: Job, tasks: Sequence[Task], n_jobs: int | None
) -> Generator[Outcome, None, None]:
    """Yield each task's outcome, in any order. Closing the generator stops the workers."""
    workers = joblib.effective_n_jobs(n_jobs) if tasks else 1
    if workers == 1:
        yield from job.outcomes(tasks)
        return

    batcher = Batcher(workers)
    layouts: dict[Layout | None, Layout | None] = {}
    parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
    # No arguments: Dask's backend would scatter large ones, and lose them with a dying worker.
    calls = (joblib.delayed(partial(job.batch, part))() for part in batcher.split(tasks))
    with _reporting_lost_batches():
        batches = parallel(calls)
        try:
            for outcome in chain.from_iterable(batches):
                batcher.observe(outcome.seconds)
                yield outcome._replace(layout=layouts.setdefault(outcome.layout, outcome.layout))
        finally:
            # Unlike close(), this cancels what is left without a warning about unused results.
            with suppress(CancelledError):
                batches.throw(CancelledError())


@contextmanager
def _reporting_lost_batches() -> Iterator[None]:
    """Raise the error when Dask gives up on a batch, as when it kills one worker after another.

    joblib's Dask backend (as of 1.6) calls back on success alone, so the study would wait forever.
    """
    backend, _ = joblib.parallel.get_active_backend()
    if type(backend).__name__ != "DaskDistributedBackend":
        yield
        return
    method = "submit" if hasattr(backend, "submit") else "apply_async"  # before joblib 1.5
    submit = getattr(backend, method)

    def submit_and_watch(batch: Any, callback: Any) -> Any:
        future = submit(batch, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    setattr(backend, method, submit_and_watch)
    try:
        yield
    finally:
        vars(backend).pop(method, None)
