"""A node's physical layer: amplitudes in, energies out, in nominal mW.

A round has four slots, whatever the number of nodes. Each half of the network sends twice, the
second time with its subcarriers swapped, which cancels any gain difference between the two.
"""

import math
from collections.abc import Callable, Sequence
from typing import assert_never

import numpy as np

from airmean.core.types import Complexes, Floats
from airmean.core.units import to_db
from airmean.model import orders
from airmean.model.orders import Reading
from airmean.model.signal import SignalSettings
from airmean.sdr import levels
from airmean.sdr.detector import Periodogram, periodogram
from airmean.sdr.radio import ClippingError, Radio, RadioError
from airmean.sdr.tone_plan import probe_reach_hz
from airmean.sdr.waveform import place_in_band, tone_pair_hz, tones

SLOTS = 4
CAPTURES_A_ROUND = 2

OnCapture = Callable[[Complexes, str, int], None]
"""Called with every capture in ADC counts, a label for it, and the RX gain in dB."""

_LEVEL_STEPS = 12
_CLIPPED_STEP_DB = -18  # A clipped capture does not say by how much.
_SPECTRUM_POINTS = 1024


def sends_in(slot: int, first: bool) -> bool:
    """Tell whether a node of the first or the second half sends in a slot. If not, it listens."""
    return (slot < SLOTS // 2) == first


def average(readings: Sequence[Reading]) -> Reading:
    """Merge readings: the mean of their energies, and the highest of their peaks."""
    first, second = np.mean([reading.energy_mw for reading in readings], axis=0).tolist()
    return Reading((first, second), max(reading.peak for reading in readings))


class Transceiver:
    """Carries out a sounding's orders and a round's slots on one radio.

    Args:
        max_power_mw: The node's own limit, which no order or plan overrides.
    """

    def __init__(
        self,
        radio: Radio,
        signal: SignalSettings,
        carrier_hz: float,
        *,
        max_power_mw: float = math.inf,
        on_capture: OnCapture | None = None,
    ) -> None:
        self._radio = radio
        self._signal = signal
        self._probe_reach_hz = probe_reach_hz(signal, carrier_hz)
        self._max_power_mw = min(max_power_mw, levels.MAX_POWER_MW)
        self._on_capture = on_capture
        self._calibrate(orders.Calibration(0, 1, 0, radio.rx_gain_range_db[0], 0.0))

    def send(self, amplitudes: Floats, round_number: int, slot: int) -> None:
        """Start sending the (2,) amplitudes, in sqrt(mW)."""
        own = self._calibration
        place = place_in_band(own.index, own.nodes, seed=own.seed, round_number=round_number)
        self._send_pair(amplitudes[::-1] if slot % 2 else amplitudes, place)

    def listen(self, round_number: int, slot: int) -> Reading:
        """Measure the energies in one fresh capture, in the order of the senders' amplitudes."""
        reading = self._measure(f"round {round_number} slot {slot}")
        return Reading(reading.energy_mw[::-1], reading.peak) if slot % 2 else reading

    def stop(self) -> None:
        """Stop sending, in order to listen."""
        self._radio.stop()

    def silence(self) -> None:
        """Stop everything that could radiate, until the next ``send``."""
        self._radio.silence()

    def execute(self, order: orders.Order) -> orders.Report:
        """Carry out one step of a sounding."""
        match order:
            case orders.Calibration():
                self._calibrate(order)
            case orders.SendPair(power_mw, place):
                self._send_pair(np.full(2, math.sqrt(power_mw / 2)), place)
            case orders.SendProbe(power_mw):
                self._send([self._signal.centre_hz], np.sqrt([power_mw]))
            case orders.StopSending():
                self.stop()
            case orders.FindLevel(peak):
                return self._find_level(peak)
            case orders.FindProbe():
                return self._find_probe()
            case orders.Measure(captures):
                return average([self._measure("sounding") for _ in range(captures)])
            case orders.ShowSpectrum():
                return self._show_spectrum()
            case _:
                assert_never(order)
        return orders.Obeyed()

    def _calibrate(self, calibration: orders.Calibration) -> None:
        (bottom, _), (_, top) = self._signal.bands_hz
        if abs(calibration.offset_hz) > min(bottom, self._signal.sample_rate_hz / 2 - top):
            raise RadioError(
                f"{self._radio.identity.uri} is {calibration.offset_hz / 1e3:.0f} kHz off the "
                "other radios, more than the tone plan holds; check its xo_correction"
            )
        self._set_rx_gain(calibration.rx_gain_db)
        self._calibration = calibration
        self._rng = np.random.default_rng([calibration.seed, calibration.index])

    def _set_rx_gain(self, gain_db: int) -> None:
        self._radio.set_rx_gain(gain_db)
        self._rx_gain_db = gain_db

    def _send_pair(self, amplitudes: Floats, place: float) -> None:
        offset_hz = self._calibration.offset_hz
        self._send([hz - offset_hz for hz in tone_pair_hz(self._signal, place)], amplitudes)

    def _send(self, frequencies_hz: Sequence[float], amplitudes: Floats) -> None:
        power_mw = float(amplitudes @ amplitudes)
        if not power_mw <= self._max_power_mw * (1 + 1e-9):
            raise RadioError(
                f"{self._radio.identity.uri} was asked for {power_mw:g} mW, and its limit is "
                f"{self._max_power_mw:g} mW; lower --alpha-max"
            )
        gain_db = levels.tx_gain_for(power_mw)
        shares = amplitudes / math.sqrt(levels.full_scale_mw(gain_db))
        self._radio.send(tones(self._signal, frequencies_hz, shares, self._rng), gain_db)

    def _capture(self, label: str) -> Complexes:
        counts = self._radio.capture()
        if self._on_capture:
            self._on_capture(counts, label, self._rx_gain_db)
        return counts

    def _analyse(self, label: str) -> tuple[Periodogram, float]:
        counts = self._capture(label)
        peak = levels.peak_share(counts)
        if peak >= 1:
            raise ClippingError(
                f"{self._radio.identity.uri} clipped at an RX gain of {self._rx_gain_db} dB; "
                "something moved or another transmitter is near, so sound the links again"
            )
        return periodogram(counts, self._signal.sample_rate_hz), peak

    def _to_mw(self, power: float) -> float:
        return power / levels.counts_per_root_mw(self._rx_gain_db) ** 2

    def _measure(self, label: str) -> Reading:
        spectrum, peak = self._analyse(label)
        offset_hz = self._calibration.offset_hz
        first, second = (
            self._to_mw(spectrum.band_power(low - offset_hz, high - offset_hz))
            for low, high in self._signal.bands_hz
        )
        return Reading((first, second), peak)

    def _find_level(self, target: float) -> orders.Level:
        self.stop()
        lowest, highest = self._radio.rx_gain_range_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            peak = max(levels.peak_share(self._capture("sounding")), 1 / levels.ADC_MAX)
            room_db = _CLIPPED_STEP_DB if peak >= 1 else 20 * math.log10(target / peak)
            gain_db = min(max(self._rx_gain_db + math.floor(room_db), lowest), highest)
            # Peaks vary from capture to capture, so a rise of 1 dB is not worth another look.
            if 0 <= gain_db - self._rx_gain_db <= 1 or not steps_left:
                break
            self._set_rx_gain(gain_db)
        return orders.Level(self._rx_gain_db, peak, self._rx_gain_db - lowest + room_db)

    def _find_probe(self) -> orders.Probe:
        spectrum, _ = self._analyse("sounding")
        centre_hz, reach_hz = self._signal.centre_hz, self._probe_reach_hz
        tone = spectrum.find_tone(centre_hz - reach_hz, centre_hz + reach_hz)
        if tone is None:
            return orders.Probe(0.0, 0.0)
        return orders.Probe(self._to_mw(tone.power), tone.frequency_hz - centre_hz)

    def _show_spectrum(self) -> orders.PowerSpectrum:
        power = self._analyse("sounding")[0].power
        bins_off = self._calibration.offset_hz / self._signal.sample_rate_hz * len(power)
        power = np.roll(power, round(bins_off))
        starts = np.unique(np.arange(_SPECTRUM_POINTS) * len(power) // _SPECTRUM_POINTS)
        share = np.maximum(np.add.reduceat(power, starts) / levels.ADC_MAX**2, 1e-15)
        return orders.PowerSpectrum(tuple(to_db(share).round(1).tolist()))
