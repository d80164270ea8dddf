"""The time that ``pip install .`` takes, beside release 0.1.0."""

import os
import tempfile
import time

from bench.earlier import FIRST_RELEASE, install
from bench.harness import wanted
from bench.report import Shortfall, Table, duration, figure


def seconds_to_install(commit):
    with tempfile.TemporaryDirectory() as target:
        start = time.perf_counter()
        install(commit, target)
        return time.perf_counter() - start


def tables():
    work = f"`pip install --no-deps .` on {os.cpu_count()} cores"
    if wanted(work):
        ours, before = seconds_to_install("HEAD"), seconds_to_install(FIRST_RELEASE)
        row = {"Work": work, "netfield": duration(ours), "0.1.0": duration(before)}
        row |= {"Ratio": f"**{figure(before / ours)}x**", "Required": "1x", "Aim": "2x"}
        slower = [Shortfall("the build is slower than that of 0.1.0")] * (ours > before)
        yield Table("Building from source", [row], failures=slower)
