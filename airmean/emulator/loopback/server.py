"""The software air, served to node processes."""

import socket

import numpy as np

from airmean.emulator.air.medium import Air
from airmean.emulator.faults import Call
from airmean.emulator.loopback import calls
from airmean.emulator.server import RadioServer

_CALLS: dict[type, Call] = {calls.Play: "send", calls.TakeSamples: "capture"}


class LoopbackServer(RadioServer):
    """Radios for ``AirRadio``. The client that tuned one last has it, until it disconnects."""

    scheme = "air"

    def __init__(self, air: Air) -> None:
        super().__init__(air)
        self._owners: dict[int, socket.socket] = {}

    def _converse(self, index: int, connection: socket.socket) -> None:
        try:
            while True:
                request = calls.read(connection, calls.REQUESTS)
                fault = self._admit(index, _CALLS.get(type(request), "setting"), connection)
                if fault and fault.action == "refuse":
                    reply = calls.Answer(errno=fault.errno)
                elif fault and not isinstance(request, calls.TakeSamples):
                    reply = calls.Answer()
                else:
                    with self._lock:
                        reply = calls.Answer(words=self._obey(index, request, connection))
                calls.write(connection, reply)
        finally:
            with self._lock:
                if self._owners.get(index) is connection:
                    self._obey(index, calls.EndWaveform(silence=True), connection)

    def _obey(self, index: int, request: calls.Request, connection: socket.socket) -> bytes:
        radio = self.air.radios[index]
        tuning = radio.tuning
        if isinstance(request, calls.Tune):
            self._owners[index] = connection
        elif self._owners.get(index) is not connection:
            raise ConnectionAbortedError("another client has taken the radio")
        match request:
            case calls.Tune(sample_rate_hz, carrier_hz):
                tuning.rx_rate_hz = tuning.tx_rate_hz = sample_rate_hz
                tuning.rx_lo_hz = tuning.tx_lo_hz = carrier_hz
                tuning.tx_lo_on = False
                radio.play(None)
            case calls.Play(words, gain_db):
                tuning.tx_gain_db, tuning.tx_lo_on = gain_db, True
                radio.play(np.frombuffer(words, "<i2", count=len(words) // 4 * 2))
            case calls.EndWaveform(silence):
                tuning.tx_lo_on &= not silence
                radio.play(None)
            case calls.TakeSamples(samples, gain_db):
                tuning.rx_gain_db = gain_db
                radio.pause()
                return self.air.receive(index, samples).tobytes()
        return b""
