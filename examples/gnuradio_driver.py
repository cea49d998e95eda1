"""A driver for the radios of gnuradio_air.py, which is a process of its own on this machine."""

import contextlib
import json
import re
import socket

import numpy as np

import airmean


class GnuRadio(airmean.Radio):
    """Takes URIs of the form gnuradio:PORT/NAME, and reaches that port on 127.0.0.1."""

    limits = airmean.RadioLimits(
        full_scale_mw=1.25, tx_gain_db=(-80, 0), tx_step_db=0.5, rx_gain_db=(0, 70)
    )
    simulated = True
    model = "GNU Radio's channel blocks"

    @classmethod
    def check_address(cls, uri):
        """Refuse any other URI before anything is opened."""
        if not re.fullmatch(r"gnuradio:\d{1,5}/.+", uri):
            raise airmean.InputError(f"{uri!r} is not of the form gnuradio:PORT/NAME")
        return uri

    def __init__(self, uri, *, carrier_hz, sample_rate_hz):
        port, name = uri.removeprefix("gnuradio:").split("/", 1)
        self.connection = socket.create_connection(("127.0.0.1", int(port)))
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self.replies = self.connection.makefile("rb")
        try:
            self._call("open", name=name, carrier_hz=carrier_hz, rate_hz=sample_rate_hz)
        except OSError:
            self.close()
            raise

    def send(self, waveform, gain_db):
        """Repeat a waveform."""
        self._call("send", waveform.astype(np.complex64).tobytes(), gain_db=gain_db)

    def stop(self):
        """End the waveform."""
        self._call("stop")

    def capture(self, samples, gain_db):
        """Give fresh samples."""
        return np.frombuffer(self._call("capture", samples=samples, gain_db=gain_db), np.complex64)

    def close(self):
        """Hang up, and wait for the air to do so too, which it does once the radio is silent."""
        with contextlib.suppress(OSError):
            self.connection.settimeout(1)
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.recv(1)
        with contextlib.suppress(OSError):  # This also ends a call that hangs.
            self.connection.shutdown(socket.SHUT_RDWR)
        self.replies.close()
        self.connection.close()

    def _call(self, call, samples_out=b"", **arguments):
        request = json.dumps({"call": call, "bytes": len(samples_out), **arguments})
        self.connection.sendall(f"{request}\n".encode() + samples_out)
        if not (line := self.replies.readline()):
            raise ConnectionError("GNU Radio's air has ended")
        reply = json.loads(line)
        if reply["error"]:
            raise OSError(f"GNU Radio's air refuses: {reply['error']}")
        return self.replies.read(reply["bytes"])
