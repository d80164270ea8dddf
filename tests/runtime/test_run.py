import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from netfield.runtime import progress
from netfield.runtime.blas import single_threaded_blas
from netfield.runtime.extras import optional
from netfield.runtime.run import Run, raise_if_cancelled


def test_map_keeps_the_order_and_uses_threads():
    meeting = threading.Barrier(2, timeout=30)

    def work(item):
        meeting.wait()
        return item**2

    assert Run(n_jobs=2).map(work, range(6), "") == [0, 1, 4, 9, 16, 25]


def test_a_failure_cancels_the_other_workers():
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

    with pytest.raises(KeyError):
        Run(n_jobs=2).map(work, range(2), "")
    assert not outlasted


@pytest.mark.parametrize("bad", [{"rng": "x"}, {"rng": -1}, {"n_jobs": 0}, {"progress": "yes"}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Run(**bad)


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


def test_the_blas_limit_nests_and_is_restored():
    def threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    with single_threaded_blas():
        pass
    with threadpool_limits(2):
        before = threads()
        with single_threaded_blas():
            with single_threaded_blas():
                pass
            assert threads() <= {1}
        assert threads() == before


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        optional("not_a_package.part", "plot")
