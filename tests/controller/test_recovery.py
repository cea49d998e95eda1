"""Processes that die, freeze or run out of disk."""

import random
import shutil
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import airmean
from tests.controller.lab import (
    NODES,
    VALUES,
    all_gone,
    assert_whole,
    converged,
    events,
    within,
)
from tests.sdr.rig import eventually


@pytest.mark.libiio
def test_sigkill_of_the_controller_at_random_moments_loses_nothing(pluto_lab):
    lab, rng = pluto_lab, random.Random(0)
    controller, kept = lab.controller(radio=lab.bench.uris, rounds=60), np.zeros((0, 3))
    for in_rounds in False, True:
        eventually(lab.bench.transmitting)
        if in_rounds:
            lab.reaches(5)
        time.sleep(rng.uniform(0, 0.2))
        children = controller.children
        with within(5):
            controller.kill()
            eventually(lambda gone=children: all_gone(gone))
        assert len(children) == 3 and all(map(lab.bench.is_safe, NODES))
        controller.wait()
        kept = airmean.load_record(lab.out).values
        controller = lab.start("run", "--resume", lab.out, "--json")
    result = controller.ends().json
    assert_whole(lab.out, 60)
    assert len(kept) >= 5
    assert np.array_equal(airmean.load_record(lab.out).values[: len(kept)], kept)
    assert result["source"] == "virtual" and result["final_ce"] < 0.05 * result["initial_ce"]


def test_a_loopback_run_resumes_on_the_same_air_from_its_folder_alone(lab):
    def interrupt():
        with pytest.raises(airmean.InputError, match="still going"):
            airmean.resume(lab.out)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lab.run({3: interrupt}, loopback=True, rounds=60)
    assert airmean.load_results(lab.out).run.stopped == "interrupted"
    (lab.folder / "links.csv").unlink(), (lab.folder / "readings.csv").unlink()
    moved = shutil.move(lab.out, lab.folder / "moved")
    with pytest.raises(airmean.InputError, match="leave out --rounds"):
        airmean.resume(moved, rounds=5)
    results = airmean.resume(moved)
    assert_whole(moved, 60)
    assert results.best.curves.final_ce < 0.01 * results.initial_ce
    assert results.run.stopped is airmean.load_record(moved).stopped is None
    assert airmean.load_experiment(moved / "experiment.toml").gains.exists()
    assert airmean.resume(moved).best.curves.final_ce == results.best.curves.final_ce


def test_nodes_that_are_killed_and_restarted_or_stopped_for_ten_seconds_rejoin(lab):
    nodes = lab.nodes()
    thaw = threading.Timer(10, nodes["c"].send_signal, [signal.SIGCONT])

    def restart():
        nodes["b"].kill()
        nodes["b"] = lab.node("b", "--value", 1e6)  # Too late: the run has its starting value.

    def freeze():
        nodes["c"].send_signal(signal.SIGSTOP)
        thaw.start()

    assert converged(lab.run({5: restart, 10: freeze}, listen=lab.address))
    assert_whole(lab.out, 40)
    record = airmean.load_record(lab.out)
    assert record.attempts[5] > 1 and record.attempts[10] > 1
    assert "waiting up to 60 s for node c (not connected)" in events(lab.out, "waiting")
    assert [node.ends().json["rounds_done"] for node in nodes.values()] == [40] * 3


def test_a_local_node_that_dies_is_started_again(lab):
    def kill():
        ours = [p for p in psutil.Process().children() if "airmean-node" in p.cmdline()]
        ours[0].kill()

    assert converged(lab.run({5: kill}, loopback=True))
    assert "ended with status -9" in events(lab.out, "died")[0]
    assert_whole(lab.out, 40)


def test_local_nodes_that_cannot_start_are_not_waited_for(lab, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(airmean.RunStoppedError, match="ends as soon as it starts"):
        lab.run(loopback=True, wait_s=1000)


def test_a_node_that_stays_away_stops_the_run_with_the_results_so_far(lab):
    nodes = lab.ready_nodes()
    with pytest.raises(airmean.RunStoppedError, match=r"after 3 s on node c \(not conn") as stop:
        lab.run({5: nodes["c"].kill}, listen=lab.address, wait_s=3)
    assert stop.value.results.run.rounds_done == airmean.load_results(lab.out).run.rounds_done == 5
    assert nodes["a"].ends().json["stopped"] and nodes["b"].ends().json["stopped"]


def test_on_loss_continue_plans_again_and_names_the_new_target(lab):
    def interrupt():
        raise KeyboardInterrupt

    nodes, target = lab.ready_nodes(), (VALUES["a"] + VALUES["b"]) / 2
    with pytest.raises(KeyboardInterrupt):
        lab.run(
            {5: nodes["c"].kill, 8: interrupt}, listen=lab.address, wait_s=3, on_loss="continue"
        )
    lab.node("a"), lab.node("b")
    results = airmean.resume(lab.out, wait_s=60)
    assert_whole(lab.out, 40)
    assert f"the target is now {target:g}" in events(lab.out, "target")[0]
    assert (results.run.lost, results.run.target_mean) == (("c",), target)
    assert results.best.curves.final_values[:2] == pytest.approx([target] * 2, abs=0.1)
    record = airmean.load_record(lab.out)
    assert np.isnan(record.values[5:, 2]).all()
    assert results.best.curves.final_values[2] == record.values[4, 2]
    assert results.best.curves.final_ce < 0.1


def test_a_full_disk_stops_the_run_cleanly_and_it_resumes(lab):
    controller = lab.controller(loopback=True, rounds=150)
    lab.reaches(1)
    children, log_bytes = controller.children, (lab.out / "record.sqlite-wal").stat().st_size
    psutil.Process(controller.pid).rlimit(psutil.RLIMIT_FSIZE, (log_bytes, log_bytes))
    assert "is the disk full?" in controller.ends(1).said and "--resume" in controller.said
    assert all_gone(children)
    assert 1 <= airmean.load_record(lab.out).rounds_done == controller.json["rounds_done"] < 150
    assert converged(airmean.resume(lab.out))
    assert_whole(lab.out, 150)
