"""The analogue flaws of one radio: its crystal, its amplifier, its mixers and its LNA."""

import math
from functools import lru_cache
from typing import get_args

import numpy as np
from scipy import fft

from airmean.emulator.air.lines import Field, look_up, phasors, turn_table
from airmean.emulator.settings import AirSettings, Curve
from airmean.system.compiler import entry_point

# A sine with a period of an hour changes by its amplitude, as an RMS, in a quarter of an hour.
_WANDER_PERIODS_S = 2400.0, 4800.0
_JUMP_CHANCE_S = 120.0  # So often, a crystal jumps or not, with even odds. The time is assumed.
_JUMP_CHANCES = 64  # The jumps repeat after so many.

_DB_PER_NEPER = 20 / math.log(10)
_AM_PM_FACTORS = 0.5, 1.5  # The range of one amplifier's AM-to-PM over the typical one, assumed.
_CUBIC_PEAK = 1 / 3  # The drive at which a cubic's output is largest. It stays there beyond.
_RAPP_SATURATION = 0.142  # With this, Rapp's curve loses 1 dB at the same drive as the cubic.

_START_IMAGE_SPREAD_DB = 3.0  # One Pluto heard by another had images from -33 to -39 dB.
_LNA_SWITCHES_DB = 31, 33, 52  # From the kernel's gain table for carriers below 1.3 GHz.
_LNA_OVER_STEP = 5.0  # How much larger the error of such a switch is than a plain step's, assumed.

_PHASE_NOISE_SAMPLES = 2**18  # In its loop, which holds 64 usual captures.

_CURVES = get_args(Curve)
_SALEH, _RAPP = map(_CURVES.index, ("saleh", "rapp"))


class Flaws:
    """What one radio has drawn from the limits in the settings.

    Attributes:
        crystal_ppm: The crystal's error when cold.
        drift_ppm: How much further it is off once warm.
        tx_image: The factor on the conjugate of all that it sends.
        dc_offset: Its receiver's, as a share of full scale.
    """

    def __init__(self, settings: AirSettings, rng: np.random.Generator) -> None:
        # A run that is resumed must find its radios again, so new draws go after the others.
        self._settings = settings
        self.crystal_ppm = settings.crystal_ppm * rng.uniform(-1, 1)
        self.drift_ppm = settings.drift_ppm * rng.uniform(-1, 1)
        tx_turn, rx_turn, dc_turn, start_turn = np.exp(2j * np.pi * rng.random(4)).tolist()
        self.tx_image: complex = tx_turn * 10 ** (settings.image_db / 20)
        self._rx_image: complex = rx_turn * 10 ** (settings.image_db / 20)
        self.dc_offset: complex = dc_turn * settings.dc_spike
        start_db = settings.start_image_db + _START_IMAGE_SPREAD_DB * rng.uniform(-1, 1)
        self._start_image: complex = start_turn * 10 ** (start_db / 20)

        self._wander_period_s = rng.uniform(*_WANDER_PERIODS_S)
        self._wander_phase, self._jump_phase = rng.random(2).tolist()
        self._jumped = [0, *rng.integers(2, size=_JUMP_CHANCES - 1).tolist()]
        self._intercept_error_db = settings.oip3_spread_db * rng.uniform(-1, 1)
        typical_am_pm = math.radians(settings.am_pm_deg_per_db) * _DB_PER_NEPER
        self._radians_per_neper = typical_am_pm * rng.uniform(*_AM_PM_FACTORS)
        lna_db = settings.lna_step_db
        lna_db = _LNA_OVER_STEP * settings.step_error_db if lna_db is None else lna_db
        self._lna_errors_db = rng.normal(0, lna_db, len(_LNA_SWITCHES_DB)).tolist()

    def wander_ppm(self, time_s: float) -> float:
        """Give how far the crystal has wandered and jumped by a time of the room."""
        wander = math.sin(math.tau * (self._wander_phase + time_s / self._wander_period_s))
        wander -= math.sin(math.tau * self._wander_phase)
        jumped: int = self._jumped[int(self._jump_phase + time_s / _JUMP_CHANCE_S) % _JUMP_CHANCES]
        return self._settings.wander_ppm * wander + self._settings.jump_ppm * jumped

    def rx_image(self, tuned_for_s: float) -> complex:
        """Give the factor on the conjugate of all that it hears, so long after it was tuned."""
        left = math.exp(-tuned_for_s / self._settings.image_settle_s)
        return self._rx_image + self._start_image * left

    def lna_error(self, rx_gain_db: float) -> float:
        """Give the true RX gain over the nominal one, as far as the LNA's switches spoil it."""
        switches = zip(_LNA_SWITCHES_DB, self._lna_errors_db, strict=True)
        return float(10 ** (sum(error for at_db, error in switches if rx_gain_db >= at_db) / 10))

    def amplify(self, waveform: Field, full_scale_mw: float, carrier_hz: float) -> Field:
        """Give the spectrum of one period of a waveform, once it has left the amplifier.

        The amplifier also sees the points midway between the samples, so that no third-order
        product aliases into the passband. Products that fall outside the sample rate are dropped.
        """
        intercept_dbm = self._settings.intercept_dbm(carrier_hz) + self._intercept_error_db
        half_step = _half_step(len(waveform))
        samples = np.empty((2, len(waveform)), np.complex64)
        np.add(waveform, self.tx_image * waveform.conj(), out=samples[0])
        samples[1] = fft.ifft(fft.fft(samples[0]) * half_step, overwrite_x=True)
        _compress(
            samples.reshape(-1),
            _CURVES.index(self._settings.amplifier),
            full_scale_mw / 10 ** (intercept_dbm / 10),
            self._radians_per_neper / math.tau,
            turn_table(),
        )
        on_grid, midway = fft.fft(samples, norm="forward", overwrite_x=True)
        return np.asarray((on_grid + midway * half_step.conj()) * np.float32(0.5))


