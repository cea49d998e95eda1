import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import airmean
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from airmean.sdr.pluto.context import visit
from tests.controller.lab import assert_whole, experiment_in
from tests.sdr.rig import air, even

pytestmark = pytest.mark.libiio


@contextmanager
def serving(*flags):
    """Give the radios of `airmean virtual-plutos`, and end it with Ctrl-C."""
    command = [sys.executable, "-m", "airmean", "virtual-plutos", *map(str, flags), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield json.loads(server.stdout.readline())["radios"]
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait() == 130
        assert server.stdout.read() == ""


@pytest.mark.parametrize(
    ("model", "size", "band_hz"),
    [("pluto", 1, (914e6, 916e6)), ("2r2t", 5000, (902e6, 928e6))],
)
def test_from_power_on_to_the_end_of_a_run_nothing_leaves_the_band(
    cli, tmp_path, model, size, band_hz
):
    np.save(tmp_path / "values.npy", np.random.default_rng(0).uniform(-1, 1, (2, size)))
    (tmp_path / "links.csv").write_text("tx,rx,gain_db\n0,1,-50\n1,0,-50\n")
    log = tmp_path / "emissions.csv"
    with serving("--gains", tmp_path / "links.csv", "--model", model, "--emissions", log) as radios:
        flags = [f"--radio={name}={uri}" for name, uri in radios.items()]
        cli("run", *flags, "--values=values.npy", "--carrier-hz=915e6", "--rounds=4")
    rows = list(csv.DictReader(log.read_text().splitlines()))
    sent = [row for row in rows if row["cause"] == "client" and row["kind"] != "nothing"]
    low_hz = min(int(row["low_hz"]) for row in sent)
    high_hz = max(int(row["high_hz"]) for row in sent)
    assert band_hz[0] <= low_hz < high_hz <= band_hz[1]
    assert (high_hz - low_hz > 2e6) == (size > 1)  # The vector did need a wider waveform.
    for node in radios:
        own = [row for row in rows if (row["node"], row["connector"]) == (node, "TX1")]
        kinds = [row["kind"] for row in own]
        # What a Pluto does by itself ends with the first thing that the driver does.
        assert [row["cause"] for row in own[:3]] == ["power-on", "power-on", "client"]
        assert kinds[:3] == ["calibration", "carrier", "nothing"]
        # One burst a set-up, and a radio is set up again at a long vector's sample rate.
        assert kinds[3:].count("calibration") == 1 + (size > 1)
        assert kinds.count("waveform") > 8
        assert kinds[-1] == "nothing"
    assert "TX2" not in {row["connector"] for row in sent if row["kind"] == "waveform"}


def test_a_run_resumes_on_virtual_plutos_that_were_started_again(cli, tmp_path):
    def interrupt(status):
        if status.round == 5:
            raise KeyboardInterrupt

    experiment_in(tmp_path)
    bench, out = ("--gains", tmp_path / "links.csv"), tmp_path / "run"
    with serving(*bench) as radios, pytest.raises(KeyboardInterrupt):
        airmean.run(experiment_in(tmp_path, radio=radios, rounds=10), out=out, on_status=interrupt)
    assert 0 < airmean.load_record(out).rounds_done < 10
    with serving(*bench) as others:
        assert others != radios
        cli("run", "--resume", out, *(f"--radio={name}={uri}" for name, uri in others.items()))
    assert_whole(out, 10)


def two_free_ports():
    """Give the first. They lie under those that the system hands out, so they stay free."""
    for port in range(20_000 + os.getpid() % 4000 * 2, 30_000, 2):
        with suppress(airmean.InputError), PlutoServer(air(), port=port):
            return port
    pytest.fail("no two ports in a row are free")


def test_virtual_plutos_take_the_ports_that_are_named(cli):
    port = two_free_ports()
    with serving("--nodes=2", "--ideal", "--model=no-filter", f"--port={port}") as radios:
        assert radios == {"0": f"ip:127.0.0.1:{port}", "1": f"ip:127.0.0.1:{port + 1}"}
        assert cli("doctor", *radios.values(), "--carrier-hz=915e6", "--json").json["ok"]
        refusal = cli("virtual-plutos", "--nodes=2", f"--port={port + 1}", status=2).stderr
        assert "choose another --port" in refusal


def test_silence_reaches_every_radio_that_it_can_and_names_the_rest(cli):
    with PlutoServer(air(even(3))) as bench:
        for uri in bench.uris.values():
            with visit(uri, "leave a tone") as context:
                context.sdr.dds_single_tone(100_000, 0.5)
        assert "airmean silence" in cli("doctor", bench.uris["0"], status=1).stdout
        bench.inject("1", Fault("drop"))
        assert bench.uris["1"] in cli("silence", *bench.uris.values(), status=1).stderr
        assert bench.transmitting() == ["1"]
        assert cli("silence", bench.uris["1"], "--json").json == {"silent": [bench.uris["1"]]}
        assert all(map(bench.is_safe, bench.uris))
