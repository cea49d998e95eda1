"""Runs whose readings change, or that have no end."""

import json
import signal
import threading

import numpy as np
import pytest

import airmean
from airmean.channel.timing import round_s
from airmean.protocol import wire
from tests.controller.lab import NODES, VALUES, assert_whole, events, rounds_done
from tests.controller.relay import relay
from tests.sdr.rig import eventually


def series_in(folder, step_s):
    """Write a log in which node a warms by 6 degrees."""
    (folder / "log.csv").write_text(f"time_s,a,b,c\n0,20,23,26\n{step_s},26,23,26\n")
    return folder / "log.csv"


def test_a_series_follows_the_rooms_clock_across_a_resume_and_says_that_it_ends(lab):
    def interrupt():
        raise KeyboardInterrupt

    log = series_in(lab.folder, step_s=10 * 19.5 * round_s())
    with pytest.raises(KeyboardInterrupt):
        lab.run({10: interrupt}, loopback=True, values=None, series=log, series_speed=10, rounds=60)
    log.unlink()
    results, record = airmean.resume(lab.out), airmean.load_record(lab.out)
    assert record.readings.tolist() == [[20, 23, 26]] * 20 + [[26, 23, 26]] * 40
    assert record.values[[19, 59]] == pytest.approx(np.repeat([[23], [25]], 3, axis=1), abs=0.1)
    assert any("series ends" in warning for warning in results.warnings)
    assert_whole(lab.out, 60)


def test_on_radios_a_series_follows_the_wall_and_a_node_is_sent_only_its_own_reading(lab):
    keys = {"listen": lab.address, "values": None, "series": series_in(lab.folder, 0.3)}
    with relay(lab.address) as link:
        lab.nodes("--rule", "track", address=link.address)
        lab.run({3: lambda: threading.Event().wait(0.3)}, rounds=6, **keys)
    record = airmean.load_record(lab.out)
    assert (record.readings[0, 0], record.readings[3, 0]) == (20, 26)
    hellos = [(route, wire.decode_to_controller(frame)) for route, frame in link.to_controller]
    names = {route: hello.name for route, hello in hellos if isinstance(hello, wire.Hello)}
    sent = {name: set() for name in NODES}
    for route, frame in link.to_nodes:
        match getattr(wire.decode_to_node(frame), "task", None):
            case wire.Send(reading=reading):
                sent[names[route]].add(record.start.units.to_values(reading.array()).round(6)[0])
            case wire.Begin(config) | wire.Brief(config=config):
                assert config.range is None  # It was taken from the readings.
    assert sent == {"a": {20, 26}, "b": {23}, "c": {26}}


def test_forever_follows_those_present_and_ends_normally_on_an_interrupt(lab):
    def node(name):
        return lab.node(name, "--rule", "track")

    def settles_at(*present):
        def settled():
            record = airmean.load_record(lab.out)
            stage = record.stages[-1]
            return stage.plan.nodes == present and stage.step(record.rounds_done) > 40

        eventually(settled)
        mean = np.mean([VALUES[name] for name in present])
        last = airmean.load_record(lab.out).values[-1]
        assert last[np.isfinite(last)] == pytest.approx([mean] * len(present), abs=0.2)

    nodes = {name: node(name) for name in NODES}
    for each in nodes.values():
        each.says("waiting for the controller")
    keys = {"forever": True, "rounds": 10, "on_loss": "continue", "wait_s": 4, "range": (0, 40)}
    controller = lab.controller(listen=lab.address, **keys)
    lab.reaches(5)
    nodes["c"].kill()
    settles_at("a", "b")
    controller.kill(), controller.wait()
    controller = lab.start("run", "--resume", lab.out, "--wait-s", 30, "--json")
    nodes["c"] = node("c")
    settles_at("a", "b", "c")
    controller.send_signal(signal.SIGINT)
    summary = controller.ends(0).json
    assert summary["stopped"] is None and (lab.out / "report.html").exists()
    assert not lab.bench.transmitting() and events(lab.out, "returned") == ["node c is back"]
    assert all(each.ends().json["stopped"] is None for each in nodes.values())
    assert_whole(lab.out, summary["rounds_done"])


def test_keep_rounds_bounds_a_record_that_still_resumes_and_replays(lab):
    sizes = []

    def end_at(number):
        def on_status(status):
            if status.round == number:
                raise KeyboardInterrupt

        return on_status

    experiment = lab.experiment(loopback=True, forever=True, keep_rounds=20)
    airmean.run(experiment, out=lab.out, on_status=end_at(50))
    sizes.append((lab.out / "record.sqlite").stat().st_size)
    results = airmean.resume(lab.out, on_status=end_at(150))
    assert (lab.out / "record.sqlite").stat().st_size <= sizes[0] + 8192
    record, replayed = airmean.load_record(lab.out), airmean.replay(lab.out)
    assert record.rounds.tolist() == list(range(131, 151)) and record.finished
    assert replayed.values.tolist() == record.values[1:].tolist()
    assert results.run.rounds_done == 150 and results.best.curves.final_ce < 0.1


def test_a_sensors_readings_are_recorded_and_a_bad_one_stops_nothing(lab):
    readings = iter([99.0, *[10.0] * 10, np.nan])
    place = {"controller": lab.address, "radio": lab.bench.uris["a"], "rule": "track"}
    sensor = threading.Thread(
        target=lambda: airmean.node("a", value=lambda: next(readings, 30.0), **place)
    )
    sensor.start()
    lab.node("b", "--rule", "track"), lab.node("c", "--rule", "track")
    results = lab.run(listen=lab.address, rule="track", range=(0, 40), rounds=60)
    sensor.join()
    record = airmean.load_record(lab.out)
    assert {10, 30} <= set(record.readings[:, 0]) <= {10, 30, 40}
    assert record.values[-1] == pytest.approx([(30 + VALUES["b"] + VALUES["c"]) / 3] * 3, abs=0.2)
    assert any("node a has left out" in warning for warning in results.warnings)
    assert_whole(lab.out, 60)


def test_follow_prints_each_round_and_nothing_else(cli, tmp_path):
    flags = "--loopback", "--series", series_in(tmp_path, 1), "--rounds", 12, "--follow"
    assert "give one of them" in cli("run", *flags, "--json", status=2).stderr
    lines = list(map(json.loads, cli("run", *flags, "--out", "run").stdout.splitlines()))
    assert [line["round"] for line in lines] == list(range(1, rounds_done(tmp_path / "run") + 1))
    values = airmean.load_record(tmp_path / "run").values
    assert [line["estimates"] for line in lines] == values.tolist()
