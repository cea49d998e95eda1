"""Reading a run record into arrays, during the run or after it."""

import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from airmean.core.metrics import curve_rounds
from airmean.core.types import Floats, Ints
from airmean.errors import InputError
from airmean.files.experiment_file import from_builtins
from airmean.files.record.tables import APPLICATION_ID, FORMAT_VERSION, RECORD_FILE, from_json
from airmean.files.versions import check_version
from airmean.model.experiment import Experiment
from airmean.model.identity import Identity
from airmean.model.results import Event
from airmean.model.sounding import Sounding
from airmean.model.stage import Header, RadioSource, Stage, Start


@dataclass(frozen=True, eq=False)
class RunRecord:
    """A run, as far as it has come. The last axis but for ``energy_mw`` follows ``nodes``.

    A node that the run went on without has NaN from then on.

    Attributes:
        header: The run's id, time, package versions and inputs.
        source: ``hardware`` if the data was measured; the others are simulated. None, like
            ``start`` and ``sounding``, until the links are sounded.
        stages: The plans, in order.
        stopped: Why the controller last stopped early; None if it finished, runs or was killed.
        dropped: The messages that were turned away, by kind.
        rounds: (rounds,) the numbers of the rounds loaded, from 1.
        elapsed_s: (rounds,) when each was committed, since the run began.
        duration_s: (rounds,) how long its last attempt took.
        attempts: (rounds,) how often it was tried.
        energy_mw: (rounds, nodes, 2) the power heard on each subcarrier, noise included.
        states: (rounds, nodes) each node's state after the round, in [-1, 1].
        values: (rounds, nodes) the same in the user's units.
        peak: (rounds, nodes) the highest sample captured, as a share of full scale.
    """

    header: Header
    experiment: Experiment
    nodes: tuple[str, ...]
    source: RadioSource | None
    radios: dict[str, Identity]
    start: Start | None
    sounding: Sounding | None
    stages: tuple[Stage, ...]
    events: tuple[Event, ...]
    stopped: str | None
    dropped: dict[str, int]
    rounds_done: int
    rounds_per_second: float
    rounds: Ints
    elapsed_s: Floats
    duration_s: Floats
    attempts: Ints
    energy_mw: Floats
    states: Floats
    values: Floats
    peak: Floats

    @property
    def finished(self) -> bool:
        """Whether every round has been run."""
        return bool(self.stages) and self.rounds_done == self.stages[-1].last_round

    def spans(self) -> list[tuple[Stage, slice, list[int]]]:
        """Give each stage with its rows and its columns in the arrays."""
        edges = np.searchsorted(self.rounds, [stage.first_round for stage in self.stages]).tolist()
        return [
            (stage, slice(first, stop), [self.nodes.index(name) for name in stage.plan.nodes])
            for stage, first, stop in zip(
                self.stages, edges, [*edges[1:], len(self.rounds)], strict=False
            )
        ]


def load_record(folder: Path | str, *, thin: bool = False) -> RunRecord:
    """Load the record in a run's folder.

    Args:
        thin: Keep a bounded number of a long run's rounds, as a curve does, and always the last.
    """
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no {RECORD_FILE}; give the --out folder of a run")
    try:
        with closing(sqlite3.connect(path)) as db:
            db.execute("BEGIN")  # One view of a record that may be growing.
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path} is not a run record; give the --out folder of a run")
            check_version(path, db.execute("PRAGMA user_version").fetchone()[0], FORMAT_VERSION)
            return _read(db, thin=thin)
    except (sqlite3.Error, ValueError, KeyError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} cannot be read ({error!s:.120}); use a copy of it") from error


def _read(db: sqlite3.Connection, *, thin: bool) -> RunRecord:
    parts = dict(db.execute("SELECT name, json FROM parts"))
    header = from_json(parts["header"], Header)
    sounding = from_json(parts["sounding"], Sounding) if "sounding" in parts else None
    nodes = sounding.nodes if sounding else header.lineup.nodes
    done, last, busy_s = db.execute(
        "SELECT count(*), coalesce(max(round), 0), total(duration_s) FROM rounds"
    ).fetchone()
    if done != last:
        raise ValueError(f"it has {done} of its {last} rounds")
    rounds = curve_rounds(done)[1:] if thin else np.arange(1, done + 1)
    shape = len(rounds), len(nodes)
    stages = db.execute("SELECT json FROM stages ORDER BY id").fetchall()
    events = db.execute("SELECT round, elapsed_s, kind, text FROM events ORDER BY id").fetchall()
    record = RunRecord(
        header=header,
        experiment=from_builtins(header.experiment),
        nodes=nodes,
        source=msgspec.json.decode(parts.get("source", "null"), type=RadioSource | None),
        radios=from_json(parts.get("radios", "{}"), dict[str, Identity]),
        start=from_json(parts["start"], Start) if sounding else None,
        sounding=sounding,
        stages=tuple(from_json(text, Stage) for (text,) in stages),
        events=tuple(Event(*row) for row in events),
        stopped=msgspec.json.decode(parts.get("stopped", "null"), type=str | None),
        dropped=from_json(parts.get("dropped", "{}"), dict[str, int]),
        rounds_done=done,
        rounds_per_second=done / busy_s if busy_s else 0.0,
        rounds=rounds,
        elapsed_s=np.zeros(len(rounds)),
        duration_s=np.zeros(len(rounds)),
        attempts=np.zeros(len(rounds), dtype=np.int64),
        energy_mw=np.full((*shape, 2), np.nan),
        states=np.full(shape, np.nan),
        values=np.full(shape, np.nan),
        peak=np.full(shape, np.nan),
    )
    if done and not record.stages:
        raise ValueError("it has rounds but no plan")
    for _, rows, columns in record.spans():
        _fill(record, db, range(rows.start, rows.stop), np.array(columns))
    return record


def _fill(record: RunRecord, db: sqlite3.Connection, rows: Iterable[int], columns: Ints) -> None:
    query = (
        "SELECT elapsed_s, duration_s, attempts, energy_mw, state, value, peak "
        "FROM rounds WHERE round = ?"
    )
    arrays = record.energy_mw, record.states, record.values, record.peak
    for row in rows:
        stored = db.execute(query, [int(record.rounds[row])]).fetchone()
        record.elapsed_s[row], record.duration_s[row], record.attempts[row] = stored[:3]
        for array, text in zip(arrays, stored[3:], strict=True):
            array[row, columns] = msgspec.json.decode(text)
