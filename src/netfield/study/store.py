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
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from netfield import __version__
from netfield.runtime.errors import DataError
from netfield.study.outcome import FIELDS, Meaning, Outcome, ResultLabels
from netfield.study.parts import Part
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
# What follows is added only to a store that needs it. Earlier releases ignore it.
_PLANS = """CREATE TABLE plans (
    scenario INTEGER NOT NULL REFERENCES scenarios, n_replicates INTEGER NOT NULL,
    PRIMARY KEY (scenario, n_replicates))
"""
_MEANINGS = (
    "CREATE TABLE meanings (id INTEGER PRIMARY KEY, entries TEXT NOT NULL UNIQUE)",
    "ALTER TABLE replicates ADD COLUMN meanings INTEGER REFERENCES meanings",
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
    part: Part
    planned: dict[int, int]  # in a part's store, the whole study's replicates by scenario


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

    def fetch(sql: sqlite3.Connection) -> tuple[StudyHeader, list[Any], Any, Any] | None:
        if (header := _header(sql, path)) is None:
            return None
        column, meanings = "NULL", {}
        if _has_meanings(sql):
            column, meanings = "meanings", dict(sql.execute("SELECT id, entries FROM meanings"))
        query = f"SELECT {_COLUMNS}, {column} FROM replicates ORDER BY replicate, scenario"
        layouts = sql.execute("SELECT id, fields, names FROM layouts")
        texts = {key: pair for key, *pair in layouts}
        return header, sql.execute(query).fetchall(), texts, meanings

    if (found := _transact(path, "rw", "BEGIN", fetch)) is None:
        return None
    header, rows, texts, meanings = found

    @cache
    def layout(key: int, meanings_key: int | None) -> ResultLabels:
        fields, names = (tuple(json.loads(text)) for text in texts[key])
        entries = [] if meanings_key is None else json.loads(meanings[meanings_key])
        known = ({k: v for k, v in entry.items() if k in Meaning._fields} for entry in entries)
        return ResultLabels(fields, names, tuple(Meaning(**entry) for entry in known))

    with _decoding(path):
        return header, [_outcome(row, layout, len(header.grid)) for row in rows]


class Writer:
    """Adds a study's outcomes to its store; ``close`` writes those that are still held.

    The file, and each scenario's row, is made with the first outcomes. So a false start claims no
    path, and there is never a reason to remove anything.
    """

    def __init__(
        self, path: Path, seed: int, grid: list[Labels], part: Part, n_replicates: int, is_new: bool
    ) -> None:
        self._path, self._seed, self._grid, self._is_new = path, seed, grid, is_new
        self._part, self._n_replicates = part, n_replicates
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
            header = _start(sql, self._seed, self._part)
        if header is None or (header.seed, header.part) != (self._seed, self._part):
            raise DataError(f"The store {self._path} was replaced while its study ran.")
        ids = _scenario_ids(sql, header.grid, self._grid)
        if self._part.n > 1:
            plans = ((scenario, self._n_replicates) for scenario in ids)
            sql.executemany("INSERT OR IGNORE INTO plans VALUES (?, ?)", plans)
        layouts = dict.fromkeys(outcome.layout for outcome in self._held)
        keys = {layout: _layout_id(sql, layout) if layout else None for layout in layouts}
        rows = [_row(one, ids[one.scenario], keys[one.layout]) for one in self._held]
        columns = _COLUMNS
        if any(layout and layout.meanings for layout in layouts):
            columns += ", meanings"
            keys = {layout: _meanings_id(sql, layout) for layout in layouts}
            rows = [(*row, keys[one.layout]) for row, one in zip(rows, self._held, strict=True)]
        # OR IGNORE: a second process on the same study may have stored the same outcome.
        places = ", ".join("?" * len(rows[0]))
        sql.executemany(f"INSERT OR IGNORE INTO replicates ({columns}) VALUES ({places})", rows)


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
        part = Part(int(settings.get("part", 0)), int(settings.get("n_parts", 1)))
        if part.k not in range(part.n):
            raise ValueError(f"there is no part {part.k} of {part.n}")
        plans = "SELECT scenario, max(n_replicates) FROM plans GROUP BY scenario"
        planned = dict(sql.execute(plans)) if part.n > 1 else {}
        release = settings.get("created_by", RELEASE)
        return StudyHeader(int(settings["seed"]), grid, release, part, planned)


def _start(sql: sqlite3.Connection, seed: int, part: Part) -> StudyHeader:
    sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for table in _TABLES:
        sql.execute(table)
    settings = {"seed": str(seed), "created_by": RELEASE}
    if part.n > 1:
        settings |= {"part": str(part.k), "n_parts": str(part.n)}
        sql.execute(_PLANS)
    sql.executemany("INSERT INTO study VALUES (?, ?)", settings.items())
    return StudyHeader(seed, [], RELEASE, part, {})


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


def _has_meanings(sql: sqlite3.Connection) -> bool:
    return bool(sql.execute("SELECT 1 FROM sqlite_master WHERE name = 'meanings'").fetchone())


def _meanings_id(sql: sqlite3.Connection, layout: ResultLabels | None) -> int | None:
    if layout is None or not layout.meanings:
        return None
    if not _has_meanings(sql):
        for statement in _MEANINGS:
            sql.execute(statement)
    text = json.dumps([{k: v for k, v in one._asdict().items() if v} for one in layout.meanings])
    sql.execute("INSERT OR IGNORE INTO meanings (entries) VALUES (?)", [text])
    return int(sql.execute("SELECT id FROM meanings WHERE entries = ?", [text]).fetchone()[0])


def _row(outcome: Outcome, scenario: int, layout: int | None) -> tuple[object, ...]:
    error = outcome.error or (None, None)
    notes = json.dumps(outcome.warnings)
    return scenario, outcome.replicate, layout, outcome.numbers, *error, notes, outcome.seconds


def _outcome(
    row: tuple[Any, ...], layout_of: Callable[[int, int | None], ResultLabels], n_scenarios: int
) -> Outcome:
    scenario, replicate, key, numbers, error, message, warned, seconds, meanings = row
    layout = layout_of(key, meanings) if error is None else None
    if scenario not in range(n_scenarios) or (layout and not _matches_layout(layout, numbers)):
        raise ValueError(f"replicate {replicate} does not match its labels")
    failure = None if error is None else (error, message)
    notes = tuple((category, text) for category, text in json.loads(warned))
    return Outcome(scenario, replicate, layout, numbers, failure, notes, seconds)


def _matches_layout(layout: ResultLabels, numbers: bytes) -> bool:
    size = 8 * len(layout.fields) * len(layout.names)
    has_meanings = len(layout.meanings) in (0, len(layout.names))
    return len(numbers) == size and has_meanings and set(layout.fields) <= set(FIELDS)


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"The store {path} is damaged ({error!r}).") from error
