"""Records the warnings of each replicate, also when replicates share a process as threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from netfield.study.outcome import Note

_MOST_PER_REPLICATE = 20

# These come with a first import or a garbage collection, so they would differ between workers.
_NOT_THE_REPLICATES = (
    DeprecationWarning,
    PendingDeprecationWarning,
    ImportWarning,
    ResourceWarning,
)


def note(problem: BaseException) -> Note:
    """Return the class name and the message, as text that any file can hold."""
    return type(problem).__name__, str(problem).encode(errors="backslashreplace").decode()


class _Recorder:
    """Captures warnings by thread.

    Warning filters are global, so the first thread to enter sets them, and the last to leave
    restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._restore = ExitStack()
        self._thread = threading.local()

    def _install(self) -> None:
        self._restore.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")
        for category in _NOT_THE_REPLICATES:
            warnings.simplefilter("ignore", category)
        show_as_usual = warnings.showwarning

        def show(message: Any, *where: Any, **output: Any) -> None:
            notes = getattr(self._thread, "notes", None)
            if notes is None:
                show_as_usual(message, *where, **output)
            elif len(notes) < _MOST_PER_REPLICATE and note(message) not in notes:
                notes.append(note(message))

        warnings.showwarning = show

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Route warnings through the recorder. That is slow, so many replicates share it."""
        with self._lock:
            if self._holders == 0:
                self._install()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._restore.close()

    def redirect(self, notes: list[Note] | None) -> list[Note] | None:
        """Send this thread's distinct warnings to a list, or show them. Return where they went."""
        before: list[Note] | None = getattr(self._thread, "notes", None)
        self._thread.notes = notes
        return before


recorder = _Recorder()
