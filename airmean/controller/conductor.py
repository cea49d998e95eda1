"""A run from wherever its record stands: gather, sound, plan, then commit round after round."""

import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import numpy as np

from airmean.channel import timing
from airmean.controller.planner import Planner
from airmean.controller.pool import NodePool, NodesLostError
from airmean.controller.readings import Readings, node_configs, settle_start, with_first_states
from airmean.controller.rounds import Played, StageLinks, brief, play_round
from airmean.controller.watch import Watch
from airmean.core.packed import unpack_all
from airmean.core.rule import State
from airmean.errors import RunError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Round, Stage, Start
from airmean.files.record.reader import RunRecord, each_round
from airmean.files.record.writer import RecordWriter
from airmean.protocol import wire
from airmean.scenario.inputs import load_series
from airmean.sdr.sounding.result import Sounding

_RECALLED_ROUNDS = 3000
"""How far back a run with no end looks when it resumes. Its leak has forgotten older rounds."""

_ROUNDS_TO_SETTLE = 50
"""A node that returns restarts the others, so it is taken back only with so many rounds left."""


class Conductor:
    """Takes a run to its last round, or raises. The record is the truth at every moment.

    Args:
        check_space: Called before anything is sent, with the start and the rule's first states.
        sounded: An earlier run of the same repeat. Its sounding is used, if it still applies.
    """

    _readings: Readings  # Known once the start is.

    def __init__(
        self,
        pool: NodePool,
        experiment: Experiment,
        so_far: RunRecord,
        *,
        writer: RecordWriter,
        planner: Planner,
        watch: Watch,
        check_space: Callable[[Start, list[State]], None],
        sounded: RunRecord | None = None,
    ) -> None:
        self._pool, self._experiment, self._header = pool, experiment, so_far.header
        self._writer, self._planner, self._watch = writer, planner, watch
        self._journal, self._check_space, self._sounded = pool.journal, check_space, sounded
        self._rule_s = 0.0 if so_far.header.rule.built_in else experiment.rule_timeout_s
        self._series_began_s = so_far.series_began_s
        self._known: tuple[Sounding, Start] | None = None
        self._links: StageLinks | None = None
        self._states: list[State] | None = None  # None: the rule has yet to give its first ones.
        self._briefed_at = -1
        self._attempts = 0
        pool.rounds_done = so_far.rounds_done
        pool.while_waiting = watch.show
        if so_far.stages and not experiment.loopback:  # A software air has no serials to hold to.
            pool.pin(so_far.radios)

    def take_up(self, so_far: RunRecord, folder: Path) -> None:
        """Go on with the last stage of the record in this folder."""
        assert so_far.sounding is not None and so_far.start is not None
        start, recorded = so_far.start, so_far.stages[-1]
        self._known = so_far.sounding, start
        self._readings = self._readings_from(start.moved_to(recorded.values))
        stage = self._planner.carry_over(recorded, self._pool.waveform, self._journal)
        since = so_far.rounds_done - _RECALLED_ROUNDS if stage.endless else 1
        links = self._follow(stage, so_far.sounding, start)
        last = links.recall(each_round(folder, so_far, recorded, since=since))
        self._states = last.states if last else None
        if last and last.reading is not None:
            self._readings.recall(stage.plan.nodes, last.reading)
        self._watch.begin(start.moved_to(stage.values), stage.plan.nodes, stage.target, last)

    def conduct(self) -> None:
        """Run the remaining rounds."""
        while True:
            try:
                if self._advance():
                    return
            except NodesLostError as error:
                self._go_on_without(error)

    def _go_on_without(self, error: NodesLostError) -> None:
        left = [name for name in self._pool.nodes if name not in error.failures]
        if self._experiment.on_loss == "stop":
            raise error
        if len(left) < 2:
            raise RunError(f"{error}, which leaves fewer than two nodes") from error
        self._journal.warn("lost", f"{error}; going on with {name_list(left)}")
        if self._known and self._known[1].tracks:
            self._pool.set_aside(list(error.failures))
        else:
            self._pool.dismiss(list(error.failures))
        if self._links is None:
            self._states = None

    def _advance(self) -> bool:
        """Run rounds with the nodes that are there. Give False if another has come back."""
        pool = self._pool
        pool.gather()
        sounding, start = self._known = self._known or self._sound()
        links = self._links
        if links is None or links.stage.plan.nodes != pool.nodes:
            links = self._follow(self._plan(sounding.select(pool.nodes), start), sounding, start)
        while (left := links.stage.rounds_after(pool.rounds_done)) > 0:
            number = self._journal.round = pool.rounds_done + 1
            if left >= _ROUNDS_TO_SETTLE and pool.readmit(sounding):
                return False
            played, duration_s = pool.retry(lambda: self._attempt(links, start), f"round {number}")
            self._commit(links, played, duration_s, start)
        return True

    def _sound(self) -> tuple[Sounding, Start]:
        pool, experiment = self._pool, self._experiment
        start = settle_start(experiment, self._header.lineup, pool.opened)
        self._readings = self._readings_from(start)
        self._writer.put(radios=pool.radios)
        rounds = experiment.rounds or 0
        self._states, pairs = pool.retry(lambda: self._begin(start, rounds), "the rule's start")
        start = with_first_states(start, dict(zip(pool.nodes, self._states, strict=True)), pairs)
        pool.fit(experiment, start.pairs)
        self._check_space(start, self._states)
        self._watch.begin(start, pool.nodes, self._planner.target(start, start.of(pool.nodes)))
        if (sounding := self._shared_sounding()) is None:
            self._journal.note("sounding", f"sounding the links of {len(pool.nodes)} nodes")
            sounding = pool.sound(
                alpha_max=experiment.alpha_max,
                seed=experiment.seed,
                progress=lambda done, total: self._watch.show(f"sounding: {100 * done // total} %"),
            )
        pool.pin(pool.radios)  # A node may have come back with another, and been sounded anew.
        self._writer.put(
            radios=pool.radios,
            source=pool.source,
            start=start,
            sounding=sounding,
            waveform=pool.waveform,
        )
        self._planner.keep(sounding, start)
        return sounding, start

    def _shared_sounding(self) -> Sounding | None:
        """Give the repeat's sounding, unless its nodes, waveform or radios were not these."""
        pool, earlier = self._pool, self._sounded
        if earlier is None or (earlier.nodes, earlier.waveform) != (pool.nodes, pool.waveform):
            return None
        swapped = any(earlier.radios[n].serial != radio.serial for n, radio in pool.radios.items())
        return None if swapped and not self._experiment.loopback else earlier.sounding

    def _plan(self, sounding: Sounding, start: Start) -> Stage:
        sounding.require_connected()
        first_round, values = self._pool.rounds_done + 1, {}
        if self._links is not None:  # The nodes have changed, so all of them begin again.
            self._states = None
            values = self._readings.at_new_stage(first_round, self._pool.opened)
        start = start.moved_to(values)
        target = self._planner.target(start, start.of(sounding.nodes))
        self._watch.begin(start, sounding.nodes, target)
        self._watch.show("planning")
        self._journal.flush()
        stage = self._planner.plan(sounding, start, first_round=first_round)
        stage = msgspec.structs.replace(stage, values=values, target=target)
        self._writer.add_stage(stage)
        self._planner.announce(stage, start, self._journal)
        return stage

    def _follow(self, stage: Stage, sounding: Sounding, start: Start) -> StageLinks:
        self._links = StageLinks(
            stage,
            sounding.select(stage.plan.nodes),
            self._pool.waveform,
            seed=self._experiment.seed,
            bounds_bias=self._header.rule.is_mean and not start.tracks,
        )
        return self._links

    def _readings_from(self, start: Start) -> Readings:
        series = load_series(self._experiment, tuple(self._header.lineup.values))
        return Readings(start, series, self._series_time_s, self._journal)

    def _series_time_s(self, number: int) -> float:
        """Give the time since the first round began: the room's in loopback, else the wall's."""
        if self._experiment.loopback:
            return (number - 1) * timing.round_s(self._pool.waveform.signal.samples)
        if number == 1:
            self._series_began_s = self._journal.elapsed_s
            self._writer.put(series_began_s=self._series_began_s)
        return self._journal.elapsed_s - self._series_began_s

    def _configs(self, start: Start, rounds: int) -> list[wire.NodeConfig]:
        opened = self._pool.opened
        self._readings.warn_of_changes(opened)
        missing = len(self._header.lineup.nodes) - len(opened)
        return node_configs(self._experiment, start, opened, missing=missing, rounds=rounds)

    def _begin(self, start: Start, rounds: int) -> tuple[list[State], dict[str, int]]:
        """Give each node's first state, and the pairs that its rule sends."""
        nodes, configs = self._pool.nodes, self._configs(start, rounds)
        tasks = {name: wire.Begin(config) for name, config in zip(nodes, configs, strict=True)}
        begun = self._pool.ask(tasks, wire.Begun, rule_s=2 * wire.START_PATIENCE * self._rule_s)
        states = [unpack_all(begun[name].state) for name in nodes]
        return states, {name: begun[name].pairs for name in nodes}

    def _attempt(self, links: StageLinks, start: Start) -> tuple[Played, float]:
        pool, stage = self._pool, links.stage
        self._attempts += 1
        if self._briefed_at != pool.gatherings:
            at_stage = start.moved_to(stage.values)
            self._states = self._states or self._begin(at_stage, stage.plan.rounds)[0]
            brief(pool, links, self._configs(at_stage, stage.plan.rounds), self._states)
            self._briefed_at = pool.gatherings
        began = time.monotonic()
        played = play_round(pool, links, start, self._readings, rule_s=self._rule_s)
        return played, time.monotonic() - began

    def _commit(self, links: StageLinks, played: Played, duration_s: float, start: Start) -> None:
        pool, number = self._pool, self._pool.rounds_done + 1
        results = played.results.values()
        memory = [unpack_all(result.state) for result in results]
        estimates = np.array([state.pop("x") for state in memory])
        movement_db, bias = links.commit(number, played.weighing)
        if warning := next((result.warning for result in results if result.warning), None):
            self._journal.warn_once("rule", warning)
        reading = self._readings.commit(played.supplied, played.results)
        done = Round(
            round=number,
            elapsed_s=self._journal.elapsed_s,
            duration_s=duration_s,
            attempts=self._attempts,
            energy_mw=np.array([result.energy_mw.array() for result in results]),
            state=estimates,
            value=start.units.to_values(estimates),
            peak=np.array([measurement.peak for measurement in played.measurements]),
            memory=memory,
            scores=[result.scores for result in results],
            movement_db=movement_db,
            bias=bias,
            reading=reading,
            target=None if reading is None else self._planner.target(start, reading),
            **played.weighing._asdict(),
        )
        self._journal.flush()
        self._writer.add_round(done)
        pool.rounds_done = number
        if (keep := self._experiment.keep_rounds) and number > keep:
            self._writer.discard_before(number - keep + 1)
        pool.clipped.update(
            {n: each.clipped for n, each in zip(pool.nodes, played.measurements, strict=True)}
        )
        self._states, self._attempts = done.states, 0
        self._watch.round_done(done, quiet=self._readings.quiet)
