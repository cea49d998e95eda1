"""What a sounding asks of a node's radio, and what the node answers. Each may be repeated."""

import math
from typing import Annotated

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_NODES

MAX_CAPTURES = 16
"""In one order, so that a node soon answers again."""

_Power = Annotated[float, Meta(ge=0, le=1e6)]


class _Message(msgspec.Struct, frozen=True, tag=True, forbid_unknown_fields=True):
    pass


class Calibration(_Message, frozen=True):
    """Take these settings, which hold for a whole run.

    Attributes:
        index: The node's row in the draw of places in the band.
        nodes: The number of places in that draw.
        offset_hz: How far this radio's carrier lies above the network's common one.
    """

    index: Annotated[int, Meta(ge=0, lt=MAX_NODES)]
    nodes: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    seed: Annotated[int, Meta(ge=0)]
    rx_gain_db: Annotated[int, Meta(ge=-100, le=100)]
    offset_hz: Annotated[float, Meta(ge=-1e8, le=1e8)]


class SendPair(_Message, frozen=True):
    """Send this power, half on each subcarrier, at a place in the band from -1/2 to 1/2."""

    power_mw: _Power
    place: Annotated[float, Meta(ge=-0.5, le=0.5)]


class SendProbe(_Message, frozen=True):
    """Send one tone midway between the bands, uncorrected, so that listeners see the offset."""

    power_mw: _Power


class StopSending(_Message, frozen=True):
    """Stop sending."""


class FindLevel(_Message, frozen=True):
    """Stop sending, and raise or lower the RX gain until peaks lie just under this share."""

    peak: Annotated[float, Meta(gt=0, lt=1)]


class FindProbe(_Message, frozen=True):
    """Look for another node's probe."""


class Measure(_Message, frozen=True):
    """Average the energy in the two bands over this many captures."""

    captures: Annotated[int, Meta(ge=1, le=MAX_CAPTURES)]


class ShowSpectrum(_Message, frozen=True):
    """Capture once, and give the spectrum around the network's common carrier."""


class Obeyed(_Message, frozen=True):
    """The order was carried out."""


class Level(_Message, frozen=True):
    """The RX gain found, and the peak at that gain as a share of full scale.

    Attributes:
        spare_db: How much stronger the signal could be, at the lowest gain and the peak asked for.
    """

    rx_gain_db: int
    peak: float
    spare_db: float


class Probe(_Message, frozen=True):
    """A probe's power, 0 if none was heard, and how far above its nominal frequency it lay."""

    power_mw: _Power
    offset_hz: float


class Reading(_Message, frozen=True):
    """The power on each subcarrier, noise included, and the peak as a share of full scale."""

    energy_mw: tuple[_Power, _Power]
    peak: float

    def snr_db(self, noise_mw: float) -> float:
        """Give the signal-to-noise ratio over both subcarriers, and no less than -30 dB."""
        return 10 * math.log10(max(sum(self.energy_mw) / (2 * noise_mw) - 1, 1e-3))


class PowerSpectrum(_Message, frozen=True):
    """The power in equal steps from minus to plus half the sample rate."""

    power_dbfs: tuple[float, ...]


Order = (
    Calibration
    | SendPair
    | SendProbe
    | StopSending
    | FindLevel
    | FindProbe
    | Measure
    | ShowSpectrum
)
Report = Obeyed | Level | Probe | Reading | PowerSpectrum
