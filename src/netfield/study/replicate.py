"""``replicate`` runs a simulation study, or what its store lacks; ``read_study`` only reads."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from netfield.runtime.errors import DataError, SizeLimitError
from netfield.runtime.progress import counter
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import worker_count
from netfield.runtime.settings import LIMITS, count, one_of
from netfield.study import resume
from netfield.study.outcome import Outcome
from netfield.study.results import Study
from netfield.study.scenarios import Labels, Scenarios, expand, place
from netfield.study.schedule import run_tasks
from netfield.study.store import StartedElsewhere, Writer, locate, read
from netfield.study.worker import TRIAL_REPLICATES, Job


def replicate(
    function: Callable[..., object],
    n_replicates: int,
    *,
    scenarios: Scenarios = None,
    rng: Rng = None,
    n_jobs: int | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run a simulation study.

    Parameters
    ----------
    function : callable
        Called as ``function(rng, **scenario)``; it must draw from that generator alone. It returns
        a fit (netfield's or statsmodels'), a test, a dict of numbers, a frame with a row per
        parameter and the column ``estimate`` (and any of ``se``, ``lower`` with ``upper``,
        ``pvalue``), or a tuple of these. Only the numbers are kept.
    n_replicates : int
        Replicates in each scenario.
    scenarios : dict of lists, or list of dicts, optional
        ``{"n": [100, 400], "effect": [0, 1]}`` runs every combination. Name values that are not
        text or numbers: ``{"model": {"full": a, "reduced": b}}``. A list of dicts runs just those.
    rng : int or numpy.random.Generator, optional
        The seed. Replicate i's stream depends on it and on i alone, so scenarios share their
        random numbers. By default the seed is the store's, or else a new one.
    n_jobs : int, optional
        Worker processes; -1 for every core. By default ``joblib.parallel_config`` decides, and
        without it there is one. The results do not depend on it.
    store : path, optional
        A SQLite file that receives results as they arrive. If it exists, one stored replicate of
        each scenario is rerun as a check, and then only those that are missing. So a study can
        gain replicates and scenarios.
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook once the work proves slow.

    Returns
    -------
    Study
        The numbers of each replicate, and the exceptions and warnings that replicates raised.

    Raises
    ------
    RuntimeError
        If the first eight replicates fail in every scenario.
    DataError
        If the store is another study's, or is no store. The file is left as it was.
    SizeLimitError
        Past 100,000 scenarios, or 10 million replicates in all.
    """
    if not callable(function):
        raise TypeError(f"replicate takes a function of rng, not a {type(function).__name__}.")
    n_replicates = count(n_replicates, "n_replicates")
    one_of(progress, "progress", (None, True, False))
    if n_jobs is not None:
        worker_count(n_jobs)
    grid = expand(scenarios)
    if n_replicates * len(grid) > LIMITS["n_replicates"]:
        raise SizeLimitError(
            f"{n_replicates:,} replicates in each of {len(grid):,} scenarios are past the limit of "
            f"{LIMITS['n_replicates']:,} in all. Split the study."
        )
    labels = [scenario.labels for scenario in grid]
    job = Job(function, [scenario.arguments for scenario in grid], _seed(rng))
    path = None if store is None else locate(store)

    def attempt() -> Study:
        found = None if path is None else read(path)
        seeded, outcomes = job, []
        if path is not None and found is not None:
            header, stored = found
            if rng is not None:
                resume.require_seed(header, job.seed, path)
            seeded = replace(job, seed=header.seed)
            stored = resume.shared_outcomes(header, stored, labels, path)
            first = resume.first_successes(stored)
            rerun = run_tasks(seeded, [(s, one.replicate) for s, one in first.items()], n_jobs)
            resume.require_same_results(first, rerun, labels, header, path)
            outcomes = [outcome for outcome in stored if outcome.replicate < n_replicates]
        writer = None if path is None else Writer(path, seeded.seed, labels, is_new=found is None)
        outcomes += _run_missing(seeded, outcomes, n_replicates, labels, writer, n_jobs, progress)
        return Study(seeded.seed, labels, outcomes)

    while True:
        # Of two calls that start one store, the later joins it as if it had been there all along.
        with suppress(StartedElsewhere):
            return attempt()


def read_study(store: str | os.PathLike[str]) -> Study:
    """Read the replicates that a store holds so far, without running any.

    Parameters
    ----------
    store : path
        A file written by ``replicate`` in this release or an earlier one. Its study may still be
        running.

    Returns
    -------
    Study
    """
    if not Path(store).expanduser().exists():
        raise FileNotFoundError(f"There is no store at {store}.")
    if (found := read(locate(store))) is None:
        raise DataError(f"{store} is empty, not a netfield study store.")
    header, outcomes = found
    return Study(header.seed, header.grid, outcomes)


def _seed(rng: Rng) -> int:
    source = generator(rng)
    return int(rng) if isinstance(rng, Integral) else int.from_bytes(source.bytes(16), "little")


def _run_missing(
    job: Job,
    known: list[Outcome],
    n_replicates: int,
    labels: list[Labels],
    writer: Writer | None,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Run the replicates that are not known. However that ends, those that arrived are stored."""
    done = {(outcome.scenario, outcome.replicate) for outcome in known}
    # Scenarios take turns: batches then cost alike, and an unfinished study covers them all.
    tasks = [(s, i) for i in range(n_replicates) for s in range(len(labels)) if (s, i) not in done]
    outcomes = []
    with ExitStack() as cleanup:
        arriving: Iterator[Outcome] = cleanup.enter_context(closing(run_tasks(job, tasks, n_jobs)))
        advance = cleanup.enter_context(counter("Replicates", progress, len(tasks)))
        if writer is not None:
            cleanup.callback(writer.close)
        if not known:
            arriving = _held_until_a_success(arriving, min(n_replicates, TRIAL_REPLICATES), labels)
        for outcome in arriving:
            outcomes.append(outcome)
            if writer is not None:
                writer.add(outcome)
            advance()
    return outcomes


def _held_until_a_success(
    arriving: Iterable[Outcome], n_trials: int, labels: list[Labels]
) -> Iterator[Outcome]:
    """Hold outcomes back until a trial replicate succeeds, and stop if none does.

    So a function with a plain bug leaves no failures in the store to outlive the fix.
    """
    rest = iter(arriving)
    held = []
    failures = 0
    for outcome in rest:
        held.append(outcome)
        if outcome.replicate >= n_trials:
            continue
        if outcome.error is None:
            break
        failures += 1
        if failures == n_trials * len(labels):
            first = min(held, key=lambda failure: (failure.replicate, failure.scenario))
            where = place(first.replicate, labels[first.scenario])
            raise RuntimeError(
                f"The study stopped, since its first replicates all failed ({failures} of them). "
                f"This is the error of {where}:\n\n{first.traceback}"
            )
    yield from held
    yield from rest
