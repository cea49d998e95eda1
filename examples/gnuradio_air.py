"""An air made of GNU Radio's own channel blocks, as an outside judge of airmean.

It shares no code with airmean, and runs in the Python that GNU Radio was installed for. Give it
the links and a command. It adds the flags for its radios, and serves them until the command ends:

    /usr/bin/python3 examples/gnuradio_air.py sdr/links.csv -- airmean run --carrier-hz 915e6

With no command, it prints those flags and serves until it is interrupted. gnuradio_driver.py is
the other end. A request is a line of JSON, and samples follow it as complex64.
"""

import argparse
import csv
import json
import math
import os
import shlex
import signal
import socketserver
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

os.environ.setdefault("GR_CONF_DEFAULT_BUFFER_SIZE", "524288")  # A capture then passes in one go.
try:
    from gnuradio import blocks, channels, fft, gr
    from gnuradio import filter as filters
except ImportError:
    sys.exit(f"{sys.executable} has no GNU Radio; install it, and use the Python that it brings")

FULL_SCALE_MW = 1.25  # A Pluto's, as the driver states it. A tone of 1 mW fills the ADC at 0 dB.
COUNTS = 2047  # Both converters have 12 bits.
ADC_NOISE_COUNTS = 0.6
LEAK = 10 ** (-50 / 20)  # The carrier in what is sent, and the DC in what is heard.
NOISE_BAND_HZ = 200e3  # The width to which airmean's noise figures refer.
PHASE_NOISE_HZ = 30e3  # With this corner, one degree is -85 dBc/Hz, as measured on Plutos.
SLOT_S = 0.0275  # What Plutos take from one waveform to the next, and the room's unit of time.

# A direct path and two echoes, for a delay spread of 20 ns. A link then moves by about 2.2 dB.
DELAYS_S, AMPLITUDES, RICIAN_K = (0, 70e-9, 150e-9), (0.976, 0.195, 0.098), 10

UP = 2  # GNU Radio's resampler is flat only to a quarter of its rate, so the air runs faster.
HELD = 32  # A chain keeps back fewer samples than this until more follow.
LEAD = 128  # Samples that are dropped while a chain's filters fill.


class Chain:
    """A flowgraph that stays running, since to start one takes longer than to use it.

    Args:
        ratio: The samples that come out for each that goes in.
    """

    writer = ThreadPoolExecutor(1)  # Writes while the caller reads, so that no pipe fills up.

    def __init__(self, stages, ratio, rng):
        (source, inlet), (outlet, sink) = os.pipe(), os.pipe()
        self.inlet, self.outlet = os.fdopen(inlet, "wb"), os.fdopen(outlet, "rb")
        self.ratio, self.fed, self.taken = ratio, 0, 0
        self.stages = [
            blocks.file_descriptor_source(gr.sizeof_gr_complex, source),
            *stages,
            blocks.file_descriptor_sink(gr.sizeof_gr_complex, sink),
        ]
        self.graph = gr.top_block()
        self.graph.connect(*self.stages)
        self.graph.start()
        self.run(np.zeros(rng.integers(LEAD, 100_000)))  # Every phase_noise_gen has the same seed.

    def run(self, samples):
        """Give what comes out for these samples. It begins with the end of those before."""
        self.fed += len(samples)
        due = int((self.fed - HELD) * self.ratio) - self.taken
        self.taken += due
        self.writer.submit(self._write, samples.astype(np.complex64))
        return np.frombuffer(self.outlet.read(due * gr.sizeof_gr_complex), np.complex64)

    def close(self):
        """End the flowgraph, by ending its input."""
        self.inlet.close()
        self.graph.stop()
        self.graph.wait()
        self.outlet.close()

    def _write(self, samples):
        self.inlet.write(samples)
        self.inlet.flush()


