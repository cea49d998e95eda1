"""Control addresses and ZeroMQ sockets. Only a connection with keys may leave this machine."""

import ipaddress
import re

import zmq

from airmean.errors import InputError
from airmean.protocol import wire

CUT_OFF_BYTES = wire.MAX_BYTES + 1024
"""A peer that announces a larger frame is disconnected before any of it is held in memory.

The margin is for CURVE's envelope. ZeroMQ has no such limit on the number of frames in a message,
and holds them all until the last has come. With keys, only an admitted peer can send any.
"""

INBOX_MESSAGES = 16
"""How many of a peer's messages may wait in memory. TCP holds back the rest."""

OUTBOX_MESSAGES = 64
"""How many may wait to be sent to a peer. More are dropped, and what matters is sent again."""

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

_FORM = re.compile(r"tcp://(\*|[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:.]+\]):(\d{1,5})", re.ASCII)


def check_address(address: str, *, listening: bool, keyed: bool, insecure: bool) -> str:
    """Check a control address without touching the network, and give it as ZeroMQ takes it.

    A listener may give ``*`` for every interface, and port 0 for one that the system picks.
    """
    flag = "--listen" if listening else "--controller"
    form = _FORM.fullmatch(address)
    if form is None or int(form[2]) > 65535:
        raise InputError(f"{flag} {address}: give tcp://HOST:PORT, such as tcp://127.0.0.1:5557")
    host, port = form[1], int(form[2])
    if not listening and (host in ("*", "0.0.0.0") or port == 0):
        raise InputError(f"{flag} {address}: give the controller's own host and port")
    if host.lower() == "localhost":
        host = "127.0.0.1"
    if not (keyed or insecure or _is_loopback(host)):
        raise InputError(
            f"{flag} {address} reaches beyond this machine, where anyone could key the "
            "transmitters. Make keys with `airmean keys DIR` and give --keys DIR, "
            "or give --insecure"
        )
    return f"tcp://{host}:{port}"


def _is_loopback(host: str) -> bool:
    # A name is never trusted: it may resolve differently by the time that ZeroMQ uses it.
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def only_frame(socket: "zmq.Socket[bytes]", flags: int = 0) -> tuple[zmq.Frame, bool]:
    """Receive a message's next frame, and say whether it was the last. Any others are dropped."""
    frame = last = socket.recv(flags, copy=False)
    while last.more:
        last = socket.recv(copy=False)
    return frame, last is frame
