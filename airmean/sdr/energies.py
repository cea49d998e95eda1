"""From a listener's captures to a round's energies, its noise, and each sender's power.

The energies are sums over whole subcarriers, as in the paper. Senders are told apart only in
order to measure the links: by their pilots, or by their tones with each pair added up.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airmean.core.units import Complexes, Floats, Ints
from airmean.planning.live_weights import pilot_turns
from airmean.sdr.commands import MeasurementReport, SlotAssignment
from airmean.sdr.detector import Periodogram, Window, periodogram
from airmean.sdr.subcarriers import (
    LEAST_SPACING_BINS,
    PILOT_FRACTION,
    SKIRT_BINS,
    SPACING_BINS,
    BlockComb,
    SubcarrierMap,
    TwoBands,
)

_FAR_APART_BINS = 40  # From here on, the window of two bands keeps senders apart too.
_BETAS = 6, 12
_SPUR = 8  # An empty stretch counts for at most so many times the median one.
_BURST = 2  # Noise that differs by more between two captures does not do so by chance.
_PLAIN_TILT = 0.03  # A band's gain less the mean of both, over that mean, in measured rooms.
_FOLDED_TILT = 0.005  # What the software air leaves of it once its slope has cancelled.
_MOST_SKIRT = 2e-3  # Of all the power heard, in one cell: phase noise of about 5° RMS.
_CHANCE_SIGMAS, _CLEAR_SIGMAS = 8, 30
_TINY_MW = 1e-150  # Its square is still above 0.


@dataclass(frozen=True, eq=False)
class Capture:
    """What one slot held. Powers are less the noise, and scaled as if a pair had all the power.

    Attributes:
        entries: (pairs,) the entry on each pair.
        signal_mw: (pairs, 2) the energies.
        noise_mw: In ``signal.band_hz``.
        by_sender_mw: (senders, pairs, 2). Senders that cannot be told apart count as one. For
            pilots it is (pilots, 1, 1).
        variance: (senders,) of each one's power on a pair, averaged over the pairs.
        moment: (senders,) that power, times how far above their frequencies the tones lay in Hz.
        pilots: Which of the slot's senders those are, if they sent pilots.
        peak: As a fraction of full scale, at ``rx_gain_db``.
        clipped: The captures dropped before this one.
    """

    entries: Ints
    signal_mw: Floats
    noise_mw: float
    by_sender_mw: Floats
    variance: Floats
    moment: Floats
    pilots: tuple[int, ...] = ()
    peak: float = 0.0
    rx_gain_db: int = 0
    clipped: int = 0


@dataclass(frozen=True, eq=False)
class Energies:
    """A round at one listener.

    Attributes:
        signal_mw: (size, 2) the energies less the noise, whose mean is the sum over the senders
            of gain times alpha times power fraction. They stay with the node.
        report: What the controller is told.
    """

    signal_mw: Floats
    report: MeasurementReport


class _Lines(NamedTuple):
    """Where a listener looks for its senders' powers.

    Attributes:
        at_hz: (senders, copies, pairs, 2) the middles of the stretches that it sums.
        reach_hz: Half the width of each.
        leak: The fraction of a sender's power that falls in its neighbour's stretch.
        scale: Turns what the stretches hold into the sender's whole power.
    """

    at_hz: Floats
    reach_hz: float
    window: Window
    leak: float = 0.0
    scale: float = 1.0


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
        apart: Whether each sender kept to a tone of its own. If so, none sent a pilot.
        own_hz: Turns the network's frequencies into this radio's.
    """
    signal, slot = subcarriers.waveform.signal, subcarriers.arrange(seed, assignment)
    spectrum = periodogram(field, signal.sample_rate_hz, subcarriers.window)
    empty_hz, centres_hz = own_hz(slot.empty_hz), own_hz(slot.centres_hz)
    density, half_hz = _noise_density(spectrum, subcarriers, empty_hz), subcarriers.width_hz / 2
    energy_mw = spectrum.between(centres_hz - half_hz, centres_hz + half_hz) - density * 2 * half_hz
    offsets_hz = subcarriers.tone_offsets_hz(seed, assignment, apart=apart)
    if isinstance(subcarriers, TwoBands):
        tones_hz = subcarriers.tones_hz(centres_hz, offsets_hz)
        energy_mw -= _skirts_mw(spectrum, subcarriers, tones_hz, energy_mw, density)
    noise_mw = density * signal.band_hz

    if pilots := () if apart else pilots_of(subcarriers, assignment):
        energy_mw /= subcarriers.value_fraction
        lines = _pilot_lines(subcarriers, own_hz(subcarriers.pilots_hz(len(pilots))))
    else:
        lines = _tone_lines(subcarriers, centres_hz, offsets_hz, apart=apart)
    if lines.window != subcarriers.window:
        spectrum = periodogram(field, signal.sample_rate_hz, lines.window)
        density = _noise_density(spectrum, subcarriers, empty_hz)
    low_hz, high_hz = lines.at_hz - lines.reach_hz, lines.at_hz + lines.reach_hz
    power = spectrum.between(low_hz, high_hz)
    moment = spectrum.moment(low_hz, high_hz) - lines.at_hz * power
    power = (power - density * 2 * lines.reach_hz).sum(axis=1)

    # The noise beats with the tones, scatters by itself, and is itself an estimate.
    each_mw, stretches = np.maximum(power.sum(axis=(1, 2)), 0), lines.at_hz[0].size
    bin_mw, bins = density * signal.bin_hz, 2 * stretches * lines.reach_hz / signal.bin_hz
    empty_bins = float((empty_hz[1] - empty_hz[0]).sum()) / signal.bin_hz
    variance = lines.window.waste * bin_mw * (2 * each_mw + bin_mw * bins * (1 + bins / empty_bins))
    leaked_mw = lines.leak * (each_mw.sum() - each_mw)
    variance += leaked_mw * (leaked_mw + 2 * each_mw / stretches / len(each_mw))
    return Capture(
        entries=slot.entries,
        signal_mw=subcarriers.pairs * energy_mw.sum(axis=0),
        noise_mw=noise_mw,
        by_sender_mw=subcarriers.pairs * lines.scale * power,
        variance=lines.scale**2 * variance,
        moment=lines.scale * moment.sum(axis=(1, 2, 3)),
        pilots=pilots,
    )


