"""A node's part in the consensus: its rule and its state, from one round to the next."""

import logging
from typing import Any

import numpy as np

from airmean.core.agent import Agent, Step, scale_energies
from airmean.core.rule import Rule, State
from airmean.core.types import Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.model.packed import Packed, pack_all, unpack_all
from airmean.node.rule_thread import RuleThread
from airmean.protocol import wire
from airmean.protocol.station_settings import StationSettings
from airmean.sdr.radio import RadioFault

logger = logging.getLogger(__name__)


class Player:
    """A rule in one seat. One that cannot hang needs no ``thread``, and is called directly."""

    def __init__(
        self,
        rule: Rule,
        thread: RuleThread | None,
        settings: StationSettings,
        seat: wire.Seat,
        tables: dict[str, Floats],
    ) -> None:
        self._thread, self._timeout_s = thread, seat.timeout_s
        value = _starting_value(settings, seat)
        self._agent = Agent(
            rule, settings.name, seat.index, seat.nodes, seat.rounds, value, seat.seed, tables
        )

    def start(self) -> State:
        """Give the state before the first round."""
        return dict(self._call("start", Step(), patience=wire.START_PATIENCE))

    def send(self, state: State, step: Step) -> Floats:
        """Give (size, 2) the shares of the power."""
        return np.asarray(self._call("send", step, state, step))

    def update(self, state: State, heard: Floats, step: Step) -> tuple[State, dict[str, float]]:
        """Give the state after a round, and its scores."""
        state = self._call("update", step, state, heard, step)
        scored = type(self._agent.rule).score is not Rule.score
        return state, self._call("score", step, state, step) if scored else {}

    def _call(self, method: str, step: Step, *arguments: Any, patience: float = 1) -> Any:
        if self._thread is None:
            return getattr(self._agent, method)(*arguments)
        timeout_s = patience * self._timeout_s
        return self._thread.call(self._agent, method, step, *arguments, timeout_s=timeout_s)


class Course:
    """Where a node stands in a run. A proposed state counts only once its round is committed."""

    def __init__(self, brief: wire.Brief, player: Player) -> None:
        self.brief, self._player = brief, player
        self._round, self._state = brief.round, unpack_all(brief.state)
        self._proposed: State | None = None

    def enter(self, number: int) -> None:
        """Be in this round, or raise. The controller starts one only after it has kept the last."""
        if number == self._round + 1 and self._proposed is not None:
            self._round, self._state = number, self._proposed
            self._proposed = None
        if number != self._round:
            raise RadioFault(f"it was not ready for round {number}")

    def shares(self, cue: wire.Cue) -> Floats:
        """Ask the rule what to send."""
        return self._player.send(self._state, self._step(cue))

    def conclude(self, task: wire.Conclude, signal_mw: Floats, noise_mw: float) -> wire.Concluded:
        """Propose the next state, from the very numbers that the record will hold."""
        energy_mw = signal_mw + noise_mw
        heard = scale_energies(
            energy_mw, noise_mw=noise_mw, gamma=task.gamma, share=self.brief.share
        )
        self._proposed, scores = self._player.update(self._state, heard, self._step(task.cue))
        return wire.Concluded(Packed.of(energy_mw), pack_all(self._proposed), scores)

    def estimate_after(self, rounds_done: int) -> Floats | None:
        """Give (size,) the estimate after so many rounds, if it and its units are known."""
        state = {self._round - 1: self._state, self._round: self._proposed}.get(rounds_done)
        if state is None or (bounds := self.brief.seat.range) is None:
            return None
        return ValueRange(*bounds).for_size(state["x"].size).to_values(state["x"])

    def _step(self, cue: wire.Cue) -> Step:
        number = self._round - self.brief.first_round + 1
        return Step(number, cue.zeta, cue.eta, np.array(cue.halves))


def _starting_value(settings: StationSettings, seat: wire.Seat) -> Floats:
    if seat.value is not None:
        if settings.value is not None and seat.range is not None:
            logger.warning("this run began with another value for this node, and keeps that one")
        return seat.value.array()
    if settings.value is None or seat.range is None:
        raise InputError("it was given no starting value")
    return ValueRange(*seat.range).to_state(np.atleast_1d(settings.value)).clip(-1, 1)
