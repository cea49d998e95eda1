"""Values travel only through the air."""

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

import airmean
from airmean.protocol import wire
from tests.controller.lab import VALUES, open_lab
from tests.controller.relay import relay


def told_to_a(folder, values, **keys):
    """Run, and give all that node a was asked to do, with the results."""
    folder.mkdir()
    (folder / "own.csv").write_text("".join(f"{name},{x}\n" for name, x in values.items()))
    with open_lab(folder) as lab, relay(lab.address) as tap:
        lab.node("a", address=tap.address), lab.node("b"), lab.node("c")
        results = lab.run(listen=lab.address, values=folder / "own.csv", rounds=20, **keys)
    told = {}
    for _, frame in tap.to_nodes:
        message = wire.decode_to_node(frame)
        if isinstance(message, wire.Request):
            told[message.barrier] = message.task
        else:
            assert message.__struct_fields__ == ("run",) or message.rounds_done == 20
    return list(told.values()), results


def measured_and_rest(tasks):
    """Set apart what is measured anew in each round, and so has that round's noise."""
    measured = [(t.gamma, t.calibration.offset_hz) for t in tasks if isinstance(t, wire.Conclude)]
    rest = [
        replace(t, gamma=0, calibration=replace(t.calibration, offset_hz=0))
        if isinstance(t, wire.Conclude)
        else t
        for t in tasks
    ]
    return np.array(measured).T, list(dict.fromkeys(map(msgspec.json.encode, rest)))


@pytest.mark.slow
def test_nothing_that_a_node_is_told_depends_on_the_others_values(tmp_path):
    first, one = told_to_a(tmp_path / "first", VALUES, range=(0, 40))
    second, other = told_to_a(tmp_path / "second", VALUES | {"b": 1.5, "c": 4.0}, range=(0, 40))
    ((gamma, offset_hz), rest), (noisy, other_rest) = map(measured_and_rest, (first, second))
    assert len(rest) > 100 and rest == other_rest
    assert gamma == pytest.approx(noisy[0], rel=0.01) and offset_hz == pytest.approx(
        noisy[1], abs=5
    )
    ends = [results.best.curves.final_values[0] for results in (one, other)]
    assert ends == pytest.approx((21.5, 6), abs=0.5)


@pytest.mark.slow
def test_a_range_taken_from_the_values_is_neither_saved_nor_sent(tmp_path):
    taken = airmean.ValueRange.around(list(VALUES.values()))
    # An experiment.toml of format version 1 names such a range as if the user had.
    tasks, results = told_to_a(tmp_path / "repeat", VALUES, range=(taken.low, taken.high))
    assert {task.config.range for task in tasks if hasattr(task, "config")} == {None}
    assert results.value_range == taken
    for name in "experiment.toml", "dry_run.toml":
        assert airmean.load_experiment(tmp_path / "repeat" / "run" / name).range is None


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