def pilots_of(subcarriers: SubcarrierMap, assignment: SlotAssignment) -> tuple[int, ...]:
    """Give the positions, among a slot's senders, of those whose turn it is to add a pilot."""
    waveform = subcarriers.waveform
    if not waveform.pilots:
        return ()
    senders = np.array(assignment.senders)
    return tuple(pilot_turns(assignment.round, senders, waveform.nodes, waveform.pilots).tolist())


def tells_apart(subcarriers: SubcarrierMap, senders: int) -> bool:
    """Tell whether a listener can measure each of so many senders that keep apart."""
    least_hz = LEAST_SPACING_BINS * subcarriers.waveform.signal.bin_hz
    return senders == 1 or subcarriers.spread_hz / senders >= least_hz * (1 - 1e-9)


def measures_links(subcarriers: SubcarrierMap, senders: int) -> bool:
    """Tell whether a round with so many senders gives their gains, at once or in turn."""
    if subcarriers.waveform.tones == "shared":
        return subcarriers.waveform.pilots > 0
    return tells_apart(subcarriers, senders)


def separating_window(samples: int, spacing_bins: float) -> Window:
    """Choose the Kaiser window that wastes least while it keeps tones this far apart."""
    # A main lobe reaches about beta / pi bins, and a tone lies up to half a bin off its frequency.
    beta = round(math.pi * (spacing_bins - 1) / 2)
    return Window(samples, float(min(max(beta, _BETAS[0]), _BETAS[1])))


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
        last.pilots,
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
        if subcarriers.waveform.tones == "spread":
            signal_mw -= weight * (1 - weight) * _unswapped_mw(first, second)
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
    offset_hz = moment / np.maximum(power_mw, np.maximum(error_mw, _TINY_MW))
    report = MeasurementReport(
        noise_mw=noise_mw,
        peak=max(_peak_at(first, second.rx_gain_db), second.peak),
        rx_gain_db=second.rx_gain_db,
        clipped=first.clipped + second.clipped,
        power_mw=tuple(power_mw.tolist()),
        error_mw=tuple(error_mw.tolist()),
        offset_hz=tuple(offset_hz.clip(-subcarriers.width_hz, subcarriers.width_hz).tolist()),
        pilots=second.pilots,
        total_mw=float(signal_mw[:size].sum()) / size,
    )
    return Energies(signal_mw[:size], report)


