"""The software air, served to node processes."""

import socket

import numpy as np

from airmean.sdr.air import wire
from airmean.sdr.air.medium import Air
from airmean.sdr.bench import Bench
from airmean.sdr.faults import Call

_CALLS: dict[type, Call] = {wire.Send: "send", wire.Capture: "capture"}


class LoopbackBench(Bench):
    """Radios for ``AirRadio``. The client that tuned one last has it, until it disconnects."""

    scheme = "air"

    def __init__(self, air: Air) -> None:
        super().__init__(air)
        self._owners: dict[int, socket.socket] = {}

    def _converse(self, index: int, connection: socket.socket) -> None:
        try:
            while True:
                request = wire.read(connection, wire.REQUESTS)
                fault = self._admit(index, _CALLS.get(type(request), "setting"), connection)
                if fault and fault.action == "refuse":
                    reply = wire.Reply(errno=fault.errno)
                elif fault and not isinstance(request, wire.Capture):
                    reply = wire.Reply()
                else:
                    with self._lock:
                        reply = wire.Reply(words=self._obey(index, request, connection))
                wire.write(connection, reply)
        finally:
            with self._lock:
                if self._owners.get(index) is connection:
                    self._obey(index, wire.Stop(silence=True), connection)

    def _obey(self, index: int, request: wire.Request, connection: socket.socket) -> bytes:
        radio = self.air.radios[index]
        tuning = radio.tuning
        if isinstance(request, wire.Tune):
            self._owners[index] = connection
        elif self._owners.get(index) is not connection:
            raise ConnectionAbortedError("another client has taken the radio")
        match request:
            case wire.Tune(sample_rate_hz, carrier_hz):
                tuning.rx_rate_hz = tuning.tx_rate_hz = sample_rate_hz
                tuning.rx_lo_hz = tuning.tx_lo_hz = carrier_hz
                tuning.tx_lo_on = False
                radio.play(None)
            case wire.Send(words, gain_db):
                tuning.tx_gain_db, tuning.tx_lo_on = gain_db, True
                radio.play(np.frombuffer(words, "<i2", count=len(words) // 4 * 2))
            case wire.Stop(silence):
                tuning.tx_lo_on &= not silence
                radio.play(None)
            case wire.Capture(samples, gain_db):
                tuning.rx_gain_db = gain_db
                radio.pause()
                return self.air.receive(index, samples).tobytes()
        return b""
