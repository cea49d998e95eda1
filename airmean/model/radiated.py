"""One entry in the log of what virtual Plutos emit."""

from typing import Literal

import msgspec

Cause = Literal["power-on", "client"]
RadiatedKind = Literal["calibration", "waveform", "carrier", "nothing"]


class Radiated(msgspec.Struct, frozen=True):
    """A calibration burst, or what a connector puts out from now until its next entry.

    Attributes:
        cause: ``power-on`` for what began before any program could reach the radio.
        kind: ``carrier`` is the leak of an oscillator that runs with no waveform.
        low_hz: With ``high_hz``, the span that holds 99.99 % of the power, and its I/Q image.
        power_mw: Nominal. None for a leak, which no source gives.
    """

    node: str
    connector: str
    cause: Cause
    kind: RadiatedKind
    low_hz: int | None
    high_hz: int | None
    power_mw: float | None
