"""Opening a run record to read it, during the run or after it, without changing it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from airmean.errors import AirmeanError, InputError
from airmean.files.record.tables import APPLICATION_ID, FORMAT_VERSION, RECORD_FILE
from airmean.files.versions import check_version

LOG_SUFFIX = "-wal"
"""SQLite keeps the newest rounds of a live or killed run in a second file, named with this."""

_WAL_MODE = slice(18, 20), b"\x02\x02"  # In the header of an SQLite file.


def record_path(folder: Path | str) -> Path:
    """Give the record in a run's folder, which may also be named itself."""
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no {RECORD_FILE}; give the --out folder of a run")
    return path


def lacks_log(path: Path) -> bool:
    """Tell whether a record was left with a log that is no longer beside it."""
    if _log_of(path).exists():
        return False  # Closing the file below would drop the locks of a writer in this process.
    place, mark = _WAL_MODE
    with path.open("rb") as file:
        return file.read(place.stop)[place] == mark


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Give one view of a record that may be growing."""
    # A connection that may write would merge the log as it closes, and hide a missing one.
    mode = "immutable=1" if lacks_log(path) else "mode=ro" if _log_of(path).exists() else ""
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as db:
            db.execute("BEGIN")
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path} is not a run record; give the --out folder of a run")
            check_version(path, db.execute("PRAGMA user_version").fetchone()[0], FORMAT_VERSION)
            yield db
    except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
        if isinstance(error, AirmeanError):
            raise
        raise InputError(f"{path} cannot be read ({error!s:.120}); use a copy of it") from error


def _log_of(path: Path) -> Path:
    return path.with_name(path.name + LOG_SUFFIX)
