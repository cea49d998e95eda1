"""What radios send, as spectral lines, and the way between lines and samples.

A waveform that repeats is a sum of tones. In that form, crystals, sample clocks, multipath and
filters are each one multiplication, and a listener's FFT does not grow with the senders it hears.
Fifty radios on wide subcarriers put 100,000 lines on the air, so the loops over lines are compiled.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from airmean.core.units import Floats, Ints
from airmean.system.compiler import entry_point, inner

Field = NDArray[np.complex64]
"""Samples or lines on the air. Single precision is 70 dB finer than the converters."""

Singles = NDArray[np.float32]

GROUPS = 2
"""Senders are summed in so many groups, which then get different phase noise."""

# With these, samples err by less than -75 dB, which is about what the ADC's rounding adds.
_CELLS_PER_SAMPLE = 1.5
_WIDTH = 6  # Of the kernel, in cells.
_STEEPNESS = 2.03 * _WIDTH
_FRACTION_BITS = 13  # A line is put on the grid to within so fine a part of a cell.
_FRACTIONS = 2**_FRACTION_BITS
_PHASES = 2**15  # In the table of a turn.


class Emission(NamedTuple):
    """What leaves an amplifier, with the DAC's full scale at 1.

    Attributes:
        cycles: (lines,) frequencies, in cycles a sample.
        amplitudes: (lines,) as of the moment at which a listener comes in.
        rest: The power that is in no line: the DAC's rounding, and the faintest products of the
            amplifier. It is heard as white noise.
        junk: Heard in place of the first samples.
    """

    cycles: Floats
    amplitudes: Field
    rest: float
    junk: Field


class Transmitter(NamedTuple):
    """A radio whose carrier is on, with its true frequencies, full scale and leak."""

    row: int
    carrier_hz: float
    rate_hz: float
    root_mw: float
    leak_root_mw: float
    emission: Emission | None


class Scene(NamedTuple):
    """All lines on the air, as they leave the antennas. Each carrier's leak comes first.

    Attributes:
        sender: (lines,).
        frequency_hz: (lines,).
        root_mw: (lines,) complex amplitudes.
    """

    transmitters: Sequence[Transmitter]
    sender: Ints
    frequency_hz: Floats
    root_mw: Field

    @classmethod
    def of(cls, transmitters: Sequence[Transmitter]) -> "Scene":
        """Gather the lines of at least one transmitter."""
        sender = [np.array([each.row for each in transmitters])]
        frequency_hz = [np.array([each.carrier_hz for each in transmitters], float)]
        root_mw = [np.array([each.leak_root_mw for each in transmitters], np.complex64)]
        for each in transmitters:
            if each.emission:
                sender.append(np.full(len(each.emission.cycles), each.row))
                frequency_hz.append(each.carrier_hz + each.emission.cycles * each.rate_hz)
                root_mw.append(each.emission.amplitudes * each.root_mw)
        return cls(transmitters, *map(np.concatenate, (sender, frequency_hz, root_mw)))


class Links(NamedTuple):
    """The responses of one listener's links, at f cycles a sample from its carrier.

    Each is ``smooth(f) (level + ripple sin(2 pi (f echo_samples + echo_turns)))``.

    Attributes:
        smooth: (senders, knots) on an even grid from f = -1/2 to 1/2, to be interpolated.
        level: (senders,).
        ripple: (senders,).
    """

    smooth: Field
    level: Field
    ripple: Field
    echo_samples: float
    echo_turns: float


def analyse(spectrum: Field, floor: float) -> tuple[Floats, Field, float]:
    """Split the spectrum of one period into the lines whose power passes ``floor``, and the rest.

    Returns:
        The lines' frequencies in cycles a sample, their amplitudes, and the power of the rest.
    """
    length = len(spectrum)
    power = np.abs(spectrum) ** 2
    (bins,) = (power > floor).nonzero()
    power[bins] = 0
    return (bins - length * (2 * bins >= length)) / length, spectrum[bins], float(power.sum())


def propagate(
    scene: Scene, links: Links, carrier_hz: float, rate_hz: float
) -> tuple[Floats, Field]:
    """Give each line as it reaches a listener with this true carrier and sample rate.

    Returns:
        The frequencies in cycles a sample, and the amplitudes, which are 0 outside the passband.
    """
    cycles = (scene.frequency_hz - carrier_hz) * (1 / rate_hz)
    amplitudes = scene.root_mw.copy()
    _weigh(scene.sender, cycles, amplitudes, *links, turn_table())
    return cycles, amplitudes


def synthesise(
    cycles: Floats, amplitudes: Field, sender: Ints, first: Floats, group: Ints, count: int
) -> Field:
    """Sum the lines a exp(2 pi j f (first + n)), for n = 0 to count - 1 and |f| < 1/2.

    This is a non-uniform FFT (Barnett, Magland and af Klinteberg, 2019): spread each line over a
    few cells of a fine grid, transform the grid, and divide by the transform of the kernel.

    Args:
        cycles: (lines,).
        amplitudes: (lines,).
        sender: (lines,).
        first: (senders,).
        group: (senders,) the sum to which each one's lines go.
        count: The number of samples.

    Returns:
        (GROUPS, count) samples.
    """
    cells, correction = _grid(count)
    middle = count // 2
    grid = np.zeros((GROUPS, cells + _WIDTH), np.complex64)
    _spread(grid, cycles, amplitudes, sender, first + middle, group, _kernel_table(), turn_table())
    grid[:, :_WIDTH] += grid[:, cells:]
    samples = fft.ifft(grid[:, :cells], norm="forward", overwrite_x=True)
    samples = np.concatenate([samples[:, cells - middle :], samples[:, : count - middle]], axis=1)
    samples *= correction
    return np.asarray(samples)


def phasors(turns: Floats | Singles) -> Field:
    """Give exp(2 pi j turns). Single-precision sines are many times faster than a complex exp."""
    radians = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32, copy=False)
    result = np.empty(radians.shape, np.complex64)
    result.real, result.imag = np.cos(radians), np.sin(radians)
    return result


@cache
def turn_table() -> Field:
    """Give the phasors of one turn, for ``look_up``."""
    return phasors(np.arange(_PHASES) / _PHASES)


@inner
def look_up(turn: Field, turns: float) -> np.complex64:
    """Give exp(2 pi j turns) in compiled code, to within -85 dB."""
    phasor: np.complex64 = turn[np.uint64(int(np.rint(turns * _PHASES)) & _PHASES - 1)]
    return phasor


def white_noise(rng: np.random.Generator, power: float | Singles, count: int) -> Field:
    """Draw complex Gaussian noise by Box and Muller's method, which vectorises."""
    radius, turns = rng.random((2, count), dtype=np.float32)
    return np.asarray(phasors(turns) * np.sqrt(np.log(1 - radius) * -power))


