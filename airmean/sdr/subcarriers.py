"""Where the subcarriers of a waveform lie, and the senders' tones within them.

A listener sums the energy in *cells*, which are stretches of the spectrum. A subcarrier is one
cell, or several *copies* of one. Frequencies are offsets from the network's common carrier. All
nodes draw the same arrangement, from the seed and the round. docs/radios.md has the reasons.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from airmean.core.units import Bools, Floats, Ints
from airmean.sdr.commands import SlotAssignment
from airmean.sdr.detector import Window
from airmean.sdr.settings import Waveform
from airmean.sdr.waveform import FOLD_FRACTIONS

PASSBAND = 0.4
"""The fraction of the sample rate, on each side, in which a radio's filter is taken to be flat."""

SKIRT_BINS = 8
"""A windowed tone's energy lies within this many bins of it."""

LEAST_SPACING_BINS = 4
"""Senders whose tones lie closer than this cannot be told apart."""

SPACING_BINS = 6
"""At this spacing, 50 dB less than a tone's energy leaks to the next tone."""

PILOT_FRACTION = 0.1
"""The part of a sender's power that is set aside for its pilot, whether or not it is its turn."""

_CARRIER_BINS = 32  # Kept free on each side of any radio's own carrier.
_CHUNK_BINS = 16  # Noise is measured in pieces this wide, so that a spur spoils only one.

# Guards are no whole numbers, so that rounding tones to bins averages out over the cells.
_GUARD_BINS = 2.37
_VECTOR_BETA = 7.0  # With that guard, this Kaiser window leaks 50 dB less to the next cell.
_FILLED_GUARD_BINS = 6.37
_TAPER_BINS = 6  # With that guard, a taper of this over a cell's bins loses under 0.2 % of them.
_TAPERS = 0.125, 0.5

_MOST_PAIRS_PER_GAP = 16  # A vector leaves one cell or pair empty for so many that it uses.
_LEAST_GAPS = 8
_LEAST_FILLED_PAIRS = 16
# Wide cells waste less on guards, and narrow ones show the crystals' offsets better. Cells of this
# times the root of all their bins show an offset to within 0.4 bins in one round.
_CELL_BINS_PER_ROOT = 1.5
_BINS_PER_TOOTH = 400  # About 100 kHz, over which a room's multipath changes a gain little.
_TEETH = 8, 32

Bands = tuple[tuple[float, float], tuple[float, float]]


