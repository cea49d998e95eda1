"""Choosing a receiver's gain as its links rise and fall."""

import math
from collections import deque

from airmean.model.orders import Hearing

PEAK = 0.45
"""The share of full scale to aim for. It leaves 7 dB for links that rise."""

_TOO_HIGH, _TOO_LOW = 0.7, 0.1
_ROUNDS_TO_RETURN, _ROUNDS_TO_RISE = 4, 32


class Headroom:
    """One receiver's gain. Its steps are not exact, so it keeps to the sounded one while it can.

    Args:
        may_rise: Whether it may pass the sounded gain, as only live weights can make up for.
    """

    def __init__(self, sounded_db: int, *, may_rise: bool) -> None:
        self.gain_db = self._sounded_db = sounded_db
        self._may_rise = may_rise
        self._peaks_db: deque[float] = deque(maxlen=_ROUNDS_TO_RISE)  # As if at a gain of 0 dB.

    def follow(self, report: Hearing) -> None:
        """Choose the gain for the next round."""
        gain_db = report.rx_gain_db
        self._peaks_db.append(_db(report.peak) - gain_db)
        peaks_db = list(self._peaks_db)
        recent_db = math.floor(_db(PEAK) - max(peaks_db[-_ROUNDS_TO_RETURN:]))
        if report.peak > _TOO_HIGH:
            gain_db = recent_db
        elif gain_db < self._sounded_db and recent_db > gain_db + 1:
            gain_db = min(recent_db, self._sounded_db)
        elif (
            self._may_rise
            and len(peaks_db) == _ROUNDS_TO_RISE
            and max(peaks_db) + gain_db < _db(_TOO_LOW)
        ):
            gain_db = math.floor(_db(PEAK / 2) - max(peaks_db))
        self.gain_db = min(max(gain_db, -100), 100)


def _db(peak: float) -> float:
    return 20 * math.log10(max(peak, 1e-4))
