"""A run from wherever its record stands: gather, sound, plan, then commit round after round."""

import time
from collections.abc import Iterable

import numpy as np

from airmean.controller.journal import Journal
from airmean.controller.participants import node_configs, settle_start, with_estimates
from airmean.controller.planner import Planner
from airmean.controller.pool import NodePool, NodesLostError
from airmean.controller.rounds import Played, StageLinks, brief, play_round
from airmean.controller.watch import Watch
from airmean.core.packed import unpack_all
from airmean.core.rule import State
from airmean.errors import RunError, name_list
from airmean.experiment.keys import Experiment
from airmean.experiment.stage import Round, Stage, Start, Value
from airmean.files.record.reader import RunRecord
from airmean.files.record.writer import RecordWriter
from airmean.protocol import wire
from airmean.sdr.sounding.result import Sounding


class Conductor:
    """Takes a run to its last round, or raises. The record is the truth at every moment."""

    def __init__(
        self,
        pool: NodePool,
        experiment: Experiment,
        so_far: RunRecord,
        *,
        writer: RecordWriter,
        journal: Journal,
        planner: Planner,
        watch: Watch,
    ) -> None:
        self._pool, self._experiment, self._header = pool, experiment, so_far.header
        self._writer, self._journal, self._planner, self._watch = writer, journal, planner, watch
        self._rule_s = 0.0 if so_far.header.rule.built_in else experiment.rule_timeout_s
        self._known: tuple[Sounding, Start] | None = None
        self._links: StageLinks | None = None
        self._states: list[State] | None = None  # None: the rule has yet to give its first ones.
        self._changed_values: set[tuple[str, Value]] = set()
        self._briefed_at = -1
        self._attempts = 0
        pool.rounds_done = journal.round = so_far.rounds_done
        pool.while_waiting = watch.show
        if so_far.stages and not experiment.loopback:  # A software air has no serials to hold to.
            pool.pin(so_far.radios)

    def take_up(self, so_far: RunRecord, rounds: Iterable[Round]) -> None:
        """Go on with a record's last stage, given its rounds."""
        assert so_far.sounding is not None and so_far.start is not None
        self._known = so_far.sounding, so_far.start
        stage = self._planner.carry_over(so_far.stages[-1], self._pool.waveform, self._journal)
        last = self._follow(stage, so_far.sounding).recall(rounds)
        self._states = last.states if last else None
        self._watch.begin(so_far.start, stage.plan.nodes, last)

    def conduct(self) -> None:
        """Run the remaining rounds."""
        while True:
            try:
                return self._advance()
            except NodesLostError as error:
                left = [name for name in self._pool.nodes if name not in error.failures]
                if self._experiment.on_loss == "stop":
                    raise
                if len(left) < 2:
                    raise RunError(f"{error}, which leaves fewer than two nodes") from error
                self._journal.warn("lost", f"{error}; going on with {name_list(left)}")
                self._pool.dismiss(list(error.failures))
                self._states = None

    def _advance(self) -> None:
        pool = self._pool
        pool.gather()
        sounding, start = self._known = self._known or self._sound()
        links = self._links
        if links is None or links.stage.plan.nodes != pool.nodes:
            links = self._follow(self._plan(sounding.select(pool.nodes), start), sounding)
        while pool.rounds_done < links.stage.last_round:
            number = self._journal.round = pool.rounds_done + 1
            played, duration_s = pool.retry(lambda: self._attempt(links, start), f"round {number}")
            self._commit(links, played, duration_s, start)

    def _sound(self) -> tuple[Sounding, Start]:
        pool, experiment = self._pool, self._experiment
        start = settle_start(experiment, self._header.lineup, pool.held_values)
        self._writer.put(radios=pool.radios)
        rounds = experiment.rounds or 0
        self._states = pool.retry(lambda: self._first_states(start, rounds), "the rule's start")
        start = with_estimates(start, pool.nodes, self._states)
        pool.fit(start.size, experiment.tones)
        self._watch.begin(start, pool.nodes)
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

    def _plan(self, sounding: Sounding, start: Start) -> Stage:
        sounding.require_connected()
        self._watch.begin(start, sounding.nodes)
        self._watch.show("planning")
        self._journal.flush()
        stage = self._planner.plan(sounding, start, first_round=self._pool.rounds_done + 1)
        self._writer.add_stage(stage)
        self._planner.announce(stage, start, self._journal)
        return stage

    def _follow(self, stage: Stage, sounding: Sounding) -> StageLinks:
        self._links = StageLinks(
            stage,
            sounding.select(stage.plan.nodes),
            self._pool.waveform,
            seed=self._experiment.seed,
            bounds_bias=self._header.rule.is_mean,
        )
        return self._links

    def _configs(self, start: Start, rounds: int) -> list[wire.NodeConfig]:
        held = self._pool.held_values
        for name, value in held.items():
            if (
                value not in (None, start.values[name])
                and (name, value) not in self._changed_values
            ):
                assert value is not None
                self._changed_values.add((name, value))
                self._journal.warn(
                    "inputs",
                    f"node {name} came back with --value {value!s:.80}; the run keeps the "
                    f"{start.values[name]!s:.80} that it began with; a change needs a new run",
                )
        missing = len(self._header.lineup.nodes) - len(held)
        return node_configs(self._experiment, start, held, missing=missing, rounds=rounds)

    def _first_states(self, start: Start, rounds: int) -> list[State]:
        nodes, configs = self._pool.nodes, self._configs(start, rounds)
        tasks = {name: wire.Begin(config) for name, config in zip(nodes, configs, strict=True)}
        begun = self._pool.ask(tasks, wire.Begun, rule_s=wire.START_PATIENCE * self._rule_s)
        return [unpack_all(begun[name].state) for name in nodes]

    def _attempt(self, links: StageLinks, start: Start) -> tuple[Played, float]:
        pool, rounds = self._pool, links.stage.plan.rounds
        self._attempts += 1
        if self._briefed_at != pool.gatherings:
            self._states = self._states or self._first_states(start, rounds)
            brief(pool, links, self._configs(start, rounds), self._states)
            self._briefed_at = pool.gatherings
        began = time.monotonic()
        played = play_round(pool, links, size=start.size, rule_s=self._rule_s)
        return played, time.monotonic() - began

    def _commit(self, links: StageLinks, played: Played, duration_s: float, start: Start) -> None:
        pool, number = self._pool, self._pool.rounds_done + 1
        memory = [unpack_all(result.state) for result in played.results]
        estimates = np.array([state.pop("x") for state in memory])
        movement_db, bias = links.commit(number, played.weighing)
        done = Round(
            round=number,
            elapsed_s=self._journal.elapsed_s,
            duration_s=duration_s,
            attempts=self._attempts,
            energy_mw=np.array([result.energy_mw.array() for result in played.results]),
            state=estimates,
            value=start.units.to_values(estimates),
            peak=np.array([measurement.peak for measurement in played.measurements]),
            memory=memory,
            scores=[result.scores for result in played.results],
            movement_db=movement_db,
            bias=bias,
            **played.weighing._asdict(),
        )
        self._journal.flush()
        self._writer.add_round(done)
        pool.rounds_done = number
        pool.clipped.update(
            {n: h.clipped for n, h in zip(pool.nodes, played.measurements, strict=True)}
        )
        self._states, self._attempts = done.states, 0
        self._watch.round_done(done)