class Arrangement(NamedTuple):
    """The cells of one slot.

    Attributes:
        entries: (pairs,) the entry on each pair of subcarriers. ``size`` stands for none.
        centres_hz: (copies, pairs, 2) the cells of each entry's two power fractions.
        empty_hz: (2, stretches) the lower and upper edges of where nobody sends.
    """

    entries: Ints
    centres_hz: Floats
    empty_hz: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SubcarrierMap(ABC):
    """A waveform's cells.

    Attributes:
        centres_hz: The centres of all cells, in a shape that suits the subclass.
        width_hz: Of a cell, as a listener sums it.
        spread_hz: The middle of a cell, over which senders that keep apart have their tones.
        window: The taper of a capture, for the energies.
        bands_hz: The two stretches that hold all tones.
        pairs: How many entries one slot carries.
        copies: The cells of one subcarrier.
        fill_bins: The most bins that a sender fills in one cell, on shared tones.
        teeth_hz: (teeth,) the centres of the gaps in which pilots lie.
    """

    waveform: Waveform
    centres_hz: Floats
    width_hz: float
    spread_hz: float
    window: Window
    bands_hz: Bands
    pairs: int = 1
    copies: int = 1
    fill_bins: int = 1
    teeth_hz: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def swaps(self) -> bool:
        """Whether a half's second slot repeats the first, with each pair's subcarriers swapped.

        That cancels any difference between their gains. If not, it carries the other entries.
        """
        return self.pairs == self.waveform.size

    @property
    def folded(self) -> bool:
        """Whether one number goes as the four tones of ``waveform.folded_tones``."""
        return False

    @property
    def value_fraction(self) -> float:
        """The part of a sender's power that carries its value in a round."""
        return 1 - PILOT_FRACTION * bool(self.waveform.pilots)

    def arrange(self, seed: int, assignment: SlotAssignment) -> Arrangement:
        """Give a slot's cells. Both halves of the network use the same ones."""
        parts, centres_hz, empty_hz = _drawn(self, seed, assignment.round)
        swapped_hz = centres_hz[..., ::-1] if assignment.slot % 2 else centres_hz
        return Arrangement(parts[assignment.slot % len(parts)], swapped_hz, empty_hz)

    @abstractmethod
    def draw(self, seed: int, round_number: int) -> Arrangement:
        """Draw a round's cells, as its first slot has them, with (slots, pairs) entries."""

    def tone_offsets_hz(self, seed: int, assignment: SlotAssignment, *, apart: bool) -> Floats:
        """Draw (senders,) how far from a cell's centre each one's tone lies.

        Two tones within a few bins of each other beat too slowly for a capture to average. So
        senders that keep apart divide an even grid, shuffled so that none owns a frequency.
        """
        count = len(assignment.senders)
        order, shift = _draw_offsets(seed, assignment.round, count)
        shift = shift if isinstance(self, TwoBands) else 0.5
        positions = (order + shift) / count if apart else np.full(count, shift)
        return np.asarray(
            (positions - 0.5) * (-self.spread_hz if assignment.mirrored else self.spread_hz)
        )

    def tones_hz(self, centres_hz: Floats, offsets_hz: Floats) -> Floats:
        """Give (senders, copies, pairs, 2) the tones that lie at these offsets in these cells.

        The two tones of a pair move in opposite directions, so that a slope in the gain cancels.
        Folded tones move together, since they must keep their distances.
        """
        direction = 1.0 if self.folded else np.sign(centres_hz[..., ::-1] - centres_hz)
        return np.asarray(centres_hz + offsets_hz[:, None, None, None] * direction)

    def pilots_hz(self, count: int) -> Floats:
        """Give (count, teeth) the tones of so many pilots, side by side in every gap."""
        steps = np.arange(count) - (count - 1) / 2
        return self.teeth_hz + steps[:, None] * SPACING_BINS * self.waveform.signal.bin_hz


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoBands(SubcarrierMap):
    """One number in the two bands of ``[signal]``. ``centres_hz`` is (copies, 2).

    Folded, each subcarrier has a cell in both bands. Their powers then have the same centroid, so
    a link's slope over frequency cancels within each capture. The swap alone cancels it only if
    the room holds still from one slot to the next.

    Attributes:
        empty_hz: (2, stretches) the edges of those that always stay empty.
    """

    empty_hz: Floats

    @property
    def folded(self) -> bool:
        """Whether one number goes as the four tones of ``waveform.folded_tones``."""
        return self.copies == 2

    def draw(self, seed: int, round_number: int) -> Arrangement:
        """Give the cells, which never move."""
        return Arrangement(np.zeros((1, 1), np.int64), self.centres_hz[:, None], self.empty_hz)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedComb(SubcarrierMap):
    """A long vector on narrow cells. ``centres_hz`` is (pairs and empty pairs, 2).

    The two cells of a pair lie side by side, so that they meet the same gain.
    """

    def draw(self, seed: int, round_number: int) -> Arrangement:
        """Shuffle the pairs, so that each entry meets a link's mean gain in the long run."""
        rng = np.random.default_rng([seed, round_number, 1])
        entries = _draw_entries(self, rng)
        used_hz, unused_hz = np.split(rng.permutation(self.centres_hz), [self.pairs])
        used_hz = np.where(rng.random((self.pairs, 1)) < 0.5, used_hz, used_hz[:, ::-1])
        return Arrangement(entries, used_hz[None], _edges(self, unused_hz))


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockComb(SubcarrierMap):
    """Subcarriers of many cells, interleaved over the band. ``centres_hz`` is (blocks, cells).

    A block holds a few pairs and an empty cell, in an order that is drawn anew in each round. So
    whatever leaks from elsewhere falls on every cell of a block alike, on average, and is taken
    off with the noise. That holds for phase noise, images, distortion, spurs and a crystal's error.

    Attributes:
        block_pairs: The pairs in one block.
    """

    block_pairs: int

    def draw(self, seed: int, round_number: int) -> Arrangement:
        """Shuffle the cells within each block, and the entries within each copy."""
        rng = np.random.default_rng([seed, round_number, 1])
        entries = _draw_entries(self, rng)
        cells_hz = rng.permuted(self.centres_hz, axis=1)
        pairs_hz, empty_hz = np.split(cells_hz, [2 * self.block_pairs], axis=1)
        used_hz = pairs_hz.reshape(-1, 2)[: self.copies * self.pairs].reshape(self.copies, -1, 2)
        order = rng.random((self.copies, self.pairs)).argsort(axis=1)
        used_hz = np.take_along_axis(used_hz, order[..., None], axis=1)
        return Arrangement(entries, used_hz, _edges(self, empty_hz))


