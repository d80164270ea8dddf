"""Keeps BLAS on one thread while netfield works.

The matrices here are small, so BLAS threads cost more than they give, and their number would
change the rounding of results. ``n_jobs`` is the one source of parallelism.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, threads: int) -> None:
    """Set a library's threads from whichever thread calls.

    Since 3.8, threadpoolctl ignores all but the first thread that set OpenBLAS's limit, until that
    claim is cleared. The claim is cleared afterwards too, so that the user's own limits still work.
    """
    clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_claim(force=True)
    library.set_num_threads(threads)
    clear_claim(force=True)


class _OneThreadLimit:
    """Holds BLAS at one thread while any caller is inside, and then restores its count.

    Most libraries have one count for the process, which the first caller saves and the last
    restores. MKL and OpenMP builds may have one for each thread. A later caller then finds the
    limit unset, and each caller restores its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[int] = []
        self._per_thread: set[int] = set()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def apply(self) -> list[int]:
        """Set the limit, and return the counts that this caller found."""
        with self._lock:
            found = [library.get_num_threads() or 1 for library in _libraries()]
            unset = {k for k, threads in enumerate(found) if threads != 1}
            if self._holders == 0:
                self._saved, self._per_thread = found, set()
            else:
                self._per_thread |= unset
            for k in unset:
                _set_threads(_libraries()[k], 1)
            self._holders += 1
            return found

    def lift(self, found: list[int]) -> None:
        with self._lock:
            self._holders -= 1
            for k, library in enumerate(_libraries()):
                shared = 1 if self._holders else self._saved[k]
                if (threads := found[k] if k in self._per_thread else shared) != 1:
                    _set_threads(library, threads)


_limit = _OneThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread inside the block. Nests, and is safe across threads."""
    found = _limit.apply()
    try:
        yield
    finally:
        _limit.lift(found)
