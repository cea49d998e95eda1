"""A run from wherever its record stands: gather, sound, plan, then commit round after round."""

import time
from collections.abc import Callable

import numpy as np

from airmean.controller.failures import NodesLostError
from airmean.controller.journal import Journal
from airmean.controller.planner import Planner
from airmean.controller.rounds import brief, play_round
from airmean.controller.start import settle_start
from airmean.controller.team import Team
from airmean.controller.watch import Watch
from airmean.errors import RunError, name_list
from airmean.files.record.reader import RunRecord
from airmean.files.record.writer import RecordWriter, Round
from airmean.model.experiment import Experiment
from airmean.model.sounding import Sounding
from airmean.model.stage import Stage, Start
from airmean.model.status import RoundStatus
from airmean.protocol import wire


class Conductor:
    """Takes a run to its last round, or raises. The record is the truth at every moment."""

    def __init__(
        self,
        team: Team,
        experiment: Experiment,
        so_far: RunRecord,
        *,
        writer: RecordWriter,
        journal: Journal,
        planner: Planner,
        on_status: Callable[[RoundStatus], None] | None,
    ) -> None:
        self._team, self._experiment, self._lineup = team, experiment, so_far.header.lineup
        self._writer, self._journal, self._planner = writer, journal, planner
        self._watch = Watch(team, on_status, rounds=experiment.rounds or 0)
        self._stage = so_far.stages[-1] if so_far.stages else None
        self._states: list[float] | None = None  # None: every node is at its starting value.
        self._known: tuple[Sounding, Start] | None = None
        self._briefed_at = -1
        self._attempts = 0
        team.rounds_done = journal.round = so_far.rounds_done
        team.while_waiting = self._watch.show
        if self._stage is not None:
            self._take_up(so_far, self._stage)

    def conduct(self) -> None:
        """Run the remaining rounds."""
        while True:
            try:
                return self._advance()
            except NodesLostError as error:
                left = [name for name in self._team.nodes if name not in error.failures]
                if self._experiment.on_loss == "stop":
                    raise
                if len(left) < 2:
                    raise RunError(f"{error}, which leaves fewer than two nodes") from error
                self._journal.warn("lost", f"{error}; going on with {name_list(left)}")
                self._team.dismiss(list(error.failures))

    def _take_up(self, so_far: RunRecord, stage: Stage) -> None:
        assert so_far.sounding is not None and so_far.start is not None
        self._known = so_far.sounding, so_far.start
        if not self._experiment.loopback:  # The same software air comes back under new serials.
            self._team.pin(so_far.radios)
        self._watch.begin(so_far.start, stage.plan.nodes)
        if so_far.rounds_done >= stage.first_round:
            columns = so_far.spans()[-1][2]
            self._states = so_far.states[-1, columns].tolist()
            self._watch.values = so_far.values[-1, columns]

    def _advance(self) -> None:
        team = self._team
        team.gather()
        sounding, start = self._known = self._known or self._sound()
        if self._stage is None or self._stage.plan.nodes != team.nodes:
            self._stage = self._plan(sounding.select(team.nodes), start)
        stage = self._stage
        while team.rounds_done < stage.last_round:
            number = self._journal.round = team.rounds_done + 1
            results, duration_s = team.insist(
                lambda: self._attempt(stage, sounding, start), f"round {number}"
            )
            self._commit(results, duration_s, start)
            self._watch.round_done(results, stage, duration_s)

    def _sound(self) -> tuple[Sounding, Start]:
        team, experiment = self._team, self._experiment
        reported = {name: team.opened[name].value for name in team.nodes}
        start = settle_start(experiment, self._lineup, reported)
        radios = {name: team.opened[name].radio for name in team.nodes}
        self._writer.put(radios=radios)
        self._watch.begin(start, team.nodes)
        self._journal.note("sounding", f"sounding the links of {len(team.nodes)} nodes")
        sounding = team.sound(
            alpha_max=experiment.alpha_max,
            seed=experiment.seed,
            progress=lambda done, total: self._watch.show(f"sounding: {100 * done // total} %"),
        )
        # Read again: a node may have come back with another radio, and been sounded anew.
        radios = {name: team.opened[name].radio for name in team.nodes}
        team.pin(radios)
        self._writer.put(radios=radios, source=team.source, start=start, sounding=sounding)
        self._planner.keep(sounding, start)
        return sounding, start

    def _plan(self, sounding: Sounding, start: Start) -> Stage:
        sounding.require_connected()
        self._watch.begin(start, sounding.nodes)
        self._watch.show("planning")
        self._journal.flush()
        stage = self._planner.plan(sounding, start, first_round=self._team.rounds_done + 1)
        self._writer.add_stage(stage)
        self._states = None
        if sounding.nodes != self._lineup.nodes:
            self._journal.warn(
                "target",
                f"the target is now {start.of(sounding.nodes).mean():.6g}, the mean of the "
                f"starting values of {name_list(sounding.nodes)}; they start from those with "
                f"{stage.plan.rounds:,} rounds to go",
            )
        self._journal.note(
            "plan",
            f"planned {stage.plan.name} for {stage.plan.rounds:,} rounds: CE should go from "
            f"{stage.prediction.initial_ce:.3g} to {stage.prediction.ce:.3g}",
        )
        if stage.prediction.warning:
            self._journal.warn("prediction", stage.prediction.warning)
        return stage

    def _attempt(
        self, stage: Stage, sounding: Sounding, start: Start
    ) -> tuple[list[wire.Concluded], float]:
        team = self._team
        self._attempts += 1
        if self._briefed_at != team.gatherings:
            brief(team, stage, sounding, start, self._states)
            self._briefed_at = team.gatherings
        began = time.monotonic()
        return play_round(team, stage, seed=self._experiment.seed), time.monotonic() - began

    def _commit(self, results: list[wire.Concluded], duration_s: float, start: Start) -> None:
        states = [result.state for result in results]
        self._watch.values = values = start.value_range.to_values(np.array(states))
        self._journal.flush()
        self._writer.add_round(
            Round(
                round=self._team.rounds_done + 1,
                elapsed_s=self._journal.elapsed_s,
                duration_s=duration_s,
                attempts=self._attempts,
                energy_mw=[result.energy_mw for result in results],
                state=states,
                value=values.tolist(),
                peak=[result.peak for result in results],
            )
        )
        self._team.rounds_done += 1
        self._states, self._attempts = states, 0
