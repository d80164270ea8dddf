"""Runs replicates, in the same way in the calling process and in a worker."""

import time
import traceback
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from netfield.runtime.blas import single_threaded_blas
from netfield.study.outcome import Note, Outcome, ResultLabels
from netfield.study.packing import pack
from netfield.study.recording import note, recorder

# A study stops if all of its first replicates fail: this many in each scenario.
TRIAL_REPLICATES = 8

Task: TypeAlias = tuple[int, int]  # scenario, replicate


def stream(seed: int, replicate: int) -> np.random.Generator:
    """Return a replicate's generator. Stores depend on this rule: it must never change."""
    sequence = np.random.SeedSequence(seed, spawn_key=(replicate,))
    return np.random.Generator(np.random.PCG64(sequence))


@dataclass(frozen=True)
class Job:
    """All that a worker needs: the function, each scenario's arguments and the seed."""

    function: Callable[..., Any]
    arguments: Sequence[Mapping[str, Any]]
    seed: int

    def outcomes(self, tasks: Iterable[Task]) -> Generator[Outcome, None, None]:
        """Run the tasks one by one, whatever the caller's BLAS threads and warning filters."""
        with single_threaded_blas(), recorder.installed():
            for scenario, replicate in tasks:
                start = time.perf_counter()
                layout, numbers, error, trace = None, None, None, ""
                notes: list[Note] = []
                outer = recorder.redirect(notes)
                try:
                    rng = stream(self.seed, replicate)
                    with np.errstate(all="warn", under="ignore"):  # NumPy's defaults
                        layout, numbers = self._run(rng, self.arguments[scenario])
                except Exception as raised:
                    error = note(raised)
                    trace = traceback.format_exc() if replicate == 0 else ""
                finally:
                    recorder.redirect(outer)  # what the caller does between replicates is its own
                warned, seconds = tuple(notes), time.perf_counter() - start
                yield Outcome(scenario, replicate, layout, numbers, error, warned, seconds, trace)

    def batch(self, tasks: Sequence[Task]) -> list[Outcome]:
        return list(self.outcomes(tasks))

    def _run(
        self, rng: np.random.Generator, arguments: Mapping[str, Any]
    ) -> tuple[ResultLabels, bytes]:
        layout, numbers = pack(self.function(rng, **arguments))
        if "method" in arguments and any(one.method for one in layout.meanings):
            raise ValueError(
                "The function returned results by method, and a scenario's argument is named "
                "'method' too. Rename the argument."
            )
        return layout, numbers
