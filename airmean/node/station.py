"""What a node does with its radio and its value, one task at a time."""

import logging
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from airmean.core.consensus import amplitudes, combine, update
from airmean.core.values import ValueRange
from airmean.errors import AirmeanError, InputError
from airmean.model.identity import Identity
from airmean.model.orders import Reading
from airmean.node.radio import open_radio
from airmean.protocol import wire
from airmean.protocol.station_settings import StationSettings
from airmean.sdr.pluto.context import visit
from airmean.sdr.radio import ClippingError, RadioFault
from airmean.sdr.transceiver import SLOTS, Transceiver, average
from airmean.sdr.uri import AIR_PREFIX

logger = logging.getLogger(__name__)


@dataclass
class _Course:
    """Where a node stands in a run. ``proposed`` becomes ``state`` only when the round commits."""

    brief: wire.Brief
    start: float
    state: float
    round: int
    proposed: float | None = None
    readings: dict[int, Reading] = field(default_factory=dict)

    def enter(self, round_number: int) -> None:
        # The controller starts a round only when the record holds the one before.
        if round_number == self.round + 1 and self.proposed is not None:
            self.state, self.round = self.proposed, round_number
            self.proposed, self.readings = None, {}


@dataclass
class _Opening:
    run: str
    task: wire.Open
    identity: Identity
    transceiver: Transceiver


class Station:
    """A node's radio and its part in the consensus. It is used from one thread."""

    def __init__(self, settings: StationSettings) -> None:
        self._settings = settings
        self._closers = ExitStack()
        self._opening: _Opening | None = None
        self._course: _Course | None = None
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
            self._opening = self._course = None
            text = str(error) if isinstance(error, AirmeanError | OSError) else repr(error)
            logger.warning("%s", text)
            return wire.Failed(_kind(error), text[: wire.MAX_TEXT])

    def close(self) -> None:
        """Silence and release the radio."""
        self._opening = None
        try:
            self._closers.close()
        except OSError as error:
            logger.warning("could not finish the IQ recording: %s", error)
        self._holds_radio = False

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

    def value_after(self, rounds_done: int) -> float | None:
        """Give the node's estimate after so many committed rounds, if it knows it and the units."""
        if (course := self._course) is None or course.brief.range is None:
            return None
        course.enter(rounds_done + 1)
        if course.round != rounds_done + 1:
            return None
        return float(ValueRange(*course.brief.range).to_values(course.state))

    def _open(self, run: str, task: wire.Open) -> wire.Opened:
        settings, opening, self._course = self._settings, self._opening, None
        if opening is not None and (opening.run, opening.task) == (run, task):
            opening.transceiver.silence()
        else:
            self.close()
            opening = self._opening = self._connect(run, task)
        return wire.Opened(opening.identity, settings.max_power_mw, settings.value)

    def _connect(self, run: str, task: wire.Open) -> _Opening:
        settings = self._settings
        _require_in_band(task, settings.band_hz)
        self._holds_radio = True
        radio = open_radio(settings.uri, task.signal, task.carrier_hz)
        on_capture = None
        try:
            if task.record_iq:
                from airmean.files.iq import IqRecorder

                folder = Path(settings.iq_folder.replace("{run}", run))
                recorder = IqRecorder(
                    folder, settings.name, task.signal, task.carrier_hz, radio.identity
                )
                on_capture = self._closers.enter_context(closing(recorder)).add
        finally:
            self._closers.callback(radio.close)  # Last in, so that silence waits for no disk.
        transceiver = Transceiver(
            radio,
            task.signal,
            task.carrier_hz,
            max_power_mw=settings.max_power_mw or math.inf,
            on_capture=on_capture,
        )
        return _Opening(run, task, radio.identity, transceiver)

    def _work(
        self,
        task: wire.Sound | wire.Brief | wire.Send | wire.Rest | wire.Listen | wire.Conclude,
        transceiver: Transceiver,
    ) -> wire.Result:
        if isinstance(task, wire.Sound):
            return wire.Sounded(transceiver.execute(task.order))
        if isinstance(task, wire.Brief):
            transceiver.execute(task.calibration)
            start = self._start(task)
            state = start if task.state is None else task.state
            self._course = _Course(task, start, state, task.round)
            return wire.Done()
        if (course := self._course) is not None:
            course.enter(task.round)
        if course is None or course.round != task.round:
            raise RadioFault(f"it was not ready for round {task.round}")
        if isinstance(task, wire.Send):
            transceiver.send(amplitudes(course.state, course.brief.alpha_mw), task.round, task.slot)
        elif isinstance(task, wire.Listen):
            course.readings[task.slot] = transceiver.listen(task.round, task.slot)
        else:
            transceiver.stop()
        return _conclude(course, task) if isinstance(task, wire.Conclude) else wire.Done()

    def _start(self, brief: wire.Brief) -> float:
        if brief.start is not None:
            return brief.start
        if self._settings.value is None or brief.range is None:
            raise InputError("it was given no starting value")
        return float(ValueRange(*brief.range).to_state(self._settings.value))


def _conclude(course: _Course, task: wire.Conclude) -> wire.Concluded:
    if len(course.readings) != SLOTS // 2:
        raise RadioFault(f"it missed a capture in round {task.round}")
    brief, heard = course.brief, average(list(course.readings.values()))
    combined = combine((np.array(heard.energy_mw) - brief.noise_mw) / brief.share, course.state)
    course.proposed = float(
        update(
            course.state, course.start, combined, gamma=brief.gamma, zeta=task.zeta, eta=task.eta
        )
    )
    return wire.Concluded(heard.energy_mw, heard.peak, course.proposed)


def _require_in_band(task: wire.Open, band_hz: tuple[float, float] | None) -> None:
    # The sample rate bounds whatever any later order could put on the air.
    reach_hz = task.signal.sample_rate_hz / 2
    low_hz, high_hz = task.carrier_hz - reach_hz, task.carrier_hz + reach_hz
    if band_hz is not None and not band_hz[0] <= low_hz <= high_hz <= band_hz[1]:
        raise InputError(
            f"its own --band-hz is {band_hz[0] / 1e6:g} to {band_hz[1] / 1e6:g} MHz, and this run "
            f"needs {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz; choose another --carrier-hz"
        )


def _kind(error: Exception) -> Literal["fault", "clipping", "fatal", "refused"]:
    if isinstance(error, ClippingError):
        return "clipping"
    if isinstance(error, RadioFault):
        return "fault"
    return "refused" if isinstance(error, InputError) else "fatal"
