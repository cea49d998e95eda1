"""Reading a run record into arrays, during the run or after it."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from airmean.core.metrics import curve_rounds
from airmean.core.rule import State
from airmean.core.units import Floats, Ints
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Event
from airmean.experiment.stage import Header, RadioSource, Round, Stage, Start
from airmean.files.experiment_file import from_builtins
from airmean.files.record.tables import (
    LOG_SUFFIX,
    from_json,
    from_row,
    lacks_log,
    reading,
    record_path,
)
from airmean.sdr.radio import Identity
from airmean.sdr.settings import Waveform
from airmean.sdr.sounding.result import Sounding

_MOST_THIN_NUMBERS = 30_000_000  # 240 MB of arrays.

logger = logging.getLogger(__name__)


def _no_rounds() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class RunRecord:
    """A run, as far as it has come.

    A node that the run went on without has NaN from then on. For vectors, ``energy_mw``, ``states``
    and ``values`` have an axis for the size after that of the nodes. In ``energy_mw`` that axis
    counts the pairs that the rule sends.

    Attributes:
        header: The run's id, time, package versions, rule and inputs.
        source: ``hardware`` if the data was measured; the others are simulated. None, like
            ``start`` and ``sounding``, until the links are sounded.
        stages: The plans, in order.
        stopped: Why the controller last stopped early; None if it finished, runs or was killed.
        dropped: The messages that were turned away, by kind.
        rounds: (rounds,) the numbers of the rounds loaded, from ``first_kept``.
        elapsed_s: (rounds,) when each was committed, since the run began.
        duration_s: (rounds,) how long its last attempt took.
        attempts: (rounds,) how often it was tried.
        energy_mw: (rounds, nodes, 2) the power heard on each subcarrier, noise included.
        states: (rounds, nodes) each node's state after the round, in [-1, 1].
        values: (rounds, nodes) the same in the user's units.
        peak: (rounds, nodes) the highest sample captured, as a share of full scale.
        gamma: (rounds, nodes) the receive scaling that was used.
        noise_mw: (rounds, nodes) the noise of that moment, which was subtracted.
        gain: (rounds, listener, sender) the linear gains measured; NaN where a link was not heard.
        gain_variance: Likewise, the variance of each measurement.
        link_movement_db: (rounds,) the RMS departure of the links from their means so far.
        bias: (rounds,) the bound on the bias so far, as a share of the starting error.
        scores: The rule's own figures, each (rounds, nodes).
        memory: For each round, by node, all of the rule's state but ``"x"``.
        waveform: What the radios sent; None before the sounding, and in format version 1.
        warnings: Those that the controller gave.
        log_is_missing: Whether the newest rounds may lie in a file that is no longer beside it.
        readings: (rounds, nodes) each node's reading of the round, in the user's units, with an
            axis for the entries of a vector. None unless the readings change.
        targets: (rounds, size) the right answer for them. None unless the rule names one, too.
        first_kept: The oldest round in the record: 1, unless ``keep_rounds`` has dropped some.
        ended: Whether a run with ``forever`` was brought to its normal end, by an interrupt.
        series_began_s: When the first round began, since the run did. A series counts from it.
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
    gamma: Floats = field(default_factory=_no_rounds)
    noise_mw: Floats = field(default_factory=_no_rounds)
    gain: Floats = field(default_factory=_no_rounds)
    gain_variance: Floats = field(default_factory=_no_rounds)
    link_movement_db: Floats = field(default_factory=_no_rounds)
    bias: Floats = field(default_factory=_no_rounds)
    scores: dict[str, Floats] = field(default_factory=dict)
    memory: list[dict[str, State]] = field(default_factory=list)
    waveform: Waveform | None = None
    warnings: tuple[str, ...] = ()
    log_is_missing: bool = False
    readings: Floats | None = None
    targets: Floats | None = None
    first_kept: int = 1
    ended: bool = False
    series_began_s: float = 0.0

    @property
    def finished(self) -> bool:
        """Whether every round has been run, or a run with no last round has been ended."""
        return self.ended or _complete(self.stages, self.rounds_done)

    def spans(self) -> list[tuple[Stage, slice, list[int]]]:
        """Give each stage with its rows and its columns in the arrays."""
        edges = np.searchsorted(self.rounds, [stage.first_round for stage in self.stages]).tolist()
        return [
            (stage, slice(first, stop), [self.nodes.index(name) for name in stage.plan.nodes])
            for stage, first, stop in zip(
                self.stages, edges, [*edges[1:], len(self.rounds)], strict=False
            )
        ]


