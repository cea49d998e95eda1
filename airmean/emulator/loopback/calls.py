"""What a node and the software air say to each other: one reply to each request."""

import socket
import struct
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta

from airmean.sdr.levels import TX_GAIN_MIN_DB

RX_GAIN_RANGE_DB = -1, 73

_HEADER = struct.Struct("<I")
_MAX_BYTES = 2**22

_Message = TypeVar("_Message")


class Tune(msgspec.Struct, tag=True):
    """Take over the radio, silent."""

    sample_rate_hz: Annotated[int, Meta(gt=0)]
    carrier_hz: Annotated[float, Meta(gt=0)]


class Play(msgspec.Struct, tag=True):
    """Repeat these DAC words."""

    words: bytes
    gain_db: Annotated[float, Meta(ge=TX_GAIN_MIN_DB, le=0)]


class EndWaveform(msgspec.Struct, tag=True):
    """End the waveform, and perhaps the carrier too."""

    silence: bool


class TakeSamples(msgspec.Struct, tag=True):
    """Give fresh samples."""

    samples: Annotated[int, Meta(ge=1, le=2**19)]
    gain_db: Annotated[int, Meta(ge=RX_GAIN_RANGE_DB[0], le=RX_GAIN_RANGE_DB[1])]


class Answer(msgspec.Struct):
    """An error number, or 0 and any ADC words."""

    errno: int = 0
    words: bytes = b""


Request = Tune | Play | EndWaveform | TakeSamples

REQUESTS: msgspec.msgpack.Decoder[Request] = msgspec.msgpack.Decoder(Request)
REPLIES = msgspec.msgpack.Decoder(Answer)


def write(connection: socket.socket, message: Request | Answer) -> None:
    """Send one message, behind its length."""
    body = msgspec.msgpack.encode(message)
    connection.sendall(_HEADER.pack(len(body)) + body)


def read(connection: socket.socket, decoder: msgspec.msgpack.Decoder[_Message]) -> _Message:
    """Receive one message. Anything else ends the conversation, with an OSError."""
    (length,) = _HEADER.unpack(_read_exactly(connection, _HEADER.size))
    if length > _MAX_BYTES:
        raise ConnectionError(f"a message of {length:,} bytes is not the software air's")
    try:
        return decoder.decode(_read_exactly(connection, length))
    except msgspec.DecodeError as error:
        raise ConnectionError(f"a message is not the software air's: {error}") from error


def _read_exactly(connection: socket.socket, length: int) -> bytearray:
    received = bytearray()
    while len(received) < length:
        if not (piece := connection.recv(length - len(received))):
            raise ConnectionError("the connection was closed")
        received += piece
    return received
