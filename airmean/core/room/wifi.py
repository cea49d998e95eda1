"""Wi-Fi's bursts: wideband noise that comes and goes at all listeners together."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.types import Floats
from airmean.core.units import from_db

LEVEL_BAND_HZ = 2e6
"""A burst's level is its power in this width: that of the radios which measured real ones."""

_SHORTEST_S, _LONGEST_S = 1e-3, 80e-3
_MEAN_S = math.log(_LONGEST_S / _SHORTEST_S) / (1 / _SHORTEST_S - 1 / _LONGEST_S)
_BLOCK_S = 1.0
_LEVEL_SPREAD_DB = 5.0  # From burst to burst, and as much again from listener to listener.


class Bursts(NamedTuple):
    """Some bursts. Where they overlap, their powers add.

    Attributes:
        start_s: (bursts,).
        end_s: (bursts,).
        mw_a_hz: (bursts, listener) the power density of each.
    """

    start_s: Floats
    end_s: Floats
    mw_a_hz: Floats


class Wifi:
    """Bursts with Poisson starts, Pareto lengths and log-normal levels.

    Args:
        share: Of the time, with at least one burst on the air.
        median_dbm: A burst's level at a listener, in ``LEVEL_BAND_HZ``.
    """

    def __init__(self, nodes: int, share: float, median_dbm: float, seed: Sequence[int]) -> None:
        self._nodes, self._median_dbm, self._seed = nodes, median_dbm, tuple(seed)
        self._a_second = -math.log1p(-share) / _MEAN_S
        self._block = lru_cache(maxsize=4)(self._draw_block)

    def between(self, start_s: float, end_s: float) -> Bursts:
        """Give the bursts that are on the air at any time between these two."""
        first, last = (math.floor(time_s / _BLOCK_S) for time_s in (start_s - _LONGEST_S, end_s))
        blocks = [self._block(block) for block in range(first, last + 1)]
        bursts = Bursts(*map(np.concatenate, zip(*blocks, strict=True)))
        heard = (bursts.start_s < end_s) & (bursts.end_s > start_s)
        return Bursts(*(column[heard] for column in bursts))

    def mean_mw_a_hz(self, start_s: ArrayLike, duration_s: float) -> Floats:
        """Give (*times, listener) the mean power density over captures from these times on."""
        starts_s = np.ravel(start_s)
        mean = np.zeros((len(starts_s), self._nodes))
        blocks = starts_s // _BLOCK_S
        for block in np.unique(blocks) if self._a_second else ():
            begin_s = starts_s[blocks == block, None]
            bursts = self.between(begin_s.min(), begin_s.max() + duration_s)
            heard_s = np.minimum(bursts.end_s, begin_s + duration_s)
            heard_s -= np.maximum(bursts.start_s, begin_s)
            mean[blocks == block] = heard_s.clip(0) / duration_s @ bursts.mw_a_hz
        return mean.reshape(*np.shape(start_s), self._nodes)

    def _draw_block(self, block: int) -> Bursts:
        rng = np.random.default_rng([*self._seed, block % 2**63])
        count = rng.poisson(self._a_second * _BLOCK_S)
        start_s = (block + rng.random(count)) * _BLOCK_S
        length_s = 1 / rng.uniform(1 / _LONGEST_S, 1 / _SHORTEST_S, count)
        spread = rng.standard_normal((count, 1)) + rng.standard_normal((count, self._nodes))
        level_mw = from_db(self._median_dbm + _LEVEL_SPREAD_DB * spread)
        return Bursts(start_s, start_s + length_s, level_mw / LEVEL_BAND_HZ)
