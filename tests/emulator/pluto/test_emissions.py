"""The log of `airmean virtual-plutos --emissions`, as clients come and go."""

import csv
import socket

import pytest

from tests.cli.test_radios import serving
from tests.emulator.pluto.test_iiod import BLOCK, OPEN_TX, PUSH
from tests.sdr.rig import eventually


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending", [b"", b"CLOSE iio:device2\r\n"], ids=["dies", "closes and stays"]
)
def test_a_waveform_is_logged_as_off_when_it_ends(tmp_path, ending):
    def last_kind():
        rows = csv.DictReader((tmp_path / "log.csv").read_text().splitlines())
        return [row["kind"] for row in rows if row["node"] == "0"][-1]

    with serving("--nodes=2", "--emissions", tmp_path / "log.csv") as radios:
        port = int(radios["0"].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(OPEN_TX + PUSH + BLOCK)
            eventually(lambda: last_kind() == "waveform")
            client.sendall(ending) if ending else client.close()
            assert eventually(lambda: last_kind() == "carrier")
