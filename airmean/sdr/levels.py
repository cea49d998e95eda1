"""A Pluto's nominal figures and its 12-bit converters, which the software air shares."""

import math

import numpy as np
from numpy.typing import NDArray

from airmean.core.units import Complexes
from airmean.sdr.radio import RadioLimits, rx_full_scale_mw

Words = NDArray[np.int16]
"""Samples as a converter takes or gives them: I and Q in turn."""

ADC_MAX = 2047
DAC_STEP = 16  # The DAC takes the top 12 bits of each word.

TX_GAIN_MIN_DB = -89.75
TX_GAIN_STEP_DB = 0.25
RX_GAIN_RANGE_DB = -1, 73  # Up to 1.3 GHz. A Pluto reports its own range at each carrier.

CHIP_FULL_SCALE_MW = 5.0
"""The most that the chip puts out: about +7 dBm."""

TX_FIR_GAIN_DB = -6.0
"""The gain of the FIR filter that pyadi-iio loads up to 20 MS/s, whose taps halve the samples."""

TX_FULL_SCALE_MW = CHIP_FULL_SCALE_MW / 4
"""The power of one full-scale tone through that filter, with no attenuation: about +1 dBm."""

PLUTO_LIMITS = RadioLimits(
    full_scale_mw=TX_FULL_SCALE_MW,
    tx_gain_db=(TX_GAIN_MIN_DB, 0),
    tx_step_db=TX_GAIN_STEP_DB,
    rx_gain_db=RX_GAIN_RANGE_DB,
    carrier_hz=(70e6, 6e9),
    sample_rate_hz=(521e3, 61.44e6),
    bandwidth_hz=20e6,
)
"""What any Pluto could take. A stock one reports a narrower range of carriers when it is opened."""


def full_scale_mw(tx_gain_db: float) -> float:
    """Give the power of one full-scale tone behind the attenuator."""
    return PLUTO_LIMITS.full_scale_at(tx_gain_db)


def counts_per_root_mw(rx_gain_db: float) -> float:
    """Give the amplitude, in ADC counts, of a 1 mW tone."""
    return ADC_MAX / math.sqrt(rx_full_scale_mw(rx_gain_db))


def to_dac(waveform: Complexes) -> Words:
    """Round a waveform, with full scale at 1, to the DAC's steps. One that would wrap is a bug."""
    rails = _rails(waveform)
    if not np.abs(rails).max() <= 1:
        raise ValueError(f"a waveform peaks at {np.abs(rails).max():g} of full scale")
    return (np.rint(rails * ADC_MAX) * DAC_STEP).astype("<i2")


def from_adc(words: Words) -> Complexes:
    """Pair I and Q up as samples, with full scale at 1."""
    return (words / ADC_MAX).view(np.complex128)


def from_words(words: Words) -> Complexes:
    """Pair I and Q up as complex counts."""
    return words.astype(np.float64).view(np.complex128)


def to_words(counts: Complexes) -> Words:
    """Lay whole complex counts out as I and Q in turn."""
    return _rails(counts).astype("<i2")


def _rails(samples: Complexes) -> NDArray[np.float64]:
    return np.ascontiguousarray(samples, dtype=np.complex128).view(np.float64)
