"""From a listener's captures to a round's energies, its noise, and each sender's power.

The energies are sums over whole subcarriers, as in the paper. Senders are told apart only in
order to measure the links, and only after each pair's two subcarriers have been added up.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from airmean.core.units import Complexes, Floats, Ints
from airmean.sdr.commands import MeasurementReport, SlotAssignment
from airmean.sdr.detector import Periodogram, Window, periodogram
from airmean.sdr.subcarriers import LEAST_SPACING_BINS, SubcarrierMap, tones_hz

_FAR_APART_BINS = 40  # From here on, Tukey's window keeps senders apart too.
_BETAS = 6, 12
_SPUR = 8  # An empty stretch counts for at most so many times the median one.
_BURST = 2  # Noise that differs by more between two captures does not do so by chance.
_TYPICAL_TILT = 0.03  # A subcarrier's gain less its pair's mean, as a share of that mean.
_FOLDED_TILT = 0.005  # What is left of it once its slope has cancelled.


@dataclass(frozen=True, eq=False)
class Capture:
    """What one slot held. Powers are less the noise, and scaled as if a pair had all the power.

    Attributes:
        entries: (pairs,) the entry on each pair.
        signal_mw: (pairs, 2) the energies.
        noise_mw: In ``signal.band_hz``.
        by_sender_mw: (senders, pairs, 2), or (1, pairs, 2) if they cannot be told apart.
        variance: (senders,) of each one's power on a pair, averaged over the pairs.
        moment: (senders,) that power, times how far above their places the tones lay in Hz.
        peak: As a share of full scale, at ``rx_gain_db``.
        clipped: The captures dropped before this one.
    """

    entries: Ints
    signal_mw: Floats
    noise_mw: float
    by_sender_mw: Floats
    variance: Floats
    moment: Floats
    peak: float = 0.0
    rx_gain_db: int = 0
    clipped: int = 0


@dataclass(frozen=True, eq=False)
class Energies:
    """A round at one listener.

    Attributes:
        signal_mw: (size, 2) the energies less the noise, whose mean is the sum over the senders
            of gain times alpha times share. They stay with the node.
        report: What the controller is told.
    """

    signal_mw: Floats
    report: MeasurementReport


def measure(
    field: Complexes,
    subcarriers: SubcarrierMap,
    seed: int,
    assignment: SlotAssignment,
    *,
    apart: bool,
    own_hz: Callable[[Floats], Floats],
) -> Capture:
    """Measure one capture.

    Args:
        field: The samples, in sqrt(mW).
        apart: Whether the senders kept to places of their own.
        own_hz: Turns the network's frequencies into this radio's.
    """
    signal, slot = subcarriers.waveform.signal, subcarriers.arrange(seed, assignment)
    spectrum = periodogram(field, signal.sample_rate_hz, subcarriers.beta)
    empty_hz, centres_hz = own_hz(slot.empty_hz), own_hz(slot.centres_hz)
    density = _noise_density(spectrum, empty_hz)
    low_hz, high_hz = centres_hz - subcarriers.width_hz / 2, centres_hz + subcarriers.width_hz / 2
    energy_mw = spectrum.between(low_hz, high_hz) - density * subcarriers.width_hz
    noise_mw = density * signal.band_hz

    tone_offsets_hz, senders = (
        subcarriers.tone_offsets_hz(seed, assignment, apart=apart),
        len(assignment.senders),
    )
    step_hz = subcarriers.spread_hz / senders
    window, leak = Window(signal.samples, subcarriers.beta), 0.0
    reach_hz = (subcarriers.width_hz - subcarriers.spread_hz * (subcarriers.beta is None)) / 2
    if senders > 1 and apart and tells_apart(subcarriers, senders):
        reach_hz = min(reach_hz, step_hz / 2)
        window = link_window(subcarriers, senders)
        leak = window.leak(step_hz / signal.bin_hz)
        if window.beta != subcarriers.beta:
            spectrum = periodogram(field, signal.sample_rate_hz, window.beta)
            density = _noise_density(spectrum, empty_hz)
    else:
        reach_hz += np.ptp(tone_offsets_hz) / 2
        tone_offsets_hz = tone_offsets_hz.mean(keepdims=True)
    at_hz = tones_hz(centres_hz, tone_offsets_hz)
    low_hz, high_hz = at_hz - reach_hz, at_hz + reach_hz
    power = spectrum.between(low_hz, high_hz)
    moment = spectrum.moment(low_hz, high_hz) - at_hz * power
    power -= density * 2 * reach_hz

    # The noise beats with the tones, scatters by itself, and is itself an estimate.
    each_mw = np.maximum(power.sum(axis=(1, 2)), 0)
    bin_mw, bins = density * signal.bin_hz, 4 * len(centres_hz) * reach_hz / signal.bin_hz
    empty_bins = float((empty_hz[1] - empty_hz[0]).sum()) / signal.bin_hz
    variance = window.waste * bin_mw * (2 * each_mw + bin_mw * bins * (1 + bins / empty_bins))
    leaked_mw = leak * (each_mw.sum() - each_mw)
    variance += leaked_mw * (leaked_mw + each_mw / len(centres_hz) / senders)
    if subcarriers.folded:
        energy_mw, power = energy_mw.sum(axis=0, keepdims=True), power.sum(axis=1, keepdims=True)
    return Capture(
        entries=slot.entries[: subcarriers.pairs],
        signal_mw=subcarriers.pairs * energy_mw,
        noise_mw=noise_mw,
        by_sender_mw=subcarriers.pairs * power,
        variance=variance,
        moment=moment.sum(axis=(1, 2)),
    )


def tells_apart(subcarriers: SubcarrierMap, senders: int) -> bool:
    """Tell whether a listener can measure each of so many senders that keep apart."""
    least_hz = LEAST_SPACING_BINS * subcarriers.waveform.signal.bin_hz
    return senders == 1 or subcarriers.spread_hz / senders >= least_hz * (1 - 1e-9)


def measures_links(subcarriers: SubcarrierMap, senders: int) -> bool:
    """Tell whether a round with so many senders gives each one's gain."""
    return subcarriers.waveform.tones == "spread" and tells_apart(subcarriers, senders)


