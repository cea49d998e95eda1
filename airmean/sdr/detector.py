"""What a listener makes of a capture: the power in a band, or the one tone in it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from airmean.core.types import Complexes, Floats

_TAPER = 0.5  # Hann is 1. Half keeps leakage out of the bands, and wastes far fewer samples.
_FALSE_ALARMS = 1e-8
_LEAST_SNR = 0.25  # In the band searched. Real background is dotted with fainter lines.
_LOBE_BINS = 5  # On each side of a tone.
_FLOOR_BINS = 200  # On each side of a tone. Real noise is white only locally.


@dataclass(frozen=True)
class Tone:
    """A spectral line, with its power in counts²."""

    frequency_hz: float
    power: float


@dataclass(frozen=True, eq=False)
class Periodogram:
    """A capture's power by frequency.

    Attributes:
        power: (bins,) in counts², from the lowest frequency up. It sums to the mean power.
    """

    power: Floats
    sample_rate_hz: float

    @property
    def frequency_hz(self) -> Floats:
        """(bins,) each bin's frequency."""
        size = len(self.power)
        return np.asarray((np.arange(size) - size // 2) * (self.sample_rate_hz / size))

    def band_power(self, low_hz: float, high_hz: float) -> float:
        """Sum the power in a band."""
        return float(self.power[self._bins(low_hz, high_hz)].sum())

    def find_tone(self, low_hz: float, high_hz: float) -> Tone | None:
        """Find the strongest tone in a band, or None if it is no more than background."""
        band = self._bins(low_hz, high_hz)
        peak = band.start + int(self.power[band].argmax())
        # The power in a bin of noise is exponential, so its median is ln 2 times its mean.
        floor = np.median(self.power[_around(peak, _FLOOR_BINS)]) / np.log(2)
        lobe = _around(peak, _LOBE_BINS)
        excess = np.maximum(self.power[lobe] - floor, 0)
        bins = band.stop - band.start
        by_chance = self.power[peak] <= floor * np.log(bins / _FALSE_ALARMS)
        if by_chance or excess.sum() < _LEAST_SNR * floor * bins:
            return None
        return Tone(float(np.average(self.frequency_hz[lobe], weights=excess)), float(excess.sum()))

    def _bins(self, low_hz: float, high_hz: float) -> slice:
        # The width is rounded apart from the start, so that equal bands hold equal noise.
        size = len(self.power)
        start = size // 2 + round(low_hz * size / self.sample_rate_hz)
        stop = start + round((high_hz - low_hz) * size / self.sample_rate_hz)
        return slice(max(start, 0), min(stop, size))


def periodogram(counts: Complexes, sample_rate_hz: float) -> Periodogram:
    """Window a capture and take its power spectrum."""
    spectrum = np.fft.fft(counts * window(len(counts)), norm="forward")
    return Periodogram(np.fft.fftshift(spectrum.real**2 + spectrum.imag**2), sample_rate_hz)


@lru_cache(maxsize=4)
def window(samples: int) -> Floats:
    """Give a Tukey window with a mean square of 1."""
    from_edge = 0.5 - np.abs((np.arange(samples) + 0.5) / samples - 0.5)
    shape = np.sin(np.pi * np.minimum(from_edge / _TAPER, 0.5)) ** 2
    return np.asarray(shape / np.sqrt(np.mean(shape**2)))


def noise_samples(samples: int, band_share: float) -> float:
    """Count the independent noise samples behind one capture's power in a band."""
    return float(samples * band_share / np.mean(window(samples) ** 4))


def squared_correlation(samples: int) -> tuple[Floats, Floats]:
    """Give distances in bins, and the squared share of two tones' cross term that each leaves."""
    points_a_bin = 8
    correlation = np.fft.rfft(window(samples) ** 2, points_a_bin * samples) / samples
    return np.arange(len(correlation)) / points_a_bin, np.abs(correlation) ** 2


def _around(centre: int, reach: int) -> slice:
    return slice(max(centre - reach, 0), centre + reach + 1)
