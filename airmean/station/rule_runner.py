"""A node's rule and its state, called with a deadline so that it cannot hold the radio."""

import logging
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from airmean.core.agent import Agent, Step, scale_energies
from airmean.core.packed import Packed, pack_all, unpack_all
from airmean.core.rule import Rule, State
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.protocol import wire
from airmean.protocol.wire import StationSettings
from airmean.sdr.radio import RadioFault
from airmean.system.tracebacks import running_at


class RuleThread:
    """The thread on which a node runs its rule. One that hangs is left behind, to die at exit."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._thread: threading.Thread | None = None

    def call(self, agent: Agent, method: str, step: Step, *arguments: Any, timeout_s: float) -> Any:
        """Call one of the agent's methods, or raise ``RuleError`` with the line where it stands."""
        if self._thread is None:
            self._calls, self._outcomes = SimpleQueue(), SimpleQueue()
            queues = self._calls, self._outcomes
            self._thread = threading.Thread(target=_serve, args=queues, daemon=True)
            self._thread.start()
        self._calls.put(lambda: getattr(agent, method)(*arguments))
        try:
            result, error = self._outcomes.get(timeout=timeout_s)
        except Empty:
            line = running_at(self._thread.ident or 0, getattr(agent.rule, method))
            self.close()
            problem = f"hung, or needs a --rule-timeout-s of more than its {timeout_s:g} s"
            raise agent.failure(method, step, problem, line) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """Let the thread end. The next call starts another."""
        self._calls.put(None)
        self._thread = None


def _serve(
    calls: SimpleQueue[Callable[[], Any] | None],
    outcomes: SimpleQueue[tuple[Any, BaseException | None]],
) -> None:
    while (call := calls.get()) is not None:
        try:
            outcomes.put((call(), None))
        except BaseException as error:
            outcomes.put((None, error))


logger = logging.getLogger(__name__)


class RuleRunner:
    """A rule in one seat. One that cannot hang needs no ``thread``, and is called directly."""

    def __init__(
        self,
        rule: Rule,
        thread: RuleThread | None,
        settings: StationSettings,
        config: wire.NodeConfig,
        tables: dict[str, Floats],
    ) -> None:
        self._thread, self._timeout_s = thread, config.timeout_s
        value = _starting_value(settings, config)
        self._agent = Agent(
            rule,
            settings.name,
            config.index,
            config.nodes,
            config.rounds,
            value,
            config.seed,
            tables,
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


class NodeState:
    """Where a node stands in a run. A proposed state counts only once its round is committed."""

    def __init__(self, brief: wire.Brief, runner: RuleRunner) -> None:
        self.brief, self._runner = brief, runner
        self._round, self._state = brief.round, unpack_all(brief.state)
        self._proposed: State | None = None

    def enter(self, number: int) -> None:
        """Be in this round, or raise. The controller starts one only after it has kept the last."""
        if number == self._round + 1 and self._proposed is not None:
            self._round, self._state = number, self._proposed
            self._proposed = None
        if number != self._round:
            raise RadioFault(f"it was not ready for round {number}")

    def shares(self, parameters: wire.RoundParameters) -> Floats:
        """Ask the rule what to send."""
        return self._runner.send(self._state, self._step(parameters))

    def conclude(self, task: wire.Conclude, signal_mw: Floats, noise_mw: float) -> wire.Concluded:
        """Propose the next state, from the very numbers that the record will hold."""
        energy_mw = signal_mw + noise_mw
        heard = scale_energies(
            energy_mw, noise_mw=noise_mw, gamma=task.gamma, share=self.brief.share
        )
        self._proposed, scores = self._runner.update(
            self._state, heard, self._step(task.parameters)
        )
        return wire.Concluded(Packed.of(energy_mw), pack_all(self._proposed), scores)

    def estimate_after(self, rounds_done: int) -> Floats | None:
        """Give (size,) the estimate after so many rounds, if it and its units are known."""
        state = {self._round - 1: self._state, self._round: self._proposed}.get(rounds_done)
        if state is None or (bounds := self.brief.config.range) is None:
            return None
        return ValueRange(*bounds).for_size(state["x"].size).to_values(state["x"])

    def _step(self, parameters: wire.RoundParameters) -> Step:
        number = self._round - self.brief.first_round + 1
        return Step(number, parameters.zeta, parameters.eta, np.array(parameters.halves))


def _starting_value(settings: StationSettings, config: wire.NodeConfig) -> Floats:
    if config.value is not None:
        if settings.value is not None and config.range is not None:
            logger.warning("this run began with another value for this node, and keeps that one")
        return config.value.array()
    if settings.value is None or config.range is None:
        raise InputError("it was given no starting value")
    return ValueRange(*config.range).to_state(np.atleast_1d(settings.value)).clip(-1, 1)
