"""The receive side of a virtual Pluto, with the kernel's queue of stale blocks."""

import errno
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from airmean.emulator.air.front_end import FrontEnd
from airmean.emulator.pluto.attributes import Device, refusal
from airmean.emulator.pluto.core import Core
from airmean.emulator.pluto.phy import Phy
from airmean.sdr.levels import Words

_OVERFLOW = 4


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
