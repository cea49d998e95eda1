"""The transmit side of a virtual Pluto: four tone generators, a buffer, and the switch between."""

import errno
from dataclasses import dataclass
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

_GENERATORS = "TX1_I_F1", "TX1_I_F2", "TX1_Q_F1", "TX1_Q_F2"
_PERIOD = 2**16  # Of a generator's phase accumulator.
_SCALE_STEPS = 2**14
_UNDERFLOW = 1


@dataclass
class _Generator:
    phase_mdeg: int
    step: int = 19_797  # About 9.28 MHz at the power-on rate.
    scale: float = 0.0


@dataclass
class TxBuffer:
    """A client's open buffer.

    Attributes:
        rails: Which of I (0) and Q (1) the client's words are.
        words: What it pushed last, if anything.
    """

    samples: int
    rails: list[int]
    cyclic: bool
    words: Words | None = None


class Dac(Core):
    """The generators belong to no client, and play on when one leaves. A buffer does not."""

    def __init__(self, phy: Phy, front_end: FrontEnd) -> None:
        super().__init__(phy)
        self._front_end = front_end
        self._generators = [_Generator(phase) for phase in (90_000, 90_000, 0, 0)]
        self._source: Literal["generators", "zeros", "buffer"] = "generators"
        self._switched_on = True  # What was last written, which a buffer overrides unseen.
        self.buffer: TxBuffer | None = None
        self.playing: Words | None = None

    @property
    def idle(self) -> bool:
        """Whether there is neither a buffer nor a tone that a switch could put on the air."""
        return self.buffer is None and not any(each.scale for each in self._generators)

    def device(self, device_id: str) -> Device:
        """Give the core as ``cf-ad9361-dds-core-lpc``."""
        channels = [
            IioChannel(
                f"voltage{rail}", True, self.stream_attributes(), scan=(rail, "le:S16/16>>0")
            )
            for rail in (0, 1)
        ] + [
            IioChannel(f"altvoltage{index}", True, self._controls(self._generators[index]), name)
            for index, name in enumerate(_GENERATORS)
        ]
        debug, buffer = self.debug_attributes(), self.buffer_attributes()
        return Device(device_id, "cf-ad9361-dds-core-lpc", channels, debug=debug, buffer=buffer)

    def open(self, samples: int, rails: list[int], *, cyclic: bool) -> TxBuffer:
        """Give the DAC to a new buffer."""
        if self.buffer:
            raise refusal(errno.EBUSY)
        self.block_samples(samples, len(rails))
        self.buffer, self._source = TxBuffer(samples, rails, cyclic), "buffer"
        self.update()
        return self.buffer

    def push(self, buffer: TxBuffer, data: bytes) -> None:
        """Play a block: for ever if the buffer is cyclic, else once."""
        if buffer.cyclic and buffer.words is not None:
            raise refusal(errno.EBUSY)
        rails = len(buffer.rails)
        samples = self.block_samples(len(data) // (2 * rails), rails)
        words = np.zeros((samples, 2), "<i2")
        words[:, buffer.rails] = np.frombuffer(data, "<i2", samples * rails).reshape(-1, rails)
        buffer.words = words.ravel()
        if not buffer.cyclic:
            self.status |= _UNDERFLOW
        self.update()

    def close(self) -> None:
        """End the buffer. The generators take over, whatever their switch was set to."""
        self.buffer, self._source = None, "generators"
        self.update()

    def update(self) -> None:
        """Put on the air whatever the DAC now plays."""
        self.playing, cyclic = None, True
        if self._source == "buffer" and self.buffer:
            self.playing, cyclic = self.buffer.words, self.buffer.cyclic
        elif self._source == "generators" and any(each.scale for each in self._generators):
            self.playing = self._synthesise()
        self._front_end.play(None if self._phy.loopback else self.playing, cyclic=cyclic)

    def _synthesise(self) -> Words:
        ticks = np.arange(_PERIOD)
        rails = np.zeros((_PERIOD, 2))
        for index, each in enumerate(self._generators):
            if each.scale:
                turns = each.step * ticks % _PERIOD / _PERIOD + each.phase_mdeg / 360_000
                rails[:, index // 2] += each.scale * np.sin(2 * np.pi * turns)
        # Two tones add with no saturation, so a sum past full scale wraps.
        return np.rint(rails.ravel() * (2**15 - 1)).astype(np.int32).astype("<i2")

    def _controls(self, generator: _Generator) -> dict[str, Attribute]:
        def changed() -> None:
            if self._source == "generators":
                self.update()

        def set_frequency(text: str) -> None:
            require(0 <= decimal(text) <= self.rate_hz / 2)
            generator.step = int(decimal(text)) * (_PERIOD - 1) // self.rate_hz | 1
            changed()

        def set_phase(text: str) -> None:
            require(0 <= decimal(text) <= 360_000)
            generator.phase_mdeg = int(decimal(text))
            changed()

        def set_scale(text: str) -> None:
            require(abs(decimal(text)) < 2)
            generator.scale = round(decimal(text) * _SCALE_STEPS) / _SCALE_STEPS
            changed()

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
