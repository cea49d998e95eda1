"""A node's radio on the software air."""

import os
import socket
from contextlib import suppress

import numpy as np

from airmean.core.types import Complexes
from airmean.emulator.loopback import calls
from airmean.model.identity import Identity
from airmean.model.signal import SignalSettings
from airmean.sdr import levels
from airmean.sdr.radio import RadioError, RadioFault
from airmean.sdr.uri import AIR_PREFIX


class AirRadio:
    """A ``Radio`` that needs no libiio. It falls silent when its connection ends."""

    rx_gain_range_db = calls.RX_GAIN_RANGE_DB

    def __init__(self, uri: str, signal: SignalSettings, carrier_hz: float) -> None:
        self._port = int(uri.removeprefix(AIR_PREFIX))
        self.identity = Identity(uri, f"loopback-{self._port}", "software air", "", "loopback")
        self._signal = signal
        self._tune = calls.Tune(signal.sample_rate_hz, carrier_hz)
        self._rx_gain_db = self.rx_gain_range_db[0]
        self._connection: socket.socket | None = None
        self._sending = self._carrier_on = False
        self._call(calls.EndWaveform(silence=True))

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
        self._call(calls.Play(levels.to_dac(waveform).tobytes(), gain_db))
        self._sending = self._carrier_on = True

    def stop(self) -> None:
        """End the waveform."""
        if self._sending:
            self._call(calls.EndWaveform(silence=False))
            self._sending = False

    def capture(self) -> Complexes:
        """Give fresh samples."""
        settle = self._signal.settle_samples
        words = self._call(calls.TakeSamples(settle + self._signal.samples, self._rx_gain_db))
        return levels.from_words(np.frombuffer(words, "<i2"))[settle:]

    def silence(self) -> None:
        """End the waveform and the carrier."""
        if self._carrier_on:
            self._call(calls.EndWaveform(silence=True))
            self._sending = self._carrier_on = False

    def close(self) -> None:
        """Fall silent and disconnect."""
        with suppress(RadioError):
            self.silence()
        self._disconnect()

    def _call(self, request: calls.Request) -> bytes:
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


def _exchange(connection: socket.socket, request: calls.Request) -> bytes:
    calls.write(connection, request)
    reply = calls.read(connection, calls.REPLIES)
    if reply.errno:
        raise OSError(reply.errno, os.strerror(reply.errno))
    return reply.words
