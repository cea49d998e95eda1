"""One controller's work on a run, or on a set of repeats: from the record to the end or a stop."""

import logging
import math
import shutil
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs

from airmean.channel import timing
from airmean.controller.conductor import Conductor
from airmean.controller.journal import Journal
from airmean.controller.participants import assemble
from airmean.controller.planner import Planner
from airmean.controller.pool import NodePool
from airmean.controller.watch import Viewers, Watch
from airmean.core.network import Network
from airmean.core.rule import Rule, State
from airmean.errors import AirmeanError, InputError, RuleError, RunError, name_list
from airmean.experiment.diagnostics import is_poor
from airmean.experiment.effects import takes_paper_steps
from airmean.experiment.keys import STEP_KEYS, Experiment
from airmean.experiment.results import Event, Results, SetProgress
from airmean.experiment.stage import Header, Start
from airmean.files.experiment_file import change, to_builtins
from airmean.files.inputs import write_trace, write_values
from airmean.files.record.links import TRACE_FILE, trace_of
from airmean.files.record.reader import RunRecord, load_record
from airmean.files.record.results import results_of
from airmean.files.record.sets import RunSet, SetRun
from airmean.files.record.tables import RECORD_FILE, round_bytes
from airmean.files.record.writer import RecordError, RecordWriter, create_record, locked
from airmean.files.results import INPUTS, changed_inputs, keep_inputs, save_results
from airmean.scenario.bench import make_room
from airmean.system.notices import collected_warnings
from airmean.system.signals import plain_interrupts

LARGE_RECORD_BYTES = 100e6
"""A record that will pass this size is announced."""

_IQ_BYTES_PER_SAMPLE = 2 * 4  # A node makes two captures a round, of two 16-bit rails.

logger = logging.getLogger(__name__)


class InSet(NamedTuple):
    """What a run of a set takes over from the runs before it.

    Attributes:
        sounded: An earlier run of the same repeat, whose sounding it shares.
        air_time_s: The room's time at which its own sounding would have begun.
        runs_ahead: How many runs to find disk space for, this one included; 0 if that is done.
    """

    pool: NodePool
    progress: SetProgress
    sounded: RunRecord | None
    air_time_s: float
    runs_ahead: int


