"""The controller's socket: it lets through whole, valid, authenticated messages only."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from airmean.errors import InputError
from airmean.protocol import wire
from airmean.protocol.curve import ControllerKeys
from airmean.protocol.sockets import CUT_OFF_BYTES, HANDSHAKE_FAILED, INBOX_MESSAGES, only_frame

TICK_S = 0.05
"""The longest that one wait on a socket lasts."""

_MORE = int(zmq.SNDMORE | zmq.DONTWAIT)
_LAST = int(zmq.DONTWAIT)


class Arrival(NamedTuple):
    """A message, the connection that it came by, and for a hello the sender's public key."""

    route: bytes
    message: wire.ToController
    public: str = ""


class Gate:
    """A bound ROUTER socket. One thread at a time may use it.

    Attributes:
        address: Where it listens, with the port that the system picked.
        dropped: How many messages and connections were turned away, by kind.
    """

    def __init__(self, address: str, keys: ControllerKeys | None) -> None:
        self.dropped: Counter[str] = Counter()
        self._keys = keys
        self._failed_handshake: str | None = None
        self._spoken: set[int] = set()
        self._context = zmq.Context()
        self._context.linger = 0
        self._authority = self._context.socket(zmq.REP)
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True  # So that a send tells when a peer has gone.
        self._socket.maxmsgsize = CUT_OFF_BYTES
        self._socket.rcvhwm, self._socket.sndhwm = INBOX_MESSAGES, 64
        self._socket.rcvtimeo = int(TICK_S * 1000)
        self._socket.ipv6 = "[" in address
        if keys is not None:
            # Bound first: without an authority, ZeroMQ would admit every key.
            self._authority.bind("inproc://zeromq.zap.01")
            self._socket.curve_secretkey = keys.pair.secret.encode()
            self._socket.curve_server = True
        self._monitor = self._socket.get_monitor_socket(HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}. "
                "Give a free port, on one of this machine's IP addresses or on *"
            ) from error
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, frame: bytes) -> bool:
        """Send without waiting, and say whether the connection still exists."""
        try:
            self._socket.send(route, _MORE)
            self._socket.send(frame, _LAST)
        except zmq.Again:
            pass  # Its queue is full. Whatever matters is sent again.
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def has_mail(self) -> bool:
        """Say whether ``receive`` would return at once."""
        return bool(self._socket.poll(0))

    def receive(self) -> Arrival | None:
        """Wait up to a tick for one message. Give None if none came, or it was dropped."""
        try:
            route = self._socket.recv()
            frame, alone = only_frame(self._socket)
        except zmq.Again:
            return None
        try:
            if not alone:
                raise wire.WireError("more than one frame")
            message = wire.decode_to_controller(frame.bytes)
        except wire.WireError as error:
            self._note_speaker(frame)
            self.dropped[error.kind] += 1
            if isinstance(error, wire.VersionError):
                self.send(route, wire.encode(wire.Refusal(f"the node {error}")))
            return None
        if not isinstance(message, wire.Hello):
            return Arrival(route, message)
        self._note_speaker(frame)
        return Arrival(route, message, str(frame.get("User-Id")) if self._keys else "")

    def attend(self) -> None:
        """Answer the handshakes that wait for a verdict, and count those that failed."""
        while self._keys is not None and self._authority.poll(0):
            version, request, *_, key = self._authority.recv_multipart()
            public = z85.encode(key) if len(key) == 32 else b""
            status = b"200" if public.decode() in self._keys.allowed.values() else b"400"
            self._authority.send_multipart([version, request, status, b"", public, b""])
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)
            if event["event"] == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
                # It hung up first, as our own nodes do while the controller is paused.
                self._failed_handshake = "abandoned"
            elif event["event"] != zmq.EVENT_DISCONNECTED:
                self._failed_handshake = "unauthenticated"
            elif self._failed_handshake:
                self.dropped[self._failed_handshake] += 1
                self._failed_handshake = None
            elif event["value"] in self._spoken:
                self._spoken.remove(event["value"])
            else:
                self.dropped["cut off"] += 1

    def close(self) -> None:
        """Close at once, whatever is unsent."""
        self._socket.disable_monitor()
        self._context.destroy()

    def _note_speaker(self, frame: zmq.Frame) -> None:
        # ZeroMQ reports a frame past CUT_OFF_BYTES only as a connection that ended unheard.
        with suppress(zmq.ZMQError):
            self._spoken.add(int(frame.get(zmq.SRCFD)))
