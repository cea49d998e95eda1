"""What people who walk about do to each link's gain, made up to match measured rooms."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from airmean.core.room.wander import Singles, Wander
from airmean.core.types import Floats
from airmean.core.units import from_db, to_db

_LINK_SPREAD = 0.34  # Of ln(a link's deviation): one link in ten moves 1.55 times the median.
_BEND = 0.51  # A body takes more than it adds. This gives the skew and tails of measured links.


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
        seed: Sequence[int],
    ) -> None:
        self._wander = Wander(
            (nodes, nodes), memory_s / -math.log(_before_bending(1 / math.e)), [*seed, 1]
        )
        self._angle = math.asin(min(_before_bending(reciprocity), 1.0)) / 2
        spread = np.triu(np.random.default_rng([*seed, 2]).standard_normal((nodes, nodes)))
        self._deviation_db = movement_db * np.exp(_LINK_SPREAD * (spread + spread.T).clip(-3, 3))
        draws, weights = np.polynomial.hermite_e.hermegauss(15)
        rise = from_db(self._deviation_db[..., None] * _skewed(draws))
        self._mean_db = to_db(np.average(rise, axis=-1, weights=weights))

    def at(self, time_s: ArrayLike) -> Floats:
        """Give (*times, listener, sender) each gain over its mean."""
        own = self._wander.at(time_s)
        mixed = math.cos(self._angle) * own + math.sin(self._angle) * own.swapaxes(-1, -2)
        return from_db(self._deviation_db * _skewed(mixed) - self._mean_db)


def _skewed(normal: Floats | Singles) -> Floats:
    """Bend a standard normal into a log-normal with mean 0, variance 1 and its tail downward."""
    mean = math.exp(_BEND**2 / 2)
    return np.asarray((mean - np.exp(-_BEND * normal)) / (mean * math.sqrt(mean**2 - 1)))


def _before_bending(correlation: float) -> float:
    """Give the correlation that two normals need in order to have this one after ``_skewed``."""
    return math.log1p(correlation * math.expm1(_BEND**2)) / _BEND**2
