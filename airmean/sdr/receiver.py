"""A radio's receiving side: its gain, and captures that have not clipped."""

import math
from collections.abc import Callable
from typing import NamedTuple

from airmean.core.types import Complexes
from airmean.model import orders
from airmean.sdr import levels
from airmean.sdr.radio import ClippingError, Radio

OnCapture = Callable[[Complexes, str, int], None]
"""Called with every capture in ADC counts, a label for it, and the RX gain in dB."""

_LEVEL_STEPS = 12
_CLIPPED_STEP_DB = 18  # In a search. A clipped capture does not say by how much.
_RETREAT_DB = 6  # In a round. Each further step is twice as long.


class Samples(NamedTuple):
    """A capture in sqrt(mW), its peak as a share of full scale, and how many clipped before it."""

    field: Complexes
    peak: float
    clipped: int


class Receiver:
    """Takes captures at a fixed RX gain, which it lowers by itself only to escape clipping."""

    def __init__(self, radio: Radio, on_capture: OnCapture | None) -> None:
        self._radio, self._on_capture = radio, on_capture
        self.gain_db = radio.rx_gain_range_db[0]
        radio.set_rx_gain(self.gain_db)

    def set_gain(self, gain_db: int) -> None:
        """Take this gain, or the nearest that the radio has."""
        lowest, highest = self._radio.rx_gain_range_db
        if (gain_db := min(max(gain_db, lowest), highest)) != self.gain_db:
            self._radio.set_rx_gain(gain_db)
            self.gain_db = gain_db

    def take(self, label: str) -> Samples:
        """Capture, and again at a lower gain for as long as it clips. The senders wait."""
        clipped = 0
        while (peak := levels.peak_share(counts := self._capture(label))) >= 1:
            if self.gain_db == self._radio.rx_gain_range_db[0]:
                raise ClippingError(
                    f"{self._radio.identity.uri} clipped at its lowest RX gain, {self.gain_db} dB; "
                    "move it away from other transmitters, or lower --alpha-max"
                )
            self.set_gain(self.gain_db - (_RETREAT_DB << clipped))
            clipped += 1
        return Samples(counts * (1 / levels.counts_per_root_mw(self.gain_db)), peak, clipped)

    def find_level(self, target: float) -> orders.Level:
        """Move the gain until peaks lie just under this share of full scale."""
        lowest, highest = self._radio.rx_gain_range_db
        for steps_left in reversed(range(_LEVEL_STEPS)):
            peak = max(levels.peak_share(self._capture("sounding")), 1 / levels.ADC_MAX)
            room_db = -_CLIPPED_STEP_DB if peak >= 1 else 20 * math.log10(target / peak)
            gain_db = min(max(self.gain_db + math.floor(room_db), lowest), highest)
            # Peaks vary from capture to capture, so a rise of 1 dB is not worth another look.
            if 0 <= gain_db - self.gain_db <= 1 or not steps_left:
                break
            self.set_gain(gain_db)
        return orders.Level(self.gain_db, peak, self.gain_db - lowest + room_db)

    def _capture(self, label: str) -> Complexes:
        counts = self._radio.capture()
        if self._on_capture:
            self._on_capture(counts, label, self.gain_db)
        return counts
