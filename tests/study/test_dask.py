"""Studies on a real Dask cluster of worker processes, on the loopback interface."""

import logging
import os

import joblib
import pytest

import netfield as nf

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def client(tmp_path_factory):
    """A cluster for each test, since Dask does not always restart a worker that one has killed."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            n_workers=2,
            threads_per_worker=2,
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_agrees_with_a_serial_run_though_a_worker_dies(
    client, tmp_path, sample_mean, assert_same
):
    settings = {"rng": 0, "scenarios": {"n": [20, 5]}}
    serial = nf.replicate(sample_mean, 60, **settings)
    fatal, victim = serial.rng(30).bit_generator.state, tmp_path / "victim"

    def one(rng, n):
        if rng.bit_generator.state == fatal and n == 5 and not victim.exists():
            victim.write_text(str(os.getpid()))
            os._exit(1)
        return sample_mean(rng, n)

    workers = client.run(os.getpid).values()
    with joblib.parallel_config(backend="dask"):
        study = nf.replicate(one, 60, store=tmp_path / "study.sqlite", **settings)
    assert int(victim.read_text()) in workers
    assert_same(study, serial)
    assert_same(nf.read_study(tmp_path / "study.sqlite"), serial)


def test_a_replicate_that_kills_every_worker_raises_rather_than_hangs(client):
    caller = os.getpid()
    with joblib.parallel_config(backend="dask"), pytest.raises(distributed.KilledWorker):
        nf.replicate(lambda rng: os.getpid() == caller or os._exit(1), 1)
