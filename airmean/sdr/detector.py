"""What a listener makes of a capture: the power in bands, or the one tone in a band."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airmean.core.units import Complexes, Floats

_LEAST_LEAK = 1e-8  # A 12-bit DAC's own spurs.
_TUKEY_TAIL, _KAISER_TAIL = 10, 10  # Fitted to the windows' spectra, to the order of magnitude.
_FALSE_ALARMS = 1e-8  # The chance that noise alone passes for a tone.
_LEAST_SNR = 0.25  # In the band searched. Real background is dotted with fainter lines.
_LOBE_BINS = 5  # On each side of a tone.
_FLOOR_BINS = 200  # On each side of a tone. Real noise is white only locally.


@dataclass(frozen=True)
class Tone:
    """A spectral line, with its power in the square of the samples' unit."""

    frequency_hz: float
    power: float


@dataclass(frozen=True, eq=False)
class Periodogram:
    """A capture's power by frequency.

    Attributes:
        power: (bins,) from the lowest frequency up. It sums to the mean power.
    """

    power: Floats
    sample_rate_hz: float

    @property
    def frequency_hz(self) -> Floats:
        """(bins,) each bin's frequency."""
        return _grid_hz(len(self.power), self.sample_rate_hz)[0]

    def between(self, low_hz: ArrayLike, high_hz: ArrayLike) -> Floats:
        """Sum the power in each of many bands. A bin that an edge cuts counts in part."""
        return self._sum(self._sums, low_hz, high_hz)

    def moment(self, low_hz: ArrayLike, high_hz: ArrayLike) -> Floats:
        """Sum the power times its frequency, in each of many bands."""
        return self._sum(_running_sum(self.power * self.frequency_hz), low_hz, high_hz)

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

    @cached_property
    def _sums(self) -> Floats:
        return _running_sum(self.power)

    def _sum(self, sums: Floats, low_hz: ArrayLike, high_hz: ArrayLike) -> Floats:
        edges_hz = _grid_hz(len(self.power), self.sample_rate_hz)[1]
        low, high = np.interp(np.array([low_hz, high_hz], dtype=float), edges_hz, sums)
        return np.asarray(high - low)

    def _bins(self, low_hz: float, high_hz: float) -> slice:
        size = len(self.power)
        start = size // 2 + round(low_hz * size / self.sample_rate_hz)
        stop = start + round((high_hz - low_hz) * size / self.sample_rate_hz)
        return slice(max(start, 0), min(stop, size))


@dataclass(frozen=True)
class Window:
    """Kaiser's window for a ``beta``, which keeps near tones apart, or else Tukey's.

    Attributes:
        taper: The fraction of Tukey's window that is not flat. Hann's has 1. Half of that keeps
            leakage out of a band, and wastes far fewer samples.
    """

    samples: int
    beta: float | None = None
    taper: float = 0.5

    @property
    def shape(self) -> Floats:
        """(samples,) with a mean square of 1."""
        return _shape(self)[0]

    @property
    def waste(self) -> float:
        """How many times noisier a band's power is than with no taper."""
        return _shape(self)[1]

    def leak(self, apart_bins: float) -> float:
        """Estimate the fraction of a tone's power that lies nearer to a tone so many bins away."""
        if self.beta is None:
            return _LEAST_LEAK + _TUKEY_TAIL / apart_bins**5
        # The main lobe is nearly Gaussian, and the side lobes fall exponentially with beta.
        main_lobe = math.erfc(math.pi * (apart_bins / 2 - 0.5) / math.sqrt(self.beta)) / 2
        return _LEAST_LEAK + main_lobe + _KAISER_TAIL * math.exp(-2 * self.beta)

    def squared_correlation(self) -> tuple[Floats, Floats]:
        """Give distances in bins, and the squared part of two tones' cross term each leaves."""
        samples, points_per_bin = min(self.samples, 1024), 8
        squared = replace(self, samples=samples).shape ** 2
        correlation = np.fft.rfft(squared, points_per_bin * samples) / samples
        return np.arange(len(correlation)) / points_per_bin, np.abs(correlation) ** 2


def periodogram(
    samples: Complexes, sample_rate_hz: float, window: Window | None = None
) -> Periodogram:
    """Window a capture and take its power spectrum."""
    tapered = samples.astype(np.complex64)  # It is far finer than the converters, and faster.
    tapered *= _centring_taper(window or Window(len(samples)))
    amplitudes = np.abs(np.fft.fft(tapered, norm="forward"))
    return Periodogram(np.square(amplitudes, dtype=float), sample_rate_hz)


@lru_cache(maxsize=16)
def _centring_taper(window: Window) -> NDArray[np.complex64]:
    """Give a window that also shifts the spectrum, so that the lowest frequency comes first."""
    turns = np.arange(window.samples) * (window.samples // 2) % window.samples / window.samples
    return np.asarray(window.shape * np.exp(2j * np.pi * turns), np.complex64)


def _running_sum(terms: Floats) -> Floats:
    sums = np.zeros(len(terms) + 1)
    np.cumsum(terms, out=sums[1:])
    return sums


@lru_cache(maxsize=4)
def _grid_hz(bins: int, sample_rate_hz: float) -> tuple[Floats, Floats]:
    """Give the bins' centres and their edges."""
    edges_hz = (np.arange(bins + 1) - bins // 2 - 0.5) * (sample_rate_hz / bins)
    return edges_hz[:-1] + sample_rate_hz / bins / 2, edges_hz


@lru_cache(maxsize=16)
def _shape(window: Window) -> tuple[Floats, float]:
    if window.beta is None:
        from_edge = 0.5 - np.abs((np.arange(window.samples) + 0.5) / window.samples - 0.5)
        shape = np.sin(np.pi * np.minimum(from_edge / window.taper, 0.5)) ** 2
    else:
        shape = np.kaiser(window.samples, window.beta)
    shape = shape / np.sqrt(np.mean(shape**2))
    return shape, float(np.mean(shape**4))


def _around(centre: int, reach: int) -> slice:
    return slice(max(centre - reach, 0), centre + reach + 1)
