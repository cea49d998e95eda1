"""How links move: Gauss-Markov processes, people who walk about, and multipath."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from airmean.core.units import Complexes, Floats, from_db

Singles = NDArray[np.float32]

Band = tuple[float, float]
"""The lowest and the highest frequency in use, in Hz from the carrier."""

_KNOTS_PER_MEMORY = 5  # A memory of 0.3 s then holds Doppler shifts up to 8 Hz, a walker's.
_BLOCK = 25  # Knots drawn at once. The filter is as long, by when it has fallen to 0.7 %.
_DECAY = math.exp(-1.07 / _KNOTS_PER_MEMORY)  # A little faster, since interpolation smooths.
_VARIANCE_BETWEEN_KNOTS = (2 + _DECAY) / 3

# Both are fitted to the links of a measured basement in which one person walks.
_LINK_SPREAD = 0.34  # Of ln(a link's deviation): one link in ten moves 1.55 times the median.
_BEND = 0.51  # A body takes more than it adds. This gives the skew and the tails.

_ECHOES = 8  # In each link's multipath.
_DB_PER_NEPER = 20 / math.log(10)


class Seeds(NamedTuple):
    """The seed of what a room is like, and the seed of what happens in it."""

    make_up: Sequence[int]
    events: Sequence[int]


def quick_normals(bits: np.random.BitGenerator, *shape: int) -> Singles:
    """Draw standard normals from a table, ten times as fast as NumPy. They reach 4.3 at most."""
    count = math.prod(shape)
    draws = bits.random_raw(_words(count)).view("<u2")[:count]
    return _quantiles().take(draws, mode="wrap").reshape(shape)


def _words(normals: int) -> int:
    return -(-normals // 4)  # Each normal takes 16 of a word's 64 bits.


@cache
def _quantiles() -> Singles:
    lower = np.array(
        [*map(NormalDist().inv_cdf, (np.arange(1, 2**16, 2) / 2**17).tolist())], np.float32
    )
    return np.concatenate([lower, -lower])


class GaussMarkov:
    """Independent processes of unit variance, whose autocorrelation is about exp(-t / memory_s).

    Each is white noise through a one-pole filter, interpolated between knots. The generator jumps
    to each block of that noise, so that no time depends on which were asked for before.
    """

    def __init__(self, shape: tuple[int, ...], memory_s: float, seed: Sequence[int]) -> None:
        self._shape, self._bits, self._next_block = shape, np.random.PCG64(seed), 0
        self._knot_s = memory_s / _KNOTS_PER_MEMORY
        lag = np.arange(_BLOCK + 1)[:, None] + _BLOCK - 1 - np.arange(2 * _BLOCK)
        taps = np.where((lag >= 0) & (lag < _BLOCK), _DECAY ** np.abs(lag), 0.0)
        taps /= math.sqrt(taps[0] @ taps[0] * _VARIANCE_BETWEEN_KNOTS)
        self._filter = taps.astype(np.float32)
        self._noise = lru_cache(maxsize=2)(self._draw_noise)
        self._knots = lru_cache(maxsize=2)(self._filter_noise)

    def at(self, time_s: ArrayLike) -> Singles:
        """Give (*times, *shape) the processes at one time, or at an array of them."""
        if isinstance(time_s, float):  # The software air asks for one time in every slot.
            knot, fraction = divmod(time_s / self._knot_s, 1)
            block, row = divmod(int(knot), _BLOCK)
            before, after = self._knots(block)[row : row + 2]
            return np.reshape(before + (after - before) * np.float32(fraction), self._shape)
        knots, part = np.divmod(np.ravel(time_s) / self._knot_s, 1)
        numbers, rows = np.divmod(knots.astype(int), _BLOCK)
        needed, which = np.unique(numbers, return_inverse=True)
        blocks = [self._knots(block) for block in needed.tolist()]
        tables = np.array(blocks) if len(blocks) > 1 else blocks[0][None]  # They can be large.
        before, after = tables[which, rows], tables[which, rows + 1]
        values = before + (after - before) * part[:, None].astype(np.float32)
        return np.reshape(values, (*np.shape(time_s), *self._shape))

    def _draw_noise(self, block: int) -> Singles:
        size = math.prod(self._shape)
        if jump := block - self._next_block:
            self._bits.advance(jump * _words(_BLOCK * size) % 2**128)
        self._next_block = block + 1
        return quick_normals(self._bits, _BLOCK, size)

    def _filter_noise(self, block: int) -> Singles:
        """Give a block's knots, and the first of the next block."""
        noise: Singles = np.concatenate([self._noise(block), self._noise(block + 1)])
        return self._filter @ noise


