"""What a node sends: tones with random phases, in a waveform that repeats seamlessly."""

import numpy as np

from airmean.core.units import Complexes, Floats
from airmean.sdr import levels
from airmean.sdr.settings import SignalSettings

_DRAWS = 50  # One draw fits more often than not, so all fail less than once in 10¹⁵.


def tones(
    signal: SignalSettings, frequencies_hz: Floats, amplitudes: Floats, rng: np.random.Generator
) -> Complexes:
    """Sum tones, each moved to the nearest bin, with full scale at 1.

    Many tones peak like noise, so the phases are drawn again until the peak fits the DAC.
    """
    bins = np.rint(np.ravel(frequencies_hz) / signal.bin_hz).astype(int)
    spectrum = np.zeros(signal.samples, dtype=np.complex64)
    for _ in range(_DRAWS):
        spectrum[bins] = np.ravel(amplitudes) * np.exp(2j * np.pi * rng.random(len(bins)))
        waveform = np.fft.ifft(spectrum, norm="forward")
        if np.abs(waveform.view(np.float32)).max() <= levels.PEAK_SHARE * (1 + 1e-5):
            return waveform.astype(complex)
    raise ValueError(f"{len(bins)} tones of these amplitudes do not fit the DAC")


def folded_tones(
    signal: SignalSettings, frequencies_hz: Floats, amplitudes: Floats, rng: np.random.Generator
) -> Complexes:
    """Sum (2, 2) tones, of which the second row mirrors the first about their common centre.

    A tone and its image add up to a real envelope. With the two envelopes in quadrature, the four
    tones peak no higher than two of the same power.
    """
    lower, upper = frequencies_hz / signal.bin_hz
    both = np.rint(np.mean(lower + upper))
    bins = np.rint((both + lower - upper) / 2)
    common, *own = rng.random(3)
    turns = common + np.array([0, 0.25]) + np.array([[1], [-1]]) * own
    spectrum = np.zeros(signal.samples, dtype=complex)
    spectrum[np.array([bins, both - bins], dtype=int)] = amplitudes * np.exp(2j * np.pi * turns)
    return np.fft.ifft(spectrum, norm="forward")
