"""From a listener's captures to a round's energies, its noise, and each sender's power.

The energies are sums over whole subcarriers, as in the paper. Senders are told apart only in
order to measure the links, and only after each pair's two subcarriers have been added up.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from airmean.core.units import Complexes, Floats, Ints
from airmean.sdr.commands import Hearing, Turn
from airmean.sdr.detector import Periodogram, Window, periodogram
from airmean.sdr.subcarriers import LEAST_PLACE_BINS, Layout, tones_hz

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
class Heard:
    """A round at one listener.

    Attributes:
        signal_mw: (size, 2) the energies less the noise, whose mean is the sum over the senders
            of gain times alpha times share. They stay with the node.
        report: What the controller is told.
    """

    signal_mw: Floats
    report: Hearing


def measure(
    field: Complexes,
    layout: Layout,
    seed: int,
    turn: Turn,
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
    signal, slot = layout.waveform.signal, layout.arrange(seed, turn)
    spectrum = periodogram(field, signal.sample_rate_hz, layout.beta)
    empty_hz, centres_hz = own_hz(slot.empty_hz), own_hz(slot.centres_hz)
    density = _noise_density(spectrum, empty_hz)
    low_hz, high_hz = centres_hz - layout.width_hz / 2, centres_hz + layout.width_hz / 2
    energy_mw = spectrum.between(low_hz, high_hz) - density * layout.width_hz
    noise_mw = density * signal.band_hz

    places_hz, senders = layout.places_hz(seed, turn, apart=apart), len(turn.senders)
    step_hz = layout.spread_hz / senders
    window, leak = Window(signal.samples, layout.beta), 0.0
    reach_hz = (layout.width_hz - layout.spread_hz * (layout.beta is None)) / 2
    if senders > 1 and apart and tells_apart(layout, senders):
        reach_hz = min(reach_hz, step_hz / 2)
        window = link_window(layout, senders)
        leak = window.leak(step_hz / signal.bin_hz)
        if window.beta != layout.beta:
            spectrum = periodogram(field, signal.sample_rate_hz, window.beta)
            density = _noise_density(spectrum, empty_hz)
    else:
        reach_hz += np.ptp(places_hz) / 2
        places_hz = places_hz.mean(keepdims=True)
    at_hz = tones_hz(centres_hz, places_hz)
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
    if layout.folded:
        energy_mw, power = energy_mw.sum(axis=0, keepdims=True), power.sum(axis=1, keepdims=True)
    return Capture(
        entries=slot.entries[: layout.pairs],
        signal_mw=layout.pairs * energy_mw,
        noise_mw=noise_mw,
        by_sender_mw=layout.pairs * power,
        variance=variance,
        moment=moment.sum(axis=(1, 2)),
    )


def tells_apart(layout: Layout, senders: int) -> bool:
    """Tell whether a listener can measure each of so many senders that keep apart."""
    least_hz = LEAST_PLACE_BINS * layout.waveform.signal.bin_hz
    return senders == 1 or layout.spread_hz / senders >= least_hz * (1 - 1e-9)


def measures_links(layout: Layout, senders: int) -> bool:
    """Tell whether a round with so many senders gives each one's gain."""
    return layout.waveform.tones == "spread" and tells_apart(layout, senders)


def link_window(layout: Layout, senders: int) -> Window:
    """Choose the taper that wastes least while it keeps so many senders apart."""
    signal = layout.waveform.signal
    step_bins = layout.spread_hz / senders / signal.bin_hz
    if layout.beta is not None or step_bins >= _FAR_APART_BINS:
        return Window(signal.samples, layout.beta)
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


