"""What a node does with its radio and its rule, one task at a time."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from msgspec.structs import replace

from airmean.core.packed import pack_all, unpack_all
from airmean.core.rule import Rule
from airmean.core.units import Floats
from airmean.emulator.air.radio import AirRadio
from airmean.errors import AirmeanError, InputError, RuleError
from airmean.protocol import wire
from airmean.protocol.wire import StationSettings
from airmean.rules.identity import identify
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.energies import Capture, Energies
from airmean.sdr.pluto.context import visit
from airmean.sdr.pluto.driver import PlutoRadio
from airmean.sdr.radio import ClippingError, Identity, Radio, RadioFault
from airmean.sdr.settings import SignalSettings
from airmean.sdr.tone_plan import check_tone_plan, require_in_band
from airmean.sdr.transceiver import Transceiver, Transmission
from airmean.sdr.uri import AIR_PREFIX, check_uri
from airmean.station.rule_runner import NodeState, RuleRunner, RuleThread


def open_radio(uri: str, signal: SignalSettings, carrier_hz: float) -> Radio:
    """Open a Pluto, or a radio of the software air, tuned and silent. Close it when done."""
    check_uri(uri)
    check_tone_plan(signal, carrier_hz)
    if uri.startswith(AIR_PREFIX):
        return AirRadio(uri, signal, carrier_hz)
    return PlutoRadio(uri, signal, carrier_hz)


logger = logging.getLogger(__name__)


@dataclass
class _Slots:
    """What a node sends and hears in one round. The functions keep their results."""

    round: int = 0
    compose: Callable[[SlotAssignment], Transmission] | None = None
    captures: list[Callable[[], Capture]] = field(default_factory=list)
    heard: Energies | None = None


@dataclass
class _Opening:
    run: str
    task: wire.Open
    identity: Identity
    transceiver: Transceiver


class Station:
    """A node's radio and its part in the consensus. It is used from one thread.

    Attributes:
        rule: The name and digest of the rule that its owner gave it.
        course: Where it stands in the run; None until it is briefed.
    """

    def __init__(self, settings: StationSettings, rule: Rule) -> None:
        self.rule = identify(rule)
        self.node_state: NodeState | None = None
        self._settings, self._rule = settings, rule
        self._thread = None if self.rule.built_in else RuleThread()
        self._closers = ExitStack()
        self._opening: _Opening | None = None
        self._slots = _Slots()
        self._ahead: Callable[[], object] | None = None
        self._holds_radio = False

    def perform(self, request: wire.Request) -> wire.Result:
        """Do a task. After a failure, the node refuses all else until it is told to open again."""
        try:
            if isinstance(request.task, wire.Open):
                return self._open(request.run, request.task)
            if self._opening is None:
                raise RadioFault("it was restarted, or lost touch with the controller")
            return self._work(request.task, self._opening.transceiver)
        except Exception as error:
            logger.debug("a task failed", exc_info=True)
            self._opening = self.node_state = None
            text = str(error) if isinstance(error, AirmeanError | OSError) else repr(error)
            logger.warning("%s", text)
            return wire.Failed(_kind(error), text[: wire.MAX_TEXT])

    def work_ahead(self) -> None:
        """Do the sums that the next slot needs, while others use the air. No radio is called."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None:
            with suppress(Exception):  # The task that needs the result meets the error again.
                ahead()

    def close(self) -> None:
        """Silence and release the radio."""
        self._opening = None
        try:
            self._closers.close()
        except OSError as error:
            logger.warning("could not finish the IQ recording: %s", error)
        self._holds_radio = False
        if self._thread is not None:
            self._thread.close()

    def silence_from_outside(self) -> None:
        """Silence the radio over a new connection. For another thread, when a call is stuck."""
        uri = self._settings.uri
        if not self._holds_radio or uri.startswith(AIR_PREFIX):  # The software air sends nothing.
            return
        try:
            with visit(uri, "silence it") as context:
                context.silence()
        except AirmeanError as error:
            logger.warning("the radio may still be sending, so unplug it: %s", error)

    def _open(self, run: str, task: wire.Open) -> wire.Opened:
        settings, opening, self.node_state = self._settings, self._opening, None
        if opening is not None and (opening.run, opening.task) == (run, task):
            opening.transceiver.silence()
        else:
            self.close()
            opening = self._opening = self._connect(run, task)
        return wire.Opened(
            opening.identity, settings.max_power_mw, settings.band_hz, settings.value
        )

    def _connect(self, run: str, task: wire.Open) -> _Opening:
        settings, signal, carrier_hz = (
            self._settings,
            task.waveform.signal,
            task.waveform.carrier_hz,
        )
        require_in_band(task.waveform, settings.band_hz)
        self._holds_radio = True
        radio = open_radio(settings.uri, signal, carrier_hz)
        on_capture = None
        try:
            if task.record_iq:
                from airmean.files.radio_logs import IqRecorder

                folder = settings.iq_folder.replace("{run}", run).replace("{repeat}", task.repeat)
                recorder = IqRecorder(
                    Path(folder), settings.name, signal, carrier_hz, radio.identity
                )
                on_capture = self._closers.enter_context(closing(recorder)).add
        finally:
            self._closers.callback(radio.close)  # Last in, so that silence waits for no disk.
        transceiver = Transceiver(
            radio,
            task.waveform,
            max_power_mw=settings.max_power_mw or math.inf,
            on_capture=on_capture,
        )
        return _Opening(run, task, radio.identity, transceiver)

    def _work(self, task: wire.Task, transceiver: Transceiver) -> wire.Result:
        match task:
            case wire.Sound(command):
                return wire.Sounded(transceiver.execute(command))
            case wire.Begin(config):
                state = self._runner(config, {}).start()
                return wire.Begun(pack_all(state), state["x"].size)
            case wire.Brief():
                transceiver.execute(task.calibration)
                self.node_state = NodeState(
                    task, self._runner(task.config, unpack_all(task.tables))
                )
                self._slots = _Slots()
                return wire.Done()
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

    def _runner(self, config: wire.NodeConfig, tables: dict[str, Floats]) -> RuleRunner:
        return RuleRunner(self._rule, self._thread, self._settings, config, tables)

    def _enter(self, number: int) -> NodeState:
        if self.node_state is None:
            raise RadioFault(f"it was not ready for round {number}")
        self.node_state.enter(number)
        if self._slots.round != number:
            self._slots = _Slots(number)
        return self.node_state

    def _send(self, task: wire.Send, transceiver: Transceiver) -> wire.Sending:
        assignment, node_state, slots = (
            task.assignment,
            self._enter(task.assignment.round),
            self._slots,
        )
        if slots.compose is None:  # The rule is asked once a round, before the transmitter is on.
            shares = node_state.shares(task.parameters)
            slots.compose = cache(partial(transceiver.compose, shares, node_state.brief.alpha_mw))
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
        return node_state.conclude(task, heard.signal_mw, heard.report.noise_mw)


def _kind(error: Exception) -> wire.FailureKind:
    kinds: dict[type[Exception], wire.FailureKind] = {
        ClippingError: "clipping",
        RadioFault: "fault",
        InputError: "refused",
        RuleError: "rule",
    }
    return next((kind for cause, kind in kinds.items() if isinstance(error, cause)), "fatal")