def ripple(subcarriers: SubcarrierMap, capture: Capture) -> float:
    """Give the relative scatter of the gains over the entries, from a slot of equal fractions.

    The two subcarriers of a pair meet one gain and not the same noise, so it is their covariance.
    """
    power = capture.by_sender_mw[:, capture.entries < subcarriers.waveform.size]
    if not power.size:
        return 0.0
    mean = power.mean(axis=1, keepdims=True)
    covariance = (power - mean).prod(axis=2).mean(axis=1).sum()
    return min(math.sqrt(max(covariance, 0) / max(mean.prod(axis=2).sum(), _TINY_MW)), 10.0)


def tilt(subcarriers: SubcarrierMap) -> float:
    """Give the typical relative error of an energy from one capture alone, lacking the swap."""
    if not isinstance(subcarriers, TwoBands):
        return 0.0
    return _FOLDED_TILT if subcarriers.folded else _PLAIN_TILT


def noise_samples(subcarriers: SubcarrierMap) -> float:
    """Count the independent noise samples behind one energy of one round."""
    bins = _noise_width_hz(subcarriers) / subcarriers.waveform.signal.bin_hz
    return (2 if subcarriers.swaps else 1) * bins / subcarriers.window.waste


def noise_scale(subcarriers: SubcarrierMap) -> float:
    """Give the noise in one energy, over the noise in ``signal.band_hz``."""
    bands = _noise_width_hz(subcarriers) / subcarriers.waveform.signal.band_hz
    return subcarriers.pairs * bands / subcarriers.value_fraction


def _noise_width_hz(subcarriers: SubcarrierMap) -> float:
    """Give the band whose noise an energy carries, widened for the noise estimate's error."""
    if isinstance(subcarriers, TwoBands):
        return subcarriers.waveform.signal.band_hz
    copies = subcarriers.copies
    empty = subcarriers.centres_hz.size - 2 * copies * subcarriers.pairs
    # That error is the same on both subcarriers, and an update feels about a third of such a one.
    return copies * subcarriers.width_hz * (1 + copies / (3 * empty))


def _tone_lines(
    subcarriers: SubcarrierMap, centres_hz: Floats, offsets_hz: Floats, *, apart: bool
) -> _Lines:
    """Look at each sender's tones, or at all of them together if they cannot be told apart."""
    window, senders = subcarriers.window, len(offsets_hz)
    two_bands = isinstance(subcarriers, TwoBands)
    reach_hz = (subcarriers.width_hz - subcarriers.spread_hz * two_bands) / 2
    if senders == 1 or not (apart and tells_apart(subcarriers, senders)):
        at_hz = subcarriers.tones_hz(centres_hz, offsets_hz.mean(keepdims=True))
        return _Lines(at_hz, reach_hz + np.ptp(offsets_hz) / 2 * two_bands, window)
    step_hz = subcarriers.spread_hz / senders
    step_bins = step_hz / subcarriers.waveform.signal.bin_hz
    if window.beta is None and not (two_bands and step_bins >= _FAR_APART_BINS):
        window = separating_window(window.samples, step_bins)
    at_hz = subcarriers.tones_hz(centres_hz, offsets_hz)
    return _Lines(at_hz, min(reach_hz, step_hz / 2), window, window.leak(step_bins))


def _pilot_lines(subcarriers: SubcarrierMap, pilots_hz: Floats) -> _Lines:
    signal = subcarriers.waveform.signal
    window = separating_window(signal.samples, SPACING_BINS)
    reach_hz, leak = SPACING_BINS * signal.bin_hz / 2, window.leak(SPACING_BINS)
    return _Lines(pilots_hz[..., None, None], reach_hz, window, leak, 1 / PILOT_FRACTION)


