"""Runs a stored study in two processes and resumes it, as a check of an installed wheel."""

import tempfile
from pathlib import Path

import netfield as nf

coords = [(row, column) for row in range(10) for column in range(10)]
neighbors = nf.neighbors.cross(1, 1)
process = nf.LatticeProcess(coords, neighbors=neighbors, beta=[-1.4], spatial=0.5, temporal=0.5)
model = nf.LatticeAutologistic(neighbors=neighbors)


def one(rng):
    return model.fit(process.simulate(n_times=10, initial=0.1, rng=rng), rng=rng)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "study.sqlite")
        nf.replicate(one, 8, rng=0, store=store, n_jobs=2)
        nf.replicate(one, 12, rng=0, store=store, n_jobs=2)
        stored = nf.read_study(store).summary(truth=process.params)
    assert stored.equals(nf.replicate(one, 12, rng=0).summary(truth=process.params))
    assert not stored["failed"].any()
    print("A stored study on two jobs equals the same study on one.")
