import json
import signal
import subprocess
import sys

import pytest

from airmean.emulator.faults import Fault
from airmean.emulator.pluto.server import PlutoServer
from airmean.sdr.pluto.context import visit
from tests.sdr.rig import air, even

pytestmark = pytest.mark.libiio


def test_virtual_plutos_serve_until_interrupted(cli):
    command = [sys.executable, "-m", "airmean", "virtual-plutos", "--nodes=3", "--ideal", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            radios = json.loads(server.stdout.readline())["radios"]
            assert list(radios) == ["0", "1", "2"]
            assert all(uri.startswith("ip:127.0.0.1:") for uri in radios.values())
            assert cli("doctor", *radios.values(), "--json").json["ok"]
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait() == 130
        assert server.stdout.read() == ""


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
