"""The transmit side of a virtual Pluto: tone generators, a buffer, and the switch between."""

import errno
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from typing import Literal

import numpy as np

from airmean.emulator.air.front_end import FrontEnd
from airmean.emulator.pluto.attributes import (
    Attribute,
    Device,
    IioChannel,
    decimal,
    refusal,
    require,
    switch,
)
from airmean.emulator.pluto.core import Core
from airmean.emulator.pluto.phy import Phy
from airmean.sdr.levels import Words

_GENERATOR_PHASES_MDEG = {"I_F1": 90_000, "I_F2": 90_000, "Q_F1": 0, "Q_F2": 0}  # Of each channel.
_PERIOD = 2**16  # Of a generator's phase accumulator.
_SCALE_STEPS = 2**14
_UNDERFLOW = 1
_OPEN_WAITS_S = 0.05  # For a closed buffer to go, before iiod answers EBUSY.


@dataclass
class _Generator:
    name: str
    phase_mdeg: int
    step: int = 19_797  # About 9.28 MHz at the power-on rate.
    scale: float = 0.0


@dataclass
class TxBuffer:
    """A client's open buffer.

    Attributes:
        rails: Those that the client's words are.
        words: What it pushed last, if anything, for each channel that it feeds.
        closed: Whether the client has been told that it is gone.
    """

    samples: int
    rails: list[int]
    cyclic: bool
    words: dict[int, Words] = field(default_factory=dict)
    closed: bool = False


class Dac(Core):
    """The generators belong to no client, and play on when one leaves. A buffer does not.

    Attributes:
        playing: What the core hands each channel of the chip, if anything.
        sent: What of that goes on to each mixer, or the test signal that replaces it.
    """

    def __init__(self, phy: Phy, front_end: FrontEnd, *, rate_changer: bool) -> None:
        super().__init__(phy, rate_changer=rate_changer)
        self._front_end = front_end
        self._generators = [
            [
                _Generator(f"TX{channel + 1}_{name}", phase_mdeg)
                for name, phase_mdeg in _GENERATOR_PHASES_MDEG.items()
            ]
            for channel in range(phy.channels)
        ]
        self._source: Literal["generators", "zeros", "buffer"] = "generators"
        self._switched_on = True  # What was last written, which a buffer overrides unseen.
        self.buffer: TxBuffer | None = None
        self.playing: list[Words | None] = [None] * phy.channels
        self.sent = self.playing

    @property
    def idle(self) -> bool:
        """Whether no client has a buffer, and no switch could put a tone on the air."""
        tones = any(each.scale for each in chain(*self._generators))
        return not tones and (self.buffer is None or self.buffer.closed)

    def device(self, device_id: str) -> Device:
        """Give the core as ``cf-ad9361-dds-core-lpc``."""
        channels = self.stream_channels("le:S16/16>>0", output=True) + [
            IioChannel(f"altvoltage{index}", True, self._controls(generator), generator.name)
            for index, generator in enumerate(chain(*self._generators))
        ]
        debug, buffer = self.debug_attributes(), self.buffer_attributes()
        return Device(device_id, "cf-ad9361-dds-core-lpc", channels, debug=debug, buffer=buffer)

    def open(self, samples: int, rails: list[int], *, cyclic: bool) -> TxBuffer:
        """Give the DAC to a new buffer."""
        if self.buffer and (not self.buffer.closed or self.held_for_s > _OPEN_WAITS_S):
            raise refusal(errno.EBUSY)
        self.block_samples(samples, len(rails))
        self.buffer, self._source = TxBuffer(samples, rails, cyclic), "buffer"
        self.update()
        return self.buffer

    def push(self, buffer: TxBuffer, data: bytes) -> None:
        """Play a block: for ever if the buffer is cyclic, else once."""
        if buffer.cyclic and buffer.words:
            raise refusal(errno.EBUSY)
        rails = len(buffer.rails)
        samples = self.block_samples(len(data) // (2 * rails), rails)
        pushed = np.frombuffer(data, "<i2", samples * rails).reshape(-1, rails)
        buffer.words = {rail // 2: np.zeros(2 * samples, "<i2") for rail in buffer.rails}
        for column, rail in enumerate(buffer.rails):
            buffer.words[rail // 2][rail % 2 :: 2] = pushed[:, column]
        if not buffer.cyclic:
            self.status |= _UNDERFLOW
        self.update()

    def close(self, buffer: TxBuffer) -> None:
        """Let go of the buffer, which plays on for a moment."""
        buffer.closed = True
        self._begin_release()

    def release_if_due(self) -> None:
        """End a closed buffer. The generators take over, whatever their switch was set to."""
        if self.buffer and self.buffer.closed and not self.held_for_s:
            self.buffer, self._source = None, "generators"
            self.update()

    def update(self) -> None:
        """Put on the air whatever the DAC now plays."""
        bist, before = self._phy.bist, self.sent[0]
        self.sent = self.playing = list(map(self._output, range(self._phy.channels)))
        if bist.into_tx is not None or bist.loopback:
            self.sent = [bist.into_tx] * self._phy.channels
        # So the moment of a silent buffer's release, which the wall clock sets, leaves no mark.
        if self.sent[0] is not before:
            once = self.buffer and not self.buffer.cyclic and self._source == "buffer"
            self._front_end.play(self.sent[0], cyclic=not once)

    def _output(self, channel: int) -> Words | None:
        if self._source == "zeros":
            return None
        buffer = self.buffer if self._source == "buffer" else None
        if buffer and channel in (rail // 2 for rail in buffer.rails):
            return buffer.words.get(channel)
        return _synthesise(*((g.step, g.phase_mdeg, g.scale) for g in self._generators[channel]))

    def _controls(self, generator: _Generator) -> dict[str, Attribute]:
        def set_frequency(text: str) -> None:
            require(0 <= decimal(text) <= self.rate_hz / 2)
            generator.step = int(decimal(text)) * (_PERIOD - 1) // self.rate_hz | 1
            self.update()

        def set_phase(text: str) -> None:
            require(0 <= decimal(text) <= 360_000)
            generator.phase_mdeg = int(decimal(text))
            self.update()

        def set_scale(text: str) -> None:
            require(abs(decimal(text)) < 2)
            generator.scale = round(decimal(text) * _SCALE_STEPS) / _SCALE_STEPS
            self.update()

        def select(text: str) -> None:
            self._switched_on = switch(text)
            self._source = "generators" if self._switched_on else "zeros"
            self.update()

        return {
            "frequency": Attribute(
                lambda: generator.step * self.rate_hz // (_PERIOD - 1), set_frequency
            ),
            "phase": Attribute(lambda: generator.phase_mdeg, set_phase),
            "scale": Attribute(lambda: f"{generator.scale:f}", set_scale),
            "raw": Attribute(lambda: self._switched_on, select),
            "sampling_frequency": Attribute(lambda: self.rate_hz),
        }


@lru_cache(maxsize=8)
def _synthesise(*generators: tuple[int, int, float]) -> Words | None:
    """Sum a channel's two generators for I, and its two for Q. The array is shared."""
    if not any(scale for _, _, scale in generators):
        return None
    ticks = np.arange(_PERIOD)
    rails = np.zeros((_PERIOD, 2))
    for index, (step, phase_mdeg, scale) in enumerate(generators):
        if scale:
            turns = step * ticks % _PERIOD / _PERIOD + phase_mdeg / 360_000
            rails[:, index // 2] += scale * np.sin(2 * np.pi * turns)
    # Two tones add with no saturation, so a sum past full scale wraps.
    return np.rint(rails.ravel() * (2**15 - 1)).astype(np.int32).astype("<i2")
