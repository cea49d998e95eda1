import json
import logging

import pytest

import airmean
from airmean.emulator.pluto.server import PlutoServer
from airmean.emulator.server import Fault
from tests.sdr.rig import air

pytestmark = pytest.mark.libiio


@pytest.fixture
def log():
    return []


@pytest.fixture
def bench(log):
    with PlutoServer(air(), on_emission=log.append) as served:
        log.clear()
        yield served


def test_it_sends_only_what_it_announced_and_writes_one_file(bench, log, cli, tmp_path):
    flags = "--carrier-hz=915e6", "--changes=20", "--max-power-mw=0.02"
    done = cli("selftest", *bench.uris.values(), *flags)
    assert "between 914 and 916 MHz" in done.stderr
    assert "at most 0.02 mW" in done.stderr
    sent = [each for each in log if each.kind != "nothing"]
    assert all(each.low_hz >= 914e6 and each.high_hz <= 916e6 for each in sent)
    assert 0.018 < max(each.power_mw for each in sent if each.kind == "waveform") <= 0.02
    assert [each.node for each in sent if each.kind == "calibration"] == ["0", "1"]
    assert all(map(bench.is_safe, bench.uris))

    (path,) = tmp_path.iterdir()
    stored = json.loads(path.read_text())
    assert (stored["format_version"], stored["ok"], len(stored["checks"])) == (1, True, 22)
    assert [radio["source"] for radio in stored["radios"]] == ["virtual", "virtual"]
    assert "on virtual Plutos, every assumption held" in done.stdout
    assert path.name in done.stdout


def test_a_radio_that_cannot_be_reached_is_in_the_file_and_nothing_is_sent(bench, log, tmp_path):
    bench.inject("1", Fault("drop", times=100))
    result = airmean.selftest(*bench.uris.values(), carrier_hz=915e6, out=tmp_path / "new")
    assert not result.ok
    assert "problems with opening" in result.verdict
    assert bench.uris["1"] in result.checks[0].text
    assert json.loads(next((tmp_path / "new").iterdir()).read_text())["ok"] is False
    assert log == []


def test_an_interruption_leaves_silence_and_what_was_found(bench, tmp_path, caplog):
    def interrupt(check):
        assert bench.transmitting() == ["0"]
        raise KeyboardInterrupt

    caplog.set_level(logging.INFO)
    path = tmp_path / "test.json"
    with pytest.raises(KeyboardInterrupt):
        airmean.selftest(*bench.uris.values(), carrier_hz=1e9, out=path, on_check=interrupt)
    assert all(map(bench.is_safe, bench.uris))
    stored = json.loads(path.read_text())
    assert (stored["ok"], stored["finished"], len(stored["checks"])) == (False, False, 1)
    assert "not within a licence-free band" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"carrier_hz": 915}, "--carrier-hz is 915"),
        ({"carrier_hz": 5.8e9}, "this Pluto takes 325,000,000"),
        ({"max_power_mw": float("nan")}, "--max-power-mw is nan"),
        ({"changes": 0}, "--changes is 0"),
        ({"out": "taken.json"}, "never overwritten"),
        ({"out": "taken.json/test.json"}, "cannot write"),
    ],
)
def test_bad_input_is_refused_in_silence(bench, log, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.json").write_text("mine")
    with pytest.raises(airmean.InputError, match=words):
        airmean.selftest(*bench.uris.values(), **{"carrier_hz": 915e6} | options)
    assert {each.kind for each in log} <= {"nothing"}
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_one_radio_under_two_addresses_is_refused_in_silence(bench, log, tmp_path):
    bench.plutos[1].xml = bench.plutos[0].xml
    with pytest.raises(airmean.InputError, match="are one radio"):
        airmean.selftest(*bench.uris.values(), carrier_hz=915e6, out=tmp_path)
    assert log == []
