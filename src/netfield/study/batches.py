"""Groups a study's tasks into batches long enough to outweigh the cost of sending them."""

from collections.abc import Iterator, Sequence

from netfield.study.worker import Task

_BATCH_SECONDS = 0.25
_MOST_BATCHES_A_SECOND = 20  # from all workers together, so that a cluster cannot swamp the caller


class Batcher:
    """Sizes batches from the time that replicates have taken so far.

    joblib's own batching times the round trip, which the workers' start inflates, and keeps
    batches large to the end, which leaves workers idle.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._finished = 0
        self._seconds = 1e-9

    def observe(self, seconds: float) -> None:
        self._seconds += seconds
        self._finished += 1

    def split(self, tasks: Sequence[Task]) -> Iterator[Sequence[Task]]:
        start = 0
        while start < len(tasks):
            target = max(_BATCH_SECONDS, self.workers / _MOST_BATCHES_A_SECOND)
            timely = int(target * self._finished / self._seconds)
            fair_share = (len(tasks) - start) // (4 * self.workers)
            size = max(1, min(timely, fair_share, self._finished))
            yield tasks[start : start + size]
            start += size
