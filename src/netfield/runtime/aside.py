"""Answers Ctrl-C during NumPy calls that cannot be cut into pieces, such as a sort."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.run import raise_if_cancelled

_Result = TypeVar("_Result")

_QUICK = 2**20  # values, on which no call takes long


def aside(work: Callable[[], _Result], size: int) -> _Result:
    """Return ``work()``, which handles ``size`` values. If they are many, wait for it on a thread.

    An interrupted caller leaves that thread to finish alone, so the work must change nothing.
    """
    if size <= _QUICK:
        return work()
    outcome: Future[_Result] = Future()

    def attempt() -> None:
        try:
            with single_threaded_blas():
                result = work()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(result)

    threading.Thread(target=contextvars.copy_context().run, args=(attempt,), daemon=True).start()
    while not wait([outcome], timeout=0.05).done:
        raise_if_cancelled()
    return outcome.result()
