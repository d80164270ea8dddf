"""The time that ``pip install .`` takes, beside the last release."""

import os
import tempfile
import time

from bench.earlier import LAST_RELEASE, LAST_VERSION, install
from bench.harness import wanted
from bench.report import Table, duration, figure


def seconds_to_install(commit):
    with tempfile.TemporaryDirectory() as target:
        start = time.perf_counter()
        install(commit, target)
        return time.perf_counter() - start


def tables():
    work = f"`pip install --no-deps .` on {os.cpu_count()} cores"
    if wanted(work):
        ours, before = seconds_to_install("HEAD"), seconds_to_install(LAST_RELEASE)
        row = {"Work": work, "netfield": duration(ours), LAST_VERSION: duration(before)}
        row |= {"Ratio": f"**{figure(before / ours)}x**"}
        yield Table("Building from source", [row])
