"""A node's rule and its state. A user's rule has a deadline, so that it cannot hold the radio."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from airmean.core.agent import Agent, Step, scale_energies
from airmean.core.packed import Packed, pack_all, unpack_all
from airmean.core.rule import Rule, State
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.experiment.stage import Value, to_value
from airmean.protocol import wire
from airmean.rules.contents import ChangeWatch
from airmean.rules.loading import count_pairs
from airmean.sdr.radio import RadioFault
from airmean.station.sensor import Sensor
from airmean.system.tracebacks import running_at

_POLL_S = 0.1  # On Windows, only the end of a wait lets Ctrl-C through.
_WAKING_SIGNAL = getattr(signal, "SIGURG", None)  # It is ignored by default. Windows has none.

_Outcome = TypeVar("_Outcome")


class Abandoned(BaseException):
    """Ends a call that nobody waits for any more. A rule's ``except Exception`` lets it pass."""


class HungError(Exception):
    """A call ran out of time. ``line`` is where it stood in the user's code, if that is known."""

    def __init__(self, line: str | None) -> None:
        self.line = line


class RuleThread:
    """The thread that started the node, which lends itself to the rule.

    A rule thus runs where it was loaded, as it does in the simulator. It may need to, for a
    database connection, an event loop or a signal handler.

    Attributes:
        is_in_call: Whether the thread is inside the rule, even in a call that has been given up.
    """

    def __init__(self) -> None:
        self._ident = threading.get_ident()
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._awaited: Future[Any] | None = None
        self.is_in_call = self._was_interrupted = self._is_closed = self._can_wake = False

    def serve(self) -> None:
        """Make the calls that another thread asks for, until ``close``."""
        self._ident = threading.get_ident()
        with self._wakeable():
            while not self._is_closed:
                with suppress(Empty, Abandoned):
                    if call := self._calls.get(timeout=_POLL_S):
                        self._make(*call)

    def call(self, work: Callable[[], _Outcome], method: Any, timeout_s: float) -> _Outcome:
        """From another thread, have work done that calls one of the rule's methods."""
        with self._lock:
            if self._is_closed:
                raise Abandoned
            outcome: Future[_Outcome] = Future()
            self._awaited = outcome
        self._calls.put((work, outcome))
        if not wait([outcome], timeout_s).done:
            line = running_at(self._ident, method)
            self._abandon()
            raise HungError(line)
        return outcome.result()

    def close(self) -> None:
        """From another thread, end the call under way and make ``serve`` return."""
        self._is_closed = True
        self._abandon()
        self._calls.put(None)

    def _make(self, work: Callable[[], Any], outcome: Future[Any]) -> None:
        result, failure = None, None
        try:
            with self._lock:
                self.is_in_call, self._was_interrupted = not outcome.done(), False
            result = work() if self.is_in_call else None
        except Exception as error:
            failure = error
        finally:
            self.is_in_call = False
        with self._lock:
            if outcome.done():
                return
            if failure is None:
                outcome.set_result(result)
            else:
                outcome.set_exception(failure)

    def _abandon(self) -> None:
        with self._lock:
            if self._awaited is not None and not self._awaited.done():
                self._awaited.set_exception(Abandoned())
            if self.is_in_call and not self._was_interrupted:
                # Python raises this at the thread's next instruction, and the signal ends a sleep
                # or a read. Compiled code that never returns stays beyond reach.
                ident, error = ctypes.c_ulong(self._ident), ctypes.py_object(Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, error)
                self._was_interrupted = True
                if sys.platform != "win32" and self._can_wake and _WAKING_SIGNAL:
                    signal.pthread_kill(self._ident, _WAKING_SIGNAL)

    @contextmanager
    def _wakeable(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not (is_main and _WAKING_SIGNAL and signal.getsignal(_WAKING_SIGNAL) == signal.SIG_DFL):
            yield
            return
        signal.signal(_WAKING_SIGNAL, lambda *_: None)
        self._can_wake = True
        try:
            yield
        finally:
            signal.signal(_WAKING_SIGNAL, signal.SIG_DFL)


class RuleRunner:
    """Calls one node's rule. A built-in rule cannot hang, so it needs no ``thread``."""

    def __init__(self, agent: Agent, thread: RuleThread | None, timeout_s: float) -> None:
        self.agent, self._thread, self._timeout_s = agent, thread, timeout_s
        self.changes = ChangeWatch(agent.rule, agent.rounds)

    def begin(self) -> wire.Begun:
        """Give the state before the first round, and the number of pairs that the rule sends."""
        agent, patience = self.agent, wire.START_PATIENCE
        state = self._call("start", Step(), agent.start, patience)
        pairs = self._call("send", Step(), lambda: count_pairs(agent), patience)
        return wire.Begun(pack_all(state), pairs)

    def send(self, state: State, step: Step) -> Floats:
        """Give (pairs, 2) the fractions of the power."""
        return self._call("send", step, lambda: self.agent.send(state, step))

    def update(self, state: State, heard: Floats, step: Step) -> tuple[State, dict[str, float]]:
        """Give the state after a round, and its scores."""
        after = self._call("update", step, lambda: self.agent.update(state, heard, step))
        if type(self.agent.rule).score is Rule.score:
            return after, {}
        return after, self._call("score", step, lambda: self.agent.score(after, step))

    def _call(
        self, method: str, step: Step, work: Callable[[], _Outcome], patience: float = 1
    ) -> _Outcome:
        if self._thread is None:
            return work()
        timeout_s = patience * self._timeout_s
        try:
            return self._thread.call(work, getattr(self.agent.rule, method), timeout_s)
        except HungError as hung:
            problem = f"hung, or needs a --rule-timeout-s of more than its {timeout_s:g} s"
            raise self.agent.failure(method, step, problem, hung.line) from None


class NodeState:
    """Where a node stands in a run. A proposed state counts only once its round is committed."""

    def __init__(self, brief: wire.Brief, runner: RuleRunner, sensor: Sensor | None) -> None:
        self.brief, self._runner, self._sensor = brief, runner, sensor
        self._round, self._state = brief.round, unpack_all(brief.state)
        self._proposed: State | None = None
        # Both last for one round, so that ``send`` and ``update`` see the same reading.
        self._value: Floats | None = None
        self._reading: wire.Reading | None = None

    @property
    def estimate(self) -> Value | None:
        """The newest estimate, proposed or committed, in the user's units if those are known."""
        x, value_range = (self._proposed or self._state)["x"], self._runner.agent.range
        return None if value_range is None else to_value(value_range.for_size(x.size).to_values(x))

    def enter(self, number: int) -> None:
        """Be in this round, or raise. The controller starts one only after it has kept the last."""
        if number == self._round + 1 and self._proposed is not None:
            self._round, self._state = number, self._proposed
            self._proposed = self._value = self._reading = None
        if number != self._round:
            raise RadioFault(f"it was not ready for round {number}")

    def fractions(self, task: wire.Send) -> Floats:
        """Take the round's reading, and ask the rule what to send."""
        if self._sensor is not None:
            self._reading, value_range = self._sensor.read(), self._runner.agent.range
            assert value_range is not None
            self._value = to_state(self._reading.value, value_range)
        elif task.reading is not None:
            self._value = task.reading.array()
        return self._runner.send(self._state, self._step(task.parameters))

    def conclude(self, task: wire.Conclude, signal_mw: Floats, noise_mw: float) -> wire.Concluded:
        """Propose the next state, from the very numbers that the record will hold."""
        energy_mw = signal_mw + noise_mw
        heard = scale_energies(
            energy_mw, noise_mw=noise_mw, gamma=task.gamma, share=self.brief.share
        )
        step = self._step(task.parameters)
        self._proposed, scores = self._runner.update(self._state, heard, step)
        state, warning = pack_all(self._proposed), self._runner.changes.warning_after(step.round)
        return wire.Concluded(Packed.of(energy_mw), state, scores, self._reading, warning)

    def _step(self, parameters: wire.RoundParameters) -> Step:
        number = self._round - self.brief.first_round + 1
        halves = np.array(parameters.halves)
        return Step(number, parameters.zeta, parameters.eta, halves, self._value)


def to_state(value: Value, value_range: ValueRange) -> Floats:
    """Give (size,) a node's own value, with the range mapped to [-1, 1]."""
    return value_range.to_state(np.atleast_1d(value)).clip(-1, 1)
