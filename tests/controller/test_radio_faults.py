"""Radios that fail in the middle of a whole run, through the real libiio."""

import errno
import threading

import numpy as np
import pytest

import airmean
from airmean.controller.pool import MAX_FAILURES
from airmean.emulator.server import Fault
from airmean.sdr.loopback import LoopbackRadio
from tests.controller.lab import NODES, SIGNAL, assert_whole, converged, events

pytestmark = pytest.mark.libiio


def test_rounds_that_a_radio_spoils_are_repeated_and_it_ends_safe(pluto_lab):
    lab, statuses = pluto_lab, []
    faults = {
        3: ("a", Fault("hang", on="capture")),
        6: ("b", Fault("drop", on="send")),
        9: ("c", Fault("refuse", on="capture", after=1, errno=errno.EPIPE)),
    }

    def on_status(status):
        statuses.append(status)
        if status.note is None and status.round in faults:
            lab.bench.inject(*faults[status.round])

    experiment = lab.experiment(radio=lab.bench.uris, signal=SIGNAL | {"timeout_s": 1})
    results = airmean.run(experiment, out=lab.out, on_status=on_status)
    assert converged(results) and results.source == "virtual"
    assert_whole(lab.out, 40)
    record = airmean.load_record(lab.out)
    assert (record.attempts[list(faults)] > 1).all()
    for done, (name, _) in faults.items():
        assert f"round {done + 1} is void: node {name}" in " ".join(events(lab.out, "repeat"))
    # No waveform was missing from a capture: every energy is as large as a single sender makes it.
    plan = record.stages[0].plan
    weakest_mw = np.where(lab.bench.air.gain > 0, lab.bench.air.gain * plan.alpha, np.inf).min(1)
    assert (record.energy_mw.sum(axis=2) > 0.9 * weakest_mw).all()
    assert all(map(lab.bench.is_safe, NODES))
    assert all(node.snr_db > 30 for node in statuses[-1].nodes)


def test_retries_are_bounded_and_earlier_rounds_stay_readable(pluto_lab):
    lab, broken = pluto_lab, Fault("drop", on="capture", times=1000)
    with pytest.raises(airmean.RunStoppedError, match=r"attempts at round 6 on node b \(ip:127"):
        lab.run({5: lambda: lab.bench.inject("b", broken)}, radio=lab.bench.uris)
    assert 1000 - broken.times == MAX_FAILURES
    assert_whole(lab.out, 5)
    assert all(map(lab.bench.is_safe, NODES))

    swapped = lab.bench.uris | {"a": lab.bench.uris["c"], "c": lab.bench.uris["a"]}
    with pytest.raises(airmean.InputError, match=r"node [ac] \(it has radio .* but was sounded"):
        airmean.resume(lab.out, radio=swapped)


def test_a_radio_that_never_answers_is_named_within_the_deadline(lab, monkeypatch):
    """Here the call hangs past every timeout of the driver."""
    hang, release = threading.Event(), threading.Event()
    capture = LoopbackRadio.capture

    def stuck(radio, *arguments):
        if hang.is_set():
            release.wait()
        return capture(radio, *arguments)

    monkeypatch.setattr(LoopbackRadio, "capture", stuck)  # Only node b runs in this process.
    lab.ready_nodes("ac")
    where = {"controller": lab.address, "radio": lab.bench.uris["b"]}
    (node := threading.Thread(target=airmean.node, args=["b"], kwargs=where)).start()

    try:
        with pytest.raises(airmean.RunStoppedError, match=r"on node b \(air:.*did not return"):
            lab.run({2: hang.set}, listen=lab.address, wait_s=3, signal=SIGNAL | {"timeout_s": 0.5})
        node.join()
    finally:
        release.set()
    assert "LoopbackRadio.capture did not return in 0.75 s" in events(lab.out, "repeat")[-1]


def test_a_capture_that_clips_is_shown_and_taken_again_at_a_lower_gain(pluto_lab):
    lab, statuses = pluto_lab, []

    def on_status(status):
        statuses.append(status)
        if (status.round, status.note) == (5, None):
            lab.bench.air.gain[0] *= 100

    results = airmean.run(lab.experiment(radio=lab.bench.uris), out=lab.out, on_status=on_status)
    record = airmean.load_record(lab.out)
    assert converged(results) and record.peak.max() < 1 and record.attempts.max() == 1
    assert [node.clipped > 0 for node in statuses[-1].nodes] == [True, False, False]


def test_clipping_at_the_lowest_gain_is_reported_and_never_reaches_the_update(pluto_lab):
    lab = pluto_lab
    gain = lab.bench.air.gain
    before = gain.copy()

    def move_closer():
        gain[0] *= 1e9

    with pytest.raises(airmean.RunStoppedError, match=r"node a \(.* clipped"):
        lab.run({5: move_closer}, radio=lab.bench.uris)
    assert len(events(lab.out, "clipping")) == MAX_FAILURES
    gain[:] = before
    assert converged(airmean.resume(lab.out))
    assert airmean.load_record(lab.out).peak.max() < 1


def test_an_exception_in_the_controller_leaves_no_carrier(pluto_lab):
    with pytest.raises(ZeroDivisionError):
        pluto_lab.run({2: lambda: 1 / 0}, radio=pluto_lab.bench.uris)
    assert all(map(pluto_lab.bench.is_safe, NODES))
    assert_whole(pluto_lab.out, 2)


@pytest.mark.parametrize("told_by", ["uri", "serial"])
def test_one_pluto_under_two_names_is_refused_before_anything_is_sent(pluto_lab, told_by):
    lab, attempts = pluto_lab, [Fault("refuse", on="send") for _ in NODES]
    for name, attempt in zip(NODES, attempts, strict=True):
        lab.bench.inject(name, attempt)
    lab.bench.uris["c"] = lab.bench.uris["a"]
    if told_by == "serial":
        lab.nodes()
    where = {"radio": lab.bench.uris} if told_by == "uri" else {"listen": lab.address}
    with pytest.raises(airmean.InputError, match=r"nodes a .*and c"):
        lab.run(**where)
    assert [attempt.times for attempt in attempts] == [1, 1, 1]
    assert not lab.out.exists()


def test_a_radio_here_that_cannot_be_opened_is_not_waited_for(pluto_lab):
    pluto_lab.bench.inject("b", Fault("drop", times=1000))
    with pytest.raises(airmean.RunStoppedError, match=r"at the start on node b \(ip:127"):
        pluto_lab.run(radio=pluto_lab.bench.uris, wait_s=1000)
