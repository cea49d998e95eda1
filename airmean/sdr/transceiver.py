"""A node's physical layer: shares of its power in, energies out, in nominal mW.

A round has four slots, whatever the number of nodes and entries. Each half of the network sends
in two of them, and listens in the other two.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, assert_never

import numpy as np

from airmean.channel.timing import SLOTS as SLOTS
from airmean.core.units import Complexes, Floats, to_db
from airmean.sdr import commands, energies, levels, tone_plan
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.detector import periodogram
from airmean.sdr.energies import Capture, Energies
from airmean.sdr.radio import ClippingError, Radio, RadioError, RadioFault
from airmean.sdr.settings import Waveform
from airmean.sdr.subcarriers import subcarrier_map, tones_hz
from airmean.sdr.waveform import folded_tones, tones

OnCapture = Callable[[Complexes, str, int], None]
"""Called with every capture in ADC counts, a label for it, and the RX gain in dB."""

_LEVEL_STEPS = 12
_CLIPPED_STEP_DB = 18  # In a search. A clipped capture does not say by how much.
_RETREAT_DB = 6  # In a round. Each further step is twice as long.


class Samples(NamedTuple):
    """A capture in sqrt(mW), its peak as a share of full scale, and how many clipped before it."""

    field: Complexes
    peak: float
    clipped: int


class Receiver:
    """Takes captures at a fixed RX gain, which it lowers by itself only to escape clipping."""

    def __init__(self, radio: Radio, on_capture: OnCapture | None) -> None:
        self._radio, self._on_capture = radio, on_capture
        self.gain_db = radio.rx_gain_range_db[0]
        radio.set_rx_gain(self.gain_db)

    def set_gain(self, gain_db: int) -> None:
        """Take this gain, or the nearest that the radio has."""
        lowest, highest = self._radio.rx_gain_range_db
        if (gain_db := min(max(gain_db, lowest), highest)) != self.gain_db:
            self._radio.set_rx_gain(gain_db)
            self.gain_db = gain_db

    def take(self, label: str) -> Samples:
        """Capture, and again at a lower gain for as long as it clips. The senders wait."""
        clipped = 0
        while (peak := levels.peak_share(counts := self._capture(label))) >= 1:
            if self.gain_db == self._radio.rx_gain_range_db[0]:
                raise ClippingError(
                    f"{self._radio.identity.uri} clipped at its lowest RX gain, {self.gain_db} dB; "
                    "move it away from other transmitters, or lower --alpha-max"
                )
            self.set_gain(self.gain_db - (_RETREAT_DB << clipped))
            clipped += 1
        return Samples(counts * (1 / levels.counts_per_root_mw(self.gain_db)), peak, clipped)

    def find_level(self, target: float) -> commands.Level:
        """Move the gain until peaks lie just under this share of full scale."""
        lowest, highest = self._radio.rx_gain_range_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            peak = max(levels.peak_share(self._capture("sounding")), 1 / levels.ADC_MAX)
            room_db = -_CLIPPED_STEP_DB if peak >= 1 else 20 * math.log10(target / peak)
            gain_db = min(max(self.gain_db + math.floor(room_db), lowest), highest)
            # Peaks vary from capture to capture, so a rise of 1 dB is not worth another look.
            if 0 <= gain_db - self.gain_db <= 1 or not steps_left:
                break
            self.set_gain(gain_db)
        return commands.Level(self.gain_db, peak, self.gain_db - lowest + room_db)

    def _capture(self, label: str) -> Complexes:
        counts = self._radio.capture()
        if self._on_capture:
            self._on_capture(counts, label, self.gain_db)
        return counts


_SPECTRUM_POINTS = 1024
_ROUNDING = 1 + 1e-6


class Transmission(NamedTuple):
    """A waveform that is ready to send, its attenuator setting, and the mean power that it uses."""

    waveform: Complexes
    gain_db: float
    power_mw: float


def sends_in(slot: int, first: bool) -> bool:
    """Tell whether a node of the first or the second half sends in a slot. If not, it listens."""
    return (slot < SLOTS // 2) == first


class Transceiver:
    """Carries out a sounding's orders and a round's slots on one radio.

    Args:
        max_power_mw: The node's own limit, which no order or plan overrides.
    """

    def __init__(
        self,
        radio: Radio,
        waveform: Waveform,
        *,
        max_power_mw: float = math.inf,
        on_capture: OnCapture | None = None,
    ) -> None:
        self._radio, self._waveform, self._signal = radio, waveform, waveform.signal
        self._subcarriers = subcarrier_map(waveform)
        self._spread = waveform.tones == "spread"
        self._max_power_mw = min(max_power_mw, tone_plan.max_power_mw(waveform))
        self._back_off = levels.MAX_POWER_MW / tone_plan.max_power_mw(waveform)
        self._probe_hz = round(self._signal.centre_hz / self._signal.bin_hz) * self._signal.bin_hz
        self._receiver = Receiver(radio, on_capture)
        self._calibration = commands.Calibration(0, 1, 0, self._receiver.gain_db, 0.0)
        self._first_tests: list[Capture] = []

    def compose(self, shares: Floats, alpha_mw: float, assignment: SlotAssignment) -> Transmission:
        """Make the waveform for (size, 2) shares of the power. The radio takes no part."""
        return self._compose(shares, alpha_mw, assignment, apart=self._spread)

    def send(self, transmission: Transmission) -> float:
        """Start sending, and give the mean power used."""
        self._radio.send(transmission.waveform, transmission.gain_db)
        return transmission.power_mw

    def listen(self, assignment: SlotAssignment) -> Callable[[], Capture]:
        """Take a fresh capture now, and give a function that measures it when first called."""
        return self._capture(
            assignment, f"round {assignment.round} slot {assignment.slot}", apart=self._spread
        )

    def merge(self, first: Capture, second: Capture) -> Energies:
        """Give what a round's two captures held."""
        heard = energies.merge(self._subcarriers, first, second)
        return Energies(heard.signal_mw - self._calibration.background_mw, heard.report)

    def stop(self) -> None:
        """Stop sending, in order to listen."""
        self._radio.stop()

    def silence(self) -> None:
        """Stop everything that could radiate, until the next ``send``."""
        self._radio.silence()

    def execute(self, command: commands.Command) -> commands.Report:
        """Carry out one step of a sounding."""
        match command:
            case commands.Calibration():
                self._calibrate(command)
            case commands.SendTest(calibration, assignment, power_mw, apart):
                self._calibrate(calibration)
                halves = np.full((self._waveform.size, 2), 0.5)
                self.send(self._compose(halves, power_mw, assignment, apart=apart))
            case commands.SendProbe(power_mw):
                probe_hz, rng = np.array([self._probe_hz]), np.random.default_rng(0)
                probe = partial(tones, self._signal, probe_hz, rng=rng)
                self._radio.send(*self._scale(probe, np.ones(1), power_mw))
            case commands.StopSending():
                self.stop()
            case commands.FindLevel(peak, rx_gain_db):
                self._receiver.set_gain(rx_gain_db)
                return self._receiver.find_level(peak)
            case commands.FindProbe():
                return self._find_probe()
            case commands.MeasureSilence(captures):
                return self._measure_silence(captures)
            case commands.MeasureTest():
                return self._measure_test(command)
            case commands.ShowSpectrum():
                return self._show_spectrum()
            case _:
                assert_never(command)
        return commands.Ack()

    def _calibrate(self, calibration: commands.Calibration) -> None:
        (bottom, _), (_, top) = self._signal.bands_hz
        room_hz = self._signal.sample_rate_hz / 2 - max(top, self._subcarriers.bands_hz[1][1])
        if abs(calibration.offset_hz) > min(bottom, room_hz):
            raise RadioError(
                f"{self._radio.identity.uri} is {calibration.offset_hz / 1e3:.0f} kHz off the "
                "other radios, more than the tone plan holds; check its xo_correction"
            )
        self._receiver.set_gain(calibration.rx_gain_db)
        self._calibration = calibration

    def _own_hz(self, own: commands.Calibration, common_hz: Floats) -> Floats:
        """Turn the network's frequencies into this radio's. One crystal runs both its clocks."""
        return (common_hz - own.offset_hz) / (1 + own.offset_hz / self._waveform.carrier_hz)

    def _compose(
        self, shares: Floats, alpha_mw: float, assignment: SlotAssignment, *, apart: bool
    ) -> Transmission:
        own, subcarriers = self._calibration, self._subcarriers
        if own.index not in assignment.senders:
            raise RadioFault(f"it is not among the senders of round {assignment.round}")
        if not (shares.min() >= 0 and shares.sum(axis=1).max() <= _ROUNDING):
            raise RadioError(f"{self._radio.identity.uri} was given shares of more than its power")
        slot, row = subcarriers.arrange(own.seed, assignment), assignment.senders.index(own.index)
        tone_offset_hz = subcarriers.tone_offsets_hz(own.seed, assignment, apart=apart)[
            row : row + 1
        ]
        carried = np.vstack([shares, np.zeros(2)])[slot.entries] / len(slot.entries)
        rng = np.random.default_rng([own.seed, assignment.round, 3, own.index, assignment.slot])
        (frequencies_hz,) = self._own_hz(own, tones_hz(slot.centres_hz, tone_offset_hz))
        wave = partial(
            folded_tones if subcarriers.folded else tones, self._signal, frequencies_hz, rng=rng
        )
        used_mw = alpha_mw * float(shares.sum(axis=1).mean())
        return Transmission(*self._scale(wave, carried, alpha_mw), used_mw)

    def _scale(
        self, wave: Callable[[Floats], Complexes], shares: Floats, power_mw: float
    ) -> tuple[Complexes, float]:
        """Give the ``wave`` that carries these shares of the power, and its attenuator setting."""
        if not power_mw <= self._max_power_mw * _ROUNDING:
            raise RadioError(
                f"{self._radio.identity.uri} was asked for {power_mw:g} mW, and its limit is "
                f"{self._max_power_mw:g} mW; lower --alpha-max"
            )
        # An attenuator's steps are not exact, so its setting must never depend on the shares.
        gain_db = levels.tx_gain_for(min(power_mw * self._back_off, levels.MAX_POWER_MW))
        return wave(np.sqrt(shares * (power_mw / levels.full_scale_mw(gain_db)))), gain_db

    def _capture(
        self, assignment: SlotAssignment, label: str, *, apart: bool
    ) -> Callable[[], Capture]:
        field, peak, clipped = self._receiver.take(label)
        own, gain_db = self._calibration, self._receiver.gain_db
        own_hz = partial(self._own_hz, own)

        @cache
        def measure() -> Capture:
            found = energies.measure(
                field, self._subcarriers, own.seed, assignment, apart=apart, own_hz=own_hz
            )
            return replace(found, peak=peak, rx_gain_db=gain_db, clipped=clipped)

        return measure

    def _measure(self, assignment: SlotAssignment, *, apart: bool) -> Capture:
        return self._capture(assignment, "sounding", apart=apart)()

    def _measure_silence(self, count: int) -> commands.Silence:
        captures = [
            self._measure(SlotAssignment(number + 1, 0, (0,)), apart=False)
            for number in range(count)
        ]
        return commands.Silence(
            tuple(each.noise_mw for each in captures),
            tuple(float(each.signal_mw.mean()) for each in captures),
        )

    def _measure_test(self, command: commands.MeasureTest) -> commands.Ack | commands.Tested:
        first = command.assignment.slot % 2 == 0
        if first:
            self._calibrate(command.calibration)
        taken = [self._measure(command.assignment, apart=True) for _ in range(command.captures)]
        if first:
            self._first_tests = taken
            return commands.Ack()
        if not self._first_tests:
            raise RadioFault("it missed a capture of the sounding")
        second = energies.average(taken)
        heard = self.merge(energies.average(self._first_tests), second)
        return commands.Tested(
            heard.report,
            noise_mw=tuple(each.noise_mw for each in self._first_tests + taken),
            error_mw=math.sqrt(float(np.mean(np.diff(heard.signal_mw) ** 2)) / 2),
            ripple=energies.ripple(self._subcarriers, second),
        )

    def _find_probe(self) -> commands.Probe:
        carrier_hz = self._waveform.carrier_hz
        spectrum = periodogram(self._receiver.take("sounding").field, self._signal.sample_rate_hz)
        reach_hz = tone_plan.probe_reach_hz(self._signal, carrier_hz)
        tone = spectrum.find_tone(self._probe_hz - reach_hz, self._probe_hz + reach_hz)
        if tone is None:
            return commands.Probe(0.0, 0.0)
        offset_hz = (tone.frequency_hz - self._probe_hz) / (1 + self._probe_hz / carrier_hz)
        return commands.Probe(tone.power, offset_hz)

    def _show_spectrum(self) -> commands.PowerSpectrum:
        field = self._receiver.take("sounding").field
        field = field * (levels.counts_per_root_mw(self._receiver.gain_db) / levels.ADC_MAX)
        power = periodogram(field, self._signal.sample_rate_hz).power
        power = np.roll(power, round(self._calibration.offset_hz / self._signal.bin_hz))
        starts = np.unique(np.arange(_SPECTRUM_POINTS) * len(power) // _SPECTRUM_POINTS)
        share = np.maximum(np.add.reduceat(power, starts), 1e-15)
        return commands.PowerSpectrum(tuple(to_db(share).round(1).tolist()))
