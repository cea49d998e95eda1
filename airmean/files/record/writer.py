"""Writing a run record. A round counts as done when, and only when, its row is committed."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

from airmean.errors import InputError, RunError
from airmean.files.folder import replacing
from airmean.files.record.tables import APPLICATION_ID, FORMAT_VERSION, RECORD_FILE, SCHEMA, to_json
from airmean.model.results import Event
from airmean.model.stage import Header, Stage

_LOCK_FILE = ".record.lock"


class RecordError(RunError):
    """The record cannot be written, as on a full disk."""


class Round(NamedTuple):
    """One finished round. Lists follow the nodes of its stage."""

    round: int
    elapsed_s: float
    duration_s: float
    attempts: int
    energy_mw: Sequence[tuple[float, float]]
    state: Sequence[float]
    value: Sequence[float]
    peak: Sequence[float]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise RecordError(f"cannot write {path}: {error}; is the disk full?") from error


def create_record(folder: Path, header: Header) -> None:
    """Start a record. It appears whole or not at all."""
    path = folder / RECORD_FILE
    with _explained(path), replacing(path) as scratch, closing(sqlite3.connect(scratch)) as db:
        db.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID};"
            f"PRAGMA user_version = {FORMAT_VERSION}; BEGIN; {SCHEMA}"
        )
        db.execute("INSERT INTO parts VALUES ('header', ?)", [to_json(header)])
        db.commit()


class RecordWriter:
    """The one writer of a record. Any number of readers may look on meanwhile."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock_path = folder / RECORD_FILE, folder / _LOCK_FILE
        with _explained(self._path):
            self._lock = _take_lock(self._lock_path)
            self._db = sqlite3.connect(self._path)
            try:
                # A commit then survives any death of this process, and waits for no disk.
                self._db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = 64"
                )
            except BaseException:
                self.close()
                raise

    def put(self, **parts: object) -> None:
        """Store or replace named parts, all at once."""
        rows = [(name, to_json(part)) for name, part in parts.items()]
        self._write("INSERT OR REPLACE INTO parts VALUES (?, ?)", rows)

    def add_stage(self, stage: Stage) -> None:
        """Begin a stage."""
        self._write("INSERT INTO stages (json) VALUES (?)", [(to_json(stage),)])

    def add_round(self, done: Round) -> None:
        """Commit a round. The primary key refuses it a second time."""
        row = (*done[:4], *map(to_json, done[4:]))
        self._write("INSERT INTO rounds VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [row])

    def add_events(self, events: Sequence[Event]) -> None:
        """Append events."""
        self._write("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", list(map(astuple, events)))

    def close(self) -> None:
        """Leave the record as one file, if there is room to and nobody is reading it."""
        with suppress(sqlite3.Error):
            self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._db.close()
        self._lock.close()
        self._lock_path.unlink(missing_ok=True)

    def _write(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        with _explained(self._path), self._db:
            self._db.executemany(statement, rows)


def _take_lock(path: Path) -> sqlite3.Connection:
    """Use an empty database as a lock, which works on every system and dies with its process."""
    lock = sqlite3.connect(path, timeout=0)
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(
            f"the run in {path.parent} is still going; stop its controller before you resume it"
        ) from None
    return lock
