"""Hands a study's tasks to the workers that joblib names, and yields outcomes as they come back."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from itertools import chain, islice
from typing import Any

import joblib

from netfield.study.batches import Batcher
from netfield.study.cluster import batches_on_dask, is_dask
from netfield.study.outcome import Outcome, ResultLabels
from netfield.study.worker import Job, Task

_BATCHES_PER_WORKER_AND_ROUND = 4


def run_tasks(
    job: Job, tasks: Sequence[Task], n_jobs: int | None
) -> Generator[Outcome, None, None]:
    """Yield each task's outcome, in any order. Closing the generator stops the workers."""
    if not tasks:
        return
    backend, configured = joblib.parallel.get_active_backend()
    batcher = Batcher(joblib.effective_n_jobs(n_jobs))
    if is_dask(backend) and (n_jobs or configured) != 1:
        batches = batches_on_dask(backend, job, tasks, batcher)
    elif batcher.workers == 1:
        yield from job.outcomes(tasks)
        return
    else:
        calls = (joblib.delayed(job.batch)(part) for part in batcher.split(tasks))
        if backend.supports_return_generator:
            batches = _streamed(calls, n_jobs)
        elif type(backend) is joblib.parallel.BACKENDS.get("multiprocessing"):
            # Its pool cannot take a lambda, and waits forever for a worker that died.
            batches = _streamed(calls, batcher.workers, "loky")
        else:
            batches = _in_rounds(calls, n_jobs, _BATCHES_PER_WORKER_AND_ROUND * batcher.workers)

    layouts: dict[ResultLabels | None, ResultLabels | None] = {}
    with closing(batches):
        for outcome in chain.from_iterable(batches):
            batcher.observe(outcome.seconds)
            yield outcome._replace(layout=layouts.setdefault(outcome.layout, outcome.layout))


def _streamed(
    calls: Iterator[Any], n_jobs: int | None, backend: str | None = None
) -> Generator[list[Outcome], None, None]:
    batches = joblib.Parallel(n_jobs, backend, batch_size=1, return_as="generator_unordered")(calls)
    try:
        while (batch := next(batches, None)) is not None:
            yield batch
    finally:
        # Unlike close(), this cancels what is left without a warning about unused results.
        with suppress(CancelledError):
            batches.throw(CancelledError())


def _in_rounds(
    calls: Iterator[Any], n_jobs: int | None, size: int
) -> Generator[list[Outcome], None, None]:
    """Serve a backend that returns results only when all its calls have ended."""
    with joblib.Parallel(n_jobs, batch_size=1) as parallel:
        while calls_of_round := list(islice(calls, size)):
            yield from parallel(calls_of_round)
