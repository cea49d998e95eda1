"""What a node is started with, by its owner or by a controller on the same machine."""

import msgspec

from airmean.model.stage import Value


class StationSettings(msgspec.Struct, frozen=True, kw_only=True):
    """What a node's owner decides, and no controller can change.

    Attributes:
        value: The node's own value, if it holds one.
        max_power_mw: The most that it may send.
        band_hz: The frequencies within which everything that it sends must lie.
        iq_folder: Where its captures go, if the run records them. ``{run}`` is the run's id.
    """

    name: str
    uri: str
    value: Value | None = None
    max_power_mw: float | None = None
    band_hz: tuple[float, float] | None = None
    iq_folder: str