@lru_cache(maxsize=8)
def subcarrier_map(waveform: Waveform) -> SubcarrierMap:
    """Lay out the cells of a waveform that ``choose_waveform`` gave."""
    if in_two_bands(waveform):
        return _two_bands(waveform)
    return _block_comb(waveform) if _in_blocks(waveform) else _paired_comb(waveform)


def in_two_bands(waveform: Waveform) -> bool:
    """Tell whether a waveform keeps to the bands of ``[signal]``. If not, it is a comb."""
    return waveform.size == 1 and not _in_blocks(waveform)


def folded_spacing_bins(waveform: Waveform) -> float:
    """Give how far apart the senders of the largest half would lie, as folded tones."""
    return _folded_spread_hz(waveform) / waveform.most_senders / waveform.signal.bin_hz


def slip_hz(waveform: Waveform) -> float:
    """Give how far from the common carrier a radio's own may lie."""
    return (waveform.signal.crystal_ppm + waveform.signal.drift_ppm) * 1e-6 * waveform.carrier_hz


def bins_needed(waveform: Waveform) -> float:
    """Count the bins that a comb takes, besides the room for ``slip_hz``."""
    widths = _unit_bins(waveform)
    # Each side of the carrier may be left with less room than the widest unit takes.
    return float(widths.sum() + 2 * widths.max() + 2 * _CARRIER_BINS)


def pairs_per_slot(waveform: Waveform) -> int:
    """Count the entries of one slot. Shared tones send each in both, which halves its variance."""
    return waveform.size if waveform.tones == "shared" else math.ceil(waveform.size / 2)


@lru_cache(maxsize=2)
def _draw_offsets(seed: int, round_number: int, senders: int) -> tuple[Ints, float]:
    rng = np.random.default_rng([seed, round_number, 2])
    shift = rng.random()
    return rng.permutation(senders), shift


@lru_cache(maxsize=2)
def _drawn(subcarriers: SubcarrierMap, seed: int, round_number: int) -> Arrangement:
    return subcarriers.draw(seed, round_number)


def _draw_entries(comb: SubcarrierMap, rng: np.random.Generator) -> Ints:
    return rng.permutation(comb.pairs * (1 if comb.swaps else 2)).reshape(-1, comb.pairs)


def _edges(comb: SubcarrierMap, centres_hz: Floats) -> Floats:
    return np.asarray(centres_hz.ravel() + np.array([[-0.5], [0.5]]) * comb.width_hz)


def _drift_hz(waveform: Waveform) -> float:
    """Give the room that a cell in two bands leaves at each edge."""
    signal = waveform.signal
    return signal.drift_ppm * 1e-6 * waveform.carrier_hz + SKIRT_BINS * signal.bin_hz


def _folded_spread_hz(waveform: Waveform) -> float:
    signal = waveform.signal
    return min(signal.spread_hz, signal.band_hz - 4 * _drift_hz(waveform)) / 2


