"""A run record's tables: how they are opened, and how a part or a round lies in them."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from airmean.core.packed import Packed, pack_all, unpack_all
from airmean.core.rule import State
from airmean.core.units import Floats
from airmean.errors import AirmeanError, InputError
from airmean.experiment.stage import Round, Stage, Start
from airmean.files.folder import check_version

RECORD_FILE = "record.sqlite"
SET_FILE = "set.json"
FORMAT_VERSION = 3
APPLICATION_ID = int.from_bytes(b"airm")

LOG_SUFFIX = "-wal"
"""SQLite keeps the newest rounds of a live or killed run in a second file, named with this."""

_VERSION_1 = """
CREATE TABLE parts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE stages (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE rounds (
    round INTEGER PRIMARY KEY,
    elapsed_s REAL NOT NULL,
    duration_s REAL NOT NULL,
    attempts INTEGER NOT NULL,
    energy_mw TEXT NOT NULL,
    state TEXT NOT NULL,
    value TEXT NOT NULL,
    peak TEXT NOT NULL
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    round INTEGER NOT NULL,
    elapsed_s REAL NOT NULL,
    kind TEXT NOT NULL,
    text TEXT NOT NULL
);
"""

_TO_VERSION_2 = """
ALTER TABLE rounds ADD gamma TEXT;
ALTER TABLE rounds ADD noise_mw TEXT;
ALTER TABLE rounds ADD gain TEXT;
ALTER TABLE rounds ADD gain_variance TEXT;
ALTER TABLE rounds ADD memory BLOB;
ALTER TABLE rounds ADD scores TEXT;
ALTER TABLE rounds ADD movement_db REAL;
ALTER TABLE rounds ADD bias REAL;
PRAGMA user_version = 2;
"""

_TO_VERSION_3 = """
ALTER TABLE rounds ADD reading TEXT;
ALTER TABLE rounds ADD target TEXT;
PRAGMA user_version = 3;
"""

UPGRADES = (_VERSION_1, _TO_VERSION_2, _TO_VERSION_3)
"""``UPGRADES[v:]`` brings a record of version v up to date. An empty database has version 0."""

_MOST_AS_TEXT = 256  # Numbers in an array that is stored as JSON.
_BYTES_AS_TEXT, _BYTES_AS_BINARY = 21, 8  # Of a number: 17 digits, with its sign and exponent.
_BYTES_PER_ARRAY = 40  # The name and the shape of an array in a rule's memory.
_WAL_MODE = slice(18, 20), b"\x02\x02"  # Where the header of an SQLite file says that it has a log.
_Part = TypeVar("_Part")


def to_json(part: object) -> str:
    """Write a part, with every number exact."""
    return msgspec.json.encode(part, enc_hook=lambda numbers: numbers.tolist()).decode()


def from_json(text: str, kind: type[_Part]) -> _Part:
    """Read what ``to_json`` wrote."""
    return msgspec.json.decode(text, type=kind, dec_hook=lambda _, numbers: np.array(numbers))


def to_row(done: Round) -> dict[str, object]:
    """Give a round's cells, by column. For one number a node, the size axis is left out."""
    cells = done._asdict()
    for key in "energy_mw", "state", "value", "reading":
        if cells[key] is not None and cells[key].shape[1] == 1:
            cells[key] = cells[key][:, 0]
    memory = [pack_all(state) for state in done.memory]
    return {key: _to_cell(cell) for key, cell in cells.items()} | {
        "memory": msgspec.msgpack.encode(memory) if any(memory) else None,
        "scores": to_json(done.scores) if any(done.scores) else None,
    }


def from_row(row: Mapping[str, Any], stage: Stage, start: Start) -> Round:
    """Undo ``to_row``. A round of version 1 used the plan's gamma, and measured no link."""
    nodes = len(stage.plan.nodes)
    unheard = np.full((nodes, nodes), np.nan)
    memory, scores = row.get("memory"), row.get("scores")

    def array(key: str, *shape: int, default: Floats | None = None) -> Floats:
        if row.get(key) is None and default is not None:
            return default
        return _from_cell(row[key]).reshape(nodes, *shape)

    packed = (
        msgspec.msgpack.decode(memory, type=list[dict[str, Packed]]) if memory else [{}] * nodes
    )
    return Round(
        round=row["round"],
        elapsed_s=row["elapsed_s"],
        duration_s=row["duration_s"],
        attempts=row["attempts"],
        energy_mw=array("energy_mw", start.pairs, 2),
        state=array("state", start.size),
        value=array("value", start.size),
        peak=array("peak"),
        gamma=array("gamma", default=stage.plan.gamma),
        noise_mw=array("noise_mw", default=stage.noise_mw),
        gain=array("gain", nodes, default=unheard),
        gain_variance=array("gain_variance", nodes, default=unheard),
        memory=[unpack_all(state) for state in packed],
        scores=from_json(scores, list[dict[str, float]]) if scores else [{}] * nodes,
        movement_db=row.get("movement_db"),
        bias=row.get("bias"),
        reading=array("reading", -1) if row.get("reading") else None,
        target=_from_cell(row["target"]) if row.get("target") else None,
    )


def _to_cell(cell: object) -> object:
    """Write a small array as JSON, which people can read, and a large one as its bytes."""
    if not isinstance(cell, np.ndarray):
        return cell
    return to_json(cell) if cell.size <= _MOST_AS_TEXT else cell.astype("<f8").tobytes()


def _from_cell(cell: str | bytes) -> Floats:
    numbers = np.frombuffer(cell, "<f8") if isinstance(cell, bytes) else msgspec.json.decode(cell)
    return np.asarray(numbers, dtype=float)


def round_bytes(start: Start, states: Sequence[State]) -> int:
    """Estimate what one round adds to a record, given the nodes' first states."""
    nodes = len(states)
    entries = np.size(next(iter(start.values.values()))) * start.tracks
    # For each node: its energies, state, value and reading, four figures, and two rows of links.
    columns = 2 * start.pairs, start.size, start.size, entries, 1, 1, 1, 1, nodes, nodes
    arrays = sum(
        count * (_BYTES_AS_TEXT if count <= _MOST_AS_TEXT else _BYTES_AS_BINARY)
        for count in (nodes * each for each in columns)
    )
    memory = (array for state in states for key, array in state.items() if key != "x")
    return arrays + sum(_BYTES_PER_ARRAY + _BYTES_AS_BINARY * array.size for array in memory)


def record_path(folder: Path | str) -> Path:
    """Give the record in a run's folder, which may also be named itself."""
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / RECORD_FILE
    if not path.is_file() and path.with_name(SET_FILE).is_file():
        raise InputError(f"{folder} holds a set; give one run's folder, as in repeat-01/tuned")
    if not path.is_file():
        raise InputError(f"{folder} holds no {RECORD_FILE}; give the --out folder of a run")
    return path


def lacks_log(path: Path) -> bool:
    """Tell whether a record was left with a log that is no longer beside it."""
    if _log_of(path).exists():
        return False  # Closing the file below would drop the locks of a writer in this process.
    span, mark = _WAL_MODE
    with path.open("rb") as file:
        return file.read(span.stop)[span] == mark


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