def link_window(subcarriers: SubcarrierMap, senders: int) -> Window:
    """Choose the taper that wastes least while it keeps so many senders apart."""
    signal = subcarriers.waveform.signal
    step_bins = subcarriers.spread_hz / senders / signal.bin_hz
    if subcarriers.beta is not None or step_bins >= _FAR_APART_BINS:
        return Window(signal.samples, subcarriers.beta)
    # A main lobe reaches about beta / pi bins, and a tone lies up to half a bin off its place.
    beta = round(math.pi * (step_bins - 1) / 2)
    return Window(signal.samples, float(min(max(beta, _BETAS[0]), _BETAS[1])))


def average(captures: Sequence[Capture]) -> Capture:
    """Merge captures of one slot."""
    count, last = len(captures), captures[-1]
    return Capture(
        last.entries,
        np.sum([each.signal_mw for each in captures], axis=0) / count,
        sum(each.noise_mw for each in captures) / count,
        np.sum([each.by_sender_mw for each in captures], axis=0) / count,
        np.sum([each.variance for each in captures], axis=0) / count**2,
        np.sum([each.moment for each in captures], axis=0) / count,
        max(_peak_at(each, last.rx_gain_db) for each in captures),
        last.rx_gain_db,
        sum(each.clipped for each in captures),
    )


def merge(subcarriers: SubcarrierMap, first: Capture, second: Capture) -> Energies:
    """Merge a listener's two slots of a round."""
    size = subcarriers.waveform.size
    if subcarriers.swaps:
        weight, noise_mw = _weigh(subcarriers, first, second)
        weights = weight, 1 - weight
        signal_mw = np.empty((size, 2))
        signal_mw[first.entries] = weight * first.signal_mw + (1 - weight) * second.signal_mw
    else:
        weights = (subcarriers.pairs / size,) * 2
        noise_mw = (first.noise_mw + second.noise_mw) / 2
        signal_mw = np.empty((2 * subcarriers.pairs, 2))
        signal_mw[first.entries], signal_mw[second.entries] = first.signal_mw, second.signal_mw
    one, two = weights
    by_sender_mw = one * first.by_sender_mw + two * second.by_sender_mw
    power_mw = by_sender_mw.sum(axis=(1, 2)) / subcarriers.pairs
    error_mw = np.sqrt(one**2 * first.variance + two**2 * second.variance)
    moment = one * first.moment + two * second.moment
    offset_hz = moment / np.maximum(power_mw, np.maximum(error_mw, 1e-300))
    report = MeasurementReport(
        noise_mw=noise_mw,
        peak=max(_peak_at(first, second.rx_gain_db), second.peak),
        rx_gain_db=second.rx_gain_db,
        clipped=first.clipped + second.clipped,
        power_mw=tuple(power_mw.tolist()),
        error_mw=tuple(error_mw.tolist()),
        offset_hz=tuple(offset_hz.clip(-subcarriers.width_hz, subcarriers.width_hz).tolist()),
    )
    return Energies(signal_mw[:size], report)


