"""A node's radio on the software air, and the calls by which it reaches the air."""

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
from airmean.sdr.levels import TX_GAIN_MIN_DB
from airmean.sdr.radio import Identity, RadioError, RadioFault
from airmean.sdr.settings import SignalSettings
from airmean.sdr.uri import AIR_PREFIX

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


class AirRadio:
    """A ``Radio`` that needs no libiio. It falls silent when its connection ends."""

    rx_gain_range_db = RX_GAIN_RANGE_DB

    def __init__(self, uri: str, signal: SignalSettings, carrier_hz: float) -> None:
        self._port = int(uri.removeprefix(AIR_PREFIX))
        self.identity = Identity(uri, f"loopback-{self._port}", "software air", "", "loopback")
        self._signal = signal
        self._tune = Tune(signal.sample_rate_hz, carrier_hz)
        self._rx_gain_db = self.rx_gain_range_db[0]
        self._connection: socket.socket | None = None
        self._sending = self._carrier_on = False
        self._call(EndWaveform(silence=True))

    def set_rx_gain(self, gain_db: int) -> None:
        """Fix the receiver's gain."""
        lowest, highest = self.rx_gain_range_db
        if not lowest <= gain_db <= highest:
            raise RadioError(
                f"{self.identity.uri} takes an RX gain of {lowest} to {highest} dB, not {gain_db}"
            )
        self._rx_gain_db = gain_db

    def send(self, waveform: Complexes, gain_db: float) -> None:
        """Repeat a waveform."""
        self._call(Play(levels.to_dac(waveform).tobytes(), gain_db))
        self._sending = self._carrier_on = True

    def stop(self) -> None:
        """End the waveform."""
        if self._sending:
            self._call(EndWaveform(silence=False))
            self._sending = False

    def capture(self) -> Complexes:
        """Give fresh samples."""
        settle = self._signal.settle_samples
        words = self._call(TakeSamples(settle + self._signal.samples, self._rx_gain_db))
        return levels.from_words(np.frombuffer(words, "<i2"))[settle:]

    def silence(self) -> None:
        """End the waveform and the carrier."""
        if self._carrier_on:
            self._call(EndWaveform(silence=True))
            self._sending = self._carrier_on = False

    def close(self) -> None:
        """Fall silent and disconnect."""
        with suppress(RadioError):
            self.silence()
        self._disconnect()

    def _call(self, request: Request) -> bytes:
        try:
            if self._connection is None:
                address = "127.0.0.1", self._port
                self._connection = socket.create_connection(address, self._signal.timeout_s)
                self._connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                _exchange(self._connection, self._tune)
            return _exchange(self._connection, request)
        except BaseException as error:
            # A reply may still be under way, and would answer the next request.
            self._disconnect()
            if isinstance(error, OSError):
                raise RadioFault(
                    f"{self.identity.uri}: the software air failed: {error}"
                ) from error
            raise

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
        self._sending = self._carrier_on = False


def _exchange(connection: socket.socket, request: Request) -> bytes:
    write(connection, request)
    reply = read(connection, REPLIES)
    if reply.errno:
        raise OSError(reply.errno, os.strerror(reply.errno))
    return reply.words
