"""What leaves a virtual Pluto's connectors, as a spectrum analyser on each would log it."""

import math
from collections.abc import Callable

import numpy as np

from airmean.emulator.air.front_end import FrontEnd
from airmean.emulator.pluto.dac import Dac
from airmean.emulator.pluto.phy import Phy
from airmean.model.radiated import Cause, Radiated, RadiatedKind
from airmean.sdr import levels
from airmean.sdr.levels import Words

_OUTSIDE_SHARE = 1e-4  # Of a waveform's power, which may lie outside the span that is logged.


class Analyser:
    """Reports each calibration burst, and each change of what a transmitter puts out.

    Attributes:
        cause: Whose doing the next entries are.
    """

    def __init__(
        self,
        node: str,
        front_end: FrontEnd,
        phy: Phy,
        dac: Dac,
        report: Callable[[Radiated], None],
    ) -> None:
        self._node, self._front_end, self._phy, self._dac = node, front_end, phy, dac
        self._report = report
        self.cause: Cause = "power-on"
        # For each channel: its last settings, and the words that it played under them.
        self._seen: dict[int, tuple[tuple[float, ...], Words | None]] = {}

    def burst(self, offset_hz: float) -> None:
        """Log a calibration. It wakes the oscillator, and ignores the attenuator."""
        for channel in range(self._phy.channels):
            self._log(channel, "calibration", offset_hz, levels.CHIP_FULL_SCALE_MW)

    def look(self) -> None:
        """Log each transmitter whose output is not what it was."""
        tuning = self._front_end.tuning
        for channel, playing in enumerate(self._dac.sent):
            words = playing if tuning.tx_lo_on else None
            gain_db = self._phy.tx_gain_db(channel)
            settings: tuple[float, ...] = (self._carrier_hz,) if tuning.tx_lo_on else ()
            if words is not None:
                settings += tuning.tx_rate_hz, gain_db
            before = self._seen.get(channel)
            if before is None or before[0] != settings or before[1] is not words:
                self._seen[channel] = settings, words
                if words is not None and (words >> 4).any():
                    reach_hz, mean_square = _measure(words, tuning.tx_rate_hz)
                    power_mw = mean_square * levels.full_scale_mw(gain_db)
                    self._log(channel, "waveform", reach_hz, power_mw)
                else:
                    self._log(channel, "carrier" if tuning.tx_lo_on else "nothing")

    @property
    def _carrier_hz(self) -> float:
        tuning = self._front_end.tuning
        return tuning.tx_lo_hz * (1 + (self._front_end.crystal_ppm - tuning.correction_ppm) * 1e-6)

    def _log(
        self, channel: int, kind: RadiatedKind, reach_hz: float = 0, power_mw: float | None = None
    ) -> None:
        # A tone's I/Q image lies as far on the other side of the carrier.
        span_hz = math.floor(self._carrier_hz - reach_hz), math.ceil(self._carrier_hz + reach_hz)
        low_hz, high_hz = (None, None) if kind == "nothing" else span_hz
        self._report(
            Radiated(self._node, f"TX{channel + 1}", self.cause, kind, low_hz, high_hz, power_mw)
        )


def _measure(words: Words, rate_hz: float) -> tuple[float, float]:
    """Give how far a waveform reaches from the carrier, and its power with full scale at 1."""
    samples = levels.from_words(words >> 4) / levels.ADC_MAX
    power = np.abs(np.fft.fft(samples, norm="forward")) ** 2
    distance_hz = np.abs(np.fft.fftfreq(len(samples), 1 / rate_hz))
    outwards = np.argsort(distance_hz)
    last = np.searchsorted(np.cumsum(power[outwards]), (1 - _OUTSIDE_SHARE) * power.sum())
    return float(distance_hz[outwards[last]]), float(power.sum())
