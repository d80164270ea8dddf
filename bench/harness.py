"""Rows of the speed tables: interleaved runs, mean times, and a check of accuracy.

A module in ``bench/speed`` looks like this::

    def tables():
        X, y = problem()
        yield compare(
            "`kernels.lasso_path`, 46,000 x 480",
            lambda: nf.kernels.lasso_path(X, y).coef,
            {
                "skglm": lambda: skglm_path(X, y),  # imports skglm inside: it may be missing
                "glmnet": RPeer("glmnet", "fit <- glmnet(X, y)", "t(fit$beta)", X=X, y=y),
            },
            check=no_worse("objective", lambda coef: objective(X, y, coef), tolerance=1e-9),
            required=3,
            aim=10,
        )
        yield two_jobs("Cross-validation", lambda n_jobs: model.fit(big, 0, n_jobs).params)
        yield throughput("The paper's design", lambda rng: model.fit(process.simulate(rng=rng)))
"""

import math
import os
import statistics
import time
from contextlib import ExitStack
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from threadpoolctl import threadpool_limits

import netfield as nf
from bench.compiled_share import compiled_share
from bench.earlier import LAST_RELEASE, LAST_VERSION, EarlierPeer
from bench.peers import OutsidePeer, PeerMissingError
from bench.report import Shortfall, Table, duration, figure

OURS = "netfield"
NO_SLOWER = 0.8  # than the last release: a ratio moves by a fifth between runs

_ROUNDS = 7
_REPLICATES = 20  # in one timed study
# A slow contender sits out rounds, so as to take about this long in all. The machine's speed
# drifts, so the fewer it sits out, the fairer a ratio is.
_SECONDS_EACH = 10.0
_SECONDS_EACH_JOB_COUNT = 30.0  # ratios of two jobs to one lie within a narrow range
_SHORTEST_TURN = 0.05  # quicker calls are repeated
_LONGEST_TURN = 1.0  # beside a slow contender, they are repeated for half its time, up to this

# Set by the command line. ``module`` is the one whose rows are running.
options = SimpleNamespace(
    cpu_time=False, match="", no_peers=False, against=None, module=None, serving=False
)


class RowReachedError(Exception):
    """Hands a row's call to ``bench.serve_earlier``."""


def wanted(work):
    """Tell whether ``--match`` keeps a row; a module may ask before a costly setup."""
    return options.match.lower() in work.lower() or (
        options.serving and work.lower() in options.match.lower()
    )


def _earlier(work, call, commit, once=False):
    """Return the contenders that time a row on an earlier commit: one, or none without a commit."""
    if options.serving:
        raise RowReachedError(call)
    return {commit: EarlierPeer(commit, options.module, work, once)} if commit else {}


def _is_run(work):
    return work == options.match if options.serving else wanted(work)


def _gain(seconds, missing, commit):
    """Return the cell that sets a row against an earlier commit."""
    column = f"Against {LAST_VERSION if commit == LAST_RELEASE else commit}"
    if commit not in seconds:
        return {column: "not run"} if commit in missing else {}
    gain = figure(seconds[commit] / seconds[OURS])
    return {column: f"{gain}x ({duration(seconds[commit])})"}


def data_dir():
    """Return the folder of public data sets, or None."""
    return Path(folder) if (folder := os.environ.get("NETFIELD_DATA")) else None


class Local:
    """Times a callable in this process, with the interface of an ``OutsidePeer``."""

    def __init__(self, call, warm_up):
        self._call, self.turn = call, _SHORTEST_TURN
        self._result = call() if warm_up else None

    def sample(self):
        wall, cpu, calls = time.perf_counter(), time.process_time(), 0
        while (elapsed := time.perf_counter() - wall) < self.turn or not calls:
            # Doubling keeps the clock's own cost out of a call of microseconds.
            loops = min(calls, math.ceil(calls * (self.turn / elapsed - 1))) if calls else 1
            for _ in range(loops):
                self._result = self._call()
            calls += loops
        return elapsed / calls, (time.process_time() - cpu) / calls

    def result(self):
        return self._result


