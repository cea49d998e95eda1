"""What a waveform does to the energies, in the simulator's terms, before any sounding."""

import math

import numpy as np

from airmean.channel.settings import BenchModel
from airmean.channel.timing import round_s
from airmean.core.units import Floats
from airmean.sdr import energies
from airmean.sdr.settings import Waveform
from airmean.sdr.subcarriers import (
    PILOT_FRACTION,
    SPACING_BINS,
    SubcarrierMap,
    TwoBands,
    subcarrier_map,
)
from airmean.sdr.tone_plan import back_off, max_power_mw
from airmean.sdr.waveform import FOLD_FRACTIONS

_BLUR_BINS = {"spread": 0.42, "shared": 0.5}  # Between two tones: rounding to bins, and drift.
_TYPICAL_HALF = 0.6  # Of the nodes. A listener is more often in the smaller half.
_TYPICAL_DELAY_SPREAD_NS = 20.0
_TESTS_PER_LINK = 4
# The cubic term of two tones at full power: 0.5 mW over the AD9361's OIP3 of +19 dBm at 2.4 GHz.
_TWO_TONE_COMPRESSION = 6.4e-3
_PHASE_NOISE_PER_HZ = 2e-9  # Near a tone: 0.9° RMS within 60 kHz, as between two Plutos at 2.9 GHz.

# The rest is fitted to the software air.
_IMAGE_JITTER = 6e-3  # Of one tone in a comb that lies on both sides, and so meets its I/Q image.
# A link's tilt changes between the two slots, for each dB by which people move it.
_JITTER_PER_DB, _FOLDED_JITTER_PER_DB = 4e-3, 1e-4
_PILOT_ERROR = 3e-3  # A pilot's few tones miss the gain of the whole band by so much.
_FOLDED_COMPRESSION = 1e-5  # What phase noise and distortion of higher orders leave.


def nominal_bench(
    waveform: Waveform,
    *,
    delay_spread_ns: float = _TYPICAL_DELAY_SPREAD_NS,
    movement_db: float = 0.0,
) -> BenchModel:
    """Describe typical radios on this waveform, in a room that moves by so much."""
    subcarriers, usual = subcarrier_map(waveform), BenchModel()
    samples, echoes = (
        energies.noise_samples(subcarriers),
        delay_spread_ns / _TYPICAL_DELAY_SPREAD_NS,
    )
    tones = subcarriers.copies if waveform.bins == 1 else waveform.bins
    if isinstance(subcarriers, TwoBands):
        sounded = usual.sounding_samples
        jitter = (
            movement_db * echoes * (_FOLDED_JITTER_PER_DB if subcarriers.folded else _JITTER_PER_DB)
        )
    else:
        sounded = 2 * waveform.size * samples * _TESTS_PER_LINK
        jitter = _IMAGE_JITTER / math.sqrt(tones) if np.ptp(subcarriers.bands_hz[0]) else 0.0
    # A window makes even a lone sender's bins beat with each other.
    own_beat = (_beat(subcarriers, np.zeros(1)).item() - 1) / (2 * waveform.bins)
    bent = _TWO_TONE_COMPRESSION / back_off(waveform) / (subcarriers.pairs * tones)
    return BenchModel(
        overlap=_overlap(subcarriers),
        noise_samples=max(samples, 1.0),
        noise_scale=energies.noise_scale(subcarriers),
        jitter=min(math.sqrt(usual.jitter**2 + jitter**2 + max(own_beat, 0.0)), 1.0),
        tilt=energies.tilt(subcarriers),
        compression=_FOLDED_COMPRESSION if subcarriers.folded else bent,
        sounding_samples=sounded,
        sounding_mw=max_power_mw(waveform) / 2,
        max_power_mw=max_power_mw(waveform),
        measures_links=energies.measures_links(subcarriers, waveform.most_senders),
        round_s=round_s(waveform.signal.samples),
        ripple=_ripple(subcarriers, delay_spread_ns * 1e-9) if waveform.size > 1 else 0.0,
        pilots=waveform.pilots,
        pilot_noise=_pilot_noise(waveform) if waveform.pilots else 0.0,
        pilot_error=_PILOT_ERROR if waveform.pilots else 0.0,
        waveform=_describe(waveform),
    )


