"""Radios of the software air, each served on a port of 127.0.0.1, and the faults they can show."""

import errno as errnos
import logging
import os
import selectors
import socket
import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from airmean.emulator.air.medium import Air
from airmean.errors import InputError

logger = logging.getLogger(__name__)

Call = Literal["send", "capture", "setting"]


@dataclass
class Fault:
    """A failure of some of a radio's coming calls.

    Attributes:
        action: ``refuse`` answers with an error number, ``drop`` closes the connection, ``hang``
            never answers, ``late`` answers after a while, and ``ignore`` acknowledges a setting
            or a waveform without taking it.
        on: The kind of call that fails.
        after: How many such calls pass first.
        times: How many then fail.
    """

    action: Literal["refuse", "drop", "hang", "late", "ignore"]
    on: Call | Literal["any"] = "any"
    after: int = 0
    times: int = 1
    errno: int = errnos.EIO
    late_s: float = 1.0

    def strikes(self, call: Call) -> bool:
        """Count one call, and tell whether it fails."""
        if self.on not in (call, "any") or self.times <= 0:
            return False
        if self.after > 0:
            self.after -= 1
            return False
        self.times -= 1
        return True


class RadioServer(ABC):
    """Serves from threads of this process, inside a ``with`` block. Subclasses speak a protocol.

    Args:
        port: The first radio's; the others follow it. None lets the system choose each.

    Attributes:
        air: The medium that the radios share, with its true gains and crystals.
        uris: Each node's radio.
        delay_s: Added to every call, as a USB link would.
        calls: The round trips served so far, by all radios.
    """

    scheme: ClassVar[str]

    def __init__(self, air: Air, *, port: int | None = None) -> None:
        self.air = air
        self.delay_s = 0.0
        self.calls = 0
        self._lock = threading.Lock()  # Guards the air, the radios and the faults.
        self._faults: list[list[Fault]] = [[] for _ in air.nodes]
        self._closing = threading.Event()
        self._connections: dict[socket.socket, threading.Thread] = {}
        self._listeners = _listen(len(air.nodes), port)
        self._ports: list[int] = [listener.getsockname()[1] for listener in self._listeners]
        self.uris = {
            name: f"{self.scheme}:127.0.0.1:{port}"
            for name, port in zip(air.nodes, self._ports, strict=True)
        }
        self._acceptor = threading.Thread(target=self._accept, daemon=True)

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        socket.create_connection(("127.0.0.1", self._ports[0])).close()  # Wakes the acceptor.
        self._acceptor.join()
        for listener in self._listeners:
            listener.close()
        for connection, thread in self._connections.copy().items():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()

    def inject(self, name: str, fault: Fault) -> None:
        """Make some of a node's coming calls fail."""
        with self._lock:
            self._faults[self.air.nodes.index(name)].append(fault)

    def transmitting(self) -> list[str]:
        """Name the nodes that have a waveform on the air."""
        with self._lock:
            radios = zip(self.air.nodes, self.air.radios, strict=True)
            return [name for name, radio in radios if radio.transmitting]

    @abstractmethod
    def _converse(self, index: int, connection: socket.socket) -> None:
        """Answer one client of one radio until it leaves."""

    def _round_trip(self) -> None:
        with self._lock:
            self.calls += 1
        if self.delay_s:
            self._closing.wait(self.delay_s)

    def _admit(self, index: int, call: Call, connection: socket.socket) -> Fault | None:
        """Count and delay a round trip, and play out its fault as far as that needs no reply."""
        self._round_trip()
        with self._lock:
            fault = next((fault for fault in self._faults[index] if fault.strikes(call)), None)
        if fault and fault.action == "late":
            self._closing.wait(fault.late_s)
            return None
        if fault and fault.action in ("hang", "drop"):
            while fault.action == "hang" and connection.recv(65536):
                pass
            raise ConnectionAbortedError
        return fault

    def _accept(self) -> None:
        with selectors.DefaultSelector() as selector:
            for index, listener in enumerate(self._listeners):
                listener.setblocking(False)
                selector.register(listener, selectors.EVENT_READ, index)
            while not self._closing.is_set():
                for key, _ in selector.select():
                    with suppress(BlockingIOError, ConnectionError):  # The client gave up.
                        self._start(key.data, self._listeners[key.data].accept()[0])

    def _start(self, index: int, connection: socket.socket) -> None:
        thread = threading.Thread(target=self._attend, args=(index, connection), daemon=True)
        self._connections[connection] = thread
        thread.start()

    def _attend(self, index: int, connection: socket.socket) -> None:
        try:
            connection.setblocking(True)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._converse(index, connection)
        except (OSError, EOFError) as error:
            logger.debug("radio %s lost a client: %r", self.air.nodes[index], error)
        finally:
            connection.close()
            del self._connections[connection]


def _listen(radios: int, first_port: int | None) -> list[socket.socket]:
    """Take a port for every radio, or none at all."""
    if first_port is not None and not 0 < first_port <= 2**16 - radios:
        raise InputError(
            f"--port is {first_port}; for {radios} radios give one from 1 to {2**16 - radios}"
        )
    ports = [0] * radios if first_port is None else range(first_port, first_port + radios)
    with ExitStack() as taken:
        listeners = []
        for port in ports:
            try:
                listeners.append(taken.enter_context(socket.create_server(("127.0.0.1", port))))
            except OSError as error:
                if first_port is None:
                    raise
                raise InputError(
                    f"cannot serve on port {port} ({os.strerror(error.errno or 0)}); {radios} "
                    f"radios need {ports[0]} to {ports[-1]}, so choose another --port"
                ) from None
        taken.pop_all()
    return listeners
