"""Virtual Plutos, served in IIOD's text protocol to any client of libiio 0.x."""

import errno
import hashlib
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader

from airmean.emulator.air.medium import Air
from airmean.emulator.pluto.attributes import Device, integer, refusal, require
from airmean.emulator.pluto.converters import RxBuffer, TxBuffer
from airmean.emulator.pluto.device import MODELS, VirtualPluto
from airmean.emulator.server import Call, RadioServer
from airmean.emulator.settings import Radiated
from airmean.errors import InputError

_VERSION = b"0.21.virtual\n"  # A client refuses a tag of fewer than seven characters.
_MASK = re.compile(r"[0-9a-fA-F]{8}")
_CALLS: dict[str, Call] = {"WRITEBUF": "send", "READBUF": "capture"}
_SAMPLE_BYTES = 4
_POLL_S = 0.001  # How often a listener looks for a stream's next block.

# These bound the memory that a client can make the server take.
_MAX_BLOCKS = 64
_MAX_LINE_BYTES = 4096
_MAX_VALUE_BYTES = 2**20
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


class PlutoServer(RadioServer):
    """One virtual Pluto a node. Any number of clients may connect to each.

    Args:
        model: A key of ``MODELS``.
        on_emission: Told of all that any of them emits, from power-on.

    Attributes:
        plutos: Each node's.
        bytes_per_s: What each radio's USB link carries. With a limit, a capture also takes as
            long as its samples last. None for no limit.
    """

    scheme = "ip"

    def __init__(
        self,
        air: Air,
        *,
        port: int | None = None,
        model: str = "pluto",
        on_emission: Callable[[Radiated], None] | None = None,
    ) -> None:
        if model not in MODELS:
            raise InputError(f"--model is {model!r}; choose one of {', '.join(MODELS)}")
        super().__init__(air, port=port)
        self.bytes_per_s: float | None = None
        self._logs = on_emission is not None
        self.plutos = [
            VirtualPluto(air, index, _serial(air, index), MODELS[model], on_emission)
            for index in range(len(air.nodes))
        ]

    def is_safe(self, name: str) -> bool:
        """Tell whether a radio has no buffer or tones, full attenuation and its carrier off."""
        with self._lock:
            return self.plutos[self.air.nodes.index(name)].safe

    def transmitting(self) -> list[str]:
        """Name the nodes that have a waveform on the air."""
        with self._lock:
            self._catch_up()
        return super().transmitting()

    def _catch_up(self) -> None:
        for pluto in self.plutos:
            pluto.catch_up()

    @contextmanager
    def _working_on(self, index: int) -> Iterator[None]:
        """Hold the air, with every radio as it is by now, and log what comes of the work."""
        with self._lock:
            self._catch_up()
            yield
            self.plutos[index].catch_up()

    def _converse(self, index: int, connection: socket.socket) -> None:
        session = IiodSession(self.plutos[index])
        self._round_trip()  # TCP's handshake.
        try:
            with connection.makefile("rb") as reader:
                while line := reader.readline(_MAX_LINE_BYTES):
                    words = line.decode(errors="replace").split()
                    if words and words[0].upper() == "EXIT":
                        return
                    if words:
                        connection.sendall(self._reply(index, session, words, reader, connection))
                        self._log_release(index)
        finally:
            with self._working_on(index):
                session.end()
            self._log_release(index)

    def _keep_pace(self, index: int, *, sends: bool) -> None:
        """Hold a stream's sender to its sample rate, and its listeners to the sender."""
        if sends:
            self._closing.wait(self.plutos[index].dac.full_for_s)
        while not sends and self._starves(index) and not self._closing.wait(_POLL_S):
            pass

    def _starves(self, index: int) -> bool:
        with self._lock:
            count = max((each.samples for each in self.plutos[index].adc.buffers), default=0)
            streaming = (row for row, pluto in enumerate(self.plutos) if pluto.dac.streaming)
            return any(self.air.starves(index, row, count) for row in streaming)

    def _log_release(self, index: int) -> None:
        """Log the end of a closed buffer when it comes, and hold up no request meanwhile."""
        dac = self.plutos[index].dac

        def log_when_released() -> None:
            if not self._closing.wait(dac.held_for_s):
                with self._lock:
                    self._catch_up()

        if self._logs and (buffer := dac.buffer) and buffer.closed:
            threading.Thread(target=log_when_released, daemon=True).start()

    def _reply(
        self,
        index: int,
        session: IiodSession,
        words: list[str],
        reader: BufferedReader,
        connection: socket.socket,
    ) -> bytes:
        command, arrived = words[0].upper(), time.monotonic()
        # A WRITE's value follows at once, and must be consumed even if it is refused.
        has_value = command == "WRITE" and words[-1].isascii() and words[-1].isdigit()
        payload = _read(reader, int(words[-1]), _MAX_VALUE_BYTES) if has_value else b""
        fault = self._admit(index, _CALLS.get(command, "setting"), connection)
        if fault and fault.action == "refuse":
            return status(-fault.errno)
        if command == "WRITEBUF" and len(words) == 3:
            invitation = answer(lambda: session.accept_block(words[1], integer(words[2])))
            if invitation != status(0):
                return invitation
            connection.sendall(invitation)
            payload = _read(reader, int(words[2]))
            self._round_trip()
        if fault and payload:
            return status(len(payload))
        if command in _CALLS:
            self._keep_pace(index, sends=command == "WRITEBUF")
        with self._working_on(index):
            reply = answer(lambda: session.request(words, payload))
        if self.bytes_per_s and command in _CALLS:
            round_trips = 2 if command == "WRITEBUF" else 1
            needed_s = round_trips * self.delay_s + (len(payload) + len(reply)) / self.bytes_per_s
            if command == "READBUF":
                needed_s += len(reply) / _SAMPLE_BYTES / self.plutos[index].adc.rate_hz
            # A real radio neither works out samples nor waits for another to, so both count here.
            self._closing.wait(arrived + needed_s - time.monotonic())
        return reply


def _serial(air: Air, index: int) -> str:
    """Name a radio by its node and its crystal, so that the same command serves the same units."""
    unit = f"{air.nodes[index]} {air.radios[index].crystal_ppm:.6f}"
    return "virtual" + hashlib.sha256(unit.encode(errors="replace")).hexdigest()[:12]


def _read(reader: BufferedReader, length: int, most: int | None = None) -> bytes:
    if most is not None and length > most:
        raise ConnectionAbortedError(f"a value of {length:,} bytes")
    data = reader.read(length)
    if len(data) < length:
        raise EOFError
    return data