@lru_cache(maxsize=4)
def _half_step(length: int) -> Field:
    """Give the factors on a spectrum that advance its waveform by half a sample."""
    return phasors(fft.fftfreq(length) / 2)


@entry_point
def _compress(
    samples: Field, curve: int, drive_per_power: float, turns_per_neper: float, turn: Field
) -> None:
    """Distort samples in place, by the curve at this position in ``_CURVES``.

    The drive is the power over the intercept's, before the attenuator. The cubic curve is
    y = x (1 - drive). The phase turns in proportion to the gain that is lost.
    """
    for index in range(len(samples)):
        sample = samples[index]
        drive = (sample.real**2 + sample.imag**2) * drive_per_power
        if curve == _SALEH:
            gain = 1 / (1 + drive)
        elif curve == _RAPP:
            gain = 1 / math.sqrt(math.sqrt(1 + (drive / _RAPP_SATURATION) ** 2))
        elif drive <= _CUBIC_PEAK:
            gain = 1 - drive
        else:
            gain = (1 - _CUBIC_PEAK) * math.sqrt(_CUBIC_PEAK / drive)
        sample *= look_up(turn, (1 - gain) * turns_per_neper)
        samples[index] = complex(sample.real * gain, sample.imag * gain)


def phase_noise(settings: AirSettings, rate_hz: float, first: int, count: int) -> Field:
    """Give (count,) unit phasors: one oscillator's noise, from any sample of a long loop on."""
    loop = _phase_noise_loop(settings.phase_noise_deg, settings.phase_noise_hz, rate_hz)
    first %= len(loop)
    if first + count <= len(loop):
        return loop[first : first + count]
    return loop.take(np.arange(first, first + count), mode="wrap")


@lru_cache(maxsize=4)
def _phase_noise_loop(link_deg: float, corner_hz: float, rate_hz: float) -> Field:
    """Shape white noise as a second-order loop does: flat, and then 40 dB down in a decade."""
    offset_hz = fft.rfftfreq(_PHASE_NOISE_SAMPLES, 1 / rate_hz)
    shape = 1 / np.sqrt(1 + (offset_hz / corner_hz) ** 4)
    turns = fft.irfft(shape * phasors(np.random.default_rng(0).random(len(shape))))
    return phasors(turns * (link_deg / 360 / math.sqrt(2) / turns.std()))
