"""A node's physical layer: fractions of its power in, energies out, in nominal mW.

A round has four slots, whatever the number of nodes and entries. Each half of the network sends
in two of them, and listens in the other two.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, assert_never

import numpy as np

from airmean.channel.timing import SLOTS
from airmean.core.units import Complexes, Floats, to_db
from airmean.sdr import commands, energies, tone_plan
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.detector import periodogram
from airmean.sdr.energies import Capture, Energies
from airmean.sdr.guard import GuardedRadio
from airmean.sdr.radio import (
    PEAK_FRACTION,
    ClippingError,
    RadioError,
    RadioFault,
    RadioLimits,
    peak,
    rx_full_scale_mw,
)
from airmean.sdr.settings import Waveform
from airmean.sdr.subcarriers import PILOT_FRACTION, subcarrier_map
from airmean.sdr.waveform import fill, folded_tones, tones

OnCapture = Callable[[Complexes, str, int], None]
"""Called with every capture, in the counts of a 12-bit ADC, its label and the RX gain in dB."""

_LEVEL_STEPS = 12
_ADC_COUNTS = 2047
_CLIPPED_STEP_DB = 18  # In a search. A clipped capture does not say by how much.
_RETREAT_DB = 6  # In a round. Each further step is twice as long.
_DIGITAL_RANGE_DB = 30  # Two tones this far under full scale still span 80 steps of a 12-bit DAC.
_SPECTRUM_POINTS = 1024
_ROUNDING = 1 + 1e-6
_NO_ENTRY = np.zeros((1, 2))  # Fills the last pair of a slot, where the size is odd.


def tx_gain_db(
    limits: RadioLimits, waveform: Waveform, power_mw: float, sounded_mw: float = 0.0
) -> float:
    """Choose the TX gain at which a waveform carries this power, whatever its value.

    An attenuator's steps are not exact, so a change of step would change every link of the sender.
    The gain of the sounding therefore stays, and the samples shrink, as far as the DAC allows.
    """
    digital_range = 10 ** (max(_DIGITAL_RANGE_DB - waveform.back_off_db, 0) / 10)
    held_mw = max(min(sounded_mw, power_mw * digital_range), power_mw)
    return limits.tx_gain_for(held_mw * tone_plan.back_off(waveform) * 2 / PEAK_FRACTION**2)


class Samples(NamedTuple):
    """A capture in sqrt(mW), its peak with full scale at 1, and how many clipped before it."""

    field: Complexes
    peak: float
    clipped: int


class Receiver:
    """Takes captures at a fixed RX gain, which it lowers by itself only to escape clipping."""

    def __init__(self, radio: GuardedRadio, on_capture: OnCapture | None) -> None:
        self._radio, self._on_capture = radio, on_capture
        self.gain_db = radio.limits.rx_gain_db[0]

    def set_gain(self, gain_db: int) -> None:
        """Take this gain, or the nearest that the radio has."""
        lowest, highest = self._radio.limits.rx_gain_db
        self.gain_db = min(max(gain_db, lowest), highest)

    def take(self, label: str) -> Samples:
        """Capture, and again at a lower gain for as long as it clips. The senders wait."""
        clipped = 0
        while (level := peak(samples := self._capture(label))) >= 1:
            if self.gain_db == self._radio.limits.rx_gain_db[0]:
                raise ClippingError(
                    f"{self._radio.identity.uri} clipped at its lowest RX gain, {self.gain_db} dB; "
                    "move it away from other transmitters, or lower --alpha-max"
                )
            self.set_gain(self.gain_db - (_RETREAT_DB << clipped))
            clipped += 1
        return Samples(samples * math.sqrt(rx_full_scale_mw(self.gain_db)), level, clipped)

    def find_level(self, target: float) -> commands.Level:
        """Move the gain until peaks lie just under this fraction of full scale."""
        lowest, highest = self._radio.limits.rx_gain_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            level = max(peak(self._capture("sounding")), 1 / _ADC_COUNTS)
            room_db = -_CLIPPED_STEP_DB if level >= 1 else 20 * math.log10(target / level)
            gain_db = min(max(self.gain_db + math.floor(room_db), lowest), highest)
            # Peaks vary from capture to capture, so a rise of 1 dB is not worth another look.
            if 0 <= gain_db - self.gain_db <= 1 or not steps_left:
                break
            self.set_gain(gain_db)
        return commands.Level(self.gain_db, level, self.gain_db - lowest + room_db)

    def _capture(self, label: str) -> Complexes:
        samples = self._radio.receive(self.gain_db)
        if self._on_capture:
            self._on_capture(samples * _ADC_COUNTS, label, self.gain_db)
        return samples


class Transmission(NamedTuple):
    """A waveform that is ready to send, its TX gain, and the mean power that it uses."""

    waveform: Complexes
    gain_db: float
    power_mw: float


def sends_in(slot: int, first: bool) -> bool:
    """Tell whether a node of the first or the second half sends in a slot. If not, it listens."""
    return (slot < SLOTS // 2) == first


class Transceiver:
    """Carries out a sounding's commands and a round's slots on one radio.

    Args:
        max_power_mw: The node's own limit, which no command or plan overrides.
    """

    def __init__(
        self,
        radio: GuardedRadio,
        waveform: Waveform,
        *,
        max_power_mw: float = math.inf,
        on_capture: OnCapture | None = None,
    ) -> None:
        self._radio, self._waveform, self._signal = radio, waveform, waveform.signal
        self._subcarriers = subcarrier_map(waveform)
        self._spread = waveform.tones == "spread"
        radio_mw = radio.limits.max_power_mw / tone_plan.back_off(waveform)
        self._max_power_mw = min(max_power_mw, radio_mw)
        self._probe_hz = round(self._signal.centre_hz / self._signal.bin_hz) * self._signal.bin_hz
        self._receiver = Receiver(radio, on_capture)
        self._calibration = commands.Calibration(0, 1, 0, self._receiver.gain_db, 0.0)
        self._first_tests: list[Capture] = []

    def compose(
        self, fractions: Floats, alpha_mw: float, assignment: SlotAssignment
    ) -> Transmission:
        """Make the waveform for (size, 2) fractions of the power. The radio takes no part."""
        return self._compose(fractions, alpha_mw, assignment, apart=self._spread)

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
                gain_db, power = self._level(power_mw)
                probe_hz, rng = np.array([self._probe_hz]), np.random.default_rng(0)
                self._radio.send(tones(self._signal, probe_hz, np.array([power]), rng), gain_db)
            case commands.StopSending():
                self.stop()
            case commands.FindLevel(target, rx_gain_db):
                self._receiver.set_gain(rx_gain_db)
                return self._receiver.find_level(target)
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
                "other radios, more than the tone plan holds; correct its crystal (on a Pluto, by "
                "xo_correction), or raise signal.crystal_ppm"
            )
        self._receiver.set_gain(calibration.rx_gain_db)
        self._calibration = calibration

    def _own_hz(self, own: commands.Calibration, common_hz: Floats) -> Floats:
        """Turn the network's frequencies into this radio's. One crystal runs both its clocks."""
        return (common_hz - own.offset_hz) / (1 + own.offset_hz / self._waveform.carrier_hz)

    def _compose(
        self, fractions: Floats, alpha_mw: float, assignment: SlotAssignment, *, apart: bool
    ) -> Transmission:
        own, subcarriers = self._calibration, self._subcarriers
        if own.index not in assignment.senders:
            raise RadioFault(f"it is not among the senders of round {assignment.round}")
        if not (fractions.min() >= 0 and fractions.sum(axis=1).max() <= _ROUNDING):
            raise RadioError(
                f"{self._radio.identity.uri} was given fractions that sum to more than its power"
            )
        gain_db, power = self._level(alpha_mw)
        slot, row = subcarriers.arrange(own.seed, assignment), assignment.senders.index(own.index)
        powers = np.concatenate([fractions, _NO_ENTRY])[slot.entries] * (power / len(slot.entries))
        offsets_hz = subcarriers.tone_offsets_hz(own.seed, assignment, apart=apart)[row : row + 1]
        (centres_hz,) = self._own_hz(own, subcarriers.tones_hz(slot.centres_hz, offsets_hz))
        rng = np.random.default_rng([own.seed, assignment.round, 3, own.index, assignment.slot])
        if subcarriers.folded:
            samples = folded_tones(self._signal, centres_hz[:, 0], powers[0], rng)
        else:
            bins = max(subcarriers.copies, 1 if apart else self._waveform.bins)
            tones_hz, powers = fill(self._signal, centres_hz, powers, bins)
            if pilots := () if apart else energies.pilots_of(subcarriers, assignment):
                powers = powers * subcarriers.value_fraction
            if row in pilots:
                pilot_hz = self._own_hz(own, subcarriers.pilots_hz(len(pilots))[pilots.index(row)])
                pilot = np.full(len(pilot_hz), power * PILOT_FRACTION / len(pilot_hz))
                tones_hz, powers = np.append(tones_hz, pilot_hz), np.append(powers, pilot)
            samples = tones(self._signal, tones_hz, powers, rng)
        return Transmission(samples, gain_db, alpha_mw * float(fractions.sum(axis=1).mean()))

    def _level(self, power_mw: float) -> tuple[float, float]:
        """Give the TX gain for a power, and that power as a fraction of full scale."""
        if not power_mw <= self._max_power_mw * _ROUNDING:
            raise RadioError(
                f"{self._radio.identity.uri} was asked for {power_mw:g} mW, and its limit is "
                f"{self._max_power_mw:g} mW; lower --alpha-max"
            )
        limits, sounded_mw = self._radio.limits, min(self._calibration.power_mw, self._max_power_mw)
        gain_db = tx_gain_db(limits, self._waveform, power_mw, sounded_mw)
        return gain_db, power_mw / limits.full_scale_at(gain_db)

    def _capture(
        self, assignment: SlotAssignment, label: str, *, apart: bool
    ) -> Callable[[], Capture]:
        field, level, clipped = self._receiver.take(label)
        own, gain_db = self._calibration, self._receiver.gain_db
        own_hz = partial(self._own_hz, own)

        @cache
        def measure() -> Capture:
            found = energies.measure(
                field, self._subcarriers, own.seed, assignment, apart=apart, own_hz=own_hz
            )
            return replace(found, peak=level, rx_gain_db=gain_db, clipped=clipped)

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
        field = field / math.sqrt(rx_full_scale_mw(self._receiver.gain_db))
        power = periodogram(field, self._signal.sample_rate_hz).power
        power = np.roll(power, round(self._calibration.offset_hz / self._signal.bin_hz))
        starts = np.unique(np.arange(_SPECTRUM_POINTS) * len(power) // _SPECTRUM_POINTS)
        power = np.maximum(np.add.reduceat(power, starts), 1e-15)
        return commands.PowerSpectrum(tuple(to_db(power).round(1).tolist()))
