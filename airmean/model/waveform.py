"""The waveform of one run. Free of NumPy."""

from typing import Annotated

import msgspec
from msgspec import Meta

from airmean.core.choices import MAX_NODES, MAX_SIZE, Tones
from airmean.model.signal import SignalSettings


class Waveform(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """All that decides where tones may lie. ``sdr.tone_plan.choose_waveform`` makes one.

    Attributes:
        signal: The experiment's, with the sample rate and the samples raised as far as needed.
        size: The entries of one node's value. Each takes a pair of subcarriers.
        tones: Whether each sender has a place of its own within a subcarrier.
    """

    signal: SignalSettings
    carrier_hz: Annotated[float, Meta(gt=0, le=1e12)]
    size: Annotated[int, Meta(ge=1, le=MAX_SIZE)] = 1
    nodes: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    tones: Tones = "spread"

    @property
    def most_senders(self) -> int:
        """The most nodes that send in one slot: the largest half that ``splits`` can draw."""
        return max(min(self.nodes - 1, 1 << (self.nodes - 1).bit_length() >> 1), 1)
