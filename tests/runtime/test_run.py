import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from unittest.mock import Mock

import numpy as np
import pytest

from netfield.runtime import progress
from netfield.runtime.extras import optional
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run, attend, raise_if_cancelled


def test_map_keeps_the_order_and_uses_threads():
    meeting = threading.Barrier(2, timeout=30)

    def work(item):
        meeting.wait()
        return item**2

    assert Run(n_jobs=2).map(work, range(6), "") == [0, 1, 4, 9, 16, 25]


def test_nested_maps_share_the_jobs():
    running, counts, run = [], [], Run(n_jobs=2)

    def leaf(item):
        running.append(item)
        time.sleep(0.02)
        counts.append(len(running))
        running.remove(item)
        return item

    found = run.map(lambda first: run.map(leaf, range(first, first + 3), ""), [0, 3, 6], "")
    assert found == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    assert max(counts) == 2


@pytest.mark.parametrize("nested", [False, True])
def test_a_failure_cancels_the_other_workers(nested):
    started, outlasted = threading.Event(), []

    def work(item):
        if item == 0:
            started.wait()
            raise KeyError
        started.set()
        for _ in range(3000):
            raise_if_cancelled()
            time.sleep(0.01)
        outlasted.append(item)

    def strand(item):
        return Run(n_jobs=2).map(work, [item] * 2, "") if nested and item else work(item)

    with pytest.raises(KeyError):
        Run(n_jobs=2).map(strand, range(2), "")
    assert not outlasted


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_leaves_large_work_at_once_and_the_work_then_stops():
    released, stopped = threading.Event(), threading.Event()

    def work():
        os.kill(os.getpid(), signal.SIGINT)
        released.wait(30)  # like one long NumPy call
        try:
            raise_if_cancelled()
        except CancelledError:
            stopped.set()

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            attend(work, 10**9)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert not stopped.is_set()
    released.set()
    assert stopped.wait(30)


@pytest.mark.parametrize(("cells", "aside"), [(10, False), (10**9, True)])
def test_attended_work_returns_and_raises(cells, aside):
    assert (attend(threading.current_thread, cells) is not threading.current_thread()) == aside
    with pytest.raises(ZeroDivisionError):
        attend(lambda: 1 / 0, cells)


@pytest.mark.parametrize("bad", [{"rng": "x"}, {"rng": -1}, {"n_jobs": 0}, {"progress": "yes"}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Run(**bad)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_a_kernel_s_key_is_the_generator_s_next_64_bits(bits):
    ours, theirs = np.random.Generator(bits(1)), np.random.Generator(bits(1))
    for _ in range(3):
        assert ours.random(dtype=np.float32) == theirs.random(dtype=np.float32)
        assert stream_key(ours) == theirs.integers(2**64, dtype=np.uint64)


def test_a_seed_and_its_generator_give_one_stream():
    assert Run(3).rng.random() == Run(np.random.default_rng(3)).rng.random()


@pytest.mark.parametrize(
    ("setting", "watched", "patience", "shown"),
    [
        (True, False, 99, True),
        (False, True, -1, False),
        (None, True, -1, True),
        (None, True, 99, False),
        (None, False, -1, False),
    ],
)
def test_when_a_bar_shows(setting, watched, patience, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_someone_is_watching", lambda: watched)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
    assert list(Run(progress=setting).track(range(4), "Folds")) == [0, 1, 2, 3]
    assert ("Folds" in capsys.readouterr().err) == shown


def test_a_counter_takes_steps_from_threads(monkeypatch):
    bars = []
    monkeypatch.setattr(
        progress, "_tqdm", lambda: lambda **how: bars.append(Mock(**how)) or bars[0]
    )
    run = Run(n_jobs=2, progress=True)
    with run.counter("Penalties", 12) as advance:
        Run(n_jobs=2).map(advance, [2] * 6, "")
    (bar,) = bars
    assert (bar.desc, bar.total, bar.close.called) == ("Penalties", 12, True)
    assert sum(call.args[0] for call in bar.update.mock_calls) == 12


def test_a_notebook_without_widgets_gets_a_bar_and_no_warning():
    code = """
import sys, types
from netfield.runtime.rng import stream_key
from netfield.runtime.run import Run
shell = types.SimpleNamespace(config={"IPKernelApp": {}})
sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: shell)
sys.modules["ipykernel"] = sys.modules["ipykernel.zmqshell"] = types.ModuleType("ipykernel")
sys.modules["ipywidgets"] = None
list(Run(progress=True).track(range(3), "Folds"))
"""
    done = subprocess.run([sys.executable, "-Werror", "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "Folds" in done.stderr and "Warning" not in done.stderr


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        optional("not_a_package.part", "plot")