class Radio:
    """A transmitter and a receiver on one crystal. Its flaws follow from its seed."""

    def __init__(self, options, seed, carrier_hz, rate_hz):
        self.tuning, self.rng = (carrier_hz, rate_hz), np.random.default_rng(seed)
        self.waveform = self.radiated = None
        self.gain_db = 0
        uniform = self.rng.uniform
        crystal = 1e-6 * options.crystal_ppm * uniform(-1, 1)
        # The resampler counts in single precision, and only then does it keep its ratio exactly.
        clock = round(crystal * 2**22) / 2**22
        offset = crystal * carrier_hz / (UP * rate_hz)
        drive = FULL_SCALE_MW / 10 ** ((options.oip3_dbm + uniform(-1, 1)) / 10)
        pole = -math.expm1(-math.tau * PHASE_NOISE_HZ / rate_hz)
        jitter = math.radians(options.phase_noise_deg) * math.sqrt((2 - pole) / pole / 2)
        noise_mw = 10 ** (options.noise_dbm / 10) * UP * rate_hz / NOISE_BAND_HZ
        taps = filters.firdes.low_pass(1, UP, 0.5, 0.15, fft.window.WIN_BLACKMAN_HARRIS)
        transmitter = [
            channels.iqbal_gen(uniform(-0.1, 0.1), uniform(-0.6, 0.6), 0),
            channels.phase_noise_gen(jitter, pole),
            filters.interp_fir_filter_ccf(UP, UP * np.array(taps)),
            channels.distortion_3_gen(-drive * complex(1, uniform(0.2, 0.7))),
            channels.channel_model(0, offset, 1 + clock),
        ]
        noise_seed = self.rng.integers(1, 2**31)
        receiver = [
            channels.channel_model(math.sqrt(noise_mw), -offset, 1 - clock, [1], noise_seed),
            filters.fir_filter_ccf(UP, taps),
            channels.phase_noise_gen(jitter, pole),
            channels.iqbal_gen(uniform(-0.1, 0.1), uniform(-0.6, 0.6), 1),
        ]
        self.transmitter = Chain(transmitter, UP / (1 + clock), self.rng)
        self.receiver = Chain(receiver, 1 / (UP * (1 - clock)), self.rng)

    def send(self, waveform, gain_db=0):
        """Repeat a waveform, or end one, for None."""
        self.waveform, self.gain_db, self.radiated = waveform, gain_db, None

    def radiate(self, samples):
        """Give what leaves the antenna, in sqrt(mW) at the air's rate. All listeners share it."""
        if self.radiated is None or len(self.radiated) < samples:
            played = np.roll(self.waveform, self.rng.integers(len(self.waveform)))
            played = convert(np.resize(played, samples // UP + 2 * LEAD)) + LEAK
            root_mw = math.sqrt(FULL_SCALE_MW * 10 ** (self.gain_db / 10))
            self.radiated = self.transmitter.run(played)[UP * LEAD :] * root_mw
        return self.radiated[:samples]

    def receive(self, arriving, samples, gain_db):
        """Put what reaches the antenna through the receiver and its ADC."""
        heard = self.receiver.run(arriving)[LEAD : LEAD + samples] * 10 ** (gain_db / 20) + LEAK
        dither = self.rng.standard_normal(2 * samples, np.float32).view(np.complex64)
        return convert(heard + dither * (ADC_NOISE_COUNTS / COUNTS))

    def close(self):
        """End both flowgraphs."""
        self.transmitter.close()
        self.receiver.close()


def convert(samples):
    """Round and clip I and Q as a converter does."""
    rails = samples.astype(np.complex64).view(np.float32)
    return (np.rint(rails.clip(-1, 1) * COUNTS) / COUNTS).view(np.complex64)


class Link:
    """One direction between two radios, which fades on its own.

    To fade every sample would take ten times as long as all the rest. So the fading block runs in
    slow motion, and an impulse reads off its taps once in each slot.
    """

    STEPS, SLOTS = 32, 128  # The block's samples in one slot, and the slots in one run of it.

    def __init__(self, gain_db, doppler_hz, rate_hz, seed):
        delays = [3 + delay_s * UP * rate_hz for delay_s in DELAYS_S]  # A sinc needs room ahead.
        self.length, self.slots, self.table = min(int(delays[-1]) + 5, self.STEPS), 0, None
        impulses = np.zeros((self.SLOTS, self.STEPS), complex)
        impulses[:, 0] = 10 ** (gain_db / 20)
        doppler = doppler_hz * SLOT_S / self.STEPS
        self.source, self.sink = blocks.vector_source_c(impulses.ravel()), blocks.vector_sink_c()
        self.fader = channels.selective_fading_model(
            8, doppler, True, RICIAN_K, seed, delays, AMPLITUDES, self.length
        )
        self.graph = gr.top_block()
        self.graph.connect(self.source, self.fader, self.sink)

    def taps(self, slot):
        """Give the impulse response in a slot, which must be no earlier than the last."""
        while self.slots <= slot:
            self.source.rewind()
            self.sink.reset()
            self.graph.run()
            self.table = np.array(self.sink.data(), np.complex64).reshape(-1, self.STEPS)
            self.slots += self.SLOTS
        return self.table[slot % self.SLOTS, : self.length]


class Air:
    """Radios that hear each other if they are tuned alike. It serves one thread at a time."""

    def __init__(self, options, gains_db):
        self.options, self.gains_db = options, gains_db
        self.names = sorted({name for pair in gains_db for name in pair})
        self.radios, self.owners, self.links = {}, {}, {}
        self.slot, self.changed = 0, False

    def open(self, name, owner, carrier_hz, rate_hz):
        """Hand a radio to a client, silent. It stays the same radio while its tuning does."""
        if name not in self.names:
            raise ValueError(f"it has no radio {name!r}, only {', '.join(self.names)}")
        if name in self.radios and self.radios[name].tuning != (carrier_hz, rate_hz):
            self.radios.pop(name).close()
        if name not in self.radios:
            seed = self.options.seed, self.names.index(name)
            self.radios[name] = Radio(self.options, seed, carrier_hz, rate_hz)
        self.owners[name] = owner
        self.send(name, None)

    def send(self, name, waveform, gain_db=0):
        """Begin or end a radio's waveform."""
        self.changed |= waveform is not None or self.radios[name].waveform is not None
        self.radios[name].send(waveform, gain_db)

    def capture(self, name, samples, gain_db):
        """Give a radio's next samples. A new slot begins if any waveform has changed."""
        self.slot, self.changed = self.slot + self.changed, False
        listener = self.radios[name]
        arriving = np.zeros(UP * (samples + 2 * LEAD), np.complex64)
        for other, sender in sorted(self.radios.items()):
            audible = (other, name) in self.gains_db and sender.tuning == listener.tuning
            if audible and sender.waveform is not None:
                radiated = sender.radiate(len(arriving))
                for delay, tap in enumerate(self._link(other, name).taps(self.slot)):
                    arriving[delay:] += tap * radiated[: len(arriving) - delay]
        return listener.receive(arriving, samples, gain_db)

    def _link(self, sender, listener):
        _, rate_hz = self.radios[listener].tuning
        if (key := (sender, listener, rate_hz)) not in self.links:
            rows = self.names.index(sender), self.names.index(listener)
            seed = int(np.random.default_rng([self.options.seed, *rows, 1]).integers(2**30))
            gain_db = self.gains_db[sender, listener]
            self.links[key] = Link(gain_db, self.options.doppler_hz, rate_hz, seed)
        return self.links[key]


class Client(socketserver.StreamRequestHandler):
    """Serves one driver. Its radio falls silent when it leaves."""

    disable_nagle_algorithm = True
    lock = threading.Lock()

    def handle(self):
        """Answer each request with a line of JSON and any samples."""
        air, self.name = self.server.air, None
        try:
            for line in self.rfile:
                request = json.loads(line)
                waveform = np.frombuffer(self.rfile.read(request["bytes"]), np.complex64)
                with self.lock:
                    try:
                        error, samples = None, self._obey(air, request, waveform)
                    except ValueError as refusal:
                        error, samples = str(refusal), b""
                reply = json.dumps({"error": error, "bytes": len(samples)})
                self.wfile.write(f"{reply}\n".encode() + samples)
        except ConnectionError:
            pass
        finally:
            with self.lock:
                if air.owners.get(self.name) is self:
                    air.send(self.name, None)

    def _obey(self, air, request, waveform):
        if request["call"] == "open":
            self.name = request["name"]
            air.open(self.name, self, request["carrier_hz"], request["rate_hz"])
        elif air.owners.get(self.name) is not self:
            raise ValueError("another client has taken the radio")
        elif request["call"] == "capture":
            return air.capture(self.name, request["samples"], request["gain_db"]).tobytes()
        else:
            air.send(self.name, waveform if len(waveform) else None, request.get("gain_db", 0))
        return b""


def read_links(path):
    """Give the gain in dB of each (sender, listener) in a file with the columns tx,rx,gain_db."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.DictReader(line for line in file if not line.startswith("#"))
            return {(row["tx"], row["rx"]): float(row["gain_db"]) for row in rows}
    except (OSError, KeyError, TypeError, ValueError) as error:
        sys.exit(f"cannot read {path} as rows of tx,rx,gain_db under that header: {error!r}")


def main():
    """Serve the air on 127.0.0.1, and give the command's exit status."""
    arguments = sys.argv[1:]
    split = arguments.index("--") if "--" in arguments else len(arguments)
    parser = argparse.ArgumentParser(
        usage="%(prog)s LINKS [options] [-- COMMAND ...]",
        description=__doc__.partition("\n")[0],
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("links", type=Path, help="rows of tx,rx,gain_db")
    add("--oip3-dbm", type=float, default=19, help="the amplifiers' intercept; inf for linear ones")
    add("--phase-noise-deg", type=float, default=1, help="the RMS phase noise of a link")
    add("--doppler-hz", type=float, default=1, help="how fast links fade; 0 for a still room")
    add("--crystal-ppm", type=float, default=25, help="the largest error of a crystal")
    add("--noise-dbm", type=float, default=-110, help="a receiver's noise in 200 kHz")
    add("--seed", type=int, default=0, help="draws the radios, the fading and the noise")
    add("--port", type=int, default=0, help="0 takes any free one")
    options, command = parser.parse_args(arguments[:split]), arguments[split + 1 :]

    air = Air(options, read_links(options.links))
    socketserver.ThreadingTCPServer.request_queue_size = 128  # All nodes connect at once.
    server = socketserver.ThreadingTCPServer(("127.0.0.1", options.port), Client)
    server.air, port = air, server.server_address[1]
    flags = [f"--driver={Path(__file__).with_name('gnuradio_driver.py')}:GnuRadio"]
    flags += [f"--radio={name}=gnuradio:{port}/{name}" for name in air.names]
    if not command:
        print(shlex.join(flags), flush=True)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        server.serve_forever()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        child = subprocess.Popen(command + flags)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}")
    # The command must still reach its radios to silence them. Ctrl-C goes to it by itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    return child.wait()


if __name__ == "__main__":
    os._exit(main())  # The flowgraphs wait for more samples, and would hold up a usual exit.
