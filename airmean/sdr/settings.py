"""The ``[signal]`` table of an experiment, and the waveform of one run. Free of NumPy."""

from typing import Annotated

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_NODES, MAX_SIZE, Tones

LOOPBACK_CARRIER_HZ = 915e6
"""The carrier on the software air unless one is given. It scales the crystals' errors."""

_Hertz = Annotated[float, Meta(gt=0, le=1e9)]
_Ppm = Annotated[float, Meta(ge=0, le=200)]
_Count = Annotated[int, Meta(ge=0, le=2**18, multiple_of=2)]


def _key(description: str) -> Meta:
    return Meta(description=description)


class SignalSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The waveform and the capture. The bands are for one number; a vector lays out its own."""

    sample_rate_hz: Annotated[
        int,
        Meta(gt=0, le=10**9),
        _key("The sample rate, for sending and capturing alike. A long vector raises it."),
    ] = 2_000_000
    subcarriers_hz: Annotated[
        tuple[_Hertz, _Hertz], _key("The centres of the two bands, above the carrier.")
    ] = (300e3, 560e3)
    band_hz: Annotated[
        _Hertz, _key("The width of each band, and the width to which noise figures refer.")
    ] = 200e3
    spread_hz: Annotated[
        _Hertz, _key("The middle of a band, over which tones are spread. The rest holds drift.")
    ] = 100e3
    samples: Annotated[
        int,
        Meta(ge=256, le=2**18, multiple_of=2),
        _key("The length of a waveform and of a capture. Vectors and many nodes raise it."),
    ] = 4096
    settle_samples: Annotated[_Count, _key("Samples dropped from the start of every capture.")] = (
        512
    )
    crystal_ppm: Annotated[_Ppm, _key("The largest crystal error to expect.")] = 25.0
    drift_ppm: Annotated[
        _Ppm, _key("The largest drift between two radios to expect after a sounding.")
    ] = 10.0
    timeout_s: Annotated[
        float, Meta(ge=0.01, le=600), _key("How long one call to a radio may take.")
    ] = 2.0

    @property
    def bands_hz(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The lower and upper edge of each band."""
        (low, high), half = self.subcarriers_hz, self.band_hz / 2
        return (low - half, low + half), (high - half, high + half)

    @property
    def bin_hz(self) -> float:
        """The step between the frequencies that a waveform can hold."""
        return self.sample_rate_hz / self.samples

    @property
    def centre_hz(self) -> float:
        """The frequency midway between the two bands."""
        return sum(self.subcarriers_hz) / 2


class Waveform(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All that decides where tones may lie. ``sdr.tone_plan.choose_waveform`` makes one.

    Attributes:
        signal: The experiment's, with the sample rate and the samples raised as far as needed.
        size: The entries of one node's value. Each takes a pair of subcarriers.
        tones: Whether each sender has a tone of its own within a subcarrier, or all share it.
        bins: On shared tones, the width of a subcarrier. Every sender fills all of its bins.
        pilots: On shared tones, the most senders that add a pilot in one slot; 0 for none.
        back_off_db: How much lower than usual the samples drive the DAC.
        copies: On spread tones, how often a short vector is repeated across the band.
        two_tone_mw: The most that the weakest radio sends as two tones. The default is a Pluto's.
    """

    signal: SignalSettings
    carrier_hz: Annotated[float, Meta(gt=0, le=1e12)]
    size: Annotated[int, Meta(ge=1, le=MAX_SIZE)] = 1
    nodes: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    tones: Tones = "spread"
    bins: Annotated[int, Meta(ge=1, le=2**20)] = 1
    pilots: Annotated[int, Meta(ge=0, le=MAX_NODES)] = 0
    back_off_db: Annotated[float, Meta(ge=0, le=40)] = 0.0
    copies: Annotated[int, Meta(ge=1, le=1024)] = 1
    two_tone_mw: Annotated[float, Meta(gt=0, le=1e30)] = 0.50625

    @property
    def most_senders(self) -> int:
        """The most nodes that send in one slot: the largest half that ``splits`` can draw."""
        return max(min(self.nodes - 1, 1 << (self.nodes - 1).bit_length() >> 1), 1)
