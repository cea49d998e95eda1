"""One controller's turn at a run: from the record as it stands to the end, or to a stop."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from airmean.channel import timing
from airmean.controller.conductor import Conductor
from airmean.controller.journal import Journal
from airmean.controller.participants import assemble
from airmean.controller.planner import Planner
from airmean.controller.pool import NodePool
from airmean.controller.watch import Watch
from airmean.core.network import Network
from airmean.core.rule import Rule
from airmean.experiment.keys import Experiment
from airmean.experiment.results import Event, RoundStatus
from airmean.experiment.stage import Header
from airmean.files.record.reader import RunRecord, each_round, load_record
from airmean.files.record.writer import RecordError, RecordWriter
from airmean.files.results import changed_inputs, keep_inputs
from airmean.scenario.bench import make_room
from airmean.sdr.settings import Waveform
from airmean.system.signals import plain_interrupts


@dataclass(frozen=True)
class Session:
    """All that the user gave for this turn.

    Attributes:
        warnings: Those given so far. It grows, and the record keeps it.
    """

    folder: Path
    experiment: Experiment
    rule: Rule
    warnings: list[str]
    on_status: Callable[[RoundStatus], None] | None
    resumed: bool = False

    def conduct(self, writer: RecordWriter, versions: Mapping[str, str]) -> None:
        """Run the remaining rounds, and leave in the record why the run stopped, if it did."""
        so_far = load_record(self.folder, thin=True)
        header, journal = so_far.header, self._journal(so_far, writer)
        if self.resumed:
            self._note_resumption(so_far, journal, versions)
        kept = keep_inputs(self.experiment, self.folder)
        given = kept if self.resumed else self.experiment  # Messages name the user's own files.
        waveform = so_far.waveform if so_far.stages else None
        dropped, stopped = Counter(so_far.dropped), None
        try:
            with assemble(
                given,
                header.lineup,
                so_far.stages[-1].plan.nodes if so_far.stages else header.lineup.nodes,
                run=header.run,
                journal=journal,
                folder=self.folder,
                rule=self.rule,
                waveform=waveform,
                air_time_s=_air_time_s(header, waveform, so_far.rounds_done)
                if so_far.stages
                else 0,
            ) as pool:
                try:
                    with plain_interrupts():
                        self._conductor(pool, kept, so_far, writer, journal).conduct()
                finally:
                    dropped.update(pool.hub.dropped.copy())
            if header.lineup.air_gain is not None and kept.trace:
                network = Network(header.lineup.nodes, header.lineup.air_gain)
                end_s = _air_time_s(header, pool.waveform, pool.rounds_done)
                make_room(given, network).warn_if_outlasted(end_s)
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

    def _journal(self, so_far: RunRecord, writer: RecordWriter) -> Journal:
        stored = 0

        def keep(events: list[Event]) -> None:
            nonlocal stored
            writer.add_events(events)
            if stored < len(given := list(self.warnings)):
                writer.put(warnings=list(dict.fromkeys([*so_far.warnings, *given])))
                stored = len(given)

        journal = Journal(keep, elapsed_s=time.time() - so_far.header.began_unix_s)
        journal.round = so_far.rounds_done
        return journal

    def _note_resumption(
        self, so_far: RunRecord, journal: Journal, versions: Mapping[str, str]
    ) -> None:
        header = so_far.header
        newer = {name: now for name, now in versions.items() if now != header.versions.get(name)}
        with_newer = "".join(f", now with {name} {now}" for name, now in newer.items())
        journal.note("resumed", f"resuming after round {so_far.rounds_done:,}{with_newer}")
        for path in changed_inputs(self.experiment, self.folder, since_unix_s=header.began_unix_s):
            journal.warn(
                "inputs",
                f"{path} has changed since the run began, and the run keeps what it read then; "
                "start a new run to use the change",
            )

    def _conductor(
        self,
        pool: NodePool,
        kept: Experiment,
        so_far: RunRecord,
        writer: RecordWriter,
        journal: Journal,
    ) -> Conductor:
        conductor = Conductor(
            pool,
            self.experiment,
            so_far,
            writer=writer,
            journal=journal,
            planner=Planner(kept, self.rule, so_far.header, self.folder),
            watch=Watch(pool, so_far.header, self.on_status, rounds=kept.rounds or 0),
        )
        if so_far.stages:
            conductor.take_up(so_far, each_round(self.folder, so_far, so_far.stages[-1]))
        return conductor


def _air_time_s(header: Header, waveform: Waveform | None, rounds: int) -> float:
    """Give the time on a software air's clock after so many rounds."""
    round_s = timing.round_s(waveform.signal.samples) if waveform else timing.round_s()
    return timing.first_round_s(len(header.lineup.nodes)) + rounds * round_s
