"""The FPGA's cores of a virtual Pluto: the DAC's buffer and tones, and the ADC's queue."""

import errno
import math
import re
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from typing import Literal

import numpy as np

from airmean.emulator.air.front_end import FrontEnd
from airmean.emulator.pluto.attributes import (
    Attribute,
    Attributes,
    Device,
    IioChannel,
    constant,
    decimal,
    refusal,
    require,
    switch,
)
from airmean.emulator.pluto.phy import Phy
from airmean.sdr.levels import Words

STOCK_BLOCKS = 4
"""The blocks that the kernel queues unless it is told otherwise."""

RELEASE_S = 0.002
"""iiod answers a CLOSE at once, and ends the buffer in another thread. The delay is a guess."""

_OPEN_WAITS_S = 0.05  # For a closed buffer to go, before iiod answers EBUSY.
_LATE_BLOCK_S = 0.5  # Listeners wait so long for a stream's next block, as its client may be busy.

_STATUS_REGISTER = 0x80000088
_UNDERFLOW, _OVERFLOW = 1, 4  # Its flags.
_REGISTER_WORD = re.compile(r"0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9}")
_FILTER_FACTOR = 8  # Of the FPGA's decimator and interpolator.
_ALIGN_BYTES = 8  # The DMA rounds a block's length down to a multiple of this.
_MAX_QUEUE_BYTES = 2**27  # A guess at the memory that the kernel has for blocks.

_GENERATOR_PHASES_MDEG = {"I_F1": 90_000, "I_F2": 90_000, "Q_F1": 0, "Q_F2": 0}  # Of each channel.
_PERIOD = 2**16  # Of a generator's phase accumulator.
_SCALE_STEPS = 2**14  # From 0 to a generator's full scale.


