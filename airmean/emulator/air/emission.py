"""One waveform on the air, and how it looks to a receiver with its own rate and tuning."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airmean.model.signal import SignalSettings

Field = NDArray[np.complex64]
"""Samples on the air. Single precision is 70 dB finer than the converters."""

_OVERSAMPLED = 2**20  # Between unequal rates, interpolate within about this many points.


class Tunings(NamedTuple):
    """How a sender and a receiver are tuned. ``offset_hz`` is one's carrier less the other's."""

    tx_rate_hz: float
    rx_rate_hz: float
    offset_hz: float


class Emission:
    """What a DAC plays, with full scale at 1.

    Args:
        start: Where in a cyclic waveform the listeners come in. None plays it once, from its
            beginning, to each listener.
        junk: Heard in place of the first samples.
    """

    def __init__(
        self, waveform: Field, signal: SignalSettings, *, start: int | None, junk: Field
    ) -> None:
        self._spectrum = np.fft.fft(waveform, norm="forward")
        self._signal = signal
        self._start = start
        self._junk = junk
        # All listeners of a slot ask for the same, so the last answers are kept.
        self._shaped: tuple[Tunings, Field] | None = None
        self._heard: tuple[tuple[Tunings, int, int], Field] | None = None

    def heard(self, tunings: Tunings, first: int, count: int) -> Field:
        """Give a stretch as a receiver hears it, ``first`` samples after it came in.

        Returns:
            (3, count) the waveform, what a tilt of 1 between the subcarriers adds to it, and the
            bare carrier. A link mixes the three. The array is shared: do not change it.
        """
        if self._shaped is None or self._shaped[0] != tunings:
            self._shaped = tunings, self._shape(tunings)
        if self._heard is None or self._heard[0] != (tunings, first, count):
            carrier = phasor(tunings.offset_hz / tunings.rx_rate_hz, count)
            stretch = self._cut(self._shaped[1], tunings, first, count)
            self._heard = (tunings, first, count), np.vstack([stretch * carrier, carrier])
        return self._heard[1]

    def _shape(self, tunings: Tunings) -> Field:
        """Filter one period as the receiver would, and oversample it if the rates differ."""
        length = len(self._spectrum)
        heard_hz = (np.fft.fftfreq(length, 1 / tunings.tx_rate_hz) + tunings.offset_hz).astype(
            np.float32
        )
        passed = self._spectrum * (np.abs(heard_hz) <= tunings.rx_rate_hz / 2)
        # A faint echo makes such a ripple: -1 at the lower subcarrier and 1 at the upper.
        low_hz, high_hz = self._signal.subcarriers_hz
        ripple = np.sin(np.pi * (heard_hz - self._signal.centre_hz) / (high_hz - low_hz))
        spectra = np.stack([passed, passed * ripple])
        if tunings.tx_rate_hz != tunings.rx_rate_hz:
            padding = (min(max(_OVERSAMPLED // length, 4), 64) - 1) * length
            halves = np.split(spectra, [(length + 1) // 2], axis=1)
            spectra = np.hstack([halves[0], np.zeros((2, padding), np.complex64), halves[1]])
        return np.asarray(np.fft.ifft(spectra, norm="forward"), dtype=np.complex64)

    def _cut(self, shaped: Field, tunings: Tunings, first: int, count: int) -> Field:
        length, size = len(self._spectrum), shaped.shape[1]
        stride = tunings.tx_rate_hz / tunings.rx_rate_hz
        if stride == 1:
            stretch = _cycle(shaped, (first + (self._start or 0)) % size, count)
        else:
            position = (first + np.arange(count)) * stride + (self._start or 0)
            whole, part = np.divmod(position * (size / length), 1)
            below, above = (shaped[:, (whole.astype(int) + step) % size] for step in (0, 1))
            stretch = (below + (above - below) * part).astype(np.complex64)
        if self._start is None:
            stretch[:, max(round(length / stride) - first, 0) :] = 0
        junk = self._junk[first : first + count]
        stretch[0, : len(junk)] = junk
        return stretch


@lru_cache(maxsize=256)
def _short_phasor(cycles_a_sample: float, count: int) -> Field:
    # The outer product of two short exponentials costs a tenth of one long one.
    turn = 2j * np.pi * cycles_a_sample
    coarse, fine = np.exp(turn * np.arange(0, count, 64)), np.exp(turn * np.arange(64))
    return np.outer(coarse.astype(np.complex64), fine.astype(np.complex64)).ravel()[:count]


def phasor(cycles_a_sample: float, count: int) -> Field:
    """Give exp(2 pi j f n) for n = 0 to count - 1. The array may be shared: do not change it."""
    make = _short_phasor if count <= 2**14 else _short_phasor.__wrapped__
    return make(cycles_a_sample, count)


def _cycle(rows: Field, first: int, count: int) -> Field:
    """Copy ``count`` columns from ``first`` on, wrapping around as often as that takes."""
    head = rows[:, first : first + count]
    repeats, rest = divmod(count - head.shape[1], rows.shape[1])
    return np.concatenate([head, *[rows] * repeats, rows[:, :rest]], axis=1)
