"""Rows of the scale tables: time and peak memory, measured in a fresh process (Linux only).

A module in ``bench/scale`` looks like this::

    def fit(n_subjects):  # at module level, so that the other process can import it
        panel = process.simulate(n_subjects=n_subjects, rng=0)
        return lambda: model.fit(panel, rng=0)

    def tables():
        yield growth("Fit, by subjects", fit, 500)
        yield capacity("Fit, 100,000 subjects", fit, 100_000)
"""

import contextlib
import ctypes
import gc
import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import netfield as nf
from bench import harness
from bench.report import Table, duration, figure

_FACTOR = 10
_MOST_GROWTH = 13
_SECONDS_EACH = 6.0
_MOST_BYTES = 4e9
_RESOLUTION_BYTES = 1e6  # the allocator hides what is smaller


def _bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _reset_peak():
    """Return freed memory to the system, and start the record of the peak from what is left."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return _bytes("VmRSS")


def _timed(call, cpu_time):
    clock = time.process_time if cpu_time else time.perf_counter
    start = clock()
    call()
    return clock() - start


def _measure_growth(prepare, sizes, cpu_time):
    prepare(sizes[0])()  # loads every module, so that the baseline holds them
    peaks = []
    for size in sizes:
        baseline = _reset_peak()
        call = prepare(size)
        _reset_peak()
        call()
        peaks.append(max(_bytes("VmHWM") - baseline, _RESOLUTION_BYTES))
        if size != sizes[-1]:
            del call
    calls = {sizes[0]: prepare(sizes[0]), sizes[-1]: call}
    seconds = harness.race(calls, cpu_time=cpu_time, warm_up=False, budget=_SECONDS_EACH)[0]
    return list(zip(seconds.values(), peaks, strict=True))


def _measure_capacity(prepare, arguments, cpu_time):
    call, results = prepare(*arguments), []
    seconds = _timed(lambda: results.append(call()), cpu_time)
    return seconds, _bytes("VmHWM"), results[0] if isinstance(results[0], str) else ""


def _in_child(measure, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(measure, *arguments, harness.options.cpu_time).result()


def _megabytes(size):
    return f"{figure(size / 1e6)} MB"


def growth(work, prepare, size, *, note=""):
    """Return a row that sets the call ``prepare(10 * size)`` against the call ``prepare(size)``.

    Memory is the peak of the data and the call together, above that of the loaded libraries.
    """
    if not harness.wanted(work):
        return None
    small, large = _in_child(_measure_growth, prepare, (size, _FACTOR * size))
    row, failures = {"Work": work, "Size": f"{size:,} to {_FACTOR * size:,}"}, []
    for name, show, before, after in zip(
        ("Time", "Memory"), (duration, _megabytes), small, large, strict=True
    ):
        ratio = f"{figure(after / before)}x"
        row |= {name: f"{show(before)} to {show(after)}", f"{name} ratio": f"**{ratio}**"}
        if after / before > _MOST_GROWTH:
            failures.append(f"{work}: {name.lower()} grows {ratio}, past {_MOST_GROWTH}x")
    return Table("At ten times the size", [row], note and f"{work}: {note}", failures)


def capacity(work, prepare, *arguments, most=_MOST_BYTES):
    """Return a row with the time of the call ``prepare(*arguments)``, and the process's peak.

    Text that the call returns becomes the row's note.
    """
    if not harness.wanted(work):
        return None
    seconds, peak, note = _in_child(_measure_capacity, prepare, arguments)
    row = {"Work": work, "Time": duration(seconds), "Peak of the process": _megabytes(peak)}
    failures = [f"{work} needs more than {_megabytes(most)}"] if peak > most else []
    return Table("Large problems", [row], note and f"{work}: {note}", failures)


def longest_pause(fit):
    """Make a fit that must converge, and say for how long its progress bars stood still."""
    moves = [time.perf_counter()]
    screen = SimpleNamespace(write=lambda _: moves.append(time.perf_counter()), flush=lambda: 0)
    warnings.simplefilter("ignore", nf.NetfieldWarning)
    with contextlib.redirect_stderr(screen):
        if not fit().converged:
            raise RuntimeError("The fit did not converge.")
    pause = np.diff([*moves, time.perf_counter()]).max()
    return f"Its progress bars stood still for at most {duration(pause)}."
