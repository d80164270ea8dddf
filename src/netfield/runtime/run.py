"""One call's ``rng``, ``n_jobs`` and ``progress``, and the threads that serve it."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cached_property
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.errors import shown
from netfield.runtime.progress import Advance, counter, track
from netfield.runtime.rng import Rng, generator
from netfield.runtime.settings import as_int, count

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MANY_CELLS = 4_000_000


class _Worker(threading.local):
    """Per-thread state of ``Run.map``: its cancel flags, and the semaphore that caps threads."""

    cancellations: tuple[threading.Event, ...] = ()
    turns: threading.Semaphore | None = None


_worker = _Worker()


def raise_if_cancelled() -> None:
    """Stop a worker thread whose caller has failed. Ctrl-C itself reaches the main thread only."""
    if any(cancelled.is_set() for cancelled in _worker.cancellations):
        raise CancelledError


def attend(work: Callable[[], _Result], cells: int) -> _Result:
    """Run the body of a public call: with BLAS on one thread, and so that Ctrl-C stops it."""
    return interruptibly(single_threaded_blas()(work), cells)


def interruptibly(work: Callable[[], _Result], cells: int) -> _Result:
    """Do work on data of so many cells, and answer Ctrl-C meanwhile.

    Ctrl-C cannot stop a NumPy operation, and on large data one takes seconds. So such work runs on
    another thread, which the caller can leave at once, and which ends at its next chance.
    """
    if cells < _MANY_CELLS or threading.current_thread() is not threading.main_thread():
        return work()
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(
        1, initializer=setattr, initargs=(_worker, "cancellations", (cancelled,))
    )
    try:
        running = pool.submit(contextvars.copy_context().run, work)
        while not wait([running], timeout=0.1).done:  # the signal may reach the other thread
            pass
        return running.result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False)


def worker_count(n_jobs: object) -> int:
    """Read ``n_jobs`` as joblib does: -1 is every core, -2 all but one."""
    n_jobs = as_int(n_jobs)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a whole number, or -1 for every core; got {shown(n_jobs)}."
        )
    if int(n_jobs) > 0:
        return count(n_jobs, "n_jobs")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) + 1 + int(n_jobs))


class Run:
    """How one call draws random numbers, shares out work and shows progress."""

    def __init__(self, rng: Rng = None, n_jobs: int = 1, progress: bool | None = False) -> None:
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None; got {shown(progress)}.")
        self._seed = None if rng is None else generator(rng)
        self.n_jobs = worker_count(n_jobs)
        self.progress = progress

    @cached_property
    def rng(self) -> np.random.Generator:
        """The call's generator. Draw from it before ``map``, never inside."""
        return generator(self._seed)

    def track(self, items: Iterable[_Item], label: str) -> Iterator[_Item]:
        """Iterate under a progress bar, with a chance to stop before each item."""
        total = len(items) if isinstance(items, Sized) else None
        for item in track(items, label, self.progress, total):
            raise_if_cancelled()
            yield item

    def counter(self, label: str, total: int | None) -> AbstractContextManager[Advance]:
        """Open a progress bar for work that is not one loop; call what it yields at each step."""
        return counter(label, self.progress, total)

    def map(
        self, work: Callable[[_Item], _Result], items: Iterable[_Item], label: str
    ) -> list[_Result]:
        """Apply ``work`` to each item on up to ``n_jobs`` threads; results keep the order.

        ``work`` may call this too. No more threads then run at once than the outer call allows.
        """
        tasks = list(items)
        if len(tasks) == 1 and not self.progress:  # one step needs no bar
            raise_if_cancelled()
            return [work(tasks[0])]
        if self.n_jobs == 1 or len(tasks) < 2:
            return [work(item) for item in self.track(tasks, label)]
        held, cancellations = _worker.turns, (*_worker.cancellations, threading.Event())
        turns = held or threading.Semaphore(self.n_jobs)

        def in_turn(item: _Item) -> _Result:
            _worker.turns, _worker.cancellations = turns, cancellations
            with turns, single_threaded_blas():  # some libraries keep a limit for each thread
                raise_if_cancelled()
                return work(item)

        pool = ThreadPoolExecutor(self.n_jobs)
        if held:
            held.release()
        try:
            return list(track(pool.map(in_turn, tasks), label, self.progress, len(tasks)))
        finally:
            cancellations[-1].set()
            pool.shutdown(cancel_futures=True)
            if held:
                held.acquire()

    def both(
        self, first: Callable[[], _Item], second: Callable[[], _Result]
    ) -> tuple[_Item, _Result]:
        """Do two things side by side, if there are jobs for it. They must not share a generator."""
        tasks: list[Callable[[], Any]] = [first, second]
        one, other = Run(n_jobs=self.n_jobs).map(lambda task: task(), tasks, "")
        return one, other
