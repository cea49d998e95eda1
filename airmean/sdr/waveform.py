"""What a node sends: two tones, placed so that no two senders' tones interfere."""

from collections.abc import Sequence

import numpy as np

from airmean.core.types import Complexes, Floats
from airmean.model.signal import SignalSettings


def place_in_band(index: int, nodes: int, *, seed: int, round_number: int) -> float:
    """Draw a node's place in the shared band for one round, from -1/2 to 1/2.

    Two tones within a few bins of each other beat too slowly for a capture to average. So all
    nodes draw the same shuffle of an even grid, and each takes its own point. No node owns a
    frequency, and no listener needs to know the draw.
    """
    rng = np.random.default_rng([seed, round_number, nodes])
    return float((rng.permutation(nodes)[index] + rng.random()) / nodes - 0.5)


def tone_pair_hz(signal: SignalSettings, place: float) -> tuple[float, float]:
    """Give the two frequencies for a place. They mirror, so a sloping gain sums to a constant."""
    low, high = signal.subcarriers_hz
    return low + place * signal.spread_hz, high - place * signal.spread_hz


def tones(
    signal: SignalSettings,
    frequencies_hz: Sequence[float],
    amplitudes: Floats,
    rng: np.random.Generator,
) -> Complexes:
    """Sum tones with random phases, each moved to the nearest frequency that repeats seamlessly."""
    bins = np.rint(np.asarray(frequencies_hz) * signal.samples / signal.sample_rate_hz).astype(int)
    spectrum = np.zeros(signal.samples, dtype=complex)
    spectrum[bins] = amplitudes * np.exp(2j * np.pi * rng.random(len(bins)))
    return np.fft.ifft(spectrum, norm="forward")
