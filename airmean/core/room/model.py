"""The few numbers that describe a room. Free of NumPy."""

from typing import NamedTuple


class RoomModel(NamedTuple):
    """How much and how fast a room changes. The ``[air]`` keys of the same names explain each.

    With the defaults nothing changes, and every link is flat over frequency.
    """

    movement_db: float = 0.0
    movement_s: float = 0.3
    reciprocity: float = 0.5
    delay_spread_ns: float = 0.0
    burst_share: float = 0.0
    burst_dbm: float = -76.0
    step_error_db: float = 0.0
    gain_drift_db: float = 0.0
    warm_up_s: float = 60.0
    fading_db: float = 0.0
    fading_period_s: float = 60.0
