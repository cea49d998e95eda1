"""GNU Radio's own Pluto blocks on `airmean virtual-plutos`, where there is nothing but loopback."""

import csv
import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.sdr.rig import eventually

pytestmark = [pytest.mark.slow, pytest.mark.gnuradio, pytest.mark.netns]

FLOWGRAPH = Path(__file__).with_name("flowgraph.py")


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Two ideal radios in a network namespace of their own, and the log of their emissions."""
    folder = tmp_path_factory.mktemp("bench")
    (folder / "links.csv").write_text("tx,rx,gain_db\na,b,-50\nb,a,-50\n")
    serve = "-m airmean virtual-plutos --gains=links.csv --ideal --noise-dbm=-120 --emissions=log"
    command = ["unshare", "--net", "sh", "-c", f'ip link set lo up && exec "$0" {serve} --json']
    with subprocess.Popen([*command, sys.executable], cwd=folder, stdout=subprocess.PIPE) as server:
        try:
            yield server.pid, json.loads(server.stdout.readline())["radios"], folder / "log"
        finally:
            server.send_signal(signal.SIGINT)


def last_emission(log):
    return [row for row in csv.DictReader(log.read_text().splitlines()) if row["node"] == "a"][-1]


@contextmanager
def sending(bench, *arguments):
    pid, uris, log = bench
    inside = "nsenter", f"--target={pid}", "--net"
    command = [*inside, "/usr/bin/python3", FLOWGRAPH, uris["a"], uris["b"], *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as flowgraph:
        try:
            eventually(lambda: flowgraph.poll() or last_emission(log)["kind"] == "waveform")
            yield flowgraph
        finally:
            flowgraph.kill()
    eventually(lambda: last_emission(log)["kind"] == "carrier")


@pytest.mark.parametrize(
    ("rate_hz", "filters", "cyclic", "fir_db"),
    [
        (2_084_000, "Auto", False, -6),
        (2_000_000, "Auto", True, -6),
        (200_000, "Auto", True, -6),
        (3_000_000, "Off", True, 0),
    ],
)
def test_a_tone_arrives_unbroken_as_the_blocks_tuned_it(
    bench, tmp_path, rate_hz, filters, cyclic, fir_db
):
    with sending(bench, rate_hz, filters, cyclic, tmp_path / "heard") as flowgraph:
        assert flowgraph.communicate(b"\n", timeout=60)[1] == b""
    heard = np.loadtxt(tmp_path / "heard").view(complex)[:, 0]
    steps = np.angle(heard[1:] / heard[:-1])
    sent_hz = rate_hz * (1 / 8 if cyclic else 0.123456)
    assert steps.mean() / (2 * np.pi) * rate_hz == pytest.approx(sent_hz - 20_000, abs=1)
    assert np.ptp(steps) < 0.1
    # Half of a full scale of 7 dBm, less the attenuator and the link, plus the RX gain.
    due_dbfs = 7 - 6.02 + fir_db - 12 - 50 + 50
    assert 10 * np.log10(np.mean(np.abs(heard) ** 2)) == pytest.approx(due_dbfs, abs=0.1)
