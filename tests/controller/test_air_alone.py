"""Values travel only through the air."""

import msgspec
import numpy as np
import pytest

import airmean
from airmean.protocol import wire
from tests.controller.lab import VALUES, open_lab
from tests.controller.relay import relay


def told_to_a(folder, values):
    """Run, and give all that node a was asked to do, with where the nodes ended."""
    folder.mkdir()
    (folder / "own.csv").write_text("".join(f"{name},{x}\n" for name, x in values.items()))
    with open_lab(folder) as lab, relay(lab.address) as tap:
        lab.node("a", address=tap.address), lab.node("b"), lab.node("c")
        results = lab.run(listen=lab.address, values=folder / "own.csv", range=(0, 40), rounds=20)
    told = {}
    for _, frame in tap.to_nodes:
        message = wire.decode_to_node(frame)
        if isinstance(message, wire.Request):
            told[msgspec.json.encode(message.task)] = None
        else:
            assert message.__struct_fields__ == ("run",) or message.rounds_done == 20
    return list(told), results.best.curves.final_values


def test_nothing_that_a_node_is_told_depends_on_the_others_values(tmp_path):
    first, first_end = told_to_a(tmp_path / "first", VALUES)
    second, second_end = told_to_a(tmp_path / "second", VALUES | {"b": 1.5, "c": 4.0})
    assert len(first) > 100 and first == second
    assert (first_end[0], second_end[0]) == pytest.approx((21.5, 6), abs=0.5)


def test_on_a_muted_air_the_nodes_stay_where_they_began(lab):
    def mute(status):
        if status.note == "planning":
            lab.bench.air.gain[:] = 0

    results = airmean.run(lab.experiment(radio=lab.bench.uris), out=lab.out, on_status=mute)
    assert results.run.rounds_done == 40
    assert np.allclose(results.best.curves.final_values, results.values, atol=0.01)


def test_drowned_in_noise_the_run_says_so_and_finds_no_mean(lab):
    with pytest.raises(airmean.RunStoppedError, match=r"above the noise: \{.\}, \{.\}, \{.\}"):
        lab.run(loopback=True, noise_dbm=-38)
    assert airmean.load_record(lab.out).rounds_done == 0


def test_nodes_may_hold_their_own_values(lab):
    nodes = [lab.node(name, "--value", value) for name, value in VALUES.items()]
    results = lab.run(listen=lab.address, values=None, expect=list(VALUES), range=(0, 40))
    assert results.true_mean == 21.5
    assert [node.ends().json["value"] for node in nodes] == pytest.approx([21.5] * 3, abs=0.2)