def _noise_density(spectrum: Periodogram, subcarriers: SubcarrierMap, empty_hz: Floats) -> float:
    widths_hz = empty_hz[1] - empty_hz[0]
    densities = spectrum.between(*empty_hz) / widths_hz
    if not isinstance(subcarriers, BlockComb):  # There a spur hits the other cells just as often.
        densities = np.minimum(densities, _SPUR * np.sort(densities)[len(densities) // 2])
    return max(float(densities @ widths_hz / widths_hz.sum()), 0.0)


def _skirts_mw(
    spectrum: Periodogram, bands: TwoBands, tones_hz: Floats, cells_mw: Floats, density: float
) -> Floats:
    """Give what each cell holds beyond the noise and its own tones, as its free bins show it.

    Phase noise spreads every tone over tens of kilohertz. What reaches the other subcarrier would
    push the nodes toward the middle of their range in every round.

    Args:
        tones_hz: (senders, copies, 1, 2) where the tones should lie.
        cells_mw: (copies, 1, 2) what the cells hold, less the noise.
    """
    bin_hz = bands.waveform.signal.bin_hz
    low_hz = np.sort(tones_hz, axis=0) - SKIRT_BINS * bin_hz
    high_hz = low_hz + 2 * SKIRT_BINS * bin_hz
    high_hz[:-1] = np.minimum(high_hz[:-1], low_hz[1:])
    taken_hz = float((high_hz - low_hz).sum()) / cells_mw.size
    if (free_hz := bands.width_hz - taken_hz) < SKIRT_BINS * bin_hz:
        return np.zeros_like(cells_mw)
    tones_mw = spectrum.between(low_hz, high_hz).sum(axis=0) - density * taken_hz
    excess_mw = (cells_mw - tones_mw) * bands.width_hz / free_hz
    error_mw = density * bands.width_hz * math.sqrt(bands.window.waste * bin_hz / free_hz)
    most_mw = max(_MOST_SKIRT * float(cells_mw.sum()), _TINY_MW)
    # The free bins count only as far as noise does not hide a skirt, and not if a tone drifted in.
    is_skirt = excess_mw.max() < most_mw + _CHANCE_SIGMAS * error_mw
    return np.asarray(is_skirt * excess_mw * most_mw**2 / (most_mw**2 + error_mw**2))


def _weigh(subcarriers: SubcarrierMap, first: Capture, second: Capture) -> tuple[float, float]:
    """Give the first capture's weight, and the steady noise that would do as much harm.

    Equal weights cancel the gain difference within a pair, and halve the senders' interference. So
    a capture that a burst has hit loses weight only as far as its noise outweighs those.
    """
    noises_mw = first.noise_mw, second.noise_mw
    if max(noises_mw) <= _BURST * min(noises_mw):
        return 0.5, sum(noises_mw) / 2
    waveform, quiet = subcarriers.waveform, first if first.noise_mw < second.noise_mw else second
    signal_mw, scale = max(float(quiet.signal_mw.mean()), 0.0), noise_scale(subcarriers)
    samples = noise_samples(subcarriers) / 2
    one, two = ((2 * signal_mw + scale * mw) * scale * mw / samples for mw in noises_mw)
    interference = (waveform.tones == "shared") / (2 * waveform.bins)
    unequal = (tilt(subcarriers) ** 2 + interference) * signal_mw**2
    weight = (two + 2 * unequal) / (one + two + 4 * unequal)
    variance = weight**2 * one + (1 - weight) ** 2 * two + (2 * weight - 1) ** 2 * unequal
    return weight, (math.sqrt(signal_mw**2 + 2 * samples * variance) - signal_mw) / scale


def _unswapped_mw(first: Capture, second: Capture) -> Floats:
    """Give (1, 2) four times what the swap leaves of the gain difference between two subcarriers.

    It cancels that difference only if both slots count alike, and a link that moves is stronger in
    one. What is left is the product of two changes between the slots: of each sender's gain, and
    of how its power divides. A sender near the noise is left out.
    """
    both_mw = np.array([first.by_sender_mw[:, 0], second.by_sender_mw[:, 0]])
    variance = first.variance + second.variance
    clear = both_mw.min(axis=(0, 2)) > _CLEAR_SIGMAS * np.sqrt(variance)
    both_mw = both_mw[:, clear]
    totals_mw = both_mw.sum(axis=2)
    early, late = both_mw[..., 0] / totals_mw
    one, two = np.sqrt(both_mw.prod(axis=2))  # Unlike the totals, these ignore the swap.
    sums_mw = totals_mw.sum(axis=0)
    by_chance_mw = (1 - early - late) * variance[clear] / sums_mw  # The mean that noise gives it.
    left_mw = float(np.sum((early - late) * (one - two) / (one + two) * sums_mw - by_chance_mw))
    return np.array([[left_mw, -left_mw]])


def _peak_at(capture: Capture, rx_gain_db: int) -> float:
    return min(float(capture.peak * 10 ** ((rx_gain_db - capture.rx_gain_db) / 20)), 2.0)
