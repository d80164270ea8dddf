"""``replicate`` runs a simulation study, or what its store lacks."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from numbers import Integral

from netfield.runtime.errors import SizeLimitError
from netfield.runtime.progress import counter
from netfield.runtime.rng import Rng, generator
from netfield.runtime.run import worker_count
from netfield.runtime.settings import LIMITS, as_int, count, one_of
from netfield.study import resume
from netfield.study.outcome import Outcome
from netfield.study.parts import WITNESS, as_part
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
    part: tuple[int, int] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run a simulation study.

    Parameters
    ----------
    function : callable
        Called as ``function(rng, **scenario)``; it must draw from that generator alone. It returns
        a fit (netfield's or statsmodels'), a test, a comparison, a dict of numbers, a frame with a
        row per parameter and the column ``estimate`` (and any of ``se``, ``lower`` with ``upper``,
        ``pvalue``), or a tuple of these. A dict of fits gives the results a ``method`` level.
        Only the numbers are kept.
    n_replicates : int
        Replicates in each scenario, over all parts.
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
    part : (int, int), optional
        ``(k, n)`` runs part k of n, from 0: the replicates k, k + n, ... of every scenario. Give
        all parts one ``rng``, and each its own store; ``read_study`` merges them.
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
    own = as_part(part, n_replicates)
    if own.n > 1 and rng is None:
        raise ValueError("The parts of a study need one seed. Pass the same rng= to each.")
    grid = expand(scenarios)
    if n_replicates * len(grid) > LIMITS["n_replicates"]:
        raise SizeLimitError(
            f"{n_replicates:,} replicates in each of {len(grid):,} scenarios are past the limit of "
            f"{LIMITS['n_replicates']:,} in all. Split the study."
        )
    labels = [scenario.labels for scenario in grid]
    job = Job(function, [scenario.arguments for scenario in grid], _seed(rng))
    path = None if store is None else locate(store)
    share: Sequence[int] = own.share(n_replicates)
    if path is not None and not own.owns(WITNESS):
        share = [WITNESS, *share]

    def attempt() -> Study:
        found = None if path is None else read(path)
        seeded, outcomes = job, []
        if path is not None and found is not None:
            header, stored = found
            if rng is not None:
                resume.require_seed(header, job.seed, path)
            resume.require_part(header, own, path)
            seeded = replace(job, seed=header.seed)
            stored = resume.shared_outcomes(header, stored, labels, path)
            first = resume.first_successes(stored)
            checks = [(scenario, one.replicate) for scenario, one in first.items()]
            rerun = list(run_tasks(seeded, checks, n_jobs))
            resume.require_same_results(first, rerun, labels, header, path)
            stored = resume.with_untested(stored, rerun)
            outcomes = [outcome for outcome in stored if outcome.replicate < n_replicates]
        writer = None
        if path is not None:
            writer = Writer(path, seeded.seed, labels, own, n_replicates, is_new=found is None)
        outcomes += _run_missing(
            seeded, outcomes, share, n_replicates, labels, writer, n_jobs, progress
        )
        return Study(seeded.seed, labels, (one for one in outcomes if own.owns(one.replicate)))

    while True:
        # Of two calls that start one store, the later joins it as if it had been there all along.
        with suppress(StartedElsewhere):
            return attempt()


def _seed(rng: Rng) -> int:
    rng, source = as_int(rng), generator(rng)
    return int(rng) if isinstance(rng, Integral) else int.from_bytes(source.bytes(16), "little")


def _run_missing(
    job: Job,
    known: list[Outcome],
    share: Sequence[int],
    n_replicates: int,
    labels: list[Labels],
    writer: Writer | None,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Run the replicates that are not known. However that ends, those that arrived are stored."""
    done = {(outcome.scenario, outcome.replicate) for outcome in known}
    # Scenarios take turns: batches then cost alike, and an unfinished study covers them all.
    tasks = [(s, i) for i in share for s in range(len(labels)) if (s, i) not in done]
    outcomes = []
    with ExitStack() as cleanup:
        arriving: Iterator[Outcome] = cleanup.enter_context(closing(run_tasks(job, tasks, n_jobs)))
        advance = cleanup.enter_context(counter("Replicates", progress, len(tasks)))
        if writer is not None:
            cleanup.callback(writer.close)
        if not known:
            trials = share[:TRIAL_REPLICATES]
            arriving = _held_until_a_success(arriving, job, trials, n_replicates, labels)
        for outcome in arriving:
            outcomes.append(outcome)
            if writer is not None:
                writer.add(outcome)
            advance()
    return outcomes


def _held_until_a_success(
    arriving: Iterable[Outcome],
    job: Job,
    trials: Sequence[int],
    n_replicates: int,
    labels: list[Labels],
) -> Iterator[Outcome]:
    """Hold outcomes back until a trial replicate succeeds, and stop if none does.

    So a function with a plain bug leaves no failures in the store to outlive the fix.
    """
    rest = iter(arriving)
    held, failed = [], []
    for outcome in rest:
        held.append(outcome)
        if outcome.replicate not in trials:
            continue
        if outcome.error is None:
            break
        failed.append(outcome)
        if len(failed) == len(trials) * len(labels):
            # A part's few trials may fail by chance. It stops only if the whole study would.
            others = [i for i in range(min(n_replicates, TRIAL_REPLICATES)) if i not in trials]
            _stop_unless_one_succeeds(job, others, failed, labels)
            break
    yield from held
    yield from rest


def _stop_unless_one_succeeds(
    job: Job, replicates: list[int], failed: list[Outcome], labels: list[Labels]
) -> None:
    with closing(job.outcomes((s, i) for i in replicates for s in range(len(labels)))) as outcomes:
        for outcome in outcomes:
            if outcome.error is None:
                return
            failed.append(outcome)
    first = min(failed, key=lambda failure: (failure.replicate, failure.scenario))
    raise RuntimeError(
        f"The study stopped, since its first replicates all failed ({len(failed)} of them). This "
        f"is the error of {place(first.replicate, labels[first.scenario])}:\n\n{first.traceback}"
    )
