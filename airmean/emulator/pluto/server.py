"""Virtual Plutos, served to any libiio client."""

import hashlib
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader

from airmean.emulator.air.medium import Air
from airmean.emulator.faults import Call
from airmean.emulator.pluto.attributes import integer
from airmean.emulator.pluto.device import MODELS, VirtualPluto
from airmean.emulator.pluto.iiod import IiodSession, answer, status
from airmean.emulator.server import RadioServer
from airmean.errors import InputError
from airmean.model.radiated import Radiated

_CALLS: dict[str, Call] = {"WRITEBUF": "send", "READBUF": "capture"}
_MAX_LINE_BYTES = 4096
_MAX_VALUE_BYTES = 2**20
_SAMPLE_BYTES = 4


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
        finally:
            with self._working_on(index):
                session.end()

    def _reply(
        self,
        index: int,
        session: IiodSession,
        words: list[str],
        reader: BufferedReader,
        connection: socket.socket,
    ) -> bytes:
        command = words[0].upper()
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
        began = time.monotonic()
        with self._working_on(index):
            reply = answer(lambda: session.request(words, payload))
        if self.bytes_per_s and command in _CALLS:
            needed_s = (len(payload) + len(reply)) / self.bytes_per_s
            if command == "READBUF":
                needed_s += len(reply) / _SAMPLE_BYTES / self.plutos[index].adc.rate_hz
            # Working out the samples is no part of a real radio's time, so it counts as waiting.
            self._closing.wait(began + needed_s - time.monotonic())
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
