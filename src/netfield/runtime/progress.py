"""Progress bars that cost nothing until work has run long enough to need one."""

import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, Protocol, TypeVar

_Item = TypeVar("_Item")

_PATIENCE_SECONDS = 1.5


class Advance(Protocol):
    """Counts finished steps, from any thread."""

    def __call__(self, steps: int = 1) -> None: ...


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@cache
def _tqdm() -> Any:
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns and then draws a text bar, which serves.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm


class _Bar:
    """Counts steps, and draws a bar only after a delay, so that quick work shows none."""

    def __init__(self, label: str, total: int | None, patience: float) -> None:
        self._label, self._total = label, total
        self._due = time.monotonic() + patience
        self._lock = threading.Lock()
        self._done = 0
        self._drawn: Any = None

    def advance(self, steps: int = 1) -> None:
        with self._lock:
            self._done += steps
            if self._drawn is not None:
                self._drawn.update(steps)
            elif time.monotonic() >= self._due:
                self._drawn = _tqdm()(
                    desc=self._label, total=self._total, initial=self._done, leave=False
                )

    def close(self) -> None:
        if self._drawn is not None:
            self._drawn.close()


@contextmanager
def counter(label: str, progress: bool | None, total: int | None = None) -> Iterator[Advance]:
    """Count steps on a bar: always (True), never (False), or when slow and watched (None)."""
    if not (progress or (progress is None and _someone_is_watching())):
        yield lambda steps=1: None
        return
    with closing(_Bar(label, total, 0.0 if progress else _PATIENCE_SECONDS)) as bar:
        bar.advance(0)
        yield bar.advance


def track(
    items: Iterable[_Item], label: str, progress: bool | None, total: int | None = None
) -> Iterator[_Item]:
    """Yield the items, each a step of a ``counter``."""
    with counter(label, progress, total) as advance:
        for item in items:
            yield item
            advance()
