"""The software air's links over frequency: the room's multipath, and a ripple on top."""

import math

import numpy as np

from airmean.core.room.room import Room
from airmean.core.types import Floats, Ints
from airmean.emulator.air.lines import Field
from airmean.model.signal import SignalSettings

_KNOTS = 256  # More lines than this are interpolated, which errs by about -80 dB at 20 MS/s.
_USED_SHARE = 0.4  # Of the sample rate, either side of the carrier.
_NEPERS_A_DB = math.log(10) / 20


class Responses:
    """What each link does to a line, apart from its gain.

    A link's gain is its mean over the band in use. That is the two bands of ``signal`` for a
    listener at that sample rate, and most of the listener's passband for any other.
    """

    def __init__(
        self, room: Room, signal: SignalSettings, tilt_db: float, rng: np.random.Generator
    ) -> None:
        self._room, self._signal = room, signal
        shape = room.network.gain.shape
        slant = np.arctan(tilt_db * _NEPERS_A_DB / 2 * rng.standard_normal(shape))
        phase = np.exp(2j * np.pi * rng.random(shape))
        self._level = (phase * np.cos(slant)).astype(np.complex64)
        self._ripple = (phase * np.sin(slant)).astype(np.complex64)

    def at(
        self, time_s: float, listener: int, rate_hz: float, sender: Ints, offset_hz: Floats
    ) -> Field:
        """Give (lines,) the amplitude of each, ``offset_hz`` from the listener's carrier."""
        # A faint echo makes such a ripple: -1 at the lower subcarrier and 1 at the upper.
        low_hz, high_hz = self._signal.subcarriers_hz
        radians = (offset_hz - self._signal.centre_hz) * (np.pi / (high_hz - low_hz))
        response = self._ripple[listener].take(sender) * np.sin(radians.astype(np.float32))
        response += self._level[listener].take(sender)
        if self._room.model.delay_spread_ns:
            response *= self._multipath(time_s, listener, rate_hz, sender, offset_hz)
        return np.asarray(response)

    def _multipath(
        self, time_s: float, listener: int, rate_hz: float, sender: Ints, offset_hz: Floats
    ) -> Field:
        band_hz = -_USED_SHARE * rate_hz, _USED_SHARE * rate_hz
        if math.isclose(rate_hz, self._signal.sample_rate_hz, rel_tol=1e-4):
            band_hz = self._signal.bands_hz[0][0], self._signal.bands_hz[1][1]
        few = len(sender) <= _KNOTS
        knots_hz = offset_hz if few else np.linspace(-rate_hz / 2, rate_hz / 2, _KNOTS)
        table = self._room.response(time_s, knots_hz, band_hz, listener).astype(np.complex64)
        table[listener] = 1  # A radio's own leak does not pass through the room.
        if few:
            return np.asarray(table[sender, np.arange(len(sender))])
        place = (offset_hz / rate_hz + 0.5) * (_KNOTS - 1)
        knot = np.minimum(place.astype(np.int64), _KNOTS - 2)
        part, knot = (place - knot).astype(np.float32), knot + sender * _KNOTS
        return np.asarray(table.take(knot) * (1 - part) + table.take(knot + 1) * part)
