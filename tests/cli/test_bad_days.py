"""Input that is absurd, or oddly named, gets status 2 and its cause, or it works."""

import json
import os
import subprocess
import sys

import pytest

import airmean

LATIN_1 = os.fsdecode(b"caf\xe9")
LINKS = "tx,rx,gain_db\na,b,-60\nb,a,-60\n"


@pytest.mark.parametrize("high", [1e308, 1e-300])
def test_a_range_whose_errors_cannot_be_squared_is_refused(high):
    with pytest.raises(airmean.InputError, match="too wide or too narrow"):
        airmean.load_experiment(range=(0, high))


@pytest.mark.parametrize("key", ["alpha", "gamma", "zeta", "eta"])
def test_a_plan_with_an_absurd_number_is_refused(tmp_path, key):
    plan = {"name": "p", "nodes": ["0", "1"], "rounds": 9, "alpha": 1, "gamma": 1, "zeta": 1}
    (tmp_path / "plan.json").write_text(json.dumps({"eta": 0} | plan | {key: 1e300}))
    with pytest.raises(airmean.InputError, match=rf"{key} holds 1e\+300"):
        airmean.simulate(airmean.load_experiment(nodes=2, plan=tmp_path / "plan.json"))


@pytest.mark.parametrize("command", ["simulate", "design", "sweep --vary=seed=0,1"])
def test_a_folder_with_a_latin_1_name_works(cli, tmp_path, command):
    (tmp_path / LATIN_1).mkdir()
    (tmp_path / LATIN_1 / "links.csv").write_text(LINKS)
    cli(*command.split(), f"--gains={LATIN_1}/links.csv", "--rounds=20", f"--out={LATIN_1}/out")
    assert list((tmp_path / LATIN_1 / "out").glob("*.json"))


@pytest.mark.parametrize("key", ["gains", "out"])
def test_a_run_names_a_latin_1_folder_before_it_makes_anything(tmp_path, key):
    folders = {"gains": tmp_path, "out": tmp_path} | {key: tmp_path / LATIN_1}
    (tmp_path / LATIN_1).mkdir()
    (links := folders["gains"] / "links.csv").write_text(LINKS)
    with pytest.raises(airmean.InputError, match=r"caf\\xe9/.* not UTF-8"):
        airmean.run(airmean.load_experiment(gains=links, loopback=True), out=folders["out"] / "run")
    assert not (folders["out"] / "run").exists()


@pytest.mark.slow
def test_a_huge_simulation_first_says_how_long_it_will_take(tmp_path):
    command = [sys.executable, "-m", "airmean", "simulate", "--nodes=2000", "--rounds=10000000"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        first = process.stderr.readline()
        process.kill()
    assert "will take roughly" in first and "days" in first