class People:
    """Each link's gain relative to its mean, which is taken in linear power.

    Args:
        movement_db: The standard deviation of the median link.
        memory_s: The time in which a link's autocorrelation falls to 1/e.
        reciprocity: The correlation between the two directions of a link.
    """

    def __init__(
        self,
        nodes: int,
        movement_db: float,
        memory_s: float,
        reciprocity: float,
        seeds: Seeds,
    ) -> None:
        self._process = GaussMarkov(
            (nodes, nodes), memory_s / -math.log(_before_bending(1 / math.e)), [*seeds.events, 1]
        )
        self._angle = math.asin(min(_before_bending(reciprocity), 1.0)) / 2
        spread = np.triu(np.random.default_rng([*seeds.make_up, 2]).standard_normal((nodes, nodes)))
        deviation_db = movement_db * np.exp(_LINK_SPREAD * (spread + spread.T).clip(-3, 3))
        draws, weights = np.polynomial.hermite_e.hermegauss(15)
        rise = from_db(deviation_db[..., None] * _skewed(draws))
        self._deviation = np.log(from_db(deviation_db)).astype(np.float32)
        self._log_mean = np.log(np.average(rise, axis=-1, weights=weights)).astype(np.float32)

    def at(self, time_s: ArrayLike) -> Floats:
        """Give (*times, listener, sender) each gain over its mean."""
        own = self._process.at(time_s)
        mixed = math.cos(self._angle) * own + math.sin(self._angle) * own.swapaxes(-1, -2)
        # In single precision, since a dry run spends much of its time here.
        return np.exp(self._deviation * _skewed(mixed) - self._log_mean).astype(float)


def _skewed(normal: Floats | Singles) -> Floats:
    """Bend a standard normal into a log-normal with mean 0, variance 1 and its tail downward."""
    mean = math.exp(_BEND**2 / 2)
    return np.asarray((mean - np.exp(-_BEND * normal)) / (mean * math.sqrt(mean**2 - 1)))


def _before_bending(correlation: float) -> float:
    """Give the correlation that two normals need in order to have this one after ``_skewed``."""
    return math.log1p(correlation * math.expm1(_BEND**2)) / _BEND**2


class Multipath:
    """Echoes of equal mean power, at the quantiles of the delay profile. Directions are unrelated.

    Args:
        movement_db: People add moving echoes, as strong as would make the link vary by this. They
            are scaled to each link's own power in the band, since a link that they took through
            a null would vary by far more.
        memory_s: The time in which the autocorrelation of those echoes falls to 1/e.
    """

    def __init__(
        self,
        nodes: int,
        delay_spread_ns: float,
        movement_db: float,
        memory_s: float,
        seeds: Seeds,
    ) -> None:
        quantiles = -np.log1p(-(np.arange(_ECHOES) + 0.5) / _ECHOES)
        self._delays_s = (quantiles - quantiles.mean()) / quantiles.std() * delay_spread_ns * 1e-9
        shape = nodes, nodes, 2 * _ECHOES
        self._moving_power = min(2 * (movement_db / _DB_PER_NEPER) ** 2, 1.0)
        self._fixed = (
            np.random.default_rng([*seeds.make_up, 1]).standard_normal(shape).view(np.complex128)
        )
        self._process = GaussMarkov(shape, memory_s, [*seeds.events, 2])
        self._in_band = lru_cache(maxsize=2)(self._fit_to_band)
        self._echoes = lru_cache(maxsize=2)(self._scaled_echoes)
        self._turns = lru_cache(maxsize=2)(self._delay_phasors)

    def response(
        self, time_s: float, offsets_hz: ArrayLike, band_hz: Band, listener: int | None = None
    ) -> Complexes:
        """Give (listener, sender, offsets) amplitudes, or one listener's (sender, offsets)."""
        echoes = self._echoes(time_s if self._moving_power else 0.0, band_hz)
        turns = self._turns(np.asarray(offsets_hz, float).tobytes())
        return np.asarray((echoes if listener is None else echoes[listener]) @ turns)

    def _delay_phasors(self, offsets_hz: bytes) -> Complexes:
        """Give (echo, offsets) phasors. The offsets come as bytes, which can be cached."""
        turns: Floats = np.multiply.outer(self._delays_s, np.frombuffer(offsets_hz))
        return np.asarray(np.exp(-2j * np.pi * turns))

    def _scaled_echoes(self, time_s: float, band_hz: Band) -> Complexes:
        """Give (listener, sender, echo) amplitudes, with a mean power of 1 over the band."""
        echoes, overlap = self._in_band(band_hz)
        if power := self._moving_power:
            moving = self._process.at(time_s).view(np.complex64) / math.sqrt(2 * _ECHOES)
            echoes = math.sqrt(1 - power) * echoes + math.sqrt(power) * moving
            echoes = _of_unit_power(echoes, overlap)
        return echoes

    def _fit_to_band(self, band_hz: Band) -> tuple[Complexes, Complexes]:
        """Give the walls' echoes, and (echo, echo) the mean product of two over the band."""
        low_hz, high_hz = band_hz
        apart_s = self._delays_s[:, None] - self._delays_s
        turn = np.exp(-1j * np.pi * apart_s * (high_hz + low_hz))
        overlap = np.sinc(apart_s * (high_hz - low_hz)) * turn
        return _of_unit_power(self._fixed, overlap), overlap


def _of_unit_power(echoes: Complexes, overlap: Complexes) -> Complexes:
    power = np.vecdot(echoes, echoes @ overlap).real
    return np.asarray(echoes / np.sqrt(power)[..., None])
