"""Where the subcarriers of a waveform lie, and the senders within them.

A subcarrier is a band, and a listener sums the energy in it. Frequencies are offsets from the
network's common carrier. All nodes draw alike, from the seed and the round.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from airmean.core.units import Floats, Ints
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.settings import Waveform

PASSBAND = 0.4
"""Of the sample rate, on each side: where the Pluto's FIR filter is flat."""

SKIRT_BINS = 8
"""A windowed tone's energy lies within this many bins of it."""

LEAST_SPACING_BINS = 4
"""Senders that lie closer than this cannot be told apart."""

VECTOR_BETA = 7.0
"""The Kaiser window under which a subcarrier leaks 50 dB less to the next."""

# Energy that crosses into another subcarrier pulls one way in every round, so the guard is wide.
# It is no whole number, so that rounding tones to bins averages out over the subcarriers.
_GUARD_BINS = 2.37
_CARRIER_BINS = 32  # Kept free on each side of any radio's own carrier.
_ENTRIES_AN_EMPTY_PAIR = 16
_LEAST_EMPTY_PAIRS = 8
_CHUNK_BINS = 16
_FOLDED_SPACING_BINS = 8  # The least between senders for which one number is sent in each band.


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The subcarriers of one slot.

    Attributes:
        entries: (pairs,) the entry on each pair. ``size`` stands for none. A folded layout has
            its one entry on two.
        centres_hz: (pairs, 2) the subcarriers of its two shares.
        empty_hz: (2, stretches) the lower and upper edges of where nobody sends.
    """

    entries: Ints
    centres_hz: Floats
    empty_hz: Floats


@dataclass(frozen=True, eq=False)
class SubcarrierMap:
    """A waveform's subcarriers.

    Attributes:
        centres_hz: (pairs and empty pairs, 2) the lower and the upper subcarrier of each.
        pairs: How many carry entries in one slot.
        swaps: Whether a half's second slot repeats the first with each pair swapped, which
            cancels any gain difference within it. If not, it carries the other entries.
        width_hz: Of a subcarrier, as a listener sums it.
        spread_hz: Its middle, over which senders have their places.
        beta: Of the Kaiser window for the energies; None for Tukey's.
        bands_hz: The two stretches that hold all subcarriers.
        empty_hz: (2, stretches) the edges of those that always stay empty.
        folded: Whether one number goes in both bands at once, as mirror images. A link's slope
            over frequency then cancels within each capture. The swap alone cancels it only if
            the room holds still from one slot to the next.
    """

    waveform: Waveform
    centres_hz: Floats
    pairs: int
    swaps: bool
    width_hz: float
    spread_hz: float
    beta: float | None
    bands_hz: tuple[tuple[float, float], tuple[float, float]]
    empty_hz: Floats
    folded: bool = False

    def arrange(self, seed: int, assignment: SlotAssignment) -> Arrangement:
        """Draw a slot's subcarriers.

        Across megahertz a link's gain varies, so a vector is shuffled anew in each round, and
        each entry meets the link's mean gain in the long run. Both halves use the same shuffle.
        """
        second, entries = assignment.slot % 2, np.zeros(1 + self.folded, dtype=np.int64)
        centres_hz, empty_hz = self.centres_hz, self.empty_hz
        if self.waveform.size > 1:
            rng = np.random.default_rng([seed, assignment.round, 1])
            parts = rng.permutation(self.pairs * (1 if self.swaps else 2)).reshape(-1, self.pairs)
            entries = parts[second % len(parts)]
            shuffled = centres_hz[rng.permutation(len(centres_hz))]
            centres_hz, unused_hz = shuffled[: self.pairs], shuffled[self.pairs :].ravel()
            centres_hz = np.where(
                rng.random((self.pairs, 1)) < 0.5, centres_hz, centres_hz[:, ::-1]
            )
            empty_hz = unused_hz + np.array([[-0.5], [0.5]]) * self.width_hz
        return Arrangement(entries, centres_hz[:, ::-1] if second else centres_hz, empty_hz)

    def tone_offsets_hz(self, seed: int, assignment: SlotAssignment, *, apart: bool) -> Floats:
        """Draw (senders,) how far from a subcarrier's centre each one's tone lies.

        Two tones within a few bins of each other beat too slowly for a capture to average. So
        senders that keep apart share out an even grid, shuffled so that none owns a frequency.
        """
        count = len(assignment.senders)
        order, shift = _draw_offsets(seed, assignment.round, count)
        shift = shift if self.waveform.size == 1 else 0.5
        places = (order + shift) / count if apart else np.full(count, shift)
        return np.asarray(
            (places - 0.5) * (-self.spread_hz if assignment.mirrored else self.spread_hz)
        )


def tones_hz(centres_hz: Floats, tone_offsets_hz: Floats) -> Floats:
    """Give (senders, pairs, 2) frequencies. A pair mirrors, so a slope in the gain cancels."""
    inwards = np.sign(centres_hz[:, ::-1] - centres_hz)
    return np.asarray(centres_hz + tone_offsets_hz[:, None, None] * inwards)


@lru_cache(maxsize=8)
def subcarrier_map(waveform: Waveform) -> SubcarrierMap:
    """Lay out the subcarriers of a waveform that ``choose_waveform`` gave."""
    return _two_bands(waveform) if waveform.size == 1 else _comb(waveform)


def slip_hz(waveform: Waveform) -> float:
    """Give how far from the common carrier a radio's own may lie."""
    return (waveform.signal.crystal_ppm + waveform.signal.drift_ppm) * 1e-6 * waveform.carrier_hz


