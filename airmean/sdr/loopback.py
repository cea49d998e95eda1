"""The driver of a radio on the software air, and the messages by which it reaches that air."""

import os
import socket
import struct
from contextlib import suppress
from typing import Annotated, TypeVar

import msgspec
import numpy as np
from msgspec import Meta

from airmean.core.units import Complexes
from airmean.sdr import levels
from airmean.sdr.levels import PLUTO_LIMITS, RX_GAIN_RANGE_DB, TX_GAIN_MIN_DB
from airmean.sdr.radio import Radio, RadioFault
from airmean.sdr.uri import AIR_PREFIX, check_uri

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


class LoopbackRadio(Radio):
    """It has a Pluto's figures, needs no libiio, and falls silent when its connection ends."""

    limits = PLUTO_LIMITS
    simulated = True
    model = "software air"

    def __init__(self, uri: str, *, carrier_hz: float, sample_rate_hz: int) -> None:
        port = int(uri.removeprefix(AIR_PREFIX))
        self._uri, self.serial = uri, f"loopback-{port}"
        self._connection = socket.socket()
        self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._in_step = False  # Whether every request so far has had its reply.
        try:
            self._connection.connect(("127.0.0.1", port))
            self._exchange(Tune(sample_rate_hz, carrier_hz))
        except OSError as error:
            self._connection.close()
            raise self._fault(error) from error

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform."""
        self._call(Play(levels.to_dac(waveform).tobytes(), gain_db))

    def stop(self) -> None:
        """End the waveform."""
        self._call(EndWaveform(silence=False))

    def capture(self, samples: int, gain_db: int) -> Complexes:
        """Give fresh samples."""
        return levels.from_adc(np.frombuffer(self._call(TakeSamples(samples, gain_db)), "<i2"))

    def silence(self) -> None:
        """End the waveform and the carrier."""
        self._call(EndWaveform(silence=True))

    def close(self) -> None:
        """Fall silent and disconnect, which also ends a call that hangs."""
        with self._connection, suppress(OSError):
            if self._in_step:
                self._exchange(EndWaveform(silence=True))
            self._connection.shutdown(socket.SHUT_RDWR)

    def set_call_timeout(self, seconds: float) -> None:
        """Bound every later call."""
        self._connection.settimeout(seconds)

    @classmethod
    def check_address(cls, uri: str) -> str:
        """Refuse anything but a port of this machine."""
        return check_uri(uri)

    def _call(self, request: Request) -> bytes:
        try:
            return self._exchange(request)
        except OSError as error:
            raise self._fault(error) from error

    def _exchange(self, request: Request) -> bytes:
        self._in_step = False
        write(self._connection, request)
        reply = read(self._connection, REPLIES)
        self._in_step = True
        if reply.errno:
            raise OSError(reply.errno, os.strerror(reply.errno))
        return reply.words

    def _fault(self, error: OSError) -> RadioFault:
        return RadioFault(f"{self._uri}: the software air failed: {error}")