def ripple(subcarriers: SubcarrierMap, capture: Capture) -> float:
    """Give the relative scatter of the gains over the entries, from a slot of equal shares.

    The two subcarriers of a pair share their gain and not their noise, so it is their covariance.
    """
    power = capture.by_sender_mw[:, capture.entries < subcarriers.waveform.size]
    if not power.size:
        return 0.0
    mean = power.mean(axis=1, keepdims=True)
    covariance = (power - mean).prod(axis=2).mean(axis=1).sum()
    return min(math.sqrt(max(covariance, 0) / max(mean.prod(axis=2).sum(), 1e-300)), 10.0)


def tilt(subcarriers: SubcarrierMap) -> float:
    """Give the share by which an energy of one capture alone typically errs, lacking the swap."""
    return (
        0.0
        if subcarriers.waveform.size > 1
        else _FOLDED_TILT
        if subcarriers.folded
        else _TYPICAL_TILT
    )


def noise_samples(subcarriers: SubcarrierMap) -> float:
    """Count the independent noise samples behind one energy of one round."""
    signal = subcarriers.waveform.signal
    bins = noise_width_hz(subcarriers) / signal.bin_hz
    return (2 if subcarriers.swaps else 1) * bins / Window(signal.samples, subcarriers.beta).waste


def noise_scale(subcarriers: SubcarrierMap) -> float:
    """Give the noise in one energy, over the noise in ``signal.band_hz``."""
    return subcarriers.pairs * noise_width_hz(subcarriers) / subcarriers.waveform.signal.band_hz


def noise_width_hz(subcarriers: SubcarrierMap) -> float:
    """Give the band whose noise an energy carries. One number's noise estimate adds its edges."""
    return (
        subcarriers.waveform.signal.band_hz
        if subcarriers.waveform.size == 1
        else subcarriers.width_hz
    )


def _noise_density(spectrum: Periodogram, empty_hz: Floats) -> float:
    widths_hz = empty_hz[1] - empty_hz[0]
    densities = spectrum.between(*empty_hz) / widths_hz
    median = np.sort(densities)[len(densities) // 2]
    return max(float(np.minimum(densities, _SPUR * median) @ widths_hz / widths_hz.sum()), 0.0)


def _weigh(subcarriers: SubcarrierMap, first: Capture, second: Capture) -> tuple[float, float]:
    """Give the first capture's weight, and the steady noise that would do as much harm.

    Equal weights cancel the gain difference within a pair. So a capture that a burst has hit
    loses weight only as far as its noise outweighs that difference.
    """
    noises_mw = first.noise_mw, second.noise_mw
    if max(noises_mw) <= _BURST * min(noises_mw):
        return 0.5, sum(noises_mw) / 2
    quiet = first if first.noise_mw < second.noise_mw else second
    signal_mw, scale = max(float(quiet.signal_mw.mean()), 0.0), noise_scale(subcarriers)
    samples = noise_samples(subcarriers) / 2
    one, two = ((2 * signal_mw + scale * mw) * scale * mw / samples for mw in noises_mw)
    tilted = (tilt(subcarriers) * signal_mw) ** 2
    weight = (two + 2 * tilted) / (one + two + 4 * tilted)
    variance = weight**2 * one + (1 - weight) ** 2 * two + (2 * weight - 1) ** 2 * tilted
    return weight, (math.sqrt(signal_mw**2 + 2 * samples * variance) - signal_mw) / scale


def _peak_at(capture: Capture, rx_gain_db: int) -> float:
    return min(float(capture.peak * 10 ** ((rx_gain_db - capture.rx_gain_db) / 20)), 2.0)