@dataclass(frozen=True)
class Session:
    """All that the user gave for one call of ``run`` or ``resume``.

    Attributes:
        warnings: Those given so far. It grows, and the record keeps it.
        versions: Of the packages in use now.
    """

    folder: Path
    experiment: Experiment
    rule: Rule
    warnings: list[str]
    versions: Mapping[str, str]
    viewers: Viewers
    resumed: bool = False
    in_set: InSet | None = None

    def conduct(self) -> None:
        """Run the remaining rounds, and leave in the record why the run stopped, if it did."""
        with closing(RecordWriter(self.folder)) as writer:
            try:
                self._conduct(writer)
            finally:
                writer.require_in_place()

    def start_nodes(
        self, header: Header, so_far: RunRecord | None, journal: Journal, air_time_s: float
    ) -> AbstractContextManager[NodePool]:
        """Bring together the nodes that a record was left with, or else all of them."""
        nodes, away, waveform = header.lineup.nodes, [], None
        if so_far is not None and so_far.stages and so_far.start is not None:
            nodes, waveform = so_far.stages[-1].plan.nodes, so_far.waveform
            away = [name for name in so_far.nodes if name not in nodes and so_far.start.tracks]
        return assemble(
            # The first time, messages name the user's own files and not their copies.
            keep_inputs(self.experiment, self.folder) if self.resumed else self.experiment,
            header.lineup,
            nodes,
            run=header.run,
            journal=journal,
            folder=self.folder,
            rule=self.rule,
            waveform=waveform,
            air_time_s=air_time_s,
            away=away,
        )

    def _conduct(self, writer: RecordWriter) -> None:
        so_far, in_set = load_record(self.folder, thin=True), self.in_set
        journal = in_set.pool.journal if in_set else Journal()
        self._attach(journal, so_far, writer)
        if self.resumed:
            self._note_resumption(so_far, journal)
        kept = keep_inputs(self.experiment, self.folder)
        dropped, stopped = Counter(so_far.dropped), None
        nodes: AbstractContextManager[NodePool]
        if in_set:
            in_set.pool.next_run(f"{self.folder.parent.name}-{self.folder.name}", so_far.waveform)
            nodes = nullcontext(in_set.pool)
        else:
            nodes = self.start_nodes(so_far.header, so_far, journal, _air_time_s(so_far))
        try:
            with nodes as pool:
                try:
                    self._run_rounds(pool, kept, so_far, writer)
                finally:
                    dropped.update(pool.hub.dropped.copy())
            self._warn_if_trace_is_short(kept, so_far.header, pool)
        except BaseException as error:
            stopped = str(error) or "interrupted"
            journal.note("stopped", stopped, logging.DEBUG)
            raise
        finally:
            if dropped:
                counts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(dropped.items()))
                journal.note("dropped", f"messages and connections dropped: {counts}")
            with suppress(RecordError):  # No round is at stake, and a full disk has been reported.
                writer.put(stopped=stopped, dropped=dropped)
                journal.flush()

    def _run_rounds(
        self, pool: NodePool, kept: Experiment, so_far: RunRecord, writer: RecordWriter
    ) -> None:
        header, in_set = so_far.header, self.in_set
        rounds = 0 if kept.forever else kept.rounds or 0
        try:
            with plain_interrupts():
                conductor = Conductor(
                    pool,
                    kept,
                    so_far,
                    writer=writer,
                    planner=Planner(kept, self.rule, header, self.folder),
                    watch=Watch(pool, header, self.viewers, rounds, in_set and in_set.progress),
                    check_space=partial(self._check_space, pool),
                    sounded=in_set and in_set.sounded,
                )
                if so_far.stages:
                    conductor.take_up(so_far, self.folder)
                conductor.conduct()
        except KeyboardInterrupt:
            if not (kept.forever and pool.rounds_done):
                raise
            pool.end_waveforms()
            writer.put(ended=True)
        if kept.listen:  # Only a node that its owner started has a result of its own to qualify.
            pool.doubtful = is_poor(results_of(load_record(self.folder, thin=True), stopped=None))

    def _attach(self, journal: Journal, so_far: RunRecord, writer: RecordWriter) -> None:
        """Make the journal's events, and the warnings, go to this record."""
        stored = 0

        def keep(events: list[Event]) -> None:
            nonlocal stored
            writer.add_events(events)
            if stored < len(given := list(self.warnings)):
                writer.put(warnings=list(dict.fromkeys([*so_far.warnings, *given])))
                stored = len(given)

        journal.attach(keep, elapsed_s=time.time() - so_far.header.began_unix_s)
        journal.round = so_far.rounds_done

    def _note_resumption(self, so_far: RunRecord, journal: Journal) -> None:
        header = so_far.header
        newer = {name: v for name, v in self.versions.items() if v != header.versions.get(name)}
        with_newer = "".join(f", now with {name} {now}" for name, now in newer.items())
        journal.note("resumed", f"resuming after round {so_far.rounds_done:,}{with_newer}")
        for warning in _changed_inputs(self, header):
            journal.warn("inputs", warning)

    def _check_space(self, pool: NodePool, start: Start, states: list[State]) -> None:
        """Say how large the record will grow, if that is large, and refuse one that cannot fit."""
        experiment, samples = self.experiment, pool.waveform.signal.samples
        each = round_bytes(start, states)
        if experiment.record_iq and not experiment.listen:
            each += len(states) * samples * _IQ_BYTES_PER_SAMPLE
        free = shutil.disk_usage(self.folder).free
        if experiment.forever and not experiment.keep_rounds:
            hourly = each * 3600 / timing.round_s(samples)
            pool.journal.note(
                "size",
                f"the record grows by {_bytes(each)} a round, or {_bytes(hourly)} an hour at a "
                f"Pluto's pace, and {_bytes(free)} are free; --keep-rounds T bounds it",
            )
            return
        rounds = experiment.keep_rounds or experiment.rounds or 0
        total = each * rounds * (self.in_set.runs_ahead if self.in_set else 1)
        size = f"the record will take about {_bytes(total)}, at {_bytes(each)} a round"
        if total > free:
            raise InputError(
                f"{size}, and {self.folder} has {_bytes(free)} free; run fewer rounds, or give "
                "--out a folder on a larger disk"
            )
        if total > LARGE_RECORD_BYTES or experiment.forever:
            pool.journal.note("size", f"{size}; {_bytes(free)} are free")

    def _warn_if_trace_is_short(self, kept: Experiment, header: Header, pool: NodePool) -> None:
        if header.lineup.air_gain is not None and kept.trace:
            network = Network(header.lineup.nodes, header.lineup.air_gain)
            end_s = timing.first_round_s(network.size)
            end_s += pool.rounds_done * timing.round_s(pool.waveform.signal.samples)
            end_s += self.in_set.air_time_s if self.in_set else 0
            make_room(kept if self.resumed else self.experiment, network).warn_if_outlasted(end_s)


