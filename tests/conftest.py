"""Fixtures for every test, and the rules for tests that are slow or need more than Python."""

import json
import os
import shutil
import signal
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side, and BLAS threads that spin for work would starve the other processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background job ignores Ctrl-C and SIGQUIT, and nohup SIGHUP. The commands that get those
# signals here would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
for ending in (getattr(signal, name) for name in ("SIGQUIT", "SIGHUP") if hasattr(signal, name)):
    signal.signal(ending, signal.SIG_DFL)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=50)
settings.load_profile("seeded")

MEASURED_DATA = Path(__file__).parents[2] / "shared" / "data"

REQUIREMENTS = {
    "libiio": (
        lambda: find_library("iio") and shutil.which("iio_info"),
        "needs libiio 0.x: apt-get install libiio0 libiio-utils",
    ),
    "netns": (
        lambda: os.geteuid() == 0 and shutil.which("ip") and shutil.which("nft"),
        "needs root, iproute2 and nftables",
    ),
    "gnuradio": (
        lambda: Path("/usr/lib/python3/dist-packages/gnuradio/iio").is_dir(),
        "needs GNU Radio: apt-get install --no-install-recommends gnuradio",
    ),
    "browser": (lambda: shutil.which("chromium"), "needs chromium on the PATH"),
}


@pytest.hookimpl(tryfirst=True)  # Before -m picks its tests.
def pytest_collection_modifyitems(items):
    """Count a test as slow if a fixture gives it whole interpreters to start."""
    for item in items:
        fixtures = set(getattr(item, "fixturenames", ()))
        runs_a_lab = item.path.parent.name == "controller" and fixtures & {"lab", "pluto_lab"}
        if runs_a_lab or fixtures & {"cli", "python"}:
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    for marker, (is_met, reason) in REQUIREMENTS.items():
        if item.get_closest_marker(marker) and not is_met():
            (pytest.fail if os.environ.get("AIRMEAN_REQUIRE_ALL") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def measured():
    """The folder of measured links, readings and recordings, which others own."""
    if not MEASURED_DATA.is_dir():
        pytest.skip("the measured data sets are not distributed with airmean")
    return MEASURED_DATA


@pytest.fixture
def cli(tmp_path):
    """Run the real command in a scratch folder and check its exit status.

    With --json among the arguments, the result has the parsed object as `.json`.
    """

    def run(*arguments, status=0, timeout=150):
        command = [sys.executable, "-m", "airmean", *map(str, arguments)]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr or "--debug" in arguments
        if "--json" in arguments and done.stdout:
            done.json = json.loads(done.stdout)
        return done

    return run


@pytest.fixture
def python():
    """Run a script, check that it succeeds, and give what it printed."""

    def run(*arguments, **options):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def lab(tmp_path):
    """Three radios on a software air, and the means to start commands around them."""
    from tests.controller.lab import open_lab

    with open_lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def pluto_lab(tmp_path):
    """The same on virtual Plutos."""
    from airmean.emulator.pluto.server import PlutoServer
    from tests.controller.lab import open_lab

    with open_lab(tmp_path, PlutoServer) as lab:
        yield lab
