"""Progress bars that cost nothing until work has run long enough to need one."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")

_PATIENCE_SECONDS = 1.5


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def track(
    items: Iterable[_Item], label: str, progress: bool | None, total: int | None = None
) -> Iterator[_Item]:
    """Yield the items under a bar: always (True), never (False), or when slow and watched."""
    remaining = iter(items)
    done = 0
    if not progress:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        watched = progress is None and _someone_is_watching()
        for item in remaining:
            yield item
            done += 1
            if watched and time.monotonic() > deadline:
                break
        else:
            return

    from tqdm.auto import tqdm

    yield from tqdm(remaining, desc=label, total=total, initial=done, leave=False)