def _two_bands(waveform: Waveform) -> TwoBands:
    """Lay out one number: folded if there is room, and else one cell in each band."""
    signal, drift_hz = waveform.signal, _drift_hz(waveform)
    low_hz, high_hz = signal.subcarriers_hz
    least_bins = LEAST_SPACING_BINS if waveform.tones == "spread" else 0
    if folded_spacing_bins(waveform) > least_bins:
        spread_hz = _folded_spread_hz(waveform)
        width_hz = spread_hz + max(2 * drift_hz, (signal.band_hz / 2 - spread_hz) / 2)
        # The centroids meet at the first of these distances. The others keep the tones within
        # their bands and the inner cells clear of each other. The defaults allow the first.
        strong, weak = FOLD_FRACTIONS
        between_hz = high_hz - low_hz
        apart_hz = min(
            (strong - weak) * between_hz, signal.band_hz - spread_hz, between_hz - width_hz
        )
        inner_hz = np.array([low_hz + apart_hz / 2, high_hz - apart_hz / 2])
        centres_hz = np.array([inner_hz, inner_hz + np.array([between_hz, -between_hz])])
    else:
        spread_hz, centres_hz = signal.spread_hz, np.array([[low_hz, high_hz]])
        width_hz = spread_hz + max(2 * drift_hz, (signal.band_hz - spread_hz) / 2)
    (bottom_hz, _), (_, top_hz) = signal.bands_hz
    above_hz = min(PASSBAND * signal.sample_rate_hz - slip_hz(waveform) - top_hz, width_hz)
    cells_hz = np.sort(centres_hz.ravel())
    starts_hz = np.append(bottom_hz, cells_hz + width_hz / 2)
    stops_hz = np.append(
        cells_hz - width_hz / 2, top_hz + max(above_hz, SKIRT_BINS * signal.bin_hz)
    )
    edges = [
        np.linspace(start, stop, math.ceil((stop - start) / signal.bin_hz / _CHUNK_BINS) + 1)
        for start, stop in zip(starts_hz, stops_hz, strict=True)
        if stop - start >= signal.bin_hz
    ]
    return TwoBands(
        waveform=waveform,
        centres_hz=centres_hz,
        width_hz=width_hz,
        spread_hz=spread_hz,
        window=Window(signal.samples),
        bands_hz=signal.bands_hz,
        copies=len(centres_hz),
        empty_hz=np.hstack([[each[:-1], each[1:]] for each in edges]),
    )


def _paired_comb(waveform: Waveform) -> PairedComb:
    bin_hz, (spread_bins, width_bins) = waveform.signal.bin_hz, _cell_bins(waveform)
    middles_hz, bands_hz = _side_by_side(waveform)
    return PairedComb(
        waveform=waveform,
        centres_hz=middles_hz[:, None] + np.array([-0.5, 0.5]) * width_bins * bin_hz,
        width_hz=width_bins * bin_hz,
        spread_hz=spread_bins * bin_hz,
        window=Window(waveform.signal.samples, _VECTOR_BETA),
        bands_hz=bands_hz,
        pairs=pairs_per_slot(waveform),
    )


def _block_comb(waveform: Waveform) -> BlockComb:
    signal, shape = waveform.signal, _block_shape(waveform)
    spread_bins, width_bins = _cell_bins(waveform)
    middles_hz, bands_hz = _side_by_side(waveform)
    is_tooth, window = _teeth(waveform), Window(signal.samples, _VECTOR_BETA)
    if _is_filled(waveform):
        window = Window(signal.samples, taper=float(np.clip(_TAPER_BINS / spread_bins, *_TAPERS)))
    return BlockComb(
        waveform=waveform,
        centres_hz=middles_hz[~is_tooth].reshape(shape.blocks, -1),
        width_hz=width_bins * signal.bin_hz,
        spread_hz=spread_bins * signal.bin_hz,
        window=window,
        bands_hz=bands_hz,
        pairs=pairs_per_slot(waveform),
        copies=_copies(waveform),
        fill_bins=math.ceil(waveform.bins / _copies(waveform)),
        teeth_hz=middles_hz[is_tooth],
        block_pairs=shape.pairs,
    )


