"""The SQLite file that keeps a study's outcomes. docs/studies.md specifies its format.

Every release must read every earlier format: add tables and keys freely, raise FORMAT_VERSION
only when an older release would misread the file, and keep the reader of each older version.
"""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from netfield import __version__
from netfield.runtime.errors import DataError
from netfield.study.outcome import FIELDS, Layout, Outcome
from netfield.study.scenarios import Labels, as_label

FORMAT_VERSION = 1
_APPLICATION_ID = b"NFST"

_TABLES = (
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE scenarios (id INTEGER PRIMARY KEY, labels TEXT NOT NULL)",
    """CREATE TABLE layouts (
        id INTEGER PRIMARY KEY, fields TEXT NOT NULL, names TEXT NOT NULL, UNIQUE (fields, names))
    """,
    """CREATE TABLE replicates (
        scenario INTEGER NOT NULL REFERENCES scenarios, replicate INTEGER NOT NULL,
        layout INTEGER REFERENCES layouts, numbers BLOB, error TEXT, message TEXT,
        warnings TEXT NOT NULL, seconds REAL NOT NULL, PRIMARY KEY (scenario, replicate))
    """,
)
_COLUMNS = "scenario, replicate, layout, numbers, error, message, warnings, seconds"

# A commit waits for the disk, so outcomes are held until they cost this many commits' time.
_WORK_PER_COMMIT = 20
_MOST_SECONDS_HELD = 5.0


class Store:
    """An open store. Outcomes may be added once ``start`` has run or ``header`` has found one."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self._sql = connection
        self._held: list[Outcome] = []
        self._seconds_to_commit = 0.0

    def header(self) -> tuple[int, list[Labels]] | None:
        """Return the seed and each scenario's labels, or None if the file is still empty."""
        if not self._is_started():
            return None
        settings = dict(self._sql.execute("SELECT key, value FROM study"))
        rows = self._sql.execute("SELECT labels FROM scenarios ORDER BY id").fetchall()
        with self._decoding():
            grid = [json.loads(text).items() for (text,) in rows]
            return int(settings["seed"]), [{k: as_label(v, k) for k, v in row} for row in grid]

    def start(self, seed: int, grid: list[Labels]) -> None:
        """Write the tables and the header, all or nothing."""
        settings = {"seed": str(seed), "created_by": f"netfield {__version__}"}
        with self._sql:
            self._sql.execute("BEGIN IMMEDIATE")
            self._sql.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
            self._sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for table in _TABLES:
                self._sql.execute(table)
            self._sql.executemany("INSERT INTO study VALUES (?, ?)", settings.items())
            labels = enumerate(map(json.dumps, grid))
            self._sql.executemany("INSERT INTO scenarios VALUES (?, ?)", labels)

    def has_outcomes(self) -> bool:
        query = "SELECT 1 FROM replicates LIMIT 1"
        return self._is_started() and self._sql.execute(query).fetchone() is not None

    def outcomes(self) -> list[Outcome]:
        """Return all that is stored."""
        # Replicates first: a study that is running may add a layout between the two queries.
        query = f"SELECT {_COLUMNS} FROM replicates ORDER BY replicate, scenario"
        rows = self._sql.execute(query).fetchall()
        labels = self._sql.execute("SELECT id, fields, names FROM layouts").fetchall()
        scenarios = {key for (key,) in self._sql.execute("SELECT id FROM scenarios")}
        outcomes = []
        with self._decoding():
            layouts = {key: Layout(*map(tuple, map(json.loads, texts))) for key, *texts in labels}
            for scenario, replicate, key, numbers, error, message, warned, seconds in rows:
                layout = layouts[key] if error is None else None
                if scenario not in scenarios or (layout and not _fits(layout, numbers)):
                    raise ValueError(f"replicate {replicate} does not match its labels")
                failure = None if error is None else (error, message)
                notes = tuple((category, text) for category, text in json.loads(warned))
                outcomes.append(
                    Outcome(scenario, replicate, layout, numbers, failure, notes, seconds)
                )
        return outcomes

    def add(self, outcome: Outcome) -> None:
        self._held.append(outcome)
        self._seconds_to_commit -= outcome.seconds
        if self._seconds_to_commit <= 0:
            self.commit()

    def commit(self) -> None:
        if not self._held:
            return
        start = time.perf_counter()
        with self._sql:
            self._sql.execute("BEGIN IMMEDIATE")
            layouts = dict.fromkeys(outcome.layout for outcome in self._held)
            keys = {layout: self._key(layout) if layout else None for layout in layouts}
            # OR IGNORE: a second process on the same study may have stored the same outcome.
            self._sql.executemany(
                f"INSERT OR IGNORE INTO replicates ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (_row(outcome, keys[outcome.layout]) for outcome in self._held),
            )
        self._held.clear()
        spent = time.perf_counter() - start
        self._seconds_to_commit = min(_WORK_PER_COMMIT * spent, _MOST_SECONDS_HELD)

    def _is_started(self) -> bool:
        return bool(self._sql.execute("PRAGMA page_count").fetchone()[0])

    def _key(self, layout: Layout) -> int:
        texts = json.dumps(layout.fields), json.dumps(layout.names)
        self._sql.execute("INSERT OR IGNORE INTO layouts (fields, names) VALUES (?, ?)", texts)
        found = self._sql.execute("SELECT id FROM layouts WHERE fields = ? AND names = ?", texts)
        return int(found.fetchone()[0])

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DataError(f"The store {self.path} is damaged ({error!r}).") from error


def _fits(layout: Layout, numbers: bytes) -> bool:
    size = 8 * len(layout.fields) * len(layout.names)
    return len(numbers) == size and set(layout.fields) <= set(FIELDS)


def _row(outcome: Outcome, layout: int | None) -> tuple[object, ...]:
    error = outcome.error or (None, None)
    place = outcome.scenario, outcome.replicate
    return *place, layout, outcome.numbers, *error, json.dumps(outcome.warnings), outcome.seconds


def _check_signature(path: Path) -> None:
    """Judge the file by its first bytes, since SQLite may write to a database that it opens."""
    if path.is_dir() or not path.parent.is_dir():
        raise DataError(f"store= takes the path of a file in a folder that exists; got {path}.")
    if not path.exists() or path.stat().st_size == 0:
        return
    with path.open("rb") as file:
        head = file.read(100)
    if not head.startswith(b"SQLite format 3\0") or head[68:72] != _APPLICATION_ID:
        raise DataError(f"{path} is not a netfield study store. Choose another path.")
    version = int.from_bytes(head[60:64])
    if version != FORMAT_VERSION:
        raise DataError(
            f"The store {path} has format version {version}, and netfield {__version__} reads "
            f"version {FORMAT_VERSION}. Upgrade netfield."
        )


@contextmanager
def open_store(location: str | os.PathLike[str]) -> Iterator[Store]:
    """Open a store or a new file. However the block ends, what was added is written.

    A new file that got no outcome is removed, so that a false start does not claim its path.
    """
    path = Path(location).expanduser().absolute()
    _check_signature(path)
    is_new, is_used = not path.exists(), True
    try:
        with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as connection:
            store = Store(path, connection)
            try:
                yield store
            finally:
                store.commit()
                is_used = store.has_outcomes()
    except sqlite3.DatabaseError as error:
        raise DataError(f"The store {path} cannot be used: {error}.") from error
    finally:
        if is_new and not is_used:
            path.unlink(missing_ok=True)
