"""IIOD's text protocol, as libiio 0.x speaks it: one client's requests to one virtual Pluto."""

import errno
import re
from collections.abc import Callable

from airmean.emulator.pluto.adc import RxBuffer
from airmean.emulator.pluto.attributes import Device, integer, refusal, require
from airmean.emulator.pluto.dac import TxBuffer
from airmean.emulator.pluto.device import VirtualPluto

_VERSION = b"0.21.virtual\n"  # A client refuses a tag of fewer than seven characters.
_MASK = re.compile(r"[0-9a-fA-F]{8}")
_MAX_BLOCKS = 64
_MAX_READ_BYTES = 2**25


def status(number: int) -> bytes:
    """Write a reply's first line: a length, or minus an error number."""
    return b"%d\n" % number


def answer(carry_out: Callable[[], bytes]) -> bytes:
    """Give a request's reply, or the error number that it ran into."""
    try:
        return carry_out()
    except OSError as error:
        return status(-(error.errno or errno.EIO))


class IiodSession:
    """What one connection has open. Its methods raise the OSError to answer with."""

    def __init__(self, pluto: VirtualPluto) -> None:
        self._pluto = pluto
        self._tx: TxBuffer | None = None
        self._rx: RxBuffer | None = None

    def request(self, words: list[str], payload: bytes) -> bytes:
        """Carry out one request. A WRITEBUF has passed ``accept_block`` before its payload came."""
        match [words[0].upper(), *words[1:]]:
            case ["READ", label, *address]:
                value = self._pluto.device(label).find(address).read()
                return _counted(f"{int(value) if isinstance(value, bool) else value}\0".encode())
            case ["WRITE", label, *address, _]:
                text = payload.partition(b"\0")[0].decode(errors="replace")
                self._pluto.device(label).find(address).write(text)
                return status(len(payload))
            case ["WRITEBUF", label, _]:
                self._pluto.dac.push(self._writable(label), payload)
                return status(len(payload))
            case ["READBUF", label, length]:
                return self._read_blocks(self._pluto.device(label), integer(length))
            case ["PRINT"]:
                return _counted(self._pluto.xml.encode())
            case ["VERSION"]:
                return _VERSION
            case command:
                self._control(command)
                return status(0)

    def accept_block(self, label: str, length: int) -> bytes:
        """Give the first of a WRITEBUF's two replies, which invites the samples."""
        buffer = self._writable(label)
        require(0 < length <= buffer.samples * len(buffer.rails) * 2)
        return status(0)

    def end(self) -> None:
        """Release the buffers, as the end of a connection does."""
        for device, buffer in (
            (self._pluto.dac_device, self._tx),
            (self._pluto.adc_device, self._rx),
        ):
            if buffer:
                self._close(device)

    def _control(self, command: list[str]) -> None:
        match command:
            case ["OPEN", label, samples, mask, *flags] if flags in ([], ["CYCLIC"]):
                self._open(self._pluto.device(label), integer(samples), mask, cyclic=bool(flags))
            case ["CLOSE", label]:
                self._close(self._pluto.device(label))
            case ["SET", label, "BUFFERS_COUNT", count]:
                self._set_blocks(self._pluto.device(label), integer(count))
            case ["TIMEOUT", milliseconds]:
                require(integer(milliseconds) >= 0)
            case ["GETTRIG" | "SETTRIG", label, *_]:
                self._pluto.device(label)
                raise refusal(errno.ENOENT)
            case _:
                raise refusal(errno.EINVAL)

    def _open(self, device: Device, samples: int, mask: str, *, cyclic: bool) -> None:
        require(_MASK.fullmatch(mask))
        rails = [rail for rail in self._pluto.dac.rails if int(mask, 16) >> rail & 1]
        require(rails and device in (self._pluto.dac_device, self._pluto.adc_device))
        if device is self._pluto.dac_device:
            self._tx = self._pluto.dac.open(samples, rails, cyclic=cyclic)
        elif self._rx:
            raise refusal(errno.EBUSY)
        else:
            self._rx = self._pluto.adc.open(samples, rails)

    def _close(self, device: Device) -> None:
        if device is self._pluto.dac_device and self._tx:
            self._pluto.dac.close(self._tx)
            self._tx = None
        elif device is self._pluto.adc_device and self._rx:
            self._pluto.adc.close(self._rx)
            self._rx = None
        else:
            raise refusal(errno.ENXIO)

    def _set_blocks(self, device: Device, blocks: int) -> None:
        require(1 <= blocks <= _MAX_BLOCKS)
        dac, adc = self._pluto.dac, self._pluto.adc
        if device is self._pluto.dac_device and not dac.buffer:
            dac.blocks = blocks
        elif device is self._pluto.adc_device and not (adc.buffers or adc.held_for_s):
            adc.blocks = blocks
        else:
            raise refusal(errno.EBUSY)

    def _writable(self, label: str) -> TxBuffer:
        if self._pluto.device(label) is not self._pluto.dac_device or not self._tx:
            raise refusal(errno.EBADF)
        return self._tx

    def _read_blocks(self, device: Device, length: int) -> bytes:
        if device is not self._pluto.adc_device or not self._rx:
            raise refusal(errno.EBADF)
        require(0 < length <= _MAX_READ_BYTES)
        mask = b"%08x\n" % sum(1 << rail for rail in self._rx.rails)
        chunks: list[bytes] = []
        while length:
            block = self._pluto.adc.take(self._rx)[:length]
            chunks += status(len(block)), b"" if chunks else mask, block
            length -= len(block)
        return b"".join(chunks)


def _counted(body: bytes) -> bytes:
    return status(len(body)) + body + b"\n"
