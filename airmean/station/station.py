"""What a node does with its radio and its rule, one task at a time."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from airmean.core.agent import Agent
from airmean.core.packed import unpack_all
from airmean.core.rule import Rule
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.errors import AirmeanError, InputError, RuleError
from airmean.experiment.stage import Value
from airmean.protocol import wire
from airmean.protocol.wire import StationSettings
from airmean.rules.identity import identify
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.drivers import DriverChoice, open_radio, silence_radio
from airmean.sdr.energies import Capture, Energies
from airmean.sdr.guard import GuardedRadio
from airmean.sdr.radio import ClippingError, RadioFault
from airmean.sdr.tone_plan import check_tone_plan, require_in_band
from airmean.sdr.transceiver import Transceiver, Transmission
from airmean.station.rule_runner import NodeState, RuleRunner, RuleThread, to_state
from airmean.station.sensor import Sensor

logger = logging.getLogger(__name__)


class Estimate(NamedTuple):
    """A node's estimate after a round, in the user's units. None if the range is withheld."""

    round: int
    value: Value | None

    @property
    def for_user(self) -> float | list[float] | None:
        """The value as results and JSON give it."""
        return list(self.value) if isinstance(self.value, tuple) else self.value


@dataclass
class _Slots:
    """What a node sends and hears in one round. The functions keep their results."""

    round: int = 0
    compose: Callable[[SlotAssignment], Transmission] | None = None
    captures: list[Callable[[], Capture]] = field(default_factory=list)
    heard: Energies | None = None


class _Opening(NamedTuple):
    run: str
    task: wire.Open
    radio: GuardedRadio
    transceiver: Transceiver


class Station:
    """A node's radio and its part in the consensus. It is used from one thread.

    Args:
        sensor: The source of its readings, if they change.
        on_estimate: Called once a round is known to be committed. It must return at once.

    Attributes:
        rule: The name and digest of the rule that its owner gave it.
        rule_thread: Where that rule runs, unless it is built in. The owner must serve it.
        estimate: After the last round that is known to be committed.
        missing: How many nodes the run goes without.
        is_silent: Whether the radio is known to be silent and released.
    """

    def __init__(
        self,
        settings: StationSettings,
        rule: Rule,
        *,
        driver: DriverChoice = "pluto",
        sensor: Sensor | None = None,
        on_estimate: Callable[[Estimate], None] | None = None,
    ) -> None:
        self.rule, self.rule_thread = identify(rule), RuleThread()
        self.estimate: Estimate | None = None
        self.missing = 0
        self.is_silent = True
        self._settings, self._rule, self._driver = settings, rule, driver
        self._sensor, self._on_estimate = sensor, on_estimate
        self._radio: GuardedRadio | None = None
        self._recording = ExitStack()
        self._opening: _Opening | None = None
        self._node_state: NodeState | None = None
        self._proposed: Estimate | None = None
        self._last_round = 0
        self._slots = _Slots()
        self._ahead: Callable[[], object] | None = None

    def perform(self, request: wire.Request) -> wire.Result:
        """Do a task. After a failure, the node refuses all else until it is told to open again."""
        try:
            if isinstance(request.task, wire.Open):
                return self._open(request.run, request.task)
            if self._opening is None:
                raise RadioFault("it was restarted, or lost touch with the controller")
            return self._work(request.task, self._opening)
        except Exception as error:
            logger.debug("a task failed", exc_info=True)
            self._opening = self._node_state = None
            text = str(error) if isinstance(error, AirmeanError | OSError) else repr(error)
            logger.warning("%s", text)
            return wire.Failed(_kind(error), text[: wire.MAX_TEXT])

    def work_ahead(self) -> None:
        """Do the sums that the next slot needs, while others use the air. No radio is called."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None:
            with suppress(Exception):  # The task that needs the result meets the error again.
                ahead()

    def commit(self, rounds_done: int) -> None:
        """Learn that the controller has kept so many rounds, and hand on the last one's result."""
        if (proposed := self._proposed) is not None and proposed.round == rounds_done:
            self.estimate, self._proposed = proposed, None
            if self._on_estimate is not None:
                self._on_estimate(proposed)

    def close(self) -> None:
        """Silence and release the radio."""
        self._opening = None
        if self._radio is not None:
            self.is_silent = self._radio.close()
        try:
            self._recording.close()  # Last, so that silence waits for no disk.
        except OSError as error:
            logger.warning("could not finish the IQ recording: %s", error)

    def silence_from_outside(self) -> None:
        """Silence the radio from another thread, when the one that uses it is stuck."""
        if self.is_silent or ((radio := self._radio) is not None and radio.close()):
            return
        try:
            silence_radio(self._settings.uri, self._driver)
        except AirmeanError as error:
            logger.warning("the radio may still be sending, so unplug it: %s", error)

    def _open(self, run: str, task: wire.Open) -> wire.Opened:
        settings, opening, self._node_state = self._settings, self._opening, None
        if opening is not None and (opening.run, opening.task) == (run, task):
            opening.transceiver.silence()
        else:
            self.close()
            opening = self._opening = self._connect(run, task)
        return wire.Opened(
            opening.radio.identity,
            opening.radio.limits,
            settings.max_power_mw,
            settings.band_hz,
            self._sensor.read().value if self._sensor else settings.value,
            has_sensor=self._sensor is not None,
        )

    def _connect(self, run: str, task: wire.Open) -> _Opening:
        settings, waveform = self._settings, task.waveform
        signal, carrier_hz = waveform.signal, waveform.carrier_hz
        require_in_band(waveform, settings.band_hz)
        check_tone_plan(signal, carrier_hz)
        radio = self._radio = open_radio(settings.uri, signal, carrier_hz, self._driver)
        self.is_silent = False
        on_capture = None
        if task.record_iq:
            from airmean.files.radio_logs import IqRecorder

            folder = Path(settings.iq_folder.replace("{run}", run).replace("{repeat}", task.repeat))
            recorder = IqRecorder(folder, settings.name, signal, carrier_hz, radio.identity)
            on_capture = self._recording.enter_context(closing(recorder)).add
        transceiver = Transceiver(
            radio, waveform, max_power_mw=settings.max_power_mw or math.inf, on_capture=on_capture
        )
        return _Opening(run, task, radio, transceiver)

    def _work(self, task: wire.Task, opening: _Opening) -> wire.Result:
        transceiver = opening.transceiver
        match task:
            case wire.Sound(command):
                return wire.Sounded(transceiver.execute(command))
            case wire.Begin(config):
                return self._runner(config, {}, pairs=None).begin()
            case wire.Brief():
                transceiver.execute(task.calibration)
                return self._brief(task, pairs=opening.task.waveform.size)
            case wire.Send():
                return self._send(task, transceiver)
            case wire.Rest(number):
                self._enter(number)
                transceiver.stop()
                return wire.Sending(0.0)
            case wire.Listen():
                return self._listen(task, transceiver)
            case _:
                assert isinstance(task, wire.Conclude)
                return self._conclude(task, transceiver)

    def _runner(
        self, config: wire.NodeConfig, tables: dict[str, Floats], *, pairs: int | None
    ) -> RuleRunner:
        value_range = None if config.range is None else ValueRange(*config.range)
        value = self._starting_value(config, value_range)
        if self._sensor is not None:
            if value_range is None:
                raise InputError("its readings change, so it must know the range; give --range")
            self._sensor.hold_to(value_range, value_range.to_values(value))
        agent = Agent(
            self._rule,
            self._settings.name,
            config.index,
            config.nodes,
            config.rounds,
            value,
            config.seed,
            tables,
            range=value_range,
            pairs=pairs,
        )
        return RuleRunner(agent, None if self.rule.built_in else self.rule_thread, config.timeout_s)

    def _starting_value(self, config: wire.NodeConfig, value_range: ValueRange | None) -> Floats:
        if config.value is not None:
            if self._settings.value is not None and value_range is not None:
                logger.warning("this run began with another value for this node, and keeps that")
            return config.value.array()
        if self._settings.value is None or value_range is None:
            raise InputError("it was given no starting value")
        return to_state(self._settings.value, value_range)

    def _brief(self, task: wire.Brief, *, pairs: int) -> wire.Done:
        # Rounds count from 1 again in a set's next run. The one before may have had its last.
        starts_over = self._proposed is not None and task.round < self._proposed.round
        self.commit(self._last_round if starts_over else task.round - 1)
        self._last_round = task.first_round + task.config.rounds - 1
        runner = self._runner(task.config, unpack_all(task.tables), pairs=pairs)
        self._node_state, self._slots = NodeState(task, runner, self._sensor), _Slots()
        self.estimate, self._proposed = Estimate(task.round - 1, self._node_state.estimate), None
        self.missing = task.config.missing
        return wire.Done()

    def _enter(self, number: int) -> NodeState:
        if self._node_state is None:
            raise RadioFault(f"it was not ready for round {number}")
        self._node_state.enter(number)
        if self._slots.round != number:
            self._slots = _Slots(number)
            self.commit(number - 1)
        return self._node_state

    def _send(self, task: wire.Send, transceiver: Transceiver) -> wire.Sending:
        assignment = task.assignment
        node_state = self._enter(assignment.round)
        slots = self._slots
        if slots.compose is None:  # The rule is asked once a round, before the transmitter is on.
            fractions, alpha_mw = node_state.fractions(task), node_state.brief.alpha_mw
            slots.compose = cache(partial(transceiver.compose, fractions, alpha_mw))
            self._ahead = partial(slots.compose, replace(assignment, slot=assignment.slot + 1))
        return wire.Sending(transceiver.send(slots.compose(assignment)))

    def _listen(self, task: wire.Listen, transceiver: Transceiver) -> wire.Listened:
        self._enter(task.assignment.round)
        slots = self._slots
        slots.captures.append(transceiver.listen(task.assignment))
        if len(slots.captures) != 2:
            slots.heard, self._ahead = None, slots.captures[0]
            return wire.Listened(None)
        slots.heard = transceiver.merge(*(measure() for measure in slots.captures))
        return wire.Listened(slots.heard.report)

    def _conclude(self, task: wire.Conclude, transceiver: Transceiver) -> wire.Concluded:
        node_state = self._enter(task.round)
        transceiver.stop()
        if (heard := self._slots.heard) is None:
            raise RadioFault(f"it missed a capture in round {task.round}")
        transceiver.execute(task.calibration)
        concluded = node_state.conclude(task, heard.signal_mw, heard.report.noise_mw)
        self._proposed = Estimate(task.round, node_state.estimate)
        return concluded


def _kind(error: Exception) -> wire.FailureKind:
    kinds: dict[type[Exception], wire.FailureKind] = {
        ClippingError: "clipping",
        RadioFault: "fault",
        InputError: "refused",
        RuleError: "rule",
    }
    return next((kind for cause, kind in kinds.items() if isinstance(error, cause)), "fatal")
