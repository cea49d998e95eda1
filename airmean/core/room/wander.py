"""Gaussian processes that can be read at any time, in any order, with the same result."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

Singles = NDArray[np.float32]

_KNOTS_A_MEMORY = 5  # A memory of 0.3 s then holds Doppler shifts up to 8 Hz, a walker's.
_BLOCK = 25  # Knots drawn at once. The filter is as long, by when it has fallen to 0.7 %.
_DECAY = math.exp(-1.07 / _KNOTS_A_MEMORY)  # A little faster, since interpolation smooths.
_VARIANCE_BETWEEN_KNOTS = (2 + _DECAY) / 3


class Wander:
    """Independent processes of unit variance, whose autocorrelation is about exp(-t / memory_s).

    Each is white noise through a one-pole filter, interpolated between knots. The noise is seeded
    block by block, so that no time depends on which were asked for before.
    """

    def __init__(self, shape: tuple[int, ...], memory_s: float, seed: Sequence[int]) -> None:
        self._shape, self._seed = shape, tuple(seed)
        self._knot_s = memory_s / _KNOTS_A_MEMORY
        lag = np.arange(_BLOCK + 1)[:, None] + _BLOCK - 1 - np.arange(2 * _BLOCK)
        taps = np.where((lag >= 0) & (lag < _BLOCK), _DECAY ** np.abs(lag), 0.0)
        taps /= math.sqrt(taps[0] @ taps[0] * _VARIANCE_BETWEEN_KNOTS)
        self._filter = taps.astype(np.float32)
        self._noise = lru_cache(maxsize=2)(self._draw_noise)
        self._knots = lru_cache(maxsize=2)(self._filter_noise)

    def at(self, time_s: ArrayLike) -> Singles:
        """Give (*times, *shape) the processes at one time, or at an array of them."""
        knots, part = np.divmod(np.ravel(time_s) / self._knot_s, 1)
        blocks, rows = np.divmod(knots.astype(int), _BLOCK)
        values = np.empty((len(rows), math.prod(self._shape)), np.float32)
        for block in sorted(set(blocks.tolist())):
            here, table = blocks == block, self._knots(block)
            before, after = table[rows[here]], table[rows[here] + 1]
            values[here] = before + (after - before) * part[here, None].astype(np.float32)
        return values.reshape(*np.shape(time_s), *self._shape)

    def _draw_noise(self, block: int) -> Singles:
        rng = np.random.default_rng([*self._seed, block % 2**63])
        return rng.standard_normal((_BLOCK, math.prod(self._shape)), dtype=np.float32)

    def _filter_noise(self, block: int) -> Singles:
        """Give a block's knots, and the first of the next block."""
        return self._filter @ np.vstack([self._noise(block), self._noise(block + 1)])
