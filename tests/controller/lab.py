"""A lab on 127.0.0.1: a served bench, and real controller and node processes around it."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import psutil

import airmean
from airmean.core.network import Network
from airmean.emulator.air.medium import Air
from airmean.emulator.air.server import LoopbackServer
from airmean.emulator.settings import AirSettings
from tests.sdr.rig import eventually

NODES = ("a", "b", "c")
VALUES = {"a": 12.5, "b": 31.25, "c": 20.75}
NETWORK = Network.from_db([[0, -55, -58], [-55, 0, -56], [-58, -56, 0]], NODES)
SIGNAL = {"samples": 1024, "settle_samples": 64}


def experiment_in(folder, **keys):
    """Describe a small, quick run, with its input files in the folder."""
    (folder / "readings.csv").write_text("".join(f"{n},{v}\n" for n, v in VALUES.items()))
    links = [(tx, rx) for tx in range(3) for rx in range(3) if tx != rx]
    rows = [f"{NODES[tx]},{NODES[rx]},{NETWORK.gain_db[rx, tx]:.0f}\n" for tx, rx in links]
    (folder / "links.csv").write_text("tx,rx,gain_db\n" + "".join(rows))
    usual = {"values": folder / "readings.csv", "rounds": 40, "carrier_hz": 915e6}
    if keys.get("loopback"):
        usual |= {"gains": folder / "links.csv", "noise_dbm": -110}
    return airmean.load_experiment(**usual | {"signal": SIGNAL} | keys)


def converged(results):
    return results.best.curves.final_ce < 0.05 * results.initial_ce


def events(folder, kind):
    return [event.text for event in airmean.load_record(folder).events if event.kind == kind]


def rounds_done(folder):
    return airmean.load_record(folder).rounds_done if (folder / "record.sqlite").exists() else 0


def assert_whole(folder, rounds):
    """Check that every round is there once, and follows from the one before."""
    record = airmean.load_record(folder)
    assert record.rounds.tolist() == list(range(1, rounds + 1))
    assert airmean.replay(folder).max_difference <= 1e-9
    assert np.nanmin(record.energy_mw) > 0


def all_gone(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(runs, processes))


@contextmanager
def within(seconds):
    """Hold a block to a promised time, stretched by as much as the machine is overloaded."""
    began = time.monotonic()
    yield
    took = time.monotonic() - began
    if took > seconds:
        wall, cpu = time.monotonic(), time.thread_time()
        while time.thread_time() < cpu + 0.2:
            pass
        crowding = max((time.monotonic() - wall) / 0.2, os.getloadavg()[0] / os.cpu_count(), 1)
        assert took < seconds * crowding


@contextmanager
def reserved_address():
    """Hold a port, so that it stays free for a controller that comes and goes."""
    with socket.socket() as placeholder:
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        placeholder.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{placeholder.getsockname()[1]}"


class Command(subprocess.Popen):
    """``airmean`` in the background, with its output in files."""

    def __init__(self, stem, arguments, prefix=()):
        self._stdout, self._stderr = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            command = [*prefix, sys.executable, "-m", "airmean", *map(str, arguments)]
            super().__init__(command, cwd=stem.parent, stdout=stdout, stderr=stderr)

    @property
    def said(self):
        return self._stderr.read_text()

    @property
    def printed(self):
        return self._stdout.read_text()

    @property
    def json(self):
        return json.loads(self.printed)

    @property
    def children(self):
        return psutil.Process(self.pid).children(recursive=True)

    def says(self, words):
        eventually(lambda: words in self.said or self.poll() is not None)
        assert words in self.said

    def ends(self, status=0):
        assert self.wait(150) == status, self.said
        assert "Traceback" not in self.said
        return self


class Lab:
    def __init__(self, folder, bench, address):
        self.folder, self.bench, self.address = folder, bench, address
        self.out = folder / "run"
        self.commands = []

    def start(self, *arguments, prefix=()):
        self.commands.append(Command(self.folder / f"{len(self.commands)}", arguments, prefix))
        return self.commands[-1]

    def experiment(self, **keys):
        return experiment_in(self.folder, **keys)

    def controller(self, *, prefix=(), **keys):
        airmean.save_experiment(self.experiment(**keys), self.folder / "given.toml")
        return self.start("run", "given.toml", "--out", self.out, "--json", prefix=prefix)

    def node(self, name, *flags, address=None):
        place = "--controller", address or self.address, "--radio", self.bench.uris[name]
        return self.start("node", "--name", name, *place, "--json", *flags)

    def nodes(self, *flags, address=None):
        return {name: self.node(name, *flags, address=address) for name in NODES}

    def ready_nodes(self, names=NODES):
        """Start the nodes and wait until they dial, for a controller with little patience."""
        nodes = {name: self.node(name) for name in names}
        for node in nodes.values():
            node.says("waiting for the controller")
        return nodes

    def run(self, at=None, **keys):
        """Be the controller. ``at`` maps a round to what happens just after it."""
        due = dict(at or {})

        def on_status(status):
            if status.note is None:
                due.pop(status.round, lambda: None)()

        return airmean.run(self.experiment(**keys), out=self.out, on_status=on_status)

    def reaches(self, rounds):
        eventually(lambda: rounds_done(self.out) >= rounds)

    def close(self):
        for command in self.commands:
            command.kill()
            command.wait()


@contextmanager
def open_lab(folder, serve=LoopbackServer):
    air = Air(NETWORK, noise_dbm=-110, settings=AirSettings(ideal=True))
    with serve(air) as bench, reserved_address() as address:
        lab = Lab(folder, bench, address)
        try:
            yield lab
        finally:
            lab.close()
