"""The limits and events that both ends set on their ZeroMQ sockets."""

import zmq

from airmean.protocol import wire

CUT_OFF_BYTES = wire.MAX_BYTES + 1024
"""A peer that announces a larger frame is disconnected before any of it is held in memory.

The margin is for CURVE's envelope. ZeroMQ has no such limit on the number of frames in a message,
and holds them all until the last has come. With keys, only an admitted peer can send any.
"""

INBOX_MESSAGES = 16
"""How many of a peer's messages may wait in memory. TCP holds back the rest."""

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


def only_frame(socket: "zmq.Socket[bytes]", flags: int = 0) -> tuple[zmq.Frame, bool]:
    """Receive a message's next frame, and say whether it was the last. Any others are dropped."""
    frame = last = socket.recv(flags, copy=False)
    while last.more:
        last = socket.recv(copy=False)
    return frame, last is frame
