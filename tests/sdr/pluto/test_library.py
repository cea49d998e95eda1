import subprocess
import sys
from types import SimpleNamespace

import pytest

from airmean.errors import InputError
from airmean.sdr.pluto.context import load_libraries

WITHOUT_LIBIIO = """
import ctypes.util, sys
ctypes.util.find_library = lambda name: None
from airmean.api.doctor import doctor
from airmean.errors import InputError
from airmean.sdr.drivers import open_radio
from tests.sdr.rig import SIGNAL, air, rig
with rig(air()) as bench:
    bench.sound().require_connected()
print(doctor()[-1].status)
try:
    open_radio("ip:127.0.0.1:1", SIGNAL, 915e6)
except InputError as error:
    print(error)
"""


def test_without_libiio_loopback_works_and_a_pluto_gives_one_line_with_the_fix(pytestconfig):
    command = [sys.executable, "-c", WITHOUT_LIBIIO]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    status, message = done.stdout.splitlines()
    assert status == "warning"
    assert "apt-get install libiio0" in message


def test_libiio_1_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", SimpleNamespace(version=(1, 0, "abcdefg")))
    with pytest.raises(InputError, match=r"wrong samples on libiio 1\.0; install libiio 0\.x"):
        load_libraries()
