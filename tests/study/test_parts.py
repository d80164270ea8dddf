"""Job arrays: a study in parts merges into the undivided one, or says why it cannot."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing

import pytest

import netfield as nf

GRID = {"n": [10, 4]}


def draw(rng, n=1):
    return {"x": n * rng.random()}


def run(folder, k, n=3, function=draw, n_replicates=10, name=None, **settings):
    store = folder / (name or f"part{k}.sqlite")
    settings = {"rng": 0, "scenarios": GRID} | settings
    return nf.replicate(function, n_replicates, store=store, part=(k, n), **settings)


@pytest.mark.parametrize("n_parts", [1, 3, 23])
def test_parts_merge_into_the_undivided_study(tmp_path, sample_mean, assert_same, n_parts):
    whole = nf.replicate(sample_mean, 23, rng=0, scenarios=GRID)
    assert len(whole.failures) and len(whole.warnings)  # so some of 23 parts only fail
    for k in range(n_parts):
        part = run(tmp_path, k, n_parts, sample_mean, 23)
        ran = part.estimates.index.union(part.failures.index).unique("replicate")
        assert sorted(ran) == list(range(k, 23, n_parts))
    assert_same(nf.read_study(tmp_path / "part*.sqlite"), whole)
    assert_same(nf.read_study(sorted(map(str, tmp_path.iterdir()), reverse=True)), whole)


def test_parts_gain_replicates_and_scenarios_in_any_order(tmp_path, assert_same):
    for k in range(3):
        run(tmp_path, k)
    for k, sizes in enumerate([[10, 4, 2, 7], [7, 2, 4, 10], [4, 7, 10, 2]]):
        run(tmp_path, k, n_replicates=14, scenarios={"n": sizes})
    whole = nf.replicate(draw, 14, rng=0, scenarios={"n": [10, 4, 2, 7]})
    assert_same(nf.read_study(tmp_path.glob("*")), whole)


def test_stores_of_different_scenarios_merge(tmp_path, assert_same):
    for k, n in enumerate(GRID["n"]):
        nf.replicate(draw, 5, rng=0, scenarios={"n": [n]}, store=tmp_path / f"{k}.sqlite")
    assert_same(nf.read_study(tmp_path / "*"), nf.replicate(draw, 5, rng=0, scenarios=GRID))


SCRIPT = """
import os, sys, time
import netfield as nf

k, stalls = int(sys.argv[1]), sys.argv[2] == "stalls"
calls = 0

def one(rng, n):
    global calls
    calls += 1
    if stalls and calls == 6:
        open("stalled", "w").close()
        time.sleep(600)
    x = rng.normal(size=n)
    return {"mean": {"mu": x.mean()}, "first": {"mu": x[0]}}

if __name__ == "__main__":
    nf.replicate(one, 40, rng=7, scenarios={"n": [3, 9]}, store=f"part{k}.sqlite", part=(k, 4))
    print(calls)