@entry_point
def _weigh(
    sender: Ints,
    cycles: Floats,
    amplitudes: Field,
    smooth: Field,
    level: Field,
    ripple: Field,
    echo_samples: float,
    echo_turns: float,
    turn: Field,
) -> None:
    """Multiply each line by its link's response, in place."""
    spans = smooth.shape[1] - 1
    for line in range(len(sender)):
        row, frequency = np.uint64(sender[line]), cycles[line]
        if abs(frequency) >= 0.5:
            amplitudes[line] = 0
            continue
        along = (frequency + 0.5) * spans
        knot = min(int(along), spans - 1)
        below, above = smooth[row, np.uint64(knot)], smooth[row, np.uint64(knot + 1)]
        sine = look_up(turn, frequency * echo_samples + echo_turns).imag
        response = below + (above - below) * np.float32(along - knot)
        amplitudes[line] *= response * (level[row] + ripple[row] * sine)


@entry_point
def _spread(
    grid: Field,
    cycles: Floats,
    amplitudes: Field,
    sender: Ints,
    middle: Floats,
    group: Ints,
    kernel: Singles,
    turn: Field,
) -> None:
    """Turn each line to its phase at the middle sample, and add it to the cells around it."""
    cells = grid.shape[1] - _WIDTH
    for line in range(len(sender)):
        row, frequency = np.uint64(sender[line]), cycles[line]
        if abs(frequency) >= 0.5:
            continue
        centred = amplitudes[line] * look_up(turn, frequency * middle[row])
        position = int((frequency + 1) * (cells << _FRACTION_BITS) + 0.5)
        cell = (position >> _FRACTION_BITS) - (_WIDTH // 2 - 1)
        cell -= cells * (cell >= cells)
        # An unsigned index saves the test for a negative one.
        fraction, into = np.uint64(position & _FRACTIONS - 1), np.uint64(group[row])
        for tap in range(_WIDTH):
            weight, at = kernel[fraction, tap], np.uint64(cell + tap)
            grid[into, at] += np.complex64(complex(centred.real * weight, centred.imag * weight))


def _kernel(cells_away: Floats) -> Floats:
    """Give the "exponential of semicircle"."""
    inside = np.maximum(1 - (2 * cells_away / _WIDTH) ** 2, 0)
    return np.asarray(np.exp(_STEEPNESS * (np.sqrt(inside) - 1)))


@cache
def _kernel_table() -> Singles:
    """Give (fractions, taps) the kernel for each position of a line within a cell."""
    fractions = np.arange(_FRACTIONS)[:, None] / _FRACTIONS
    return _kernel(np.arange(_WIDTH) - (_WIDTH // 2 - 1) - fractions).astype(np.float32)


@lru_cache(maxsize=8)
def _grid(count: int) -> tuple[int, Field]:
    """Give the number of cells for so many samples, and what to multiply each sample by."""
    cells = fft.next_fast_len(max(int(_CELLS_PER_SAMPLE * count), 2 * _WIDTH), real=True)
    nodes, weights = np.polynomial.legendre.leggauss(4 * _WIDTH)
    turns = (np.arange(count) - count // 2) / cells
    transform = np.zeros(count)
    for away, weight in zip(nodes * _WIDTH / 2, weights * _WIDTH / 2, strict=True):
        transform += weight * _kernel(away) * np.cos(2 * np.pi * away * turns)
    return cells, (1 / transform).astype(np.complex64)