def _side_by_side(waveform: Waveform) -> tuple[Floats, Bands]:
    """Give the middle of each of a comb's units, in rising order, and the bands that they fill.

    They fill the side above the carrier first, since one side alone never meets its I/Q image.
    """
    signal = waveform.signal
    widths_hz = _unit_bins(waveform) * signal.bin_hz
    inner_hz = slip_hz(waveform) + _CARRIER_BINS * signal.bin_hz
    room_hz = PASSBAND * signal.sample_rate_hz - slip_hz(waveform) - inner_hz
    above = np.cumsum(widths_hz[::-1])[::-1] <= room_hz
    below_hz, above_hz = float(widths_hz[~above].sum()), float(widths_hz[above].sum())
    middles_hz = np.cumsum(widths_hz) - widths_hz / 2 - below_hz
    bands_hz = (-inner_hz - below_hz, -inner_hz), (inner_hz, inner_hz + above_hz)
    return middles_hz + np.where(above, inner_hz, -inner_hz), bands_hz


def _unit_bins(waveform: Waveform) -> Floats:
    """Give the widths of all that a comb lines up: pairs of cells, or cells and pilots' gaps."""
    _, width_bins = _cell_bins(waveform)
    if _in_blocks(waveform):
        return np.where(_teeth(waveform), SPACING_BINS * (waveform.pilots + 1), width_bins)
    pairs = pairs_per_slot(waveform)
    return np.full(pairs + max(pairs // _MOST_PAIRS_PER_GAP, _LEAST_GAPS), 2 * width_bins)


def _is_filled(waveform: Waveform) -> bool:
    return waveform.bins > 1 or waveform.pilots > 0


def _in_blocks(waveform: Waveform) -> bool:
    return _is_filled(waveform) or waveform.copies > 1


def _copies(waveform: Waveform) -> int:
    """Count the cells of a subcarrier. One number has an even count, to make whole blocks."""
    if not _is_filled(waveform):
        return waveform.copies
    size, bins = waveform.size, waveform.bins
    pairs = max(math.sqrt(size * bins) / _CELL_BINS_PER_ROOT, _LEAST_FILLED_PAIRS)
    copies = min(math.ceil(pairs / size), bins)
    return copies - copies % 2 if size == 1 and copies > 1 else copies


def _cell_bins(waveform: Waveform) -> tuple[float, float]:
    """Give a comb's ``spread_hz`` and ``width_hz``, in bins."""
    if _is_filled(waveform):
        fill_bins = math.ceil(waveform.bins / _copies(waveform))
        return fill_bins, fill_bins + _FILLED_GUARD_BINS
    if waveform.tones == "shared":  # They get a bin more, since crystals are followed less closely.
        return 0, LEAST_SPACING_BINS + 1 + _GUARD_BINS
    spread_bins = LEAST_SPACING_BINS * waveform.most_senders
    return spread_bins, spread_bins + _GUARD_BINS


class _BlockShape(NamedTuple):
    """How many blocks a comb has, and the pairs and all the cells of each."""

    blocks: int
    pairs: int
    cells: int


def _block_shape(waveform: Waveform) -> _BlockShape:
    # Spread tones lack the swap, so the two cells of a pair must stay near each other.
    most = min(2 * waveform.size, _MOST_PAIRS_PER_GAP) if _is_filled(waveform) else 2
    used = pairs_per_slot(waveform) * _copies(waveform)
    count = math.ceil(used / most)
    pairs = math.ceil(used / count)
    return _BlockShape(count, pairs, 2 * pairs + math.ceil(_LEAST_GAPS / count))


def _teeth(waveform: Waveform) -> Bools:
    """Tell which units of a comb in blocks are gaps for pilots. They lie evenly among the cells."""
    shape, (_, width_bins) = _block_shape(waveform), _cell_bins(waveform)
    cells = shape.blocks * shape.cells
    teeth = int(np.clip(cells * width_bins / _BINS_PER_TOOTH, *_TEETH)) * bool(waveform.pilots)
    before = np.rint((np.arange(teeth) + 0.5) * cells / max(teeth, 1)).astype(int)
    return np.insert(np.zeros(cells, dtype=bool), before, True)
