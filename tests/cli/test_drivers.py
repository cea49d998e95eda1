"""A user's driver in every command that opens a radio, and what a signal leaves on the air."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

import airmean
from airmean.emulator.pluto.server import PlutoServer
from tests.sdr.rig import air, eventually

DRIVERS = """
import pathlib, time
from folder_radio import FolderRadio

class Talkative(FolderRadio):
    def __init__(self, uri, **tuning):
        print("opening", uri)
        super().__init__(uri, **tuning)

class Slow(FolderRadio):
    '''It dwells in its first send, and in a stop that has something to stop.'''
    def send(self, waveform, gain_db):
        super().send(waveform, gain_db)
        self.dwell()
    def stop(self):
        if self.file.exists():
            self.dwell()
        super().stop()
    def dwell(self):
        if not pathlib.Path("dwelling").exists():
            pathlib.Path("dwelling").touch()
            time.sleep(1)

class Dying(FolderRadio):
    '''Radio b fails for good once the file "dead" exists.'''
    def capture(self, samples, gain_db):
        if self.file.stem == "b" and pathlib.Path("dead").exists():
            return [0]
        return super().capture(samples, gain_db)
"""

CARRIER = "--carrier-hz=915e6"
RADIOS = *(f"--radio={name}=air/{name}" for name in "abc"), CARRIER

EVERY_COMMAND_THAT_OPENS_A_RADIO = {
    "doctor": ["air/a", CARRIER, "--band-hz", "902e6", "928e6"],
    "selftest": ["air/a", "air/b", CARRIER],
    "silence": ["air/left"],
    "sound": RADIOS[1:],
    "run": RADIOS[1:],
    "node": ["--name=a", "--radio=air/a", "--controller=ADDRESS"],
}


@pytest.fixture(autouse=True)
def drivers(tmp_path, pytestconfig):
    shutil.copy(pytestconfig.rootpath / "examples" / "folder_radio.py", tmp_path)
    (tmp_path / "drivers.py").write_text(DRIVERS)


def on_the_air(folder):
    return sorted(file.stem for file in folder.glob("air/*.npy"))


def start(folder, *arguments):
    command = [sys.executable, "-m", "airmean", *arguments]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)


def test_the_example_passes_its_checks_and_completes_a_run(cli, tmp_path):
    flags = "--driver=drivers.py:Talkative", "--json"
    assert cli("doctor", "air/a", "air/b", *flags).json["ok"]
    tested = cli("selftest", "air/a", "air/b", CARRIER, "--changes=20", *flags)
    assert {check["status"] for check in tested.json["checks"]} == {"ok"}
    assert "opening air/a" in tested.stderr
    assert "calibration" not in tested.stderr
    (tmp_path / "values.csv").write_text("node,value\na,1\nb,2\nc,6\n")
    cli("run", *RADIOS, "--values=values.csv", "--range", 0, 10, "--rounds=40", "--out=run", *flags)
    results = airmean.load_results(tmp_path / "run")
    assert results.source == "virtual"
    assert results.best.curves.final_ce < 0.01 * results.initial_ce
    assert on_the_air(tmp_path) == []


def test_a_driver_that_fails_is_named_by_each_check(cli, tmp_path):
    (tmp_path / "dead").touch()
    for command in "doctor", "selftest":
        done = cli(command, "air/a", "air/b", CARRIER, "--driver=drivers.py:Dying", status=1)
        assert "Dying.capture returned an array of the shape (1,)" in done.stdout
    assert on_the_air(tmp_path) == []


@pytest.mark.slow
def test_a_driver_that_fails_in_mid_run_is_named_and_the_rounds_are_kept(tmp_path, monkeypatch):
    def kill(status):
        if status.round == 5:
            (tmp_path / "dead").touch()

    monkeypatch.chdir(tmp_path)
    radios = {name: f"air/{name}" for name in "abc"}
    experiment = airmean.load_experiment(radio=radios, driver="drivers.py:Dying", carrier_hz=915e6)
    with pytest.raises(airmean.RunError, match=r"air/b: Dying\.capture returned"):
        airmean.run(experiment, out="run", on_status=kill)
    assert 5 <= airmean.load_record("run").rounds_done < 300
    assert on_the_air(tmp_path) == []


@pytest.mark.parametrize("command", ["doctor", "selftest", "silence"])
def test_a_driver_that_does_not_exist_is_bad_input(cli, command):
    done = cli(command, "a", "b", CARRIER, "--driver=drivers.py:Absent", status=2)
    assert "drivers.py has no Absent" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGQUIT"])
@pytest.mark.parametrize("command", EVERY_COMMAND_THAT_OPENS_A_RADIO)
def test_a_signal_leaves_no_radio_on_the_air(tmp_path, command, name):
    arguments, driver = EVERY_COMMAND_THAT_OPENS_A_RADIO[command], "--driver=drivers.py:Slow"
    others = []
    if command == "silence":
        (tmp_path / "air").mkdir()
        (tmp_path / "air" / "left.npy").touch()
    if command == "node":
        listen = "--listen=tcp://127.0.0.1:0", "--expect=a,b", CARRIER
        others.append(start(tmp_path, "sound", *listen))
        address = next(line for line in others[0].stderr if "listening on" in line).split()[-1]
        arguments = [each.replace("ADDRESS", address) for each in arguments]
        neighbour = "--name=b", "--radio=air/b", arguments[-1]
        others.append(start(tmp_path, "node", *neighbour, "--driver=drivers.py:FolderRadio"))
    with start(tmp_path, command, *arguments, driver) as process:
        try:
            eventually((tmp_path / "dwelling").exists)
            assert on_the_air(tmp_path)
        finally:
            for each in process, *others:
                each.send_signal(getattr(signal, name))
            errors = [each.communicate(timeout=60)[1] for each in (process, *others)]
    assert process.returncode == 130, errors[0]
    assert on_the_air(tmp_path) == []


@pytest.mark.slow
@pytest.mark.libiio
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGTSTP"])
def test_a_signal_to_selftest_leaves_plutos_safe_and_a_file(tmp_path, name):
    with (
        PlutoServer(air()) as bench,
        start(tmp_path, "selftest", *bench.uris.values(), CARRIER, "--out=test.json") as process,
    ):
        eventually(bench.transmitting)
        process.send_signal(getattr(signal, name))
        assert process.wait(60) == 130
        assert all(map(bench.is_safe, bench.uris))
    assert json.loads((tmp_path / "test.json").read_text())["finished"] is False