"""


def test_four_processes_of_which_one_is_killed_and_resumed(tmp_path, assert_same, monkeypatch):
    (tmp_path / "task.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": os.path.dirname(os.path.dirname(nf.__file__))}

    def start(k, mode):
        command = [sys.executable, "task.py", str(k), mode]
        task = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)
        running.enter_context(task)
        running.callback(task.kill)
        return task

    with ExitStack() as running:
        tasks = [start(k, "stalls" if k == 2 else "runs") for k in range(4)]
        while not (tmp_path / "stalled").exists() and tasks[2].poll() is None:
            time.sleep(0.05)
        tasks[2].kill()
        assert [task.wait(300) for task in tasks] == [0, 0, -signal.SIGKILL, 0]
        with pytest.warns(nf.DataWarning, match=r"part 2 \(part2.sqlite\) has \d of 20\."):
            nf.read_study(tmp_path / "part*")
        resumed = start(2, "runs")
        assert resumed.wait(300) == 0

    scope = {"__name__": "task"}
    monkeypatch.setattr(sys, "argv", ["task.py", "0", "runs"])
    exec(SCRIPT, scope)
    whole = nf.replicate(scope["one"], 40, rng=7, scenarios={"n": [3, 9]})
    assert_same(nf.read_study(tmp_path / "part*"), whole)


def test_a_resumed_part_runs_only_what_it_lacks(tmp_path):
    calls = []
    run(tmp_path, 1)
    run(tmp_path, 1, function=lambda rng, n: calls.append(n) or draw(rng, n), n_replicates=14)
    assert len(calls) == 2 * (1 + len([10, 13]))


def test_missing_and_unfinished_parts_are_named(tmp_path):
    run(tmp_path, 0, 5, n_replicates=20)
    run(tmp_path, 3, 5)
    (tmp_path / "part1.sqlite").touch()  # killed in its first write
    (tmp_path / "part4.sqlite-journal").write_text("left by a crash")
    message = r"of 5 parts, missing: 1, 2, 4; unfinished: part 3 \(part3.sqlite\) has 4 of 8"
    with pytest.warns(nf.DataWarning, match=message):
        study = nf.read_study(tmp_path / "part*")
    assert study.estimates.loc[10].index.tolist() == [0, 3, 5, 8, 10, 15]


def failing_at_first(rng, n):
    result = draw(rng, n)
    return 1 / 0 if result["x"] == draw(nf.replicate(draw, 1, rng=0).rng(0), n)["x"] else result


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rng": 1}, "different studies: their seeds are 0 and 1"),
        ({"scenarios": None}, r"different studies: .* arguments \(n\) and \(\)"),
        ({"function": lambda rng, n: draw(rng, n + 1)}, "different studies: .* estimate of 'x'"),
        ({"function": failing_at_first}, "different studies: .* raised ZeroDivisionError"),
        ({"n": 4}, "part 0 of 3, and .* part 1 of 4"),
        ({"k": 0}, r"overlap: both hold replicate 0 \(n=10\), as part 0 of 3"),
    ],
)
def test_stores_that_are_not_one_study_are_named(tmp_path, settings, message):
    run(tmp_path, 0, name="a.sqlite")
    run(tmp_path, name="b.sqlite", **{"k": 1} | settings)
    with pytest.raises(nf.DataError, match=message) as caught:
        nf.read_study(tmp_path / "*.sqlite")
    assert "a.sqlite" in str(caught.value) and "b.sqlite" in str(caught.value)


def test_a_copy_of_an_undivided_store_overlaps_it(tmp_path):
    nf.replicate(draw, 3, rng=0, store=tmp_path / "a")
    with pytest.raises(nf.DataError, match="overlap"):
        nf.read_study([tmp_path / "a", shutil.copy(tmp_path / "a", tmp_path / "b")])


@pytest.mark.parametrize("part", [None, (2, 3), (1, 4)])
def test_a_store_serves_one_part(tmp_path, part):
    run(tmp_path, 1)
    before = (store := tmp_path / "part1.sqlite").read_bytes()
    with pytest.raises(nf.DataError, match="holds part 1 of 3, and this call runs"):
        nf.replicate(draw, 10, rng=0, scenarios=GRID, store=store, part=part)
    assert store.read_bytes() == before


def test_a_part_with_a_plain_bug_stops_and_stores_nothing(tmp_path):
    with pytest.raises(RuntimeError, match=r"(?s)replicate 0 .*ZeroDivisionError"):
        run(tmp_path, 2, function=lambda rng, n: 1 / 0)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"part": (4, 4)}, "count from 0"),
        ({"part": (-1, 4)}, "at least 0"),
        ({"part": ("1", 4)}, "whole number"),
        ({"part": 1}, r"takes \(k, n\)"),
        ({"part": (0, 11)}, "cannot fill 11 parts"),
        ({"part": (0, 2), "rng": None}, "one seed"),
    ],
)
def test_a_bad_part_is_explained(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nf.replicate(draw, 10, **{"rng": 0} | settings)


def test_a_pattern_or_a_list_that_finds_nothing_is_refused(tmp_path):
    run(tmp_path, 0)
    with pytest.raises(FileNotFoundError, match="part1"):
        nf.read_study([tmp_path / "part0.sqlite", tmp_path / "part1.sqlite"])
    with pytest.raises(FileNotFoundError, match="other"):
        nf.read_study(tmp_path / "other*")
    with pytest.raises(ValueError, match="at least one"):
        nf.read_study([])


def test_a_part_is_stored_as_the_manual_says(tmp_path):
    run(tmp_path, 1)
    with closing(sqlite3.connect(tmp_path / "part1.sqlite")) as sql:
        assert sql.execute("PRAGMA user_version").fetchall() == [(1,)]
        assert {("part", "1"), ("n_parts", "3")} <= set(sql.execute("SELECT * FROM study"))
        assert sql.execute("SELECT * FROM plans").fetchall() == [(0, 10), (1, 10)]
        replicates = sql.execute("SELECT DISTINCT replicate FROM replicates ORDER BY 1")
        assert replicates.fetchall() == [(0,), (1,), (4,), (7,)]
