"""What a waveform does to the energies, in the simulator's terms, before any sounding."""

import math

import numpy as np

from airmean.channel.settings import BenchModel
from airmean.channel.timing import round_s
from airmean.sdr import energies
from airmean.sdr.detector import Window
from airmean.sdr.settings import Waveform
from airmean.sdr.subcarriers import SubcarrierMap, subcarrier_map
from airmean.sdr.tone_plan import max_power_mw

_BLUR_BINS = {"spread": 0.42, "shared": 0.5}  # Between two tones: rounding to bins, and drift.
_TYPICAL_DELAY_SPREAD_NS = 20.0
_IMAGE_JITTER = 6e-3  # Of a vector on both sides of the carrier, which meets its I/Q image.
# A link's tilt changes between the two slots as people move. Both are fitted to the software air.
_JITTER_PER_DB, _FOLDED_JITTER_PER_DB = 4e-3, 3e-4
_TESTS_PER_LINK = 4


def nominal_bench(
    waveform: Waveform,
    *,
    delay_spread_ns: float = _TYPICAL_DELAY_SPREAD_NS,
    movement_db: float = 0.0,
) -> BenchModel:
    """Describe typical radios on this waveform, in a room that moves by so much."""
    subcarriers, usual = subcarrier_map(waveform), BenchModel()
    vector, samples = waveform.size > 1, energies.noise_samples(subcarriers)
    sounded = 2 * waveform.size * samples * _TESTS_PER_LINK if vector else usual.sounding_samples
    if vector:
        jitter = _IMAGE_JITTER if np.ptp(subcarriers.bands_hz[0]) else usual.jitter
    else:
        moved = movement_db * (_FOLDED_JITTER_PER_DB if subcarriers.folded else _JITTER_PER_DB)
        jitter = math.hypot(usual.jitter, moved * delay_spread_ns / _TYPICAL_DELAY_SPREAD_NS)
    return BenchModel(
        overlap=overlap(subcarriers),
        noise_samples=max(samples, 1.0),
        noise_scale=energies.noise_scale(subcarriers),
        jitter=min(jitter, 1.0),
        tilt=energies.tilt(subcarriers),
        sounding_samples=sounded,
        sounding_mw=max_power_mw(waveform) / 2,
        max_power_mw=max_power_mw(waveform),
        measures_links=energies.measures_links(subcarriers, waveform.most_senders),
        round_s=round_s(waveform.signal.samples),
        ripple=_ripple(subcarriers, delay_spread_ns * 1e-9) if vector else 0.0,
    )


def overlap(subcarriers: SubcarrierMap) -> float:
    """Give the mean squared correlation of two senders' tones, over a round's captures.

    Their places are a whole number of steps apart, or none if tones are shared.
    """
    waveform, signal = subcarriers.waveform, subcarriers.waveform.signal
    senders = min(max(math.ceil(0.6 * waveform.nodes), 2), max(waveform.most_senders, 2))
    steps, sigmas = np.arange(1, senders), np.linspace(-3, 3, 61)
    step_bins = subcarriers.spread_hz / senders / signal.bin_hz * (waveform.tones == "spread")
    apart = np.abs(steps[:, None] * step_bins + _BLUR_BINS[waveform.tones] * sigmas)
    squared = np.interp(apart, *Window(signal.samples, subcarriers.beta).squared_correlation())
    weights = np.outer(senders - steps, np.exp(-(sigmas**2) / 2))
    return (
        float(np.average(squared, weights=weights))
        / (1 + subcarriers.swaps)
        / (1 + subcarriers.folded)
    )


def _ripple(subcarriers: SubcarrierMap, delay_spread_s: float) -> float:
    """Give the relative scatter of a Rayleigh link's gain about its own mean over the band."""
    centres_hz = subcarriers.centres_hz[:: max(len(subcarriers.centres_hz) // 64, 1), 0]
    apart_hz = centres_hz[:, None] - centres_hz
    correlation = 1 / (1 + 2j * np.pi * apart_hz * delay_spread_s)
    values, vectors = np.linalg.eigh(correlation)
    draws = np.random.default_rng(0).standard_normal((len(values), 2 * 256)).view(complex)
    gain = np.abs((vectors * np.sqrt(np.maximum(values, 0))) @ draws) ** 2
    return min(float(np.sqrt(np.mean((gain / gain.mean(axis=0) - 1) ** 2))), 1.0)