def race(contenders, once=(), cpu_time=None, warm_up=True, budget=_SECONDS_EACH):
    """Time contenders in turns. Return mean seconds, results, and why any could not run.

    A callable first runs untimed, so that it may compile. Those named in ``once`` do not, and run
    a single time, in the middle round. Without ``warm_up`` none runs untimed.
    """
    clock = int(options.cpu_time if cpu_time is None else cpu_time)
    turn = _LONGEST_TURN if any(name in contenders for name in once) else _SHORTEST_TURN
    runners, missing = {}, {}
    with ExitStack() as running:
        samples = {name: [] for name in contenders}
        for done in range(_ROUNDS):
            for name, contender in contenders.items():
                taken = samples[name]
                on_pace = sum(taken) <= budget * (done + 1) / _ROUNDS
                if name in missing or not (done == _ROUNDS // 2 if name in once else on_pace):
                    continue
                try:
                    if name not in runners and isinstance(contender, OutsidePeer):
                        runners[name] = running.enter_context(contender)
                    elif name not in runners:
                        runners[name] = Local(contender, warm_up and name not in once)
                    runners[name].turn = turn
                    taken.append(runners[name].sample()[clock])
                    turn = max(turn, min(taken[-1] / 2, _LONGEST_TURN))
                except (ImportError, PeerMissingError) as error:
                    if name == OURS:
                        raise
                    missing[name] = str(error)
        ran = [name for name in contenders if name not in missing]
        results = {name: runners[name].result() for name in ran}
    # A shared core is fast or slow for seconds on end, and a median would pick one of the two.
    return {name: statistics.fmean(samples[name]) for name in ran}, results, missing


def no_worse(label, score, tolerance=0.0):
    """Check that ``score(result)``, lower being better, is nowhere above a peer's by the tolerance.

    A score is a number, or an array such as one per penalty.
    """

    def check(results):
        ours = np.asarray(score(results[OURS]))
        peers = [result for name, result in results.items() if name != OURS]
        excess = np.max([ours - np.asarray(score(result)) for result in peers])
        words = f"worse by at most {excess:.2g}" if excess > 0 else "no worse than any peer's"
        return bool(excess <= tolerance), f"{label}: {words}"

    return check


def agree(tolerance=0.0):
    """Check that each peer's result is an array within the tolerance of netfield's."""

    def check(results):
        ours = np.asarray(results[OURS], dtype=float)
        gap = np.max([np.abs(ours - np.asarray(peer, dtype=float)) for peer in results.values()])
        return bool(gap <= tolerance), f"results within {gap:.1e}" if gap else "equal results"

    return check


def _named(name, peer):
    """Add the version, if the name is a package's."""
    try:
        return f"{name} {peer.version if isinstance(peer, OutsidePeer) else version(name)}"
    except PackageNotFoundError:
        return name


def _targets(work, ratio, required, aim):
    """Return the cells that set a ratio against its targets, and the failure if it falls short."""
    cells = {"Required": required and f"{figure(required)}x", "Aim": aim and f"{figure(aim)}x"}
    if ratio is None:
        return {"Ratio": None, **cells}, []
    failures = []
    if required and ratio < required:
        failures.append(
            Shortfall(f"{work} reaches {figure(ratio)}x of the required {figure(required)}x")
        )
    return {"Ratio": f"**{figure(ratio)}x**", **cells}, failures


def compare(work, ours, peers, *, check, required=None, aim=None, once=(), note=""):
    """Return a row with the ratio of the fastest peer's time to netfield's.

    ``peers`` maps names to callables, ``RPeer``s or ``PythonPeer``s. ``check`` takes the results by
    name, netfield's under ``OURS``, and returns whether it is accurate enough and a few words of
    evidence; see ``no_worse`` and ``agree``. ``once`` names peers too slow to repeat. ``note`` says
    what bounds a row that is short of its aim.
    """
    if not _is_run(work):
        return None
    earlier = _earlier(work, ours, options.against)
    contenders = {OURS: ours, **earlier, **({} if options.no_peers else peers)}
    seconds, results, missing = race(contenders, once)
    results.pop(options.against, None)
    ran = [name for name in peers if name in seconds]
    ratio = min(seconds[name] for name in ran) / seconds[OURS] if ran else None
    accurate, evidence = check(results) if ran else (True, "")
    times = [f"{_named(name, peers[name])}: {duration(seconds[name])}" for name in ran]
    times += [f"{name}: not run ({reason})" for name, reason in missing.items() if name in peers]
    cells, failures = _targets(work, ratio, required, aim)
    if not accurate:
        failures.append(f"{work} is not accurate enough ({evidence})")
    row = {"Work": work, OURS: duration(seconds[OURS]), "Peers": "; ".join(times), **cells}
    note = note and f"{work}: {note}"
    return Table(
        "Beside the peers",
        [row | {"Accuracy": evidence} | _gain(seconds, missing, options.against)],
        note,
        failures,
    )


def against_release(work, ours, *, check, required=None, aim=None, repeat=False, note=""):
    """Return a row for work of a real size, timed here and, once, on the last release.

    ``ours`` returns numbers, and ``check`` takes those of both, as for ``compare``. The commit of
    ``--against`` takes the release's place, and is held to no target. Quick work can ``repeat``.
    """
    if not _is_run(work):
        return None
    commit = options.against or LAST_RELEASE
    earlier = _earlier(work, ours, not options.no_peers and commit, once=not repeat)
    seconds, results, _ = race(
        {OURS: ours, **earlier}, once=[commit] * (not repeat), warm_up=repeat
    )
    ran, before = commit in seconds, options.against or LAST_VERSION
    ratio = seconds[commit] / seconds[OURS] if ran else None
    accurate, evidence = check(results) if ran else (True, "")
    cells, failures = _targets(work, ratio, None if options.against else required, aim)
    if not accurate:
        failures.append(f"{work} is not accurate enough ({evidence})")
    times = {OURS: duration(seconds[OURS]), before: duration(seconds[commit]) if ran else "not run"}
    row = {"Work": work, **times, **cells, "Accuracy": evidence}
    return Table("Against the last release", [row], note and f"{work}: {note}", failures)


def two_jobs(work, call, *, required=None, aim=None, warm_up=True, note=""):
    """Return a row with the gain from ``call(2)`` over ``call(1)``, whose arrays must be equal."""
    if options.serving or not wanted(work):
        return None
    contenders = {1: lambda: call(1), 2: lambda: call(2)}
    seconds, results, _ = race(
        contenders, cpu_time=False, warm_up=warm_up, budget=_SECONDS_EACH_JOB_COUNT
    )
    row = {"Work": work, "`n_jobs=1`": duration(seconds[1]), "`n_jobs=2`": duration(seconds[2])}
    cells, failures = _targets(work, seconds[1] / seconds[2], required, aim)
    if not np.array_equal(results[1], results[2], equal_nan=True):
        failures.append(f"{work} gives another result with two jobs")
    row |= {name: cell for name, cell in cells.items() if cell}
    return Table("Two jobs against one", [row], note and f"{work}: {note}", failures)


def throughput(work, function, *, required=1, aim=None, note=""):
    """Return a row with the replicates a second of ``nf.replicate(function)`` and its summary.

    ``required`` is the least gain over the last release, whose place ``--against`` may take.
    """
    if not _is_run(work):
        return None

    def study():
        done = nf.replicate(function, _REPLICATES, rng=0, n_jobs=1, progress=False)
        done.summary()
        return len(done.failures)

    commit = options.against or (not options.no_peers and LAST_RELEASE)
    seconds, results, missing = race({OURS: study, **_earlier(work, study, commit)})
    each = {name: total / _REPLICATES for name, total in seconds.items()}
    row = {
        "Design": work,
        "A replicate": duration(each[OURS]),
        "Replicates a second": 1 / each[OURS],
    }
    failures = [f"a replicate of {work} raised an error"] if results[OURS] else []
    ratio = each[LAST_RELEASE] / each[OURS] if LAST_RELEASE in each else None
    cells, short = _targets(work, ratio, required, aim)
    share = compiled_share(study)
    row |= {"Compiled": None if share is None else f"{share:.0%}"} | _gain(each, missing, commit)
    row, failures = row | {name: cells[name] for name in ("Required", "Aim")}, failures + short
    return Table("Whole replicates, on one core", [row], note and f"{work}: {note}", failures)


@cache
def machine_limits():
    """Return one core's operations a second in a matrix product, and bytes a second read."""
    square, wide = np.ones((1200, 1200)), np.ones((25_000, 2000))
    products = {"square": lambda: square @ square.copy(), "wide": lambda: wide @ wide[0]}
    with threadpool_limits(1):
        seconds = race(products)[0]
    return 2 * len(square) ** 3 / seconds["square"], wide.nbytes / seconds["wide"]


def near_limit(work, call, *, flops=0, moved=0, counted):
    """Return a row with the share of a kernel's time that its arithmetic or its bytes must take.

    ``counted`` says in a few words how the operations, or the bytes from memory, were counted.
    """
    if options.serving or not wanted(work):
        return None
    with threadpool_limits(1):
        seconds = race({OURS: call})[0][OURS]
    peak, bandwidth = machine_limits()
    least, bound = max((flops / peak, "arithmetic"), (moved / bandwidth, "memory"))
    row = {"Kernel": work, "Time": duration(seconds), "Limit": bound, "Counted": counted}
    note = f"This core does {figure(peak / 1e9)} GFLOP/s, and reads {figure(bandwidth / 1e9)} GB/s."
    return Table(
        "Kernels at the machine's limit", [row | {"Share": f"{least / seconds:.0%}"}], note
    )