def merge(layout: Layout, first: Capture, second: Capture) -> Heard:
    """Merge a listener's two slots of a round."""
    size = layout.waveform.size
    if layout.swaps:
        weight, noise_mw = _weigh(layout, first, second)
        weights = weight, 1 - weight
        signal_mw = np.empty((size, 2))
        signal_mw[first.entries] = weight * first.signal_mw + (1 - weight) * second.signal_mw
    else:
        weights = (layout.pairs / size,) * 2
        noise_mw = (first.noise_mw + second.noise_mw) / 2
        signal_mw = np.empty((2 * layout.pairs, 2))
        signal_mw[first.entries], signal_mw[second.entries] = first.signal_mw, second.signal_mw
    one, two = weights
    by_sender_mw = one * first.by_sender_mw + two * second.by_sender_mw
    power_mw = by_sender_mw.sum(axis=(1, 2)) / layout.pairs
    error_mw = np.sqrt(one**2 * first.variance + two**2 * second.variance)
    moment = one * first.moment + two * second.moment
    offset_hz = moment / np.maximum(power_mw, np.maximum(error_mw, 1e-300))
    report = Hearing(
        noise_mw=noise_mw,
        peak=max(_peak_at(first, second.rx_gain_db), second.peak),
        rx_gain_db=second.rx_gain_db,
        clipped=first.clipped + second.clipped,
        power_mw=tuple(power_mw.tolist()),
        error_mw=tuple(error_mw.tolist()),
        offset_hz=tuple(offset_hz.clip(-layout.width_hz, layout.width_hz).tolist()),
    )
    return Heard(signal_mw[:size], report)


def ripple(layout: Layout, capture: Capture) -> float:
    """Give the relative scatter of the gains over the entries, from a slot of equal shares.

    The two subcarriers of a pair share their gain and not their noise, so it is their covariance.
    """
    power = capture.by_sender_mw[:, capture.entries < layout.waveform.size]
    if not power.size:
        return 0.0
    mean = power.mean(axis=1, keepdims=True)
    covariance = (power - mean).prod(axis=2).mean(axis=1).sum()
    return min(math.sqrt(max(covariance, 0) / max(mean.prod(axis=2).sum(), 1e-300)), 10.0)


def tilt(layout: Layout) -> float:
    """Give the share by which an energy of one capture alone typically errs, lacking the swap."""
    return 0.0 if layout.waveform.size > 1 else _FOLDED_TILT if layout.folded else _TYPICAL_TILT


def noise_samples(layout: Layout) -> float:
    """Count the independent noise samples behind one energy of one round."""
    signal = layout.waveform.signal
    bins = noise_width_hz(layout) / signal.bin_hz
    return (2 if layout.swaps else 1) * bins / Window(signal.samples, layout.beta).waste


def noise_scale(layout: Layout) -> float:
    """Give the noise in one energy, over the noise in ``signal.band_hz``."""
    return layout.pairs * noise_width_hz(layout) / layout.waveform.signal.band_hz


def noise_width_hz(layout: Layout) -> float:
    """Give the band whose noise an energy carries. One number's noise estimate adds its edges."""
    return layout.waveform.signal.band_hz if layout.waveform.size == 1 else layout.width_hz


def _noise_density(spectrum: Periodogram, empty_hz: Floats) -> float:
    widths_hz = empty_hz[1] - empty_hz[0]
    densities = spectrum.between(*empty_hz) / widths_hz
    median = np.sort(densities)[len(densities) // 2]
    return max(float(np.minimum(densities, _SPUR * median) @ widths_hz / widths_hz.sum()), 0.0)


def _weigh(layout: Layout, first: Capture, second: Capture) -> tuple[float, float]:
    """Give the first capture's weight, and the steady noise that would do as much harm.

    Equal weights cancel the gain difference within a pair. So a capture that a burst has hit
    loses weight only as far as its noise outweighs that difference.
    """
    noises_mw = first.noise_mw, second.noise_mw
    if max(noises_mw) <= _BURST * min(noises_mw):
        return 0.5, sum(noises_mw) / 2
    quiet = first if first.noise_mw < second.noise_mw else second
    signal_mw, scale = max(float(quiet.signal_mw.mean()), 0.0), noise_scale(layout)
    samples = noise_samples(layout) / 2
    one, two = ((2 * signal_mw + scale * mw) * scale * mw / samples for mw in noises_mw)
    tilted = (tilt(layout) * signal_mw) ** 2
    weight = (two + 2 * tilted) / (one + two + 4 * tilted)
    variance = weight**2 * one + (1 - weight) ** 2 * two + (2 * weight - 1) ** 2 * tilted
    return weight, (math.sqrt(signal_mw**2 + 2 * samples * variance) - signal_mw) / scale


def _peak_at(capture: Capture, rx_gain_db: int) -> float:
    return min(float(capture.peak * 10 ** ((rx_gain_db - capture.rx_gain_db) / 20)), 2.0)
