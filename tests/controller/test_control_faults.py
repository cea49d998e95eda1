"""The ways in which ZeroMQ programs are known to fail, each on a whole run."""

import random
import signal

import pytest

import airmean
from airmean.protocol import wire
from tests.controller.lab import NODES, VALUES, all_gone, assert_whole, converged, within
from tests.controller.relay import relay
from tests.sdr.rig import eventually


def test_any_start_order_runs_round_one_once_and_the_last_messages_arrive(lab):
    with relay(lab.address) as tap:
        nodes = {"a": lab.node("a", address=tap.address)}
        eventually(lambda: tap.to_controller)
        controller = lab.controller(listen=lab.address, range=(0, 40))
        controller.says("waiting up to 60 s for node")
        nodes |= {name: lab.node(name, address=tap.address) for name in "bc"}
        result = controller.ends().json
        endings = [nodes[name].ends().json for name in NODES]
    assert_whole(lab.out, 40)
    assert result["final_ce"] < 0.05 * result["initial_ce"]
    whole = {"rounds_done": 40, "stopped": None, "is_mean": True, "missing": 0, "doubtful": False}
    assert endings == [whole | {"value": value} for value in result["final_values"]]
    requests = [wire.decode_to_node(frame) for _, frame in tap.to_nodes]
    first_updates = {
        request.barrier
        for request in requests
        if isinstance(getattr(request, "task", None), wire.Conclude) and request.task.round == 1
    }
    assert 1 <= len(first_updates) <= airmean.load_record(lab.out).attempts[0]


def test_missing_nodes_are_named_at_the_deadline(lab):
    with pytest.raises(airmean.RunStoppedError, match=r"after 0\.3 s on nodes a, b, c \(not conn"):
        lab.run(listen=lab.address, wait_s=0.3)
    lab.nodes()
    assert converged(airmean.resume(lab.out, wait_s=60))


def test_dropped_late_and_doubled_messages_change_nothing(lab):
    rng, fates = random.Random(0), {"dropped": 0, "late": 0}

    def mistreat(frame):
        kind = next((k for k in (b"Hello", b"Welcome", b"Stop") if k in frame[:24]), None)
        if (kind and kind not in fates) or (not kind and rng.random() < 0.005):
            fates[kind] = fates["dropped"] = fates["dropped"] + 1
            return []
        if rng.random() < 0.005:
            fates["late"] += 1
            return [0.6]
        return [0, rng.uniform(0, 0.3)]

    with relay(lab.address, mistreat) as bad_link:
        nodes = lab.nodes(address=bad_link.address)
        results = lab.run(listen=lab.address, rounds=20)
        assert [node.ends().json["rounds_done"] for node in nodes.values()] == [20] * 3
    assert fates["dropped"] > 3 and fates["late"] > 0
    assert_whole(lab.out, 20)
    assert results.best.curves.final_values == pytest.approx(
        [sum(VALUES.values()) / 3] * 3, abs=0.5
    )


@pytest.mark.libiio
@pytest.mark.parametrize("phase", ["starting", "sounding", "planning", "rounds", "waiting"])
def test_ctrl_c_ends_every_phase_with_silence_results_and_no_child(pluto_lab, phase):
    lab = pluto_lab
    controller = lab.controller(radio=lab.bench.uris, rounds=5000)
    eventually(lambda: len(controller.children) == 3)
    children = controller.children
    if phase == "sounding":
        eventually(lab.bench.transmitting)
    elif phase == "planning":
        eventually((lab.out / "sounding.json").exists)
    elif phase != "starting":
        lab.reaches(3)
    if phase == "waiting":
        children[0].kill()
        controller.says("waiting up to")
        children = controller.children
    with within(2):
        controller.send_signal(signal.SIGINT)
        controller.ends(130)
    assert all_gone(children)
    eventually(lambda: not lab.bench.transmitting())
    record = airmean.load_record(lab.out)
    assert record.stopped == "interrupted"
    if phase != "starting":
        assert sum(map(lab.bench.is_safe, NODES)) >= 3 - (phase == "waiting")
    if phase in ("rounds", "waiting"):
        assert airmean.load_results(lab.out).run.rounds_done == record.rounds_done >= 3
        assert "airmean report" in controller.said
