"""Writing a run record. A round counts as done when, and only when, its row is committed."""

import os
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import astuple
from pathlib import Path

from airmean.errors import InputError, RunError
from airmean.experiment.results import Event
from airmean.experiment.stage import Header, Round, Stage
from airmean.files.folder import replacing
from airmean.files.record.tables import APPLICATION_ID, RECORD_FILE, UPGRADES, to_json, to_row

_LOCK_FILE = ".record.lock"
_NO_LOCKS = (
    *("SQLITE_BUSY", "SQLITE_PROTOCOL", "SQLITE_IOERR_SHM", "SQLITE_IOERR_MMAP"),
    *("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_IOERR_UNLOCK", "SQLITE_IOERR_CHECK"),
)


class RecordError(RunError):
    """The record cannot be written, as on a full disk."""


class RecordGoneError(RecordError):
    """The record was deleted or moved during the run. ``rescued`` is the folder of a copy."""

    def __init__(self, folder: Path, rescued: Path) -> None:
        super().__init__(
            f"{folder} was deleted, moved or replaced during the run; "
            f"the record is saved in {rescued}"
        )
        self.rescued = rescued


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "").startswith(_NO_LOCKS):
            raise RecordError(
                f"cannot write {path}: {error}. A record needs file locks and shared memory, which "
                "a network drive or a mount may lack, and no other program may be writing it; "
                "give --out a folder on a local disk"
            ) from error
        raise RecordError(f"cannot write {path}: {error}; is the disk full?") from error


def create_record(folder: Path, header: Header) -> None:
    """Start a record. It appears whole or not at all."""
    path = folder / RECORD_FILE
    with _explained(path), replacing(path) as scratch, closing(sqlite3.connect(scratch)) as db:
        db.executescript(
            f"PRAGMA journal_mode = OFF; PRAGMA application_id = {APPLICATION_ID};"
            f"BEGIN; {''.join(UPGRADES)}"
        )
        db.execute("INSERT INTO parts VALUES ('header', ?)", [to_json(header)])
        db.commit()


class RecordWriter:
    """The one writer of a record. Any number of readers may look on meanwhile."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock_path = folder / RECORD_FILE, folder / _LOCK_FILE
        self._gone: RecordGoneError | None = None
        with _explained(self._path):
            self._lock = _take_lock(self._lock_path)
            self._db = sqlite3.connect(self._path)
            self._file = self._path.stat()
            try:
                (version,) = self._db.execute("PRAGMA user_version").fetchone()
                self._db.executescript(f"BEGIN; {''.join(UPGRADES[version:])} COMMIT")
                # Before there is a log, so that a copy without the log says that it lacks one.
                self.put(stopped=None, ended=False)
                # A commit then survives any death of this process, and waits for no disk.
                self._db.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = 64"
                )
                self.put(stopped=None)  # A drive that cannot keep a log fails before any sending.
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
        row = to_row(done)
        self._write(
            f"INSERT INTO rounds ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})",
            [tuple(row.values())],
        )

    def discard_before(self, number: int) -> None:
        """Drop earlier rounds, with their events and stages. New rounds reuse the space."""
        self._write("DELETE FROM rounds WHERE round < ?", [(number,)])
        self._write("DELETE FROM events WHERE round < ?", [(number,)])
        self._write(
            "DELETE FROM stages WHERE id < "
            "(SELECT max(id) FROM stages WHERE json_extract(json, '$.first_round') <= ?)",
            [(number,)],
        )

    def add_events(self, events: Sequence[Event]) -> None:
        """Append events."""
        if events:
            self._write("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", list(map(astuple, events)))

    def require_in_place(self) -> None:
        """Raise ``RecordGoneError`` if the folder is no longer this run's, having saved a copy."""
        if self._gone is None and not self._in_place():
            folder = self._path.parent.absolute()
            rescued = folder.with_name(f"{folder.name}_rescued_{secrets.token_hex(3)}")
            rescued.mkdir(parents=True)
            with _explained(rescued), closing(sqlite3.connect(rescued / RECORD_FILE)) as copy:
                self._db.backup(copy)  # The open files live on, though their names are gone.
                copy.execute("PRAGMA journal_mode = DELETE")
            self._gone = RecordGoneError(self._path.parent, rescued)
        if self._gone is not None:
            raise self._gone

    def close(self) -> None:
        """Leave the record as one file, if there is room to and nobody is reading it."""
        in_place = self._in_place()  # If not, the log and the lock there are another run's.
        if in_place:
            with suppress(sqlite3.Error):
                self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._db.close()
        self._lock.close()
        if in_place:
            self._lock_path.unlink(missing_ok=True)

    def _in_place(self) -> bool:
        try:
            return os.path.samestat(self._file, self._path.stat())
        except (FileNotFoundError, NotADirectoryError):
            return False

    def _write(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        self.require_in_place()
        with _explained(self._path), self._db:
            self._db.executemany(statement, rows)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second controller out of a set's folder, as a writer does for a run's."""
    path = folder / _LOCK_FILE
    with _explained(path):
        lock = _take_lock(path)
    try:
        yield
    finally:
        lock.close()
        path.unlink(missing_ok=True)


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