class Core:
    """A stream of I and Q between the chip and memory.

    Args:
        rate_changer: Whether the FPGA can divide the rate by 8.

    Attributes:
        rails: The I and the Q of each channel, by their numbers in a buffer's mask.
        blocks: How many the kernel queues. It outlives the client that set it.
        status: The flags for lost samples, which a client reads and clears as a register.
        release_s: How long a buffer outlasts the reply to its CLOSE.
    """

    def __init__(self, phy: Phy, *, rate_changer: bool) -> None:
        self._phy, self._rate_changer = phy, rate_changer
        self._filtered = False
        self._register = 0
        self._released_at = 0.0
        self.rails = range(2 * phy.channels)
        self.blocks = STOCK_BLOCKS
        self.status = 0
        self.release_s = RELEASE_S

    @property
    def rate_hz(self) -> int:
        """The rate in memory: the chip's, or an eighth of it."""
        return self._phy.baseband.rate_hz // (_FILTER_FACTOR if self._filtered else 1)

    @property
    def held_for_s(self) -> float:
        """How much longer the kernel keeps the buffer that was closed last."""
        return max(self._released_at - time.monotonic(), 0.0)

    def block_samples(self, samples: int, rails: int) -> int:
        """Give the samples in a block, whose length the DMA rounds down."""
        length = samples * rails * 2 // _ALIGN_BYTES * _ALIGN_BYTES
        require(length > 0)
        if length * max(self.blocks, STOCK_BLOCKS) > _MAX_QUEUE_BYTES:
            raise refusal(errno.ENOMEM)
        return length // (rails * 2)

    def stream_channels(self, layout: str, *, output: bool) -> list[IioChannel]:
        """Give the channels that carry samples."""
        attributes = {"sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate)}
        if self._rate_changer:
            attributes["sampling_frequency_available"] = Attribute(
                lambda: "".join(f"{rate_hz} " for rate_hz in self._rates_hz)
            )
        return [
            IioChannel(f"voltage{rail}", output, attributes, scan=(rail, layout))
            for rail in self.rails
        ]

    def debug_attributes(self) -> Attributes:
        """Give access to the registers, of which only the status one holds anything."""
        return {"direct_reg_access": Attribute(self._read_register, self._address_register)}

    @staticmethod
    def buffer_attributes() -> Attributes:
        """Give the attributes of the buffer."""
        return {"length_align_bytes": constant(_ALIGN_BYTES), "watermark": constant(2048)}

    @property
    def _rates_hz(self) -> list[int]:
        chip_hz = self._phy.baseband.rate_hz
        return [chip_hz, chip_hz // _FILTER_FACTOR] if self._rate_changer else [chip_hz]

    def _begin_release(self) -> None:
        self._released_at = time.monotonic() + self.release_s

    def _set_rate(self, text: str) -> None:
        rate_hz = int(decimal(text))
        require(rate_hz in self._rates_hz)
        self._filtered = rate_hz != self._rates_hz[0]
        self._phy.on_change()

    def _read_register(self) -> str:
        return f"0x{self.status if self._register == _STATUS_REGISTER else 0:X}"

    def _address_register(self, text: str) -> None:
        words = text.split()
        require(len(words) in (1, 2) and all(map(_REGISTER_WORD.fullmatch, words)))
        self._register, *written = (int(word, 0) for word in words)
        if written and self._register == _STATUS_REGISTER:
            self.status &= ~written[0]


@dataclass(eq=False)
class RxBuffer:
    """A client's open buffer.

    Attributes:
        rails: Those that the client wants.
        queue: Blocks that are full, oldest first.
        read_at: When the client last took one.
    """

    samples: int
    rails: list[int]
    queue: deque[bytes] = field(default_factory=deque)
    read_at: float = field(default_factory=time.monotonic)


class Adc(Core):
    """Fills each block the moment that it is free, and then keeps it however old it grows.

    All blocks are free on opening. One that a client took is freed when it asks for the next.
    So with four blocks, the samples that a client gets are from three requests ago.

    Args:
        receive: Gives this many of the chip's next samples.
    """

    def __init__(
        self, phy: Phy, front_end: FrontEnd, receive: Callable[[int], Words], *, rate_changer: bool
    ) -> None:
        super().__init__(phy, rate_changer=rate_changer)
        self._front_end, self._receive = front_end, receive
        self.buffers: list[RxBuffer] = []

    def device(self, device_id: str) -> Device:
        """Give the core as ``cf-ad9361-lpc``."""
        channels = self.stream_channels("le:S12/16>>0", output=False)
        debug, buffer = self.debug_attributes(), self.buffer_attributes()
        return Device(device_id, "cf-ad9361-lpc", channels, debug=debug, buffer=buffer)

    def open(self, samples: int, rails: list[int]) -> RxBuffer:
        """Start capturing."""
        buffer = RxBuffer(self.block_samples(samples, len(rails)), rails)
        self.buffers.append(buffer)
        self._front_end.pause()
        self._fill(buffer)
        return buffer

    def take(self, buffer: RxBuffer) -> bytes:
        """Give the oldest block."""
        # The wall clock decides this flag only, and never a sample.
        slack_s = (self.blocks - 1) * buffer.samples / self.rate_hz
        if time.monotonic() - buffer.read_at > slack_s:
            self.status |= _OVERFLOW
        if not buffer.queue:
            self._front_end.pause()
        self._fill(buffer)
        if not buffer.queue:
            raise refusal(errno.ETIMEDOUT)
        buffer.read_at = time.monotonic()
        return buffer.queue.popleft()

    def close(self, buffer: RxBuffer) -> None:
        """Stop capturing."""
        self.buffers.remove(buffer)
        self._begin_release()

    def _fill(self, buffer: RxBuffer) -> None:
        while self._phy.running and len(buffer.queue) < self.blocks:
            words = self._receive(buffer.samples).reshape(-1, 2)
            if buffer.rails != [0, 1]:  # A second receiver gives zeros.
                words = np.hstack([words, np.zeros_like(words)])[:, buffer.rails]
            buffer.queue.append(words.tobytes())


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
        runs_dry_at: When, by the wall clock, a real DAC would have played all blocks so far.
    """

    samples: int
    rails: list[int]
    cyclic: bool
    words: dict[int, Words] = field(default_factory=dict)
    closed: bool = False
    runs_dry_at: float = -math.inf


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

    @property
    def full_for_s(self) -> float:
        """How long a client that streams must wait for a free block."""
        if (buffer := self.buffer) is None:
            return 0.0
        queue_s = self.blocks * buffer.samples / self.rate_hz
        return max(buffer.runs_dry_at - queue_s - time.monotonic(), 0.0)

    @property
    def streaming(self) -> bool:
        """Whether a client is expected to push another block soon."""
        if self.buffer is None or self.buffer.closed:
            return False
        return time.monotonic() < self.buffer.runs_dry_at + _LATE_BLOCK_S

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
            now = time.monotonic()
            if now > buffer.runs_dry_at:
                self.status |= _UNDERFLOW
            buffer.runs_dry_at = max(buffer.runs_dry_at, now) + samples / self.rate_hz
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
            words, buffer = self.sent[0], self.buffer
            if buffer and not buffer.cyclic and words is not None and words is buffer.words.get(0):
                self._front_end.queue(words)
            else:
                self._front_end.play(words)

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
