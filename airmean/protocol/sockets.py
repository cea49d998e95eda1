"""The limits and events that both ends set on their ZeroMQ sockets."""

import zmq

from airmean.protocol import wire

CUT_OFF_BYTES = 16 * wire.MAX_BYTES
"""A peer that announces a larger frame is disconnected before any of it is held in memory."""

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
