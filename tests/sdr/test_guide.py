"""The files under sdr/, run as a user would, but only ever on stand-ins."""

import os

import pytest

import airmean
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.settings import AirSettings
from airmean.sdr.uri import check_uri
from tests.sdr.rig import air


@pytest.fixture
def guide(pytestconfig):
    return pytestconfig.rootpath / "sdr"


def test_the_bench_file_matches_its_stand_in_and_leaves_the_carrier_to_the_user(guide):
    bench, virtual = (airmean.load_experiment(guide / f"{n}.toml") for n in ("bench", "virtual"))
    assert len(set(map(check_uri, bench.radio.values()))) == 5
    assert bench.carrier_hz is None
    assert set(bench.radio) == set(airmean.read_gains(virtual.gains).nodes)
    assert virtual.air == AirSettings()


@pytest.mark.libiio
def test_a_run_on_virtual_plutos_is_accurate_and_foretold(guide, python):
    flags = "rounds=100", "--plutos", "--seeds=1"
    row = python(guide / "accuracy.py", guide / "links.csv", *flags).splitlines()[-1]
    *figures, warned = row.strip("| ").split(" | ")
    final, _, predicted = (float(cell.strip("%")) for cell in figures)
    assert final < 0.5 and warned == "0 of 1"
    assert 0.2 < predicted / final < 5  # One run is one draw around its mean.


@pytest.mark.libiio
def test_the_benchmark_counts_round_trips(guide, python):
    assert "14.0 round trips a radio and round" in python(guide / "benchmark.py", "--quick")


@pytest.mark.libiio
def test_the_test_for_real_radios_passes_on_virtual_ones(pytestconfig, python):
    with PlutoServer(air(noise_dbm=-100)) as bench:
        radios = ",".join(bench.uris.values())
        names = {"AIRMEAN_TEST_RADIOS": radios, "AIRMEAN_TEST_CARRIER_HZ": "915e6"}
        arguments = "-m", "pytest", "-m", "hardware", "tests/sdr/test_radio.py"
        assert "2 passed" in python(*arguments, cwd=pytestconfig.rootpath, env=os.environ | names)
