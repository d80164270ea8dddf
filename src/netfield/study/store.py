"""The SQLite file that keeps a study's outcomes. docs/studies.md specifies its format.

Every release must read every earlier format: add tables and keys freely, raise FORMAT_VERSION
only when an older release would misread the file, and keep the reader of each older version.

Nothing here deletes or changes a row, or removes a file. And only SQLite may open the file:
closing any other handle on it would cancel all the locks that this process holds on it.
"""

import json
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from netfield import __version__
from netfield.runtime.errors import DataError
from netfield.study.outcome import FIELDS, Outcome, ResultLabels
from netfield.study.scenarios import Labels, as_label, identity

FORMAT_VERSION = 1
RELEASE = f"netfield {__version__}"
_APPLICATION_ID = int.from_bytes(b"NFST")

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
# SQLite is deaf to Ctrl-C while it waits for a lock, so it waits briefly and is asked again.
_SECONDS_PER_TRY = 0.5
_MOST_SECONDS_LOCKED_OUT = 600.0

_Result = TypeVar("_Result")


class StudyHeader(NamedTuple):
    """What identifies a stored study."""

    seed: int
    grid: list[Labels]
    created_by: str


class StartedElsewhere(Exception):
    """Another call made the store after this one had found none."""


def locate(location: str | os.PathLike[str]) -> Path:
    path = Path(location).expanduser().absolute()
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise DataError(f"store= takes the path of a file in a folder that exists; got {path}.")
    return path


def read(path: Path) -> tuple[StudyHeader, list[Outcome]] | None:
    """Return all that is stored, as of one moment, or None if the file is absent or empty."""
    if not path.exists():
        return None

    def fetch(sql: sqlite3.Connection) -> tuple[StudyHeader, list[Any], list[Any]] | None:
        if (header := _header(sql, path)) is None:
            return None
        rows = sql.execute(f"SELECT {_COLUMNS} FROM replicates ORDER BY replicate, scenario")
        layouts = sql.execute("SELECT id, fields, names FROM layouts")
        return header, rows.fetchall(), layouts.fetchall()

    if (found := _transact(path, "rw", "BEGIN", fetch)) is None:
        return None
    header, rows, texts = found
    with _decoding(path):
        layouts = {key: ResultLabels(*map(tuple, map(json.loads, pair))) for key, *pair in texts}
        return header, [_outcome(row, layouts, len(header.grid)) for row in rows]


class Writer:
    """Adds a study's outcomes to its store; ``close`` writes those that are still held.

    The file, and each scenario's row, is made with the first outcomes. So a false start claims no
    path, and there is never a reason to remove anything.
    """

    def __init__(self, path: Path, seed: int, grid: list[Labels], is_new: bool) -> None:
        self._path, self._seed, self._grid, self._is_new = path, seed, grid, is_new
        self._held: list[Outcome] = []
        self._seconds_to_commit = 0.0

    def add(self, outcome: Outcome) -> None:
        self._held.append(outcome)
        self._seconds_to_commit -= outcome.seconds
        if self._seconds_to_commit <= 0:
            self._commit()

    def close(self) -> None:
        # Only Ctrl-C in the first commit leaves a new store's outcomes held; it must not be masked.
        with suppress(StartedElsewhere):
            if self._held:
                self._commit()

    def _commit(self) -> None:
        start = time.perf_counter()
        try:
            _transact(self._path, "rwc" if self._is_new else "rw", "BEGIN IMMEDIATE", self._write)
        except (DataError, StartedElsewhere):
            self._held.clear()  # close() would only fail again
            raise
        self._held.clear()
        self._is_new = False
        spent = time.perf_counter() - start
        self._seconds_to_commit = min(_WORK_PER_COMMIT * spent, _MOST_SECONDS_HELD)

    def _write(self, sql: sqlite3.Connection) -> None:
        header = _header(sql, self._path)
        if self._is_new:
            if header is not None:
                raise StartedElsewhere
            header = _start(sql, self._seed)
        if header is None or header.seed != self._seed:
            raise DataError(f"The store {self._path} was replaced while its study ran.")
        ids = _scenario_ids(sql, header.grid, self._grid)
        layouts = dict.fromkeys(outcome.layout for outcome in self._held)
        keys = {layout: _layout_id(sql, layout) if layout else None for layout in layouts}
        # OR IGNORE: a second process on the same study may have stored the same outcome.
        sql.executemany(
            f"INSERT OR IGNORE INTO replicates ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (_row(one, ids[one.scenario], keys[one.layout]) for one in self._held),
        )