def last_span(record: RunRecord) -> tuple[Stage, slice, list[int]]:
    """Give the span of the last stage that ran. One with no round has changed nothing yet."""
    spans = record.spans()
    begun = [span for span in spans if span[0].first_round <= record.rounds_done]
    return (begun or spans[:1])[-1]


def load_record(folder: Path | str, *, thin: bool = False) -> RunRecord:
    """Load the record of a run, finished or not.

    Args:
        folder: The run's folder.
        thin: Keep a bounded number of a long run's rounds, as a curve does, and always the last.

    Returns:
        Everything that the controller committed.

    Example:
        >>> experiment = airmean.load_experiment(loopback=True, nodes=2, rounds=5)
        >>> _ = airmean.run(experiment, out="two")
        >>> airmean.load_record("two").energy_mw.shape
        (5, 2, 2)
    """
    path = record_path(folder)
    without_log = lacks_log(path)
    with reading(path) as db:
        record = _read(db, thin=thin, without_log=without_log)
    if record.log_is_missing:
        logger.warning("%s", missing_log(path.name, record.rounds_done))
    return record


def missing_log(name: str, rounds_done: int) -> str:
    """Word the loss of a record's log."""
    return (
        f"{name} is from a run that was killed or still going, and {name}{LOG_SUFFIX} is not "
        f"beside it, so any rounds after these {rounds_done:,} are missing; copy the whole folder"
    )


def each_round(
    folder: Path | str, record: RunRecord, stage: Stage, *, since: int = 1
) -> Iterator[Round]:
    """Give every round of a stage from ``since`` on, however thinly the record was loaded."""
    assert record.start is not None
    later = record.stages[record.stages.index(stage) + 1 :]
    stop = later[0].first_round if later else record.rounds_done + 1
    with reading(record_path(folder)) as db:
        (first_kept,) = db.execute("SELECT coalesce(min(round), 1) FROM rounds").fetchone()
        numbers = range(max(stage.first_round, first_kept, since), stop)
        yield from _rounds(db, numbers, stage, record.start)


def _complete(stages: tuple[Stage, ...], rounds_done: int) -> bool:
    return bool(stages) and not stages[-1].rounds_after(rounds_done)


def _rounds(
    db: sqlite3.Connection, numbers: Iterable[int], stage: Stage, start: Start
) -> Iterator[Round]:
    for number in numbers:
        cursor = db.execute("SELECT * FROM rounds WHERE round = ?", [number])
        cursor.row_factory = sqlite3.Row
        yield from_row(dict(cursor.fetchone()), stage, start)