def _describe(waveform: Waveform) -> str:
    """Name what a user chooses of a waveform, so that a sounding can say what it holds for."""
    return (
        f"{waveform.tones} tones, {waveform.size} pairs, {waveform.bins} bins, "
        f"{waveform.pilots} pilots, {waveform.back_off_db:g} dB of back-off"
    )


def _overlap(subcarriers: SubcarrierMap) -> float:
    """Give the mean squared correlation of two senders' signals, over a round's captures.

    Their tones are a whole number of steps apart, or none if tones are shared.
    """
    waveform, signal = subcarriers.waveform, subcarriers.waveform.signal
    senders = min(max(math.ceil(_TYPICAL_HALF * waveform.nodes), 2), max(waveform.most_senders, 2))
    steps, sigmas = (
        np.arange(1, senders if waveform.tones == "spread" else 2),
        np.linspace(-3, 3, 61),
    )
    step_bins = subcarriers.spread_hz / senders / signal.bin_hz * (waveform.tones == "spread")
    squared = _beat(subcarriers, steps[:, None] * step_bins + _BLUR_BINS[waveform.tones] * sigmas)
    weights = np.outer(senders - steps, np.exp(-(sigmas**2) / 2))
    tones = max(subcarriers.copies, waveform.bins)
    coinciding = float(np.square(FOLD_FRACTIONS).sum()) if subcarriers.folded else 1 / tones
    both = float(np.average(squared, weights=weights)) - _beat(subcarriers, np.zeros(1)).item() + 1
    # However far apart two tones lie in a cell, each beats with the other's phase noise.
    skirts = 2 * _PHASE_NOISE_PER_HZ * signal.bin_hz * subcarriers.window.waste
    return (max(both, 0.0) + skirts) * coinciding / (1 + subcarriers.swaps)


def _beat(subcarriers: SubcarrierMap, apart_bins: Floats) -> Floats:
    """Give the squared correlation of a tone with all those of a cell that is filled so far off."""
    fill = subcarriers.fill_bins
    lags = np.arange(1 - fill, fill)
    distances = np.abs(apart_bins[..., None] + lags)
    squared = np.interp(distances, *subcarriers.window.squared_correlation())
    return np.asarray(squared @ (1 - np.abs(lags) / fill))


def _pilot_noise(waveform: Waveform) -> float:
    """Give ``BenchModel.pilot_noise``. Only the noise in a pilot's own bins beats with it."""
    signal = waveform.signal
    waste = energies.separating_window(signal.samples, SPACING_BINS).waste
    return waste / 2 * signal.bin_hz / signal.band_hz / PILOT_FRACTION  # A round has two captures.


def _ripple(subcarriers: SubcarrierMap, delay_spread_s: float) -> float:
    """Give the relative scatter of a Rayleigh link's gain about its own mean over the band.

    An entry has a cell in each of ``copies`` stretches, and meets the mean of their gains.
    """
    cells_hz = subcarriers.centres_hz.ravel()
    centres_hz = cells_hz[:: max(len(cells_hz) // 64, 1)]
    correlation = 1 / (1 + 2j * np.pi * (centres_hz[:, None] - centres_hz) * delay_spread_s)
    values, vectors = np.linalg.eigh(correlation)
    draws = np.random.default_rng(0).standard_normal((len(values), 2 * 256)).view(complex)
    gain = np.abs((vectors * np.sqrt(np.maximum(values, 0))) @ draws) ** 2
    stretches = np.array_split(gain / gain.mean(axis=0), min(subcarriers.copies, len(gain)))
    variance = np.mean([each.var(axis=0) for each in stretches]) / subcarriers.copies
    return min(math.sqrt(variance), 1.0)
