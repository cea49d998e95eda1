"""airmean on an air that it did not write, and that air against what it claims to be."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from airmean.sdr.drivers import open_radio
from airmean.sdr.radio import RadioError
from tests.sdr.rig import CARRIER_HZ, SIGNAL, heard, tone

pytestmark = [pytest.mark.slow, pytest.mark.gnuradio]

ROOT = Path(__file__).parents[2]
AIR = "/usr/bin/python3", ROOT / "examples/gnuradio_air.py"
STILL = "--doppler-hz=0", "--crystal-ppm=0"


@contextmanager
def pair(tmp_path, *flags):
    (tmp_path / "links.csv").write_text("tx,rx,gain_db\na,b,-50\nb,a,-50\n")
    command = [*AIR, tmp_path / "links.csv", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as air, ExitStack() as stack:
        stack.callback(air.terminate)
        driver, *uris = (flag.split("=")[-1] for flag in shlex.split(air.stdout.readline()))
        yield [
            stack.enter_context(closing(open_radio(uri, SIGNAL, CARRIER_HZ, driver)))
            for uri in uris
        ]


def power_db(samples):
    return 10 * np.log10(np.var(samples))


def test_it_shares_no_code_with_airmean():
    assert not re.search(r"(import|from) airmean", AIR[1].read_text())


def test_its_noise_amplifiers_and_oscillators_are_as_stated(tmp_path):
    with pair(tmp_path, *STILL, "--noise-dbm=-100", "--oip3-dbm=13") as (sender, listener):
        # The receiver passes nearly ten times the width to which the noise refers.
        assert power_db(listener.receive(60)) == pytest.approx(-100 + 10 + 60, abs=0.5)
        levels_db = []
        for amplitude in 0.1, 0.9:
            sender.send(tone(250e3, amplitude, 4096), 0)
            found = heard(listener.receive(40))
            levels_db.append(10 * np.log10(found.power / amplitude**2))
        assert -0.58 < np.diff(levels_db)[0] < -0.34  # 1 - P / OIP3, with the OIP3 within 1 dB.
        spectrum = np.fft.fft(listener.receive(40))
        near = spectrum[512 - 400 : 512 + 400]
        skirts = 1 - np.abs(near[400]) ** 2 / np.sum(np.abs(near) ** 2)
        assert np.degrees(np.sqrt(skirts)) == pytest.approx(1, rel=0.2)
        assert sender.close()
        assert power_db(listener.receive(40)) < -39


def test_its_links_fade_about_their_gain_as_people_would_move_them(tmp_path):
    with pair(tmp_path) as (sender, listener):
        levels_db = []
        for _ in range(500):
            sender.send(tone(300e3), -10)
            levels_db.append(power_db(listener.receive(40)))
    assert np.median(levels_db) == pytest.approx(0.97 - 6.02 - 10 - 50 + 40, abs=1.5)
    assert 1.5 < np.std(levels_db) < 3.2
    assert 0.4 < np.corrcoef(levels_db[4:], levels_db[:-4])[0, 1] < 0.95


def test_a_radio_that_it_lacks_is_refused_by_name(tmp_path):
    with pair(tmp_path) as (radio, _), pytest.raises(RadioError, match="no radio 'c', only a, b"):
        driver = f"{ROOT}/examples/gnuradio_driver.py:GnuRadio"
        open_radio(radio.identity.uri[:-1] + "c", SIGNAL, CARRIER_HZ, driver)


@pytest.mark.parametrize(
    ("air_flags", "run_flags", "most"),
    [
        pytest.param(["--oip3-dbm=inf"], [], 0.005, id="linear"),
        pytest.param([], [], 0.005, id="distorted"),
        pytest.param([], ["--tones=shared", "--bins=1000", "--weights=live"], 0.03, id="shared"),
    ],
)
def test_a_run_holds_a_mean_that_is_off_centre(tmp_path, air_flags, run_flags, most):
    (tmp_path / "values.csv").write_text("node,value\na,-240\nb,-150\nc,-30\n")
    links = "a,b,-55\nb,a,-56\nb,c,-62\nc,b,-61\na,c,-67\nc,a,-68\n"
    (tmp_path / "links.csv").write_text(f"tx,rx,gain_db\n{links}")
    run = "-m airmean run --values=values.csv --range -250 250 --carrier-hz=915e6 --rounds=80"
    air = [*AIR, "links.csv", *air_flags]
    command = [*air, "--", sys.executable, *run.split(), *run_flags, "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert results["source"] == "virtual"
    assert results["final_ce"] < most * results["initial_ce"]
