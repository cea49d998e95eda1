"""The chip's built-in self-tests, which replace its samples until someone turns them off."""

from collections.abc import Callable

import numpy as np

from airmean.emulator.pluto.attributes import Attribute, Attributes, integer, require
from airmean.sdr import levels
from airmean.sdr.levels import Words

_INTO_TX, _INTO_RX = 1, 2
_TONE_PERIOD = 32
_NOISE_SAMPLES = 2**14


class Bist:
    """A loopback, and one generator that makes either a tone or noise.

    Attributes:
        loopback: 1 feeds the DAC's samples straight to the ADC, and 2 cuts the DAC off.
        into_tx: What is sent in place of the DAC's samples, if anything.
        into_rx: What is captured in place of the air, if anything.
    """

    def __init__(self, rate_hz: Callable[[], int], on_change: Callable[[], None]) -> None:
        self._rate_hz, self._on_change = rate_hz, on_change
        self.loopback = 0
        self.into_tx: Words | None = None
        self.into_rx: Words | None = None
        self._last_written = {"tone": 0, "noise": 0}

    def attributes(self) -> Attributes:
        """Give the debug attributes that set them."""
        return {
            "loopback": Attribute(lambda: self.loopback, self._set_loopback),
            "bist_tone": Attribute(lambda: self._last_written["tone"], self._set_tone),
            "bist_prbs": Attribute(lambda: self._last_written["noise"], self._set_noise),
        }

    def _set_loopback(self, text: str) -> None:
        require(integer(text) in (0, 1, 2))
        self.loopback = integer(text)
        self._on_change()

    def _set_tone(self, text: str) -> None:
        require(len(text.split()) == 4)
        point, frequency_hz, attenuation_db, _ = map(integer, text.split())
        # A frequency under 4 is no frequency, but picks one of the generator's four tones.
        cycles = round(frequency_hz * _TONE_PERIOD / self._rate_hz()) - 1
        cycles = (frequency_hz if frequency_hz < 4 else cycles) % 4 + 1
        tone = np.exp(2j * np.pi * cycles * np.arange(_TONE_PERIOD) / _TONE_PERIOD)
        self._inject("tone", point, levels.to_dac(tone / 2 ** (attenuation_db // 6 % 4)))

    def _set_noise(self, text: str) -> None:
        words = np.random.default_rng(0).integers(-(2**15), 2**15, 2 * _NOISE_SAMPLES, np.int16)
        self._inject("noise", integer(text), words)

    def _inject(self, kind: str, point: int, words: Words) -> None:
        self._last_written[kind] = point
        self.into_tx = words if point == _INTO_TX else None
        self.into_rx = words if point == _INTO_RX else None
        self._on_change()
