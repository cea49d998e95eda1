"""The files under controller/, run as a user would, but only ever on 127.0.0.1."""

import configparser
import shlex

import pytest

import airmean
from tests.controller.lab import converged

pytestmark = pytest.mark.slow


@pytest.fixture
def guide(pytestconfig):
    return pytestconfig.rootpath / "controller"


def test_the_experiment_file_and_the_service_unit_make_a_run(guide, lab):
    airmean.make_keys(lab.folder / "keys", list(lab.bench.uris))
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(guide / "airmean-node@.service")
    for value, (name, uri) in enumerate(lab.bench.uris.items(), 20):
        line = unit["Service"]["ExecStart"].replace("\\\n", " ").replace("%i", name)
        for old, new in {
            "${CONTROLLER}": lab.address,
            "${RADIO}": uri,
            "/etc/airmean": "keys",
            "$FLAGS": f"--value {value}",
        }.items():
            line = line.replace(old, new)
        lab.start(*shlex.split(line)[1:])
    here = {"listen": lab.address, "keys": lab.folder / "keys", "carrier_hz": 915e6, "rounds": 30}
    results = airmean.run(airmean.load_experiment(guide / "hosts.toml", **here), out=lab.out)
    assert results.true_mean == 21 and converged(results)


@pytest.mark.libiio
def test_a_short_soak(guide, python):
    said = python(guide / "soak.py", "--faults=4", "--rounds=48", "--seed=3")
    assert "Survived 4 faults" in said and "track on series" in said


def test_the_benchmark_runs_and_finds_no_heavy_package_in_a_node(guide, python):
    assert "in a node | none |" in python(guide / "benchmark.py", "--quick")