def _bytes(count: float) -> str:
    power = min(max(int(math.log10(max(count, 1))) // 3, 1), 4)
    return f"{count / 1000**power:,.3g} {'kMGT'[power - 1]}B"


def _changed_inputs(session: Session, header: Header) -> Iterable[str]:
    since_s = header.began_unix_s
    for path in changed_inputs(session.experiment, session.folder, since_unix_s=since_s):
        yield (
            f"{path} has changed since the run began, and the run keeps what it read then; "
            "start a new run to use the change"
        )


def _air_time_s(record: RunRecord) -> float:
    """Give the time that a run has taken on a software air's clock, its sounding included."""
    if not record.stages or record.sounding is None:
        return 0.0
    round_s = timing.round_s(record.sounding.signal.samples)
    return timing.first_round_s(len(record.header.lineup.nodes)) + record.rounds_done * round_s


def save_run(record: RunRecord, folder: Path, *, stopped: str | None) -> Results:
    """Save the numbers of a run that has got as far as a plan, and the links that it measured."""
    results = results_of(record, stopped=None if record.finished else stopped)
    save_results(results, folder)
    if trace := trace_of(record):
        write_trace(trace, folder / TRACE_FILE)
    return results


class SetSession:
    """Runs what is left of a set of repeats, on nodes that start once.

    Args:
        whole: The session of the set's own folder. Each run gets one that is made from it.
    """

    def __init__(self, whole: Session, run_set: RunSet) -> None:
        self._whole, self._set = whole, run_set
        self._air_time_s = 0.0
        self._unsaved: tuple[SetRun, InSet] | None = None

    def conduct(self) -> None:
        """Run every run that is not finished.

        A rule may fail under one scheme and not under another, so the set goes on after such a
        failure, and raises at its end. Any other failure stops it at once.
        """
        whole, header = self._whole, self._set.header
        with locked(whole.folder):
            for warning in _changed_inputs(whole, header) if whole.resumed else ():
                logger.warning("%s", warning)
            experiment = self._with_fixed_bench(keep_inputs(whole.experiment, whole.folder))
            pending, latest = self._survey()
            try:
                with whole.start_nodes(header, latest, Journal(), self._air_time_s) as pool:
                    self._run_all(pending, experiment, pool)
            except BaseException:
                with suppress(OSError, AirmeanError):  # The record keeps the rounds in any case.
                    self._save()  # Only now, when the radios are silent.
                raise

    def _run_all(self, pending: list[SetRun], experiment: Experiment, pool: NodePool) -> None:
        failures: list[str] = []
        warnings = list(self._whole.warnings)  # Those about the inputs, which concern every run.
        for done, run in enumerate(pending, len(self._set.runs) - len(pending)):
            in_set = self._in_set(run, pool, done, len(pending) if run is pending[0] else 0)
            self._unsaved = run, in_set
            try:
                self._run(run, experiment, warnings, in_set)
            except RuleError as error:
                if done == len(failures) == len(self._set.schemes) - 1:
                    raise  # It has failed under every scheme, so it is simply broken.
                failures.append(f"{run.scheme} in repeat {run.number} ({error})")
                logger.warning("%s failed; going on with the next run", failures[-1])
            self._save()
        if failures:
            raise RunError(f"the rule failed under {name_list(failures, most=3)}")

    def _survey(self) -> tuple[list[SetRun], RunRecord | None]:
        """List the runs to do, and give the record of the last that has got as far as a plan."""
        pending, latest, last_repeat = [], None, 0
        for run in self._set.runs:
            record = run.record()
            if record is not None and record.finished:
                save_run(record, run.folder, stopped=None)  # A kill may have come in between.
            else:
                pending.append(run)
            if record is not None and record.stages:
                shared_s = self._sounding_s * (run.number == last_repeat)
                self._air_time_s += _air_time_s(record) - shared_s
                latest, last_repeat = record, run.number
        return pending, latest

    @property
    def _sounding_s(self) -> float:
        return timing.sounding_s(len(self._set.header.lineup.nodes))

    def _with_fixed_bench(self, experiment: Experiment) -> Experiment:
        """State all that the seed drew of the bench and the values, so that it may change."""
        lineup, seed = self._set.header.lineup, experiment.seed
        fixed: dict[str, object] = {"repeats": 1}
        if experiment.loopback and experiment.bench_seed is None:
            fixed["bench_seed"] = seed
        measured = experiment.gains or experiment.trace
        if experiment.loopback and not measured and experiment.layout_seed is None:
            fixed["layout_seed"] = seed
        if not (experiment.values or experiment.series or experiment.listen):
            path = self._set.folder / INPUTS / "values.csv"
            path.parent.mkdir(exist_ok=True)
            write_values(lineup.nodes, np.array([lineup.values[n] for n in lineup.nodes]), path)
            bounds = lineup.value_range.low, lineup.value_range.high
            fixed |= {"values": path, "vector": lineup.size > 1, "range": bounds}
        return change(experiment, **fixed)

    def _in_set(self, run: SetRun, pool: NodePool, runs_done: int, runs_ahead: int) -> InSet:
        runs = self._set.runs
        siblings = (each.record() for each in runs if each.number == run.number and each != run)
        sounded = next((record for record in siblings if record and record.stages), None)
        repeats = self._set.experiment.repeats
        progress = SetProgress(run.scheme, run.number, repeats, runs_done, len(runs))
        began_s = self._air_time_s - self._sounding_s * (sounded is not None)
        if (record := run.record()) is not None and record.stages:
            began_s = self._air_time_s - _air_time_s(record)
        return InSet(pool, progress, sounded, began_s, runs_ahead)

    def _run(self, run: SetRun, experiment: Experiment, warnings: list[str], in_set: InSet) -> None:
        """Take one run to its end, as an ordinary run with a seed of its own."""
        scheme = {} if experiment.plan else {"scheme": run.scheme}
        experiment = change(experiment, seed=_seed_of(experiment.seed, run.number), **scheme)
        if not takes_paper_steps(experiment):
            experiment = change(experiment, **dict.fromkeys([*STEP_KEYS, "fit_steps"]))
        if not (resumed := (run.folder / RECORD_FILE).exists()):
            run.folder.mkdir(parents=True, exist_ok=True)
            content = to_builtins(change(experiment, follow=None))
            now = {"began_unix_s": time.time(), "versions": self._whole.versions}
            create_record(run.folder, structs.replace(self._set.header, experiment=content, **now))
        logger.info("repeat %d of %d: %s", run.number, in_set.progress.repeats, run.scheme)
        with collected_warnings() as given:
            given += warnings
            session = replace(self._whole, folder=run.folder, experiment=experiment, warnings=given)
            replace(session, resumed=resumed, in_set=in_set).conduct()

    def _save(self) -> None:
        """Save whatever the latest run came to, and move the room's clock past it."""
        if self._unsaved is None:
            return
        (run, in_set), self._unsaved = self._unsaved, None
        if (record := run.record()) is not None and record.stages:
            self._air_time_s = in_set.air_time_s + _air_time_s(record)
            save_run(record, run.folder, stopped=record.stopped)


def _seed_of(seed: int, repeat: int) -> int:
    """Give a repeat phases and a schedule of its own, which no set with a nearby seed shares."""
    return seed if repeat == 1 else int(np.random.SeedSequence([seed, repeat]).generate_state(1)[0])
