"""Each check fails on a virtual Pluto that has its flaw, and no other check takes the blame."""

import time

import numpy as np
import pytest

from airmean.emulator.pluto.attributes import stored
from airmean.emulator.pluto.server import IiodSession, PlutoServer
from airmean.emulator.server import Fault
from airmean.sdr.selftest.checks import run_checks
from airmean.sdr.selftest.link import Direction
from airmean.sdr.transceiver import Transceiver
from tests.sdr.rig import CARRIER_HZ, air, even, opened

pytestmark = [pytest.mark.libiio, pytest.mark.slow]


def checks_of(bench, *, changes=40, back_off_db=0, before_changes=lambda: None):
    """Test from radio 0 to radio 1, and give the checks by name."""
    found = {}
    with opened(bench) as radios:
        for check in run_checks(Direction(*radios, CARRIER_HZ, 0.1, back_off_db), changes):
            found[check.name] = check
            if check.name == "linearity":
                before_changes()
    return found


def failed(checks):
    return {name: c.status for name, c in checks.items() if c.status not in ("ok", "skipped")}


@pytest.fixture
def bench():
    medium = air()
    medium.radios[0].crystal_ppm, medium.radios[1].crystal_ppm = 15.0, -5.0
    with PlutoServer(medium) as served:
        yield served


def test_sound_radios_pass_and_the_figures_are_the_airs_own(bench):
    for radio in bench.air.radios:
        radio.drift_ppm = 0.0
    checks = checks_of(bench)
    assert {check.status for check in checks.values()} == {"ok"}
    assert checks["crystal offset"].figures["offset_ppm"] == pytest.approx(20, abs=0.05)
    true_db = 10 * np.log10(bench.air.gain[1, 0])
    assert checks["link"].figures["gain_db"] == pytest.approx(true_db, abs=1)
    assert checks["silence"].text == "neither tone nor carrier was left"


@pytest.mark.parametrize(("gain_db", "words"), [(-160, "no tone"), (-95, "this test needs 40")])
def test_a_weak_link(gain_db, words):
    with PlutoServer(air(even(gain_db=gain_db))) as bench:
        checks = checks_of(bench)
    assert failed(checks) == {"link": "problem"}
    assert words in checks["link"].text


def test_a_queue_that_cannot_be_shortened(bench, monkeypatch):
    monkeypatch.setattr(IiodSession, "_set_blocks", lambda *_: None)
    checks = checks_of(bench)
    assert failed(checks) == {"fresh captures": "problem"}
    assert checks["attenuator"].status == "skipped"


def test_a_waveform_that_starts_late(bench):
    dac, pending = bench.plutos[0].dac, {}
    push, release = dac.push, dac.release_if_due

    def push_when_due():
        if pending and time.monotonic() > pending["at"]:
            push(*pending.pop("block"))
            pending.clear()
        release()

    dac.push = lambda *block: pending.update(block=block, at=time.monotonic() + 0.09)
    dac.release_if_due = push_when_due
    checks = checks_of(bench)
    assert failed(checks) == {"start": "problem"}
    assert "the tone was missing" in checks["start"].text


def test_a_waveform_that_starts_with_garbage():
    with PlutoServer(air(junk_samples=1400)) as bench:
        assert failed(checks_of(bench)) == {"start": "problem"}


def test_a_waveform_that_stops_late(bench):
    pluto = bench.plutos[0]
    pluto.dac.release_s = 0.05
    for channel in pluto.dac_device.channels:
        if "raw" in channel.attributes:
            channel.attributes["raw"] = stored("1", str)  # The DAC cannot be muted.
    assert failed(checks_of(bench)) == {"stop": "problem"}


def test_an_attenuator_whose_steps_are_too_small(bench):
    chip = bench.plutos[0].phy
    true_db = chip.tx_gain_db
    chip.tx_gain_db = lambda channel: 0.95 * true_db(channel)
    checks = checks_of(bench)
    assert failed(checks) == {"attenuator": "problem"}
    assert checks["attenuator"].figures["error_db"][-1] == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("curve", ["saleh", "rapp"])
def test_an_amplifier_that_compresses_passes_with_the_back_off_that_is_named(curve):
    with PlutoServer(air(oip3_dbm=3, amplifier=curve)) as bench:
        checks = checks_of(bench)
        assert failed(checks) == {"linearity": "problem"}
        back_off_db = checks["linearity"].figures["back_off_db"]
        assert 5 <= back_off_db <= 15
        assert checks["linearity"].text.endswith(f"--back-off-db {back_off_db:g}")
        assert failed(checks_of(bench, back_off_db=back_off_db)) == {}


def test_the_share_error_is_the_one_that_was_put_in(monkeypatch):
    """The sender moves 0.1 % of its power to the stronger subcarrier, at any drive."""
    compose = Transceiver.compose

    def bent(self, shares, *rest):
        return compose(self, shares + 1e-3 * np.sign(shares - 0.5), *rest)

    monkeypatch.setattr(Transceiver, "compose", bent)
    with PlutoServer(air(ideal=True)) as bench:
        linearity = checks_of(bench)["linearity"]
    assert linearity.figures["share_error"] == pytest.approx(1e-3, rel=0.1)
    assert "no back-off mends that" in linearity.text


def test_a_server_that_drops_connections_under_load(bench):
    fault = Fault("drop", on="send", after=24)
    checks = checks_of(bench, before_changes=lambda: bench.inject("0", fault))
    assert failed(checks) == {"buffer changes": "problem"}
    assert checks["buffer changes"].text.startswith("1 of 40 failed: at change 25")


def test_a_server_that_loses_a_waveform_without_a_word(bench):
    fault = Fault("ignore", on="send", after=24)
    checks = checks_of(bench, before_changes=lambda: bench.inject("0", fault))
    assert failed(checks) == {"buffer changes": "problem"}
    assert "missing after 1 of 40" in checks["buffer changes"].text


def test_a_crystal_far_off(bench):
    bench.air.radios[0].crystal_ppm = 60.0
    assert failed(checks_of(bench)) == {"crystal offset": "problem"}


def test_a_crystal_that_wanders(bench):
    bench.air.radios[0].crystal_ppm, bench.air.radios[0].drift_ppm = -25.0, 200.0
    assert failed(checks_of(bench, changes=250)) == {"crystal wander": "problem"}


def test_a_link_that_moves():
    with PlutoServer(air(movement_db=2.2)) as bench:
        checks = checks_of(bench, changes=250)
    assert failed(checks)["link movement"] == "warning"
    assert "problem" not in failed(checks).values()
    assert checks["link movement"].figures["movement_db"] == pytest.approx(2.2, rel=0.4)


@pytest.mark.parametrize("burst_share", [0, 0.1])
def test_others_are_blamed_only_if_they_send(burst_share):
    """A link that swells by so much clips the listener, and raises its noise with its own."""
    harsh = air(movement_db=8, fading_db=6, phase_noise_deg=3, burst_share=burst_share)
    with PlutoServer(harsh) as bench:
        check = checks_of(bench, changes=250)["link movement"]
    assert ("others sent" in check.text) == bool(burst_share)
    assert check.figures["disturbed_share"] == pytest.approx(burst_share, rel=0.9)


def test_a_carrier_that_will_not_go_off(bench):
    def stick():
        bench.plutos[0].phy._update_tuning = lambda: None

    checks = checks_of(bench, before_changes=stick)
    assert failed(checks) == {"silence": "problem"}
    assert "its carrier was still heard" in checks["silence"].text