def bins_needed(waveform: Waveform) -> float:
    """Count the bins that a vector takes, besides the room for ``slip_hz``."""
    pairs, empty_pairs = _count_pairs(waveform)
    # Each side of the carrier may be left with less than one pair.
    return 2 * (pairs + empty_pairs + 2) * _width_bins(waveform) + 2 * _CARRIER_BINS


@lru_cache(maxsize=2)
def _draw_offsets(seed: int, round_number: int, senders: int) -> tuple[Ints, float]:
    rng = np.random.default_rng([seed, round_number, 2])
    shift = rng.random()
    return rng.permutation(senders), shift


def _two_bands(waveform: Waveform) -> SubcarrierMap:
    """Lay out one number: the bands of ``[signal]``, whose outer parts show the noise."""
    signal = waveform.signal
    drift_hz = signal.drift_ppm * 1e-6 * waveform.carrier_hz + SKIRT_BINS * signal.bin_hz
    # Folded, a band holds two subcarriers, and each needs room for the drift at both edges.
    spread_hz = min(signal.spread_hz, signal.band_hz - 4 * drift_hz)
    spacing_bins = spread_hz / 2 / waveform.most_senders / signal.bin_hz
    folded = waveform.tones == "spread" and spacing_bins >= _FOLDED_SPACING_BINS
    spread_hz, edges_hz = (spread_hz, 4 * drift_hz) if folded else (signal.spread_hz, 2 * drift_hz)
    width_hz = spread_hz + max(edges_hz, (signal.band_hz - spread_hz) / 2)
    (bottom_hz, _), (_, top_hz) = signal.bands_hz
    low_hz, high_hz = signal.subcarriers_hz
    above_hz = min(PASSBAND * signal.sample_rate_hz - slip_hz(waveform) - top_hz, width_hz / 2)
    stretches = [
        (bottom_hz, low_hz - width_hz / 2),
        (low_hz + width_hz / 2, high_hz - width_hz / 2),
        (high_hz + width_hz / 2, top_hz + max(above_hz, SKIRT_BINS * signal.bin_hz)),
    ]
    edges = [
        np.linspace(start, stop, math.ceil((stop - start) / signal.bin_hz / _CHUNK_BINS) + 1)
        for start, stop in stretches
        if stop - start >= signal.bin_hz
    ]
    outwards_hz = np.array([width_hz, -width_hz]) / 4
    centres_hz = [low_hz - outwards_hz, high_hz + outwards_hz] if folded else [(low_hz, high_hz)]
    return SubcarrierMap(
        waveform,
        centres_hz=np.array(centres_hz, dtype=float),
        pairs=1,
        swaps=True,
        width_hz=width_hz / len(centres_hz),
        spread_hz=spread_hz / len(centres_hz),
        beta=None,
        bands_hz=signal.bands_hz,
        empty_hz=np.hstack([[each[:-1], each[1:]] for each in edges]),
        folded=folded,
    )


def _comb(waveform: Waveform) -> SubcarrierMap:
    """Lay out a vector: narrow subcarriers side by side, a pair so close that it shares one gain.

    They fill the side above the carrier first, since one side alone never meets its I/Q image.
    """
    signal = waveform.signal
    pairs, empty_pairs = _count_pairs(waveform)
    width_hz = _width_bins(waveform) * signal.bin_hz
    inner_hz = slip_hz(waveform) + _CARRIER_BINS * signal.bin_hz
    room_hz = PASSBAND * signal.sample_rate_hz - slip_hz(waveform) - inner_hz
    above = min(int(room_hz / (2 * width_hz)), pairs + empty_pairs)
    below = pairs + empty_pairs - above
    low_hz, high_hz = -inner_hz - 2 * below * width_hz, inner_hz + 2 * above * width_hz
    steps_hz = (np.arange(2 * max(above, below)) + 0.5) * width_hz
    centres_hz = np.concatenate([low_hz + steps_hz[: 2 * below], inner_hz + steps_hz[: 2 * above]])
    spread = waveform.tones == "spread"
    return SubcarrierMap(
        waveform,
        centres_hz=centres_hz.reshape(-1, 2),
        pairs=pairs,
        swaps=not spread,
        width_hz=width_hz,
        spread_hz=LEAST_SPACING_BINS * waveform.most_senders * signal.bin_hz if spread else 0.0,
        beta=VECTOR_BETA,
        bands_hz=((low_hz, -inner_hz), (inner_hz, high_hz)),
        empty_hz=np.zeros((2, 0)),
    )


def _count_pairs(waveform: Waveform) -> tuple[int, int]:
    # Shared tones interfere, so every entry goes in both slots, which halves the variance.
    pairs = waveform.size if waveform.tones == "shared" else math.ceil(waveform.size / 2)
    return pairs, max(pairs // _ENTRIES_AN_EMPTY_PAIR, _LEAST_EMPTY_PAIRS)


def _width_bins(waveform: Waveform) -> float:
    # Shared tones get a bin more, since their crystals are followed less closely.
    if waveform.tones == "shared":
        return LEAST_SPACING_BINS + 1 + _GUARD_BINS
    return LEAST_SPACING_BINS * waveform.most_senders + _GUARD_BINS
