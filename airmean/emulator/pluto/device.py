"""One virtual Pluto, wired to a radio of the software air, and the log of what it emits."""

import errno
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from airmean.core.units import to_db
from airmean.emulator.air.front_end import FrontEnd
from airmean.emulator.air.medium import Air
from airmean.emulator.pluto.attributes import Device, context_xml, refusal
from airmean.emulator.pluto.converters import Adc, Dac
from airmean.emulator.pluto.phy import CRYSTAL_HZ, Phy
from airmean.emulator.settings import Cause, Radiated, RadiatedKind
from airmean.sdr import levels
from airmean.sdr.levels import Words

_POWER_OUTSIDE = 1e-4  # The fraction of a waveform's power that may lie outside the logged span.
_LEVEL_SAMPLES = 1024  # Heard for a reading of the RSSI or of the AGC's gain.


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
    last = np.searchsorted(np.cumsum(power[outwards]), (1 - _POWER_OUTSIDE) * power.sum())
    return float(distance_hz[outwards[last]]), float(power.sum())


class Board(NamedTuple):
    """How one kind of Pluto differs from another.

    Attributes:
        channels: Its transmitters, and as many receivers.
        rate_changers: Whether its FPGA can decimate and interpolate by 8.
    """

    channels: int = 1
    rate_changers: bool = True


MODELS = {"pluto": Board(), "2r2t": Board(channels=2), "no-filter": Board(rate_changers=False)}


class VirtualPluto:
    """A Rev. C with firmware v0.32, as far as a libiio client can tell, but for its serial.

    Args:
        on_emission: Told of all that it emits, from power-on.
    """

    def __init__(
        self,
        air: Air,
        index: int,
        serial: str,
        board: Board = MODELS["pluto"],
        on_emission: Callable[[Radiated], None] | None = None,
    ) -> None:
        self._air, self._index = air, index
        self._front_end = air.radios[index]
        self._looped = 0
        self._analyser: Analyser | None = None
        self.phy = Phy(self._front_end.tuning, board.channels, self._level_dbm, self._burst)
        self.dac = Dac(self.phy, self._front_end, rate_changer=board.rate_changers)
        self.adc = Adc(self.phy, self._front_end, self._receive, rate_changer=board.rate_changers)
        self.phy.on_change = self._follow_chip
        # As on the real one, the gap is the FPGA's temperature sensor, which is left out.
        self.dac_device = self.dac.device("iio:device2")
        self.adc_device = self.adc.device("iio:device3")
        self._devices = self.phy.device("iio:device0"), self.dac_device, self.adc_device
        chip = "AD9363A" if board.channels == 1 else "AD9361"
        about = {
            "hw_model": f"Analog Devices PlutoSDR Rev.C (Z7010-{chip})",
            "hw_serial": serial,
            "fw_version": "v0.32",
            "ad9361-phy,model": chip.lower(),
            "ad9361-phy,xo_correction": str(CRYSTAL_HZ),
        }
        self.xml = context_xml("airmean virtual Pluto", about, self._devices)
        if on_emission:
            node = air.nodes[index]
            self._analyser = Analyser(node, self._front_end, self.phy, self.dac, on_emission)
        self._boot()

    @property
    def safe(self) -> bool:
        """Whether it has no buffer and no tones, full attenuation and its TX oscillator off."""
        return self.dac.idle and self.phy.safe

    def device(self, label: str) -> Device:
        """Find a device by its id or its name."""
        for device in self._devices:
            if label in (device.id, device.name):
                return device
        raise refusal(errno.ENODEV)

    def catch_up(self) -> None:
        """End a closed buffer whose time has come, and log whatever has changed on the air."""
        self.dac.release_if_due()
        if self._analyser:
            self._analyser.look()

    def _boot(self) -> None:
        self._follow_chip()
        self.phy.baseband.follow_carrier(self._front_end.tuning.tx_lo_hz)
        self.catch_up()
        if self._analyser:
            self._analyser.cause = "client"

    def _burst(self, offset_hz: float) -> None:
        if self._analyser:
            self._analyser.burst(offset_hz)

    def _follow_chip(self) -> None:
        tuning = self._front_end.tuning
        tuning.rx_rate_hz, tuning.tx_rate_hz = self.adc.rate_hz, self.dac.rate_hz
        self.dac.update()

    def _receive(self, samples: int) -> Words:
        bist = self.phy.bist
        if bist.into_rx is None and bist.loopback != 1:
            return self._air.receive(self._index, samples)
        words = self.dac.playing[0] if bist.into_rx is None else bist.into_rx
        if words is None:
            return np.zeros(2 * samples, "<i2")
        first, self._looped = self._looped, self._looped + 2 * samples
        return words[np.arange(first, self._looped) % len(words)] >> 4

    def _level_dbm(self) -> float:
        counts = levels.from_words(self._air.receive(self._index, _LEVEL_SAMPLES))
        scale = levels.counts_per_root_mw(self._front_end.tuning.rx_gain_db)
        return float(to_db(max(np.mean(np.abs(counts) ** 2), 0.1) / scale**2))
