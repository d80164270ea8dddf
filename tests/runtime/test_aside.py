"""Work that is set aside gives its result or its error, and lets a signal through."""

import signal
import threading

import pytest

from netfield.runtime.aside import aside

MANY = 10**9


def test_only_large_work_leaves_the_thread():
    assert aside(threading.get_ident, 10) == threading.get_ident()
    assert aside(threading.get_ident, MANY) != threading.get_ident()


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        aside(lambda: 1 / 0, MANY)


def test_ctrl_c_does_not_wait_for_the_work():
    released, finished = threading.Event(), threading.Event()

    def work():
        signal.raise_signal(signal.SIGINT)
        released.wait(10)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        aside(work, MANY)
    assert not finished.is_set()
    released.set()
    assert finished.wait(10)
