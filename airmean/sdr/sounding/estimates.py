"""The arithmetic of a sounding: from energies and frequencies to gains, crystals and errors."""

from dataclasses import dataclass

import numpy as np

from airmean.core.bench_model import BenchModel
from airmean.core.types import Bools, Floats, Ints
from airmean.model.orders import MAX_CAPTURES
from airmean.model.signal import SignalSettings
from airmean.sdr import detector
from airmean.sdr.transceiver import CAPTURES_A_ROUND

PLACES = (-0.125, 0.375, -0.375, 0.125)
"""Each link is measured once at each of these places, since rounds use the whole band.

They are balanced about the middle and in time, so a slope over the band neither biases a gain
nor hides one that changes.
"""

_LEAST_JITTER = 1e-4  # What the 12-bit converters leave.
_DETECTION_SIGMAS = 3
_TYPICAL_DRIFT_PPM = 1.0  # Between two radios, from the sounding to the middle of a run.


@dataclass(frozen=True, eq=False)
class SoundedLinks:
    """Sounded gains.

    Attributes:
        gain: (listener, sender) 0 where a link is lost in the noise.
        uncertainty: (listener, sender) relative standard error.
        jitter: The relative scatter between repeated measurements that noise does not explain.
    """

    gain: Floats
    uncertainty: Floats
    jitter: float


def crystal_offsets_hz(heard_hz: Floats, heard: Bools) -> Floats:
    """Solve heard_hz[n, m] = offset[m] - offset[n] by least squares, over the links heard.

    Only differences show, so zero is put midway between the extremes: no radio is then further
    from it than one crystal can err.
    """
    both_ways = heard.astype(float) + heard.T
    laplacian = np.diag(both_ways.sum(axis=1)) - both_ways
    known_hz = np.where(heard, heard_hz, 0.0)
    offsets_hz = np.linalg.lstsq(laplacian, known_hz.sum(axis=0) - known_hz.sum(axis=1))[0]
    return np.asarray(offsets_hz - (offsets_hz.max() + offsets_hz.min()) / 2)


def captures_needed(snr: Floats, signal: SignalSettings) -> Ints:
    """Give (listener, sender) the captures to take at each place; 0 where ``snr`` is 0.

    A gain's error biases the mean less the more links there are to average over, so a large
    network, whose sounding is long anyway, aims lower.
    """
    aim = min(1e-4 * len(snr), 5e-3)
    wanted = _variance(np.maximum(snr, 1e-6), _capture_samples(signal)) / aim**2 / len(PLACES)
    return np.where(snr > 0, np.ceil(wanted).clip(1, MAX_CAPTURES), 0).astype(np.int64)


def links(
    energy_mw: Floats, noise_mw: Floats, captures: Ints, power_mw: float, signal: SignalSettings
) -> SoundedLinks:
    """Estimate the gains from (places, listener, sender) energies on one subcarrier."""
    snr_by_place = np.where(captures > 0, energy_mw / noise_mw[:, None] - 1, 0.0)
    snr = np.maximum(snr_by_place.mean(axis=0), 1e-6)
    expected = _variance(snr, np.maximum(captures, 1) * _capture_samples(signal))
    from_noise = expected / len(PLACES) + 1 / (snr**2 * _sounding_samples(signal))
    present = from_noise < 1 / _DETECTION_SIGMAS**2
    jitter = _LEAST_JITTER
    if present.any():
        excess = _scatter(snr_by_place) / snr**2 - expected
        weights = 1 / (expected + 1e-6) ** 2  # The strong links alone can show it.
        unexplained = np.average(excess[present], weights=weights[present])
        jitter = float(np.sqrt(np.clip(unexplained, _LEAST_JITTER**2, 1)))
    return SoundedLinks(
        np.where(present, snr * noise_mw[:, None] / (power_mw / 2), 0.0),
        np.where(present, np.sqrt(from_noise + jitter**2 / len(PLACES)), 0.0),
        jitter,
    )


def bench_model(
    found: SoundedLinks,
    noise_mw: Floats,
    power_mw: float,
    signal: SignalSettings,
    carrier_hz: float,
) -> BenchModel:
    """Describe these radios, on this waveform, in the simulator's terms."""
    snr = np.maximum(found.gain * (power_mw / 2) / noise_mw[:, None], 1e-6)
    # The model takes every link as sounded at full length; the rest goes into its floor.
    rest = np.maximum(found.uncertainty**2 - _variance(snr, _sounding_samples(signal)), 0)
    row_share = found.gain / np.maximum(found.gain.sum(axis=1, keepdims=True), 1e-300)
    return BenchModel(
        overlap=overlap(len(noise_mw), signal, _TYPICAL_DRIFT_PPM * 1e-6 * carrier_hz),
        noise_samples=CAPTURES_A_ROUND * _capture_samples(signal) / 2,
        jitter=found.jitter / CAPTURES_A_ROUND**0.5,
        sounding_samples=_sounding_samples(signal),
        gain_error=min(float(np.sqrt((rest * row_share).sum() / len(noise_mw))), 1.0),
        sounding_mw=power_mw / 2,
    )


def overlap(nodes: int, signal: SignalSettings, drift_hz: float) -> float:
    """Give the mean squared correlation of two senders' tones, over a round's captures.

    Their places are a whole number of grid steps apart, and drift blurs that distance.
    """
    bin_hz = signal.sample_rate_hz / signal.samples
    steps = np.arange(1, nodes)
    sigmas = np.linspace(-3, 3, 241)
    blur_hz = np.hypot(drift_hz, bin_hz / 2) * sigmas
    apart = np.abs(steps[:, None] * signal.spread_hz / nodes + blur_hz) / bin_hz
    squared = np.interp(apart, *detector.squared_correlation(signal.samples))
    weights = np.outer(nodes - steps, np.exp(-(sigmas**2) / 2))
    return float(np.average(squared, weights=weights)) / CAPTURES_A_ROUND


def _scatter(by_place: Floats) -> Floats:
    """Give the variance about a line over the places, whose slope both subcarriers share."""
    places = np.array(PLACES)
    along_slope = np.tensordot(places, by_place, 1) ** 2 / (places @ places)
    return np.asarray((len(places) * by_place.var(axis=0) - along_slope) / (len(places) - 2))


def _variance(snr: Floats, samples: Floats | float) -> Floats:
    """Give the relative variance of a signal's power, measured in known noise."""
    return np.asarray((2 / snr + 1 / snr**2) / samples)


def _capture_samples(signal: SignalSettings) -> float:
    """Count the independent noise samples in both bands of one capture."""
    return 2 * detector.noise_samples(signal.samples, signal.band_hz / signal.sample_rate_hz)


def _sounding_samples(signal: SignalSettings) -> float:
    return len(PLACES) * MAX_CAPTURES * _capture_samples(signal)
