"""What a node sends: tones with random phases, in a waveform that repeats seamlessly.

An amplifier squeezes a strong tone more than a weak one, and that would bend the power fractions
which carry a value. Many tones escape it, since each is a small part of the whole. Four tones
escape it by the construction of ``folded_tones``.
"""

import math

import numpy as np

from airmean.core.units import Complexes, Floats
from airmean.sdr.radio import PEAK_FRACTION
from airmean.sdr.settings import SignalSettings

FOLD_FRACTIONS = (1 + 1 / math.sqrt(3)) / 2, (1 - 1 / math.sqrt(3)) / 2
"""How ``folded_tones`` divides a subcarrier's power between its two tones."""

_DRAWS = 50  # One draw fits more often than not, so all fail less than once in 10¹⁵.
_ROUNDING = 1 + 1e-5  # Of single precision.


def tones(
    signal: SignalSettings, frequencies_hz: Floats, powers: Floats, rng: np.random.Generator
) -> Complexes:
    """Sum tones of these powers, each moved to the nearest bin, with full scale at 1.

    Many tones peak like noise, so the phases are drawn again until the peak fits the DAC.
    """
    bins = np.rint(np.ravel(frequencies_hz) / signal.bin_hz).astype(int)
    amplitudes = np.sqrt(np.ravel(powers), dtype=np.float32)
    spectrum = np.zeros(signal.samples, dtype=np.complex64)
    for _ in range(_DRAWS):
        phases = np.float32(2 * np.pi) * rng.random(len(bins), dtype=np.float32)
        spectrum.real[bins] = amplitudes * np.cos(phases)
        spectrum.imag[bins] = amplitudes * np.sin(phases)
        waveform = np.fft.ifft(spectrum, norm="forward")
        if np.abs(waveform.view(np.float32)).max() <= PEAK_FRACTION * _ROUNDING:
            return waveform.astype(complex)
    raise ValueError(f"{len(bins)} tones of these powers do not fit the DAC")


def fill(
    signal: SignalSettings, centres_hz: Floats, powers: Floats, bins: int
) -> tuple[Floats, Floats]:
    """Give the frequencies and powers of tones that fill so many bins of each subcarrier.

    Args:
        centres_hz: (copies, pairs, 2) the cells, over which the bins are divided evenly.
        powers: (pairs, 2) of each subcarrier in all.
    """
    position, copy = np.divmod(np.arange(bins), len(centres_hz))
    counts = np.bincount(copy)[:, None, None]
    first = np.rint(centres_hz / signal.bin_hz - (counts - 1) / 2)
    frequencies_hz = (first[copy] + position[:, None, None]) * signal.bin_hz
    return frequencies_hz, np.broadcast_to(powers / bins, frequencies_hz.shape)


def folded_tones(
    signal: SignalSettings, frequencies_hz: Floats, powers: Floats, rng: np.random.Generator
) -> Complexes:
    """Send two powers as two tones each, so that an amplifier changes both by the same factor.

    The two subcarriers' envelopes u and v beat in antiphase, |u|² + |v|² = 2, and with the depth
    that gives |u|² - |v|² the variance that it has on a uniform sphere. Up to its sixth moment,
    the envelope of sqrt(p) u + sqrt(1 - p) v is then the same for every p. So distortion of the
    third and fifth order, in amplitude or in phase, cannot depend on p. The peak is that of two
    plain tones.

    Args:
        frequencies_hz: (2, 2) each subcarrier's strong tone, then each one's weak tone. Both rows
            have the same sum.
        powers: (2,) of each subcarrier, with full scale at 1.
    """
    lower, upper = (frequencies_hz / signal.bin_hz).T
    both = np.rint((lower + upper).sum() / 2)
    bins = np.rint((both + lower - upper) / 2)
    one, two, three = rng.random(3)
    turns = np.array([[one, two], [three, one + two - three + 0.5]])
    amplitudes = np.sqrt(np.multiply.outer(FOLD_FRACTIONS, powers))
    spectrum = np.zeros(signal.samples, dtype=complex)
    spectrum[np.array([bins, both - bins], dtype=int).T] = amplitudes * np.exp(2j * np.pi * turns)
    return np.fft.ifft(spectrum, norm="forward", out=spectrum)
