"""What the FPGA's transmit and receive cores have in common: a rate, a mask and a status flag."""

import errno
import re

from airmean.emulator.pluto.attributes import (
    Attribute,
    Attributes,
    constant,
    decimal,
    refusal,
    require,
)
from airmean.emulator.pluto.phy import Phy

STOCK_BLOCKS = 4

_STATUS_REGISTER = 0x80000088
_REGISTER_WORD = re.compile(r"0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9}")
_FILTER_FACTOR = 8
_ALIGN_BYTES = 8
_MAX_QUEUE_BYTES = 2**27


class Core:
    """A stream of I and Q between the chip and memory.

    Attributes:
        blocks: How many the kernel queues. It outlives the client that set it.
        status: The flags for lost samples, which a client reads and clears as a register.
    """

    def __init__(self, phy: Phy) -> None:
        self._phy = phy
        self._filtered = False
        self._register = 0
        self.blocks = STOCK_BLOCKS
        self.status = 0

    @property
    def rate_hz(self) -> int:
        """The rate in memory: the chip's, or an eighth of it."""
        return self._phy.rate_hz // (_FILTER_FACTOR if self._filtered else 1)

    def block_samples(self, samples: int, rails: int) -> int:
        """Give the samples in a block, whose length the DMA rounds down."""
        length = samples * rails * 2 // _ALIGN_BYTES * _ALIGN_BYTES
        require(length > 0)
        if length * max(self.blocks, STOCK_BLOCKS) > _MAX_QUEUE_BYTES:
            raise refusal(errno.ENOMEM)
        return length // (rails * 2)

    def stream_attributes(self) -> Attributes:
        """Give the attributes of the I and of the Q channel."""
        return {
            "sampling_frequency": Attribute(lambda: self.rate_hz, self._set_rate),
            "sampling_frequency_available": Attribute(
                lambda: f"{self._phy.rate_hz} {self._phy.rate_hz // _FILTER_FACTOR} "
            ),
        }

    def debug_attributes(self) -> Attributes:
        """Give access to the registers, of which only the status one holds anything."""
        return {"direct_reg_access": Attribute(self._read_register, self._address_register)}

    @staticmethod
    def buffer_attributes() -> Attributes:
        """Give the attributes of the buffer."""
        return {"length_align_bytes": constant(_ALIGN_BYTES), "watermark": constant(2048)}

    def _set_rate(self, text: str) -> None:
        rate_hz = int(decimal(text))
        require(rate_hz in (self._phy.rate_hz, self._phy.rate_hz // _FILTER_FACTOR))
        self._filtered = rate_hz != self._phy.rate_hz
        self._phy.on_change()

    def _read_register(self) -> str:
        return f"0x{self.status if self._register == _STATUS_REGISTER else 0:X}"

    def _address_register(self, text: str) -> None:
        words = text.split()
        require(len(words) in (1, 2) and all(map(_REGISTER_WORD.fullmatch, words)))
        self._register, *written = (int(word, 0) for word in words)
        if written and self._register == _STATUS_REGISTER:
            self.status &= ~written[0]
