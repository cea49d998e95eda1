"""A node's end of the protocol: joining, heartbeats and the watchdog."""

import logging
import secrets
import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from airmean.errors import AirmeanError, InputError, RunError
from airmean.protocol import wire
from airmean.protocol.curve import NodeKeys
from airmean.protocol.sockets import (
    CUT_OFF_BYTES,
    HANDSHAKE_FAILED,
    INBOX_MESSAGES,
    OUTBOX_MESSAGES,
    only_frame,
)
from airmean.rules.identity import MEAN, RuleIdentity

POLL_S = 0.1
"""The longest that one wait on the socket lasts."""

_REDIAL_S = 5.0  # A connection that has brought no welcome by then is replaced.
_BROKEN_HANDSHAKES = 5  # So many are no accident, and draw a warning about the keys.
_GOODBYE_MS = 200  # How long a last message may take to leave.

logger = logging.getLogger(__name__)


class Connection:
    """A connection to the controller that mends itself. One thread at a time may use it.

    Attributes:
        run: The id of the run that it has joined; None while it has not.
        lapses: How often the controller has been lost. Each time, the radio must go silent.
        ending: The controller's stop, or the error that ends this node; None until then.
        dropped: How many messages made no sense.
    """

    def __init__(
        self,
        address: str,
        name: str,
        keys: NodeKeys | None,
        *,
        wait_s: float,
        rule: RuleIdentity = MEAN,
    ) -> None:
        self.run: str | None = None
        self.lapses = 0
        self.ending: wire.Stop | AirmeanError | None = None
        self.dropped = 0
        self._address, self._name, self._keys, self._wait_s = address, name, keys, wait_s
        self._hello = wire.encode(wire.Hello(name, secrets.token_hex(8), rule))
        self._broken_handshakes = 0
        self._context = zmq.Context()
        self._context.linger = 0
        self._alone_since = time.monotonic()
        self._dial()
        logger.info("node %s is waiting for the controller at %s", name, address)

    def _dial(self) -> None:
        self._request: wire.Request | None = None
        self._new_request: wire.Request | None = None
        self._reply: bytes | None = None
        self._dialled = self._heard = time.monotonic()
        self._sent = self._dialled - wire.HEARTBEAT_S
        self._socket = socket = self._context.socket(zmq.DEALER)
        socket.immediate = True
        socket.maxmsgsize = CUT_OFF_BYTES
        socket.rcvhwm, socket.sndhwm = INBOX_MESSAGES, OUTBOX_MESSAGES
        socket.rcvtimeo = int(POLL_S * 1000)
        socket.ipv6 = "[" in self._address
        if self._keys is not None:
            socket.curve_publickey = self._keys.public.encode()
            socket.curve_secretkey = self._keys.secret.encode()
            socket.curve_serverkey = self._keys.controller.encode()
        self._monitor = socket.get_monitor_socket(
            HANDSHAKE_FAILED, f"inproc://monitor-{secrets.token_hex(8)}"
        )
        socket.connect(self._address)

    def pump(self, *, wait: bool) -> None:
        """Take in one message, waiting up to ``POLL_S`` for it, and do what the clock asks."""
        try:
            first, alone = only_frame(self._socket, 0 if wait else zmq.DONTWAIT)
            frame = first.bytes if alone else b""  # Which is then counted as malformed.
        except zmq.Again:
            frame = None
        now = time.monotonic()
        # The watchdog comes first: after a stall, whatever is queued may key a transmitter late.
        if self.run is not None and now - self._heard > wire.WATCHDOG_S:
            logger.warning("lost the controller: silencing the radio, and waiting to rejoin")
            self.lapses += 1
            self.run, self._alone_since = None, now
            self._redial()
        elif frame is not None:
            self._read(frame, now)
        if self.run is None:
            self._try_to_join(now)
        elif now - self._sent >= wire.HEARTBEAT_S:
            self._send(wire.encode(wire.Heartbeat(self.run)))

    def attend(self) -> None:
        """Do the same for everything that has arrived, without waiting."""
        deadline = time.monotonic() + POLL_S
        self.pump(wait=False)
        while self._socket.poll(0) and time.monotonic() < deadline:
            self.pump(wait=False)

    @property
    def has_request(self) -> bool:
        """Whether ``take`` has something to give."""
        return self._new_request is not None

    def take(self) -> wire.Request | None:
        """Give the newest request, once only."""
        request, self._new_request = self._new_request, None
        return request

    def answer(self, request: wire.Request, result: wire.Result) -> None:
        """Reply, unless the controller has moved on or been lost meanwhile."""
        if request is self._request:
            self._reply = wire.encode(wire.Reply(request.run, request.barrier, result))
            self._send(self._reply)

    def close(self) -> None:
        """Say goodbye, if anyone is there to hear it."""
        if self.run is not None:
            self._send(wire.encode(wire.Goodbye(self.run)))
            self._socket.linger = _GOODBYE_MS
        self._hang_up()
        self._context.term()

    def _read(self, frame: bytes, now: float) -> None:
        try:
            message = wire.decode_to_node(frame)
        except wire.WireError as error:
            self.dropped += 1
            if isinstance(error, wire.VersionError) and self.run is None:
                self.ending = InputError(f"the controller at {self._address} {error}")
            return
        if isinstance(message, wire.Refusal):
            self.ending = InputError(f"refused by {self._address}: {message.reason}")
        elif self.run is None and isinstance(message, wire.Welcome):
            self.run, self._heard = message.run, now
            logger.info("node %s has joined run %s", self._name, self.run)
        elif message.run == self.run:
            self._heard = now
            if isinstance(message, wire.Request):
                self._accept(message)
            elif isinstance(message, wire.Stop):
                self.ending = message

    def _accept(self, request: wire.Request) -> None:
        if self._request is None or request.barrier > self._request.barrier:
            self._request = self._new_request = request
            self._reply = None
        elif request.barrier == self._request.barrier and self._reply is not None:
            self._send(self._reply)

    def _try_to_join(self, now: float) -> None:
        while self._monitor.poll(0):
            self._explain(recv_monitor_message(self._monitor)["event"])
        if now - self._alone_since > self._wait_s:
            self.ending = self.ending or RunError(
                f"no controller at {self._address} admitted node {self._name} in "
                f"{self._wait_s:g} s; check the address, the keys and the firewall"
            )
        elif now - self._dialled > _REDIAL_S:
            self._redial()
        elif now - self._sent >= wire.HEARTBEAT_S:
            self._send(self._hello)

    def _explain(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self.ending = InputError(
                f"refused by {self._address}: the key of node {self._name} is not in its "
                "allowed.toml; copy the node's key from the controller's folder of keys"
            )
            return
        self._broken_handshakes += 1
        if self._broken_handshakes == _BROKEN_HANDSHAKES:
            logger.warning(
                "%s keeps breaking off the handshake: give the controller and the node --keys "
                "from the same `airmean keys`. Still trying",
                self._address,
            )

    def _send(self, frame: bytes) -> None:
        try:
            self._socket.send(frame, zmq.DONTWAIT)
        except zmq.Again:
            return  # No connection yet. Whatever matters is sent again.
        self._sent = time.monotonic()

    def _redial(self) -> None:
        self._hang_up()
        self._dial()

    def _hang_up(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close()
        self._socket.close()
