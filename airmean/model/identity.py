"""Which radio a node has."""

from typing import Literal

import msgspec


class Identity(msgspec.Struct, frozen=True):
    """What a radio says about itself. Only ``hardware`` transmits."""

    uri: str
    serial: str
    model: str
    firmware: str
    source: Literal["loopback", "virtual", "hardware"]
