"""The software air, served to node processes."""

import socket

import numpy as np

from airmean.emulator.air.medium import Air
from airmean.emulator.server import Call, RadioServer
from airmean.sdr.loopback import (
    REQUESTS,
    Answer,
    EndWaveform,
    Play,
    Request,
    TakeSamples,
    Tune,
    read,
    write,
)

_CALLS: dict[type, Call] = {Play: "send", TakeSamples: "capture"}


class LoopbackServer(RadioServer):
    """Radios for ``LoopbackRadio``. The client that tuned one last has it, until it leaves."""

    scheme = "air"

    def __init__(self, air: Air) -> None:
        super().__init__(air)
        self._owners: dict[int, socket.socket] = {}

    def _converse(self, index: int, connection: socket.socket) -> None:
        try:
            while True:
                request = read(connection, REQUESTS)
                fault = self._admit(index, _CALLS.get(type(request), "setting"), connection)
                if fault and fault.action == "refuse":
                    reply = Answer(errno=fault.errno)
                elif fault and not isinstance(request, TakeSamples):
                    reply = Answer()
                else:
                    with self._lock:
                        reply = Answer(words=self._obey(index, request, connection))
                write(connection, reply)
        finally:
            with self._lock:
                if self._owners.get(index) is connection:
                    self._obey(index, EndWaveform(silence=True), connection)

    def _obey(self, index: int, request: Request, connection: socket.socket) -> bytes:
        radio = self.air.radios[index]
        tuning = radio.tuning
        if isinstance(request, Tune):
            self._owners[index] = connection
        elif self._owners.get(index) is not connection:
            raise ConnectionAbortedError("another client has taken the radio")
        match request:
            case Tune(sample_rate_hz, carrier_hz):
                tuning.rx_rate_hz = tuning.tx_rate_hz = sample_rate_hz
                tuning.rx_lo_hz = tuning.tx_lo_hz = carrier_hz
                tuning.tx_lo_on = False
                radio.play(None)
            case Play(words, gain_db):
                tuning.tx_gain_db, tuning.tx_lo_on = gain_db, True
                radio.play(np.frombuffer(words, "<i2", count=len(words) // 4 * 2))
            case EndWaveform(silence):
                tuning.tx_lo_on &= not silence
                radio.play(None)
            case TakeSamples(samples, gain_db):
                tuning.rx_gain_db = gain_db
                radio.pause()
                return self.air.receive(index, samples).tobytes()
        return b""
