"""Finding the most power that a bench can carry, and each receiver's gain for it."""

import logging
import math
from collections.abc import Sequence

from airmean.errors import RunError
from airmean.model import orders
from airmean.model.orders import Calibration, Turn
from airmean.sdr.barriers import Barriers
from airmean.sdr.headroom import PEAK
from airmean.sdr.sounding import groups

logger = logging.getLogger(__name__)

_FIRST_POWER = 1e-3  # Of the cap: harmless even if two radios are joined by a bare cable.
_LEVEL_TRIES = 6
_LEVEL_TOLERANCE_DB = 2.0


def find_levels(
    barriers: Barriers, calibrations: Sequence[Calibration], cap_mw: float
) -> tuple[float, list[orders.Level]]:
    """Find the most power, up to the cap, that every receiver can take from the others."""
    power_mw, gains_db = cap_mw * _FIRST_POWER, [each.rx_gain_db for each in calibrations]
    for _ in range(_LEVEL_TRIES):
        levels = _levels_at(barriers, calibrations, power_mw, gains_db)
        spare_db = min(level.spare_db for level in levels)
        at_limit = power_mw == cap_mw or spare_db < _LEVEL_TOLERANCE_DB
        if at_limit and spare_db > -_LEVEL_TOLERANCE_DB:
            if power_mw < cap_mw:
                logger.info("senders are held to %.3g mW, or a receiver would clip", power_mw)
            return power_mw, levels
        last_mw, power_mw = power_mw, min(power_mw * 10 ** (spare_db / 10), cap_mw)
        rise_db = math.ceil(10 * math.log10(power_mw / last_mw))
        gains_db = [min(max(level.rx_gain_db - rise_db, -100), 100) for level in levels]
    worst = min(barriers.rows, key=lambda row: levels[row].spare_db)
    raise RunError(
        f"node {barriers.nodes[worst]} clips at its lowest gain however little the others send; "
        "lower the noise, move it away from other transmitters or try another carrier"
    )


def _levels_at(
    barriers: Barriers, calibrations: Sequence[Calibration], power_mw: float, gains_db: list[int]
) -> list[orders.Level]:
    """With all others sending, let each group in turn fall quiet and set its RX gains."""
    turn, levels = Turn(1, 0, tuple(barriers.rows)), dict[int, orders.Level]()
    for group in groups.level_groups(len(calibrations)):
        others = (row for row in barriers.rows if row not in group)
        tests = {row: orders.SendTest(calibrations[row], turn, power_mw) for row in others}
        barriers.switch(tests, resend=False)
        starts = {n: levels[n].rx_gain_db if n in levels else gains_db[n] for n in group}
        searches = {row: orders.FindLevel(PEAK, gain_db) for row, gain_db in starts.items()}
        for row, level in barriers.query(searches, orders.Level).items():
            levels[row] = min(level, levels.get(row, level), key=lambda each: each.spare_db)
    barriers.switch({})
    return [levels[row] for row in barriers.rows]
