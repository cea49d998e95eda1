"""What the FPGA's transmit and receive cores have in common: a rate, a mask and a status flag."""

import errno
import re
import time

from airmean.emulator.pluto.attributes import (
    Attribute,
    Attributes,
    IioChannel,
    constant,
    decimal,
    refusal,
    require,
)
from airmean.emulator.pluto.phy import Phy

STOCK_BLOCKS = 4

RELEASE_S = 0.002
"""iiod answers a CLOSE at once, and ends the buffer in another thread. The delay is a guess."""

_STATUS_REGISTER = 0x80000088
_REGISTER_WORD = re.compile(r"0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9}")
_FILTER_FACTOR = 8
_ALIGN_BYTES = 8
_MAX_QUEUE_BYTES = 2**27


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
