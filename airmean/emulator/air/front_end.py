"""One radio of the software air: its settings, its flaws and its converters.

A radio's time is its own. It passes as the radio captures and sends, about 0.1 s to a round, and
never with the wall clock. So a seed gives the same samples however the processes are scheduled.
"""

import math
from dataclasses import dataclass

import numpy as np

from airmean.emulator.air.emission import Emission, Field
from airmean.model.air import AirSettings
from airmean.model.signal import LOOPBACK_CARRIER_HZ, SignalSettings
from airmean.sdr import levels
from airmean.sdr.levels import Words

_SEND_S = 0.04
_PAUSE_S = 0.01
_AGC_RMS_COUNTS = 500.0


@dataclass
class Tuning:
    """What a driver sets.

    Attributes:
        correction_ppm: The crystal error that the radio has been told it has.
        agc_range_db: The bounds within which AGC moves the RX gain; None for manual gain.
    """

    rx_rate_hz: float
    tx_rate_hz: float
    rx_lo_hz: float = LOOPBACK_CARRIER_HZ
    tx_lo_hz: float = LOOPBACK_CARRIER_HZ
    rx_lo_on: bool = True
    tx_lo_on: bool = False
    rx_gain_db: int = 0
    tx_gain_db: float = levels.TX_GAIN_MIN_DB
    correction_ppm: float = 0.0
    agc_range_db: tuple[int, int] | None = None


class FrontEnd:
    """Everything between one radio's samples and its antennas.

    Attributes:
        crystal_ppm: The crystal's error when cold.
        drift_ppm: How much further it is off once warm.
        age_s: The radio's own time.
        samples_passed: At its receiver, heard or not.
        emission: What the DAC plays, if anything.
        changes: How often that has changed.
        tx_error_ppm: The carrier's error as of the last change; drift within one is not modelled.
    """

    def __init__(
        self, settings: AirSettings, signal: SignalSettings, seed: np.random.SeedSequence
    ) -> None:
        self._settings, self._signal = settings, signal
        self._tx_rng, self._rx_rng = (
            np.random.Generator(np.random.SFC64(child)) for child in seed.spawn(2)
        )
        self.tuning = Tuning(signal.sample_rate_hz, signal.sample_rate_hz)
        self.crystal_ppm = settings.crystal_ppm * self._tx_rng.uniform(-1, 1)
        self.drift_ppm = settings.drift_ppm * self._tx_rng.uniform(-1, 1)
        turns = np.exp(2j * np.pi * self._tx_rng.random(3)).tolist()
        self._tx_image, self._rx_image = (
            turn * 10 ** (settings.image_db / 20) for turn in turns[:2]
        )
        self._dc_counts = turns[2] * settings.dc_spike * levels.ADC_MAX
        self.age_s = 0.0
        self.samples_passed = 0
        self.emission: Emission | None = None
        self.changes = 0
        self.tx_error_ppm = self.crystal_ppm

    @property
    def error_ppm(self) -> float:
        """The crystal's error now."""
        warmth = -math.expm1(-self.age_s / self._settings.warm_up_s)
        return self.crystal_ppm + self.drift_ppm * warmth

    @property
    def transmitting(self) -> bool:
        """Whether a waveform is on the air."""
        return self.emission is not None and self.tuning.tx_lo_on

    def play(self, words: Words | None, *, cyclic: bool = True) -> None:
        """Put a waveform through the DAC, which drops the low 4 bits; or nothing, for None."""
        self.changes += 1
        self.emission = None
        if words is not None and (steps := words >> 4).any():
            self.age_s += _SEND_S
            waveform = (steps.astype(np.float32) / levels.ADC_MAX).view(np.complex64)
            waveform += self._tx_image * waveform.conj()
            start = int(self._tx_rng.integers(len(waveform))) if cyclic else None
            junk = self._tx_rng.uniform(-1, 1, 2 * self._settings.junk_samples).astype(np.float32)
            self.emission = Emission(
                waveform, self._signal, start=start, junk=junk.view(np.complex64)
            )
        self.tx_error_ppm = self.error_ppm

    def pause(self) -> None:
        """Let a little time pass unheard, as between two captures that are not one stream."""
        self._pass(int(self._rx_rng.uniform(0.5, 1.5) * _PAUSE_S * self.tuning.rx_rate_hz))

    def digitise(self, field: Field, noise_mw: float) -> Words:
        """Add noise to what arrives, in sqrt(mW), and put it through the receiver and its ADC."""
        if agc_range_db := self.tuning.agc_range_db:
            power_mw = float(np.vdot(field, field).real) / len(field) + noise_mw
            self._follow_level(power_mw, *agc_range_db)
        scale = levels.counts_per_root_mw(self.tuning.rx_gain_db)
        counts = field * scale + field.conj() * (scale * self._rx_image) + self._dc_counts
        rails = self._rx_rng.standard_normal(2 * len(field), dtype=np.float32)
        rails *= math.sqrt(noise_mw * scale**2 / 2 + self._settings.adc_noise_counts**2)
        rails += counts.view(np.float32)
        self._pass(len(field))
        return np.rint(rails).clip(-levels.ADC_MAX - 1, levels.ADC_MAX).astype("<i2")

    def _follow_level(self, power_mw: float, lowest: int, highest: int) -> None:
        rms_counts = levels.counts_per_root_mw(0) * math.sqrt(max(power_mw, 1e-30))
        wanted_db = round(20 * math.log10(_AGC_RMS_COUNTS / rms_counts))
        self.tuning.rx_gain_db = min(max(wanted_db, lowest), highest)

    def _pass(self, samples: int) -> None:
        self.samples_passed += samples
        self.age_s += samples / self.tuning.rx_rate_hz