def _read(db: sqlite3.Connection, *, thin: bool, without_log: bool) -> RunRecord:
    parts = dict(db.execute("SELECT name, json FROM parts"))
    header = from_json(parts["header"], Header)
    sounding = from_json(parts["sounding"], Sounding) if "sounding" in parts else None
    start = from_json(parts["start"], Start) if sounding else None
    nodes = sounding.nodes if sounding else header.lineup.nodes
    experiment = from_builtins(header.experiment)
    kept, oldest, done, busy_s = db.execute(
        "SELECT count(*), min(round), coalesce(max(round), 0), total(duration_s) FROM rounds"
    ).fetchone()
    first_kept = oldest if experiment.keep_rounds and kept else 1
    if kept != done - first_kept + 1:
        raise ValueError(f"it has {kept} of its {done - first_kept + 1} rounds")
    stages = tuple(
        from_json(t, Stage) for (t,) in db.execute("SELECT json FROM stages ORDER BY id")
    )
    if done and not stages:
        raise ValueError("it has rounds but no plan")
    size, pairs = (start.size, start.pairs) if start else (1, 1)
    rounds = first_kept - 1 + (_thinned(db, kept, done) if thin else np.arange(1, kept + 1))
    shape = len(rounds), len(nodes)

    def blank(entries: int, *more: int) -> Floats:
        return np.full((*shape, *[entries] * (entries > 1), *more), np.nan)

    readings = blank(start.of(nodes)[0].size) if start and start.tracks else None
    targeted = readings is not None and bool(stages) and stages[0].target is not None
    events = db.execute("SELECT round, elapsed_s, kind, text FROM events ORDER BY id").fetchall()
    stopped = msgspec.json.decode(parts.get("stopped", "null"), type=str | None)
    ended = from_json(parts.get("ended", "false"), bool)
    closed = stopped is not None or ended or _complete(stages, done)
    record = RunRecord(
        header=header,
        experiment=experiment,
        nodes=nodes,
        source=msgspec.json.decode(parts.get("source", "null"), type=RadioSource | None),
        radios=from_json(parts.get("radios", "{}"), dict[str, Identity]),
        start=start,
        sounding=sounding,
        stages=stages,
        events=tuple(Event(*row) for row in events),
        stopped=stopped,
        dropped=from_json(parts.get("dropped", "{}"), dict[str, int]),
        rounds_done=done,
        rounds_per_second=kept / busy_s if busy_s else 0.0,
        rounds=rounds,
        elapsed_s=np.zeros(len(rounds)),
        duration_s=np.zeros(len(rounds)),
        attempts=np.zeros(len(rounds), dtype=np.int64),
        energy_mw=blank(pairs, 2),
        states=blank(size),
        values=blank(size),
        peak=np.full(shape, np.nan),
        gamma=np.full(shape, np.nan),
        noise_mw=np.full(shape, np.nan),
        gain=np.full((*shape, len(nodes)), np.nan),
        gain_variance=np.full((*shape, len(nodes)), np.nan),
        link_movement_db=np.full(len(rounds), np.nan),
        bias=np.full(len(rounds), np.nan),
        scores={},
        memory=[],
        waveform=msgspec.json.decode(parts.get("waveform", "null"), type=Waveform | None),
        warnings=from_json(parts.get("warnings", "[]"), tuple[str, ...]),
        log_is_missing=without_log and not closed,
        readings=readings,
        targets=np.full((len(rounds), size), np.nan) if targeted else None,
        first_kept=first_kept,
        ended=ended,
        series_began_s=from_json(parts.get("series_began_s", "0"), float),
    )
    for stage, rows, columns in record.spans():
        assert start is not None
        for row, each in enumerate(_rounds(db, rounds[rows].tolist(), stage, start), rows.start):
            _fill(record, row, np.array(columns), each)
    return record


def _thinned(db: sqlite3.Connection, kept: int, done: int) -> Ints:
    """Choose among the kept rounds as a curve does, or fewer if each holds very many numbers."""
    rounds = curve_rounds(kept)[1:]
    last = db.execute("SELECT * FROM rounds WHERE round = ?", [done]).fetchone() or ()
    numbers = sum(len(cell) for cell in last if type(cell) is bytes) // 8
    return rounds[::-1][:: 1 + len(rounds) * numbers // _MOST_THIN_NUMBERS][::-1]


def _fill(record: RunRecord, row: int, columns: Ints, done: Round) -> None:
    for array, numbers in (
        (record.energy_mw, done.energy_mw),
        (record.states, done.state),
        (record.values, done.value),
        (record.peak, done.peak),
        (record.gamma, done.gamma),
        (record.noise_mw, done.noise_mw),
        (record.readings, done.reading),
    ):
        if array is not None and numbers is not None:
            array[row, columns] = numbers.reshape(len(columns), *array.shape[2:])
    if record.targets is not None:
        record.targets[row] = done.target
    record.gain[row, columns[:, None], columns] = done.gain
    record.gain_variance[row, columns[:, None], columns] = done.gain_variance
    record.elapsed_s[row], record.duration_s[row] = done.elapsed_s, done.duration_s
    record.attempts[row] = done.attempts
    record.link_movement_db[row], record.bias[row] = done.movement_db, done.bias
    record.memory.append(
        {record.nodes[at]: rest for at, rest in zip(columns, done.memory, strict=True) if rest}
    )
    for column, scores in zip(columns, done.scores, strict=True):
        for name, score in scores.items():
            if name not in record.scores:
                record.scores[name] = np.full(record.peak.shape, np.nan)
            record.scores[name][row, column] = score
