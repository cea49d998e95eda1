"""Each link's response over frequency: Rayleigh echoes with an exponential delay profile."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.room.wander import Wander
from airmean.core.types import Complexes

Band = tuple[float, float]
"""The lowest and the highest frequency in use, in Hz from the carrier."""

_ECHOES = 8
_DB_A_NEPER = 20 / math.log(10)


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
        seed: Sequence[int],
    ) -> None:
        quantiles = -np.log1p(-(np.arange(_ECHOES) + 0.5) / _ECHOES)
        self._delays_s = (quantiles - quantiles.mean()) / quantiles.std() * delay_spread_ns * 1e-9
        shape = nodes, nodes, 2 * _ECHOES
        self._moving_share = min(2 * (movement_db / _DB_A_NEPER) ** 2, 1.0)
        self._fixed = np.random.default_rng([*seed, 1]).standard_normal(shape).view(np.complex128)
        self._wander = Wander(shape, memory_s, [*seed, 2])
        self._echoes = lru_cache(maxsize=2)(self._scaled_echoes)

    def response(
        self, time_s: float, offsets_hz: ArrayLike, band_hz: Band, listener: int | None = None
    ) -> Complexes:
        """Give (listener, sender, offsets) amplitudes, or one listener's (sender, offsets)."""
        echoes = self._echoes(time_s if self._moving_share else 0.0, band_hz)
        turns = np.exp(-2j * np.pi * np.multiply.outer(self._delays_s, offsets_hz))
        return np.asarray((echoes if listener is None else echoes[listener]) @ turns)

    def _scaled_echoes(self, time_s: float, band_hz: Band) -> Complexes:
        """Give (listener, sender, echo) amplitudes, with a mean power of 1 over the band."""
        echoes = self._of_unit_power(self._fixed, band_hz)
        if share := self._moving_share:
            moving = self._wander.at(time_s).view(np.complex64) / math.sqrt(2 * _ECHOES)
            echoes = math.sqrt(1 - share) * echoes + math.sqrt(share) * moving
            echoes = self._of_unit_power(echoes, band_hz)
        return echoes

    def _of_unit_power(self, echoes: Complexes, band_hz: Band) -> Complexes:
        low_hz, high_hz = band_hz
        apart_s = self._delays_s[:, None] - self._delays_s
        overlap = np.sinc(apart_s * (high_hz - low_hz)) * np.exp(
            -1j * np.pi * apart_s * (high_hz + low_hz)
        )
        power = ((echoes @ overlap) * echoes.conj()).real.sum(axis=-1, keepdims=True)
        return np.asarray(echoes / np.sqrt(power))
