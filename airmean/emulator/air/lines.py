"""What radios send, as spectral lines, and the way between lines and samples.

A waveform that repeats is a sum of tones. In that form, crystals, sample clocks, multipath and
filters are each one multiplication, and a listener needs one FFT however many senders it hears.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from airmean.core.units import Floats, Ints

Field = NDArray[np.complex64]
"""Samples or lines on the air. Single precision is 70 dB finer than the converters."""

# With these, samples err by less than -75 dB, which is about what the ADC's rounding adds.
_CELLS_PER_SAMPLE = 1.5
_WIDTH = 6  # Of the kernel, in cells.
_STEEPNESS = 2.03 * _WIDTH
_FRACTION_BITS = 13  # A line is placed to within so fine a part of a cell.
_TAPS = np.arange(_WIDTH)[:, None]


def analyse(spectrum: Field, floor: float) -> tuple[Floats, Field, float]:
    """Split the spectrum of one period into the lines whose power passes ``floor``, and the rest.

    Returns:
        The lines' frequencies in cycles a sample, their amplitudes, and the power of the rest.
    """
    length = len(spectrum)
    power = spectrum.real**2 + spectrum.imag**2
    bins = np.flatnonzero(power > floor)
    power[bins] = 0
    return (bins - length * (2 * bins >= length)) / length, spectrum[bins], float(power.sum())


def synthesise(
    cycles: Floats, amplitudes: Field, first: Ints | int, count: int, group: Ints | int = 0
) -> Field:
    """Sum the lines a exp(2 pi j f (first + n)), for n = 0 to count - 1 and |f| < 1/2.

    This is a non-uniform FFT (Barnett, Magland and af Klinteberg, 2019): spread each line over a
    few cells of a fine grid, transform the grid, and divide by the transform of the kernel.
    """
    cells, correction = _grid(count)
    middle = count // 2
    centred = amplitudes * phasors(cycles * (first + middle))
    place = np.rint(cycles * (cells << _FRACTION_BITS)).astype(np.int64)
    cell = (place >> _FRACTION_BITS) - (_WIDTH // 2 - 1)
    cell[cell < 0] += cells
    spread = _kernel_table().take(place & (2**_FRACTION_BITS - 1), axis=1) * centred
    grid = np.zeros((2, cells + _WIDTH), np.complex64)
    np.add.at(grid.ravel(), (cell + group * grid.shape[1] + _TAPS).ravel(), spread.ravel())
    grid[:, :_WIDTH] += grid[:, cells:]
    samples = fft.ifft(grid[:, :cells], norm="forward", overwrite_x=True)
    return np.asarray(
        np.hstack([samples[:, cells - middle :], samples[:, : count - middle]]) * correction
    )


def phasors(turns: Floats | NDArray[np.float32]) -> Field:
    """Give exp(2 pi j turns). Single-precision sines are many times faster than a complex exp."""
    radians = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(radians.shape, np.complex64)
    result.real, result.imag = np.cos(radians), np.sin(radians)
    return result


def white_noise(rng: np.random.Generator, power: float | NDArray[np.float32], count: int) -> Field:
    """Draw complex Gaussian noise by Box and Muller's method, which vectorises."""
    radius, turns = rng.random((2, count), dtype=np.float32)
    return np.asarray(phasors(turns) * np.sqrt(np.log(1 - radius) * -power))


def _kernel(cells_away: Floats) -> Floats:
    """Give the "exponential of semicircle"."""
    inside = np.maximum(1 - (2 * cells_away / _WIDTH) ** 2, 0)
    return np.asarray(np.exp(_STEEPNESS * (np.sqrt(inside) - 1)))


@cache
def _kernel_table() -> NDArray[np.float32]:
    fractions = np.arange(2**_FRACTION_BITS) / 2**_FRACTION_BITS
    return _kernel(_TAPS - (_WIDTH // 2 - 1) - fractions).astype(np.float32)


@lru_cache(maxsize=8)
def _grid(count: int) -> tuple[int, NDArray[np.float32]]:
    """Give the number of cells for so many samples, and what to multiply each sample by."""
    cells = fft.next_fast_len(max(int(_CELLS_PER_SAMPLE * count), 2 * _WIDTH), real=True)
    nodes, weights = np.polynomial.legendre.leggauss(4 * _WIDTH)
    turns = (np.arange(count) - count // 2) / cells
    transform = np.zeros(count)
    for away, weight in zip(nodes * _WIDTH / 2, weights * _WIDTH / 2, strict=True):
        transform += weight * _kernel(away) * np.cos(2 * np.pi * away * turns)
    return cells, (1 / transform).astype(np.float32)


class Emission(NamedTuple):
    """What a DAC plays, with full scale at 1.

    Attributes:
        cycles: (lines,) frequencies, in cycles a sample.
        amplitudes: (lines,) as of the moment at which a listener comes in.
        rest: The power that is in no line. It is the DAC's rounding, and is heard as white noise.
        samples: Its length if it is played once, from its beginning, to each listener; else None.
        junk: Heard in place of the first samples.
    """

    cycles: Floats
    amplitudes: Field
    rest: float
    samples: int | None
    junk: Field


class Transmitter(NamedTuple):
    """A radio whose carrier is on, with its true frequencies and its true full scale."""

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
        frequency_hz = [np.array([each.carrier_hz for each in transmitters])]
        root_mw = [np.array([each.leak_root_mw for each in transmitters], np.complex64)]
        for each in transmitters:
            if each.emission:
                sender.append(np.full(len(each.emission.cycles), each.row))
                frequency_hz.append(each.carrier_hz + each.emission.cycles * each.rate_hz)
                root_mw.append(each.emission.amplitudes * each.root_mw)
        return cls(transmitters, *map(np.concatenate, (sender, frequency_hz, root_mw)))