def _transact(
    path: Path, mode: str, begin: str, work: Callable[[sqlite3.Connection], _Result]
) -> _Result:
    """Do the work in one transaction, on a connection of its own, waiting for others' locks."""
    deadline = time.monotonic() + _MOST_SECONDS_LOCKED_OUT
    while True:
        try:
            _spare_a_foreign_log(path)
            with _connect(path, f"mode={mode}") as sql, sql:
                sql.execute(begin)
                return work(sql)
        except sqlite3.DatabaseError as error:
            kind = getattr(error, "sqlite_errorname", "")
            if kind == "SQLITE_NOTADB":
                raise _not_a_store(path) from None
            if not kind.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise DataError(f"The store {path} cannot be used: {error}.") from error
            time.sleep(0.01)


def _connect(path: Path, options: str) -> closing[sqlite3.Connection]:
    address = f"{path.as_uri()}?{options}"
    return closing(
        sqlite3.connect(address, timeout=_SECONDS_PER_TRY, isolation_level=None, uri=True)
    )


def _spare_a_foreign_log(path: Path) -> None:
    """Refuse another program's database unopened, since SQLite would fold its log into it."""
    if Path(f"{path}-wal").exists() and path.exists():
        with _connect(path, "immutable=1") as sql:
            if _pragma(sql, "application_id") != _APPLICATION_ID:
                raise _not_a_store(path)


def _not_a_store(path: Path) -> DataError:
    return DataError(f"{path} is not a netfield study store. Choose another path.")


def _pragma(sql: sqlite3.Connection, name: str) -> int:
    return int(sql.execute(f"PRAGMA {name}").fetchone()[0])


def _header(sql: sqlite3.Connection, path: Path) -> StudyHeader | None:
    if _pragma(sql, "application_id") != _APPLICATION_ID:
        # The size is asked under the lock. SQLite itself takes a file of one byte for empty.
        if path.stat().st_size:
            raise _not_a_store(path)
        return None
    if (version := _pragma(sql, "user_version")) != FORMAT_VERSION:
        raise DataError(
            f"The store {path} has format version {version}, and {RELEASE} reads version "
            f"{FORMAT_VERSION}. Upgrade netfield."
        )
    settings = dict(sql.execute("SELECT key, value FROM study"))
    rows = sql.execute("SELECT id, labels FROM scenarios ORDER BY id").fetchall()
    with _decoding(path):
        if [key for key, _ in rows] != list(range(len(rows))) or not rows:
            raise ValueError("a scenario is missing")
        grid = [{k: as_label(v, k) for k, v in json.loads(text).items()} for _, text in rows]
        return StudyHeader(int(settings["seed"]), grid, settings.get("created_by", RELEASE))


def _start(sql: sqlite3.Connection, seed: int) -> StudyHeader:
    sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for table in _TABLES:
        sql.execute(table)
    sql.executemany(
        "INSERT INTO study VALUES (?, ?)", [("seed", str(seed)), ("created_by", RELEASE)]
    )
    return StudyHeader(seed, [], RELEASE)


def _scenario_ids(sql: sqlite3.Connection, stored: list[Labels], grid: list[Labels]) -> list[int]:
    """Return the store's id of each scenario, adding those that it lacks."""
    ids = {identity(labels): k for k, labels in enumerate(stored)}
    names = (stored or grid)[0]
    for labels in grid:
        if (key := identity(labels)) not in ids:
            ids[key] = len(ids)
            text = json.dumps({name: labels[name] for name in names})
            sql.execute("INSERT INTO scenarios VALUES (?, ?)", (ids[key], text))
    return [ids[identity(labels)] for labels in grid]


def _layout_id(sql: sqlite3.Connection, layout: ResultLabels) -> int:
    texts = json.dumps(layout.fields), json.dumps(layout.names)
    sql.execute("INSERT OR IGNORE INTO layouts (fields, names) VALUES (?, ?)", texts)
    found = sql.execute("SELECT id FROM layouts WHERE fields = ? AND names = ?", texts)
    return int(found.fetchone()[0])


def _row(outcome: Outcome, scenario: int, layout: int | None) -> tuple[object, ...]:
    error = outcome.error or (None, None)
    notes = json.dumps(outcome.warnings)
    return scenario, outcome.replicate, layout, outcome.numbers, *error, notes, outcome.seconds


def _outcome(row: tuple[Any, ...], layouts: dict[int, ResultLabels], n_scenarios: int) -> Outcome:
    scenario, replicate, key, numbers, error, message, warned, seconds = row
    layout = layouts[key] if error is None else None
    if scenario not in range(n_scenarios) or (layout and not _matches_layout(layout, numbers)):
        raise ValueError(f"replicate {replicate} does not match its labels")
    failure = None if error is None else (error, message)
    notes = tuple((category, text) for category, text in json.loads(warned))
    return Outcome(scenario, replicate, layout, numbers, failure, notes, seconds)


def _matches_layout(layout: ResultLabels, numbers: bytes) -> bool:
    size = 8 * len(layout.fields) * len(layout.names)
    return len(numbers) == size and set(layout.fields) <= set(FIELDS)


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"The store {path} is damaged ({error!r}).") from error
